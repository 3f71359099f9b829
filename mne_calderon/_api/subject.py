"""A subject's folder and its head model, from a T1."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mne.utils import logger, verbose

from .._adapter.base.files import PathLike, atomic_write, writable_file
from .._adapter.base.private_mne import check_option, validate_type
from .._adapter.base.running import running
from .._adapter.channels.info import read_info
from .._adapter.model.growth import check_age
from .._adapter.model.head_model import HeadModel
from .._adapter.model.roles import LESION
from .._anatomy.folders.inputs import find_subject
from .._anatomy.folders.sized_template import TemplateSize
from .._anatomy.folders.subject import read_subject
from .._anatomy.images.frames import SCANNER_FRAME
from .._anatomy.images.lesion_mask import read_lesion
from .._anatomy.images.reading import open_image
from .._anatomy.labels.findings import warn_of_missing_age
from .._anatomy.labels.head_file import head_labels, label_endings, write_labels
from .._anatomy.meshing.cache import cached_head
from .._anatomy.meshing.subject import (
    mesh_shells,
    mesh_smooth,
    mesh_subject,
    subject_conductivity,
)
from .._anatomy.registration.template import template_folder
from .._anatomy.subjects.brains import persons_brain, template_brain
from .._anatomy.subjects.writing import new_folder, write_subject
from .._core.sensors.rehearsal import compile_ahead
from .._placement.placing.head_size import fit_template_size


@verbose
def subject_head(
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    *,
    t1: Any = None,
    aseg: Any = None,
    lesion: Any = None,
    age: float | None = None,
    white: bool = False,
    smooth: bool | None = None,
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    shells: bool = False,
    ico: int = 4,
    save_labels: PathLike | None = None,
    overwrite: bool = False,
    cache: bool | None = None,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> HeadModel:
    """Build a head model with scalp, skull, CSF and brain from a T1 image.

    The brain comes from an aseg if there is one. Otherwise it is segmented in the image,
    which needs the ``mri`` extra. The scalp and the skull are segmented in the image, and
    their surfaces cannot cross. Where the image does not show the skull, default thickness
    ratios are used, and the log says where.

    A subject of :func:`make_subject` already has these labels, in ``mri/head.mgz``. They are
    read from there, with any corrections that you made, unless you give ``t1`` or ``aseg``.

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
    lesion : path-like | nibabel.spatialimages.SpatialImage | None
        The mask of a tumour, stroke or cavity, in register with the T1 and on any grid. Its
        part inside the skull becomes the compartment ``"lesion"``, which holds no sources.
    age : float | None
        In years, from 2. Under 18 it raises the skull's default conductivity, and its
        default range in :func:`sweep_conductivity`. ``None`` takes the age that
        :func:`make_subject` was given, or else an adult's.
    white : bool
        Whether to keep white matter apart from grey.
    smooth : bool | None
        Whether to make four smooth layers, with CSF over the brain's envelope and not in its
        sulci. They are several times as quick. ``None`` does so for the template, unless it
        has ``white``, ``n_triangles``, a lesion or edited labels.
    conductivity : dict | None
        In S/m, for ``"scalp"`` (0.43), ``"skull"`` (0.01), ``"csf"`` (1.79), and
        ``"brain"`` (0.33) or with ``white`` ``"grey"`` (0.33) and ``"white"`` (0.14).
        A ``"lesion"`` has the 1.79 of a cavity; give a tumour or a fresh stroke its own.
        With ``shells`` there is no CSF, and the defaults are MNE's 0.3, 0.006 and 0.3.
    n_triangles : int | None
        The largest number of triangles in the head model. ``None`` is 42,000 to 60,000
        for an adult, by the area of the brain, and more with ``white``.
    shells : bool
        Whether to return three nested surfaces without CSF, which MNE's solver accepts.
    ico : int
        With ``shells`` or ``smooth``, each surface gets ``20 * 4**ico`` triangles; from 2 to 5.
    save_labels : path-like | None
        A file for the labels, to edit and give to :func:`mesh_segmentation` with
        ``tissues="head"``. It is an ``.mgz`` for a model in surface RAS, else NIfTI.
    overwrite : bool
        Whether to replace that file.
    cache : bool | None
        Whether to keep the model in the subject's ``bem/mne-calderon-cache``, and read it
        from there for as long as the images, the arguments and this package stay the same.
        ``None`` writes only into a subject of :func:`make_subject`, and reads from any. A
        model is never kept if you give ``t1``, ``aseg`` or ``save_labels``.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        The head model, for :func:`make_bem_solution`. It is in the subject's surface RAS.
        With no subject it is in that of an ``.mgz`` T1, or else in the frame of the T1's
        affine.

    See Also
    --------
    fit_montage : Places an EEG cap on this head model.
    add_to_report : Checks the head model, and draws it over the MRI.

    Examples
    --------
    For a subject of FreeSurfer or of :func:`make_subject`:

    >>> import mne_calderon
    >>> model = mne_calderon.subject_head("sub-01", "subjects")  # doctest: +SKIP

    From a T1 image alone, with another conductivity for the skull:

    >>> model = mne_calderon.subject_head(
    ...     t1="sub-01_T1w.nii.gz", conductivity={"skull": 0.008}
    ... )  # doctest: +SKIP
    """
    validate_type(white, bool, "white")
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    check_option("ico", ico, (2, 3, 4, 5))
    if shells and (white or n_triangles is not None):
        raise ValueError(
            "With shells=True the head model has three layers and no white matter, and "
            "ico sets the number of triangles. Leave white and n_triangles out."
        )
    if shells and lesion is not None:
        raise ValueError(
            "With shells=True the head model has three layers, and no compartment for a "
            "lesion. Leave shells or lesion out."
        )
    validate_type(smooth, (bool, None), "smooth")
    validate_type(cache, (bool, None), "cache")
    wants_folds = white or n_triangles is not None or lesion is not None
    if smooth and (shells or wants_folds):
        raise ValueError(
            "With smooth=True the head model has four layers, and ico sets the number of "
            "triangles. Leave shells, white, n_triangles and lesion out."
        )
    age = check_age(age)
    files = find_subject(subject, subjects_dir, t1, aseg, lesion).at_age(age)
    age = files.frame.age
    endings = label_endings(files.frame)
    path = writable_file(save_labels, overwrite, endings) if save_labels else None
    has_labels = files.subject is not None and files.subject.has_labels
    may_have_lesion = has_labels or lesion is not None
    sigmas = subject_conductivity(conductivity, white, shells, may_have_lesion, age)
    is_plain = files.is_plain_template and not wants_folds

    def build() -> HeadModel:
        labelled = head_labels(files, white)
        has_lesion = LESION in labelled.tissues.names
        if LESION in (conductivity or {}) and not has_lesion:
            raise ValueError(
                f"conductivity has {LESION!r}, but this head has none. Give its mask as "
                "lesion (--lesion)."
            )
        if age is None and "skull" not in (conductivity or {}):
            warn_of_missing_age(labelled.childlike)
        if path:
            write_labels(path, labelled.tissues)
            logger.info(f"Wrote {path}")
        if shells:
            return mesh_shells(labelled, sigmas, ico)
        if smooth or (smooth is None and is_plain and not has_lesion):
            return mesh_smooth(labelled, sigmas, ico)
        return mesh_subject(labelled, sigmas, n_triangles)

    options: dict[str, Any] = dict(sigmas=sigmas, given=sorted(conductivity or {}))
    options |= dict(white=white, smooth=smooth, shells=shells)
    options |= dict(n_triangles=n_triangles, ico=ico)
    with running(n_jobs):
        compile_ahead()
        return cached_head(files, options, False if path else cache, build)


@verbose
def make_subject(
    t1: Any,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    aseg: Any = None,
    lesion: Any = None,
    headshape: Any = None,
    age: float | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> Path:
    """Make a subject for MNE from a T1 image, without FreeSurfer.

    The folder has the conformed T1, the labels, the Talairach transform, fiducials, the
    three BEM surfaces, head surfaces for coregistration, and a cortex. The brain is
    segmented by warping the ICBM 2009 template [1]_ onto it with the demons algorithm [2]_.
    The cortex is fsaverage's [3]_, carried along by that warp. It has the template's folds
    and not the person's, so use free source orientations. The Desikan-Killiany
    atlas comes with it, as ``aparc`` and ``aparc+aseg.mgz``, and the aseg has the deep
    structures under FreeSurfer's numbers. This needs the ``mri`` extra.

    Existing ``trans`` files stay valid: a subject that is made again from the same image
    keeps its surface RAS, and otherwise a conformed ``T1.mgz`` keeps its own.

    Parameters
    ----------
    t1 : path-like | nibabel.spatialimages.SpatialImage | None
        A T1-weighted image of the whole head. ``None`` writes the template, with no
        download. Unless it is scaled, it has the coordinates of fsaverage.
    subject : str
        The name of the new subject.
    subjects_dir : path-like | None
        The folder of subjects, which is made if need be. The default is ``SUBJECTS_DIR``.
    aseg : path-like | nibabel.spatialimages.SpatialImage | None
        The brain in that image, from another program: FreeSurfer's labels, a brain mask, or
        labels of CSF, grey and white matter. Give it if the registration fails without it.
    lesion : path-like | nibabel.spatialimages.SpatialImage | None
        The mask of a tumour, stroke or cavity in that image. It takes no part in the
        registration, and :func:`subject_head` makes it the compartment ``"lesion"``.
    headshape : mne.Info | path-like | None
        A recording with digitised points, to which the template is scaled along three axes.
        :func:`coregister` then gives its ``trans``. It needs ``t1=None``.
    age : float | None
        In years, from 2. Under 18 it sets the default conductivity of the skull in
        :func:`subject_head`. For the template it also sets the thickness of skull and scalp,
        and the size unless there is a ``headshape``.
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
        The subject's folder, which appears only once it is complete.

    Raises
    ------
    ValueError
        If the image is not a T1, or could not be registered to the template.

    See Also
    --------
    subject_head : Builds this subject's head model.
    add_atlas : Gives it other regions.

    References
    ----------
    .. [1] Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL (2011).
       Unbiased average age-appropriate atlases for pediatric studies. NeuroImage
       54(1):313-327.
    .. [2] Thirion JP (1998). Image matching as a diffusion process: an analogy with
       Maxwell's demons. Medical Image Analysis 2(3):243-260.
    .. [3] Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution
       intersubject averaging and a coordinate system for the cortical surface. Human
       Brain Mapping 8(4):272-284.

    Examples
    --------
    From a T1 image to a head model and a cortical source space:

    >>> import mne
    >>> import mne_calderon
    >>> mne_calderon.make_subject(
    ...     "sub-01_T1w.nii.gz", "sub-01", "subjects"
    ... )  # doctest: +SKIP
    >>> model = mne_calderon.subject_head("sub-01", "subjects")  # doctest: +SKIP
    >>> src = mne.setup_source_space(
    ...     "sub-01", "ico4", subjects_dir="subjects", add_dist=False
    ... )  # doctest: +SKIP
    """
    validate_type(subject, str, "subject")
    if t1 is None and aseg is not None:
        raise ValueError(
            "aseg is the brain in a T1-weighted image, so give that as t1 too"
        )
    if t1 is not None and headshape is not None:
        raise ValueError(
            "headshape scales the template, and a T1 already has the person's shape. Leave "
            "headshape out, and give the recording to coregister."
        )
    age, shape = check_age(age), None if headshape is None else read_info(headshape)
    image = None if t1 is None else open_image(t1, "t1")
    labels = None if aseg is None else open_image(aseg, "aseg")
    mask = None if lesion is None else read_lesion(lesion, SCANNER_FRAME)
    template_folder()  # without the extra, fail before a folder is made
    folder = new_folder(subject, subjects_dir, overwrite, (t1, aseg, lesion, headshape))
    with running(n_jobs):
        compile_ahead()
        if image is not None:
            brain = persons_brain(image, labels, mask, read_subject(folder))
        elif shape is not None:
            brain = template_brain(fit_template_size(shape, age))
        else:
            brain = template_brain(TemplateSize.usual_at(age))
        with atomic_write(folder) as draft:
            write_subject(draft, brain, image and image.name, labels, mask, age)
    logger.info(f"Wrote the subject {subject!r} to {folder}")
    return folder
