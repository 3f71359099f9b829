"""A subject's folder and its head model, from a T1."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mne.utils import logger, verbose

from .._adapter.files import PathLike, atomic_write, writable_file
from .._adapter.images.reading import open_image
from .._adapter.images.template import load_atlas
from .._adapter.jobs import running
from .._adapter.labels.tissues import label_endings, write_labels
from .._adapter.labels.whole_head import label_subject
from .._adapter.meshing.subject import mesh_shells, mesh_subject, subject_conductivity
from .._adapter.model.head_model import HeadModel
from .._adapter.private_mne import check_option, validate_type
from .._adapter.subjects.brains import persons_brain, template_brain
from .._adapter.subjects.inputs import find_subject
from .._adapter.subjects.writing import new_folder, write_subject


@verbose
def subject_head(
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    *,
    t1: Any = None,
    aseg: Any = None,
    white: bool = False,
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    shells: bool = False,
    ico: int = 4,
    save_labels: PathLike | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> HeadModel:
    """Build scalp, skull, CSF and brain from a T1 image.

    The brain comes from an aseg if there is one. Otherwise it is segmented in the image,
    which needs the ``mri`` extra. The scalp and the skull are read from the image, and
    cannot cross. Where it does not show the skull, default thicknesses are used, and the
    log says where.

    Parameters
    ----------
    subject : str | None
        A subject of :func:`make_subject`, FreeSurfer, FastSurfer, SAMSEG or SynthSeg.
        ``"fsaverage"`` needs its aseg alone. ``None`` takes ``t1`` and any ``aseg``.
    subjects_dir : path-like | None
        The folder of subjects. The default is ``SUBJECTS_DIR``.
    t1 : path-like | nibabel.spatialimages.SpatialImage | None
        A T1-weighted image of the whole head, in place of the subject's.
    aseg : path-like | nibabel.spatialimages.SpatialImage | None
        The brain in that image, in place of the subject's aseg: FreeSurfer's labels, a
        brain mask, or labels of CSF, grey and white matter in any order.
    white : bool
        Whether to keep white matter apart from grey.
    conductivity : dict | None
        In S/m, for ``"scalp"`` (0.43), ``"skull"`` (0.01), ``"csf"`` (1.79), and
        ``"brain"`` (0.33) or with ``white`` ``"grey"`` (0.33) and ``"white"`` (0.14).
        Shells have no CSF, and MNE's defaults of 0.3, 0.006 and 0.3.
    n_triangles : int | None
        The most triangles in the model. ``None`` is about 45,000, and more with ``white``.
    shells : bool
        Whether to return MNE's three nested surfaces, which stock MNE accepts.
    ico : int
        With ``shells``, each surface gets ``20 * 4**ico`` triangles; from 2 to 5.
    save_labels : path-like | None
        A file for the labels, to edit and give to :func:`mesh_segmentation` with
        ``tissues="head"``. It is an ``.mgz`` for a model in surface RAS, else NIfTI.
    overwrite : bool
        Whether to replace that file.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        For :func:`make_bem_solution`. It is in the subject's surface RAS. With no
        subject it is in that of an ``.mgz`` T1, or else in the frame of the T1's affine.

    See Also
    --------
    fit_montage : Puts a cap on this head.
    add_to_report : Shows whether it is right.
    """
    validate_type(white, bool, "white")
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    check_option("ico", ico, (2, 3, 4, 5))
    if shells and (white or n_triangles is not None):
        raise ValueError("Shells have no white matter, and ico sets their triangles")
    files = find_subject(subject, subjects_dir, t1, aseg)
    endings = label_endings(files.frame)
    path = writable_file(save_labels, overwrite, endings) if save_labels else None
    sigmas = subject_conductivity(conductivity, white, shells)
    with running(n_jobs):
        labelled = label_subject(files, white)
        if path:
            write_labels(path, labelled.tissues)
        if shells:
            return mesh_shells(labelled, sigmas, ico)
        return mesh_subject(labelled, sigmas, n_triangles)


@verbose
def make_subject(
    t1: Any,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> Path:
    """Make a subject for MNE from a T1 image, without FreeSurfer.

    The folder has the conformed T1, the labels, the Talairach transform, fiducials, the
    three BEM surfaces, head surfaces for coregistration, and a cortex. That cortex is
    fsaverage's, warped into this brain. It has the template's folds and not the person's,
    so use loose or free source orientations. This needs the ``mri`` extra.

    Parameters
    ----------
    t1 : path-like | nibabel.spatialimages.SpatialImage | None
        A T1-weighted image of the whole head. ``None`` writes the template, in the
        coordinates of fsaverage, with no download.
    subject : str
        The name of the new subject.
    subjects_dir : path-like | None
        The folder of subjects, which is made if need be. The default is ``SUBJECTS_DIR``.
    overwrite : bool
        Whether to replace a subject that this function made, with all files in its folder.
        Any other folder, such as a subject of FreeSurfer, is never replaced.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    folder : pathlib.Path
        The subject's folder, which is written whole or not at all.

    Raises
    ------
    ValueError
        If the image is not a T1, or could not be registered to the template.

    See Also
    --------
    subject_head : Builds this subject's head model.
    """
    validate_type(subject, str, "subject")
    header = None if t1 is None else open_image(t1, "t1")
    load_atlas()  # without the extra, fail before a folder is made
    folder = new_folder(subject, subjects_dir, overwrite, header)
    with running(n_jobs):
        brain = template_brain() if header is None else persons_brain(header)
        with atomic_write(folder) as draft:
            write_subject(draft, brain, header and header.name)
    logger.info(f"Wrote the subject {subject!r} to {folder}")
    return folder
