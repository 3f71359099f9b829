"""Atlases on a subject."""

from pathlib import Path
from typing import Any

from mne.utils import logger, verbose

from .._adapter.base.files import PathLike
from .._adapter.base.private_mne import validate_type
from .._adapter.base.running import running
from .._anatomy.folders.folder import subject_folder
from .._anatomy.folders.subject import read_subject
from .._anatomy.regions.adding import (
    atlas_files,
    carry_atlas,
    carry_desikan,
    check_replaceable,
    write_atlas,
    write_desikan,
)
from .._anatomy.regions.atlases import VolumeAtlas
from .._anatomy.regions.desikan import APARC
from .._anatomy.regions.given import read_atlas


@verbose
def add_atlas(
    atlas: Any,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    name: str | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> tuple[Path | None, dict[str, int]]:
    """Carry an atlas on fsaverage or in MNI space to a subject's cortex and voxels.

    Either kind is written both as ``label/?h.NAME.annot``, for
    :func:`mne.read_labels_from_annot`, and as a volume on the grid of the subject's T1.
    ``label/NAME-lut.txt`` lists the volume's regions, for :func:`mne.read_freesurfer_lut`.

    An atlas on fsaverage follows the subject's ``sphere.reg``, and one in MNI space its
    nonlinear map to that space. A subject that has no such map gets one from its T1, once,
    which needs the ``mri`` extra.

    Parameters
    ----------
    atlas : tuple | dict | path-like | nibabel.spatialimages.SpatialImage | str
        One of these:

        - The paths of ``lh.NAME.annot`` and ``rh.NAME.annot``, on fsaverage or on any of
          fsaverage3 to fsaverage6.
        - What one of nilearn's ``fetch_atlas_*`` functions returns for a deterministic atlas.
        - A pair of an image in MNI space and its names. They are a dict from numbers to
          names, a table with the columns ``index`` and ``name``, or a list in the order of
          the numbers, which may begin with ``"Background"``. With an image alone, the
          regions are named by their numbers.
        - ``"aparc"``, for the Desikan-Killiany atlas [1]_ and the deep structures, which
          :func:`make_subject` writes too.
    subject : str
        A subject of :func:`make_subject` or FreeSurfer.
    subjects_dir : path-like | None
        The folder of subjects. The default is ``SUBJECTS_DIR``.
    name : str | None
        The atlas's name in the subject's folder, which is MNE's ``parc``. The default is
        that of its files, or ``"atlas"`` if it has none.
    overwrite : bool
        Whether to replace an atlas of this name that this package wrote. Any other, such as
        FreeSurfer's own, is never replaced.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    volume : pathlib.Path | None
        ``mri/NAME+aseg.mgz`` for an atlas on fsaverage, or ``None`` if the subject has no
        aseg to fill. ``mri/atlas-NAME.mgz`` for an atlas in MNI space.
    regions : dict
        From the name of each region in that volume to its number. For a volume source
        space, give the pair as ``labels`` to :func:`mne.extract_label_time_course`.

    See Also
    --------
    make_subject : Makes a subject with the Desikan-Killiany atlas.

    References
    ----------
    .. [1] Desikan RS, Ségonne F, Fischl B, Quinn BT, Dickerson BC, Blacker D, et al. (2006).
       An automated labeling system for subdividing the human cerebral cortex on MRI scans
       into gyral based regions of interest. NeuroImage 31(3):968-980.

    Examples
    --------
    An atlas on fsaverage, as labels of the subject's cortex:

    >>> import mne
    >>> import mne_calderon
    >>> annots = "lh.schaefer_100.annot", "rh.schaefer_100.annot"
    >>> mne_calderon.add_atlas(annots, "sub-01", "subjects")  # doctest: +SKIP
    >>> labels = mne.read_labels_from_annot(
    ...     "sub-01", "schaefer_100", subjects_dir="subjects"
    ... )  # doctest: +SKIP

    An image in MNI space, as labels for a volume source space:

    >>> names = {1: "left seed", 2: "right seed"}
    >>> labels = mne_calderon.add_atlas(
    ...     ("seeds.nii.gz", names), "sub-01", "subjects"
    ... )  # doctest: +SKIP
    """
    validate_type(subject, str, "subject")
    validate_type(name, (str, None), "name")
    found = read_subject(subject_folder(subject, subjects_dir))
    with running(n_jobs):
        is_desikan = isinstance(atlas, str) and atlas == APARC
        given, own_name = (None, APARC) if is_desikan else read_atlas(atlas)
        name = own_name if name is None else name
        files = atlas_files(found.folder, name, isinstance(given, VolumeAtlas))
        check_replaceable(files, overwrite)
        if given is None:
            write_desikan(files, carried := carry_desikan(found), found)
        else:
            write_atlas(files, carried := carry_atlas(given, found), found)
    logger.info(f"Added the atlas {name!r} to {found.folder}")
    volume = None if carried.grid is None else files.volume
    return volume, {region.name: region.number for region in carried.regions}
