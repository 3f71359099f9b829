"""Source estimates and dipoles, in files that other programs open."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose

from .._adapter.base.files import PathLike, atomic_write, writable_file
from .._adapter.base.private_mne import check_option, validate_type
from .._adapter.base.running import running
from .._adapter.base.transforms import read_trans
from .._adapter.sources.dipoles import read_dipoles
from .._anatomy.folders.folder import subject_folder
from .._anatomy.folders.subject import Subject, read_subject
from .._anatomy.overlays.canvas import Canvas, mni_canvas, scanner_canvas
from .._anatomy.overlays.dipoles import draw_dipoles, tabulate_dipoles
from .._anatomy.overlays.estimates import ESTIMATES, draw_estimate, read_estimate

_IMAGES, _TABLE = (".nii", ".nii.gz"), ".tsv"


def _require_within_mri(points: np.ndarray, subject: Subject) -> None:
    """Take points in mm and surface RAS."""
    canvas = scanner_canvas(subject)
    if n_outside := np.count_nonzero(~canvas.covers(canvas.to_world(points))):
        raise ValueError(
            f"{n_outside} of {len(points)} sources lie outside the MRI of "
            f"{subject.folder.name!r}. Check that their positions are in metres, and that "
            "trans is this subject's."
        )


def _canvas(subject: Subject, space: str) -> Canvas:
    canvas = mni_canvas(subject) if space == "mni" else scanner_canvas(subject)
    logger.info(f"The image is in {canvas.description}.")
    return canvas


def _write_estimate(
    path: Path,
    stc: Any,
    subject: Subject,
    space: str,
    src: Any,
    head_mri: np.ndarray | None,
) -> None:
    estimate = read_estimate(stc, src, subject, head_mri)
    _require_within_mri(estimate.points, subject)
    draw_estimate(estimate, _canvas(subject, space)).to_filename(path)


def _write_dipoles(
    path: Path, given: Any, subject: Subject, space: str, head_mri: np.ndarray | None
) -> None:
    if head_mri is None:
        raise ValueError(
            "Dipoles are in head coordinates, so trans is required. Give the one that "
            "they were fitted with."
        )
    dipoles = read_dipoles(given, "sources", head_mri)
    _require_within_mri(1e3 * dipoles.positions[dipoles.fitted], subject)
    if path.suffix == _TABLE:
        path.write_bytes(tabulate_dipoles(dipoles, subject).encode())
    else:
        draw_dipoles(dipoles, subject, _canvas(subject, space)).to_filename(path)


@verbose
def export_sources(
    fname: PathLike,
    sources: Any,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    src: Any = None,
    trans: Any = None,
    space: str = "scanner",
    overwrite: bool = False,
    verbose: Any = None,
) -> None:
    """Write a source estimate or dipoles as a NIfTI image, or dipoles as a table.

    The image lies over the subject's T1 in any viewer, or over the MNI152 template.

    Parameters
    ----------
    fname : path-like
        A ``.nii`` or ``.nii.gz`` file for an image. For dipoles, a ``.tsv`` file is a
        table of the time, scanner and MNI coordinates, region, moment, goodness of fit
        and confidence limits.
    sources : source estimate | mne.Dipole | list of mne.Dipole
        A surface, volume or mixed source estimate, or dipoles in head coordinates. Of a
        vector estimate, the magnitude is written.
    subject : str
        A subject of :func:`make_subject` or of FreeSurfer.
    subjects_dir : path-like | None
        The folder of subjects. The default is ``SUBJECTS_DIR``.
    src : mne.SourceSpaces | path-like | None
        The estimate's source spaces, such as ``fwd["src"]``. A surface estimate can do
        without, and then lies on the subject's white surface.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. Dipoles need it, and so does a
        discrete ``src`` in head coordinates.
    space : 'scanner' | 'mni'
        The image's coordinates: those of the subject's T1, or of MNI152. A table has both.
    overwrite : bool
        Whether to replace an existing file.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Notes
    -----
    An estimate keeps its unit. The voxel of each source has that source's value, and the
    voxels between sources are interpolated. Several times make a 4D image with voxels
    twice as large.

    Dipoles make one volume. It is 1 at each dipole, falls to 0.02 at the edge of its
    95 per cent confidence ellipsoid, and is 0 beyond.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> stc = mne.read_source_estimate("sub-01-sloreta")  # doctest: +SKIP
    >>> mne_calderon.export_sources(
    ...     "sloreta.nii.gz", stc.mean(), "sub-01", "subjects", space="mni"
    ... )  # doctest: +SKIP
    >>> dipoles = mne.read_dipole("spikes.bdip")  # doctest: +SKIP
    >>> mne_calderon.export_sources(
    ...     "spikes.tsv", dipoles, "sub-01", "subjects", trans="sub-01-trans.fif"
    ... )  # doctest: +SKIP
    """
    kinds = "one source estimate, an mne.Dipole or a list of dipoles"
    if isinstance(sources, list | tuple):
        for item in sources:
            validate_type(item, mne.Dipole, "sources", kinds)
    else:
        validate_type(sources, (*ESTIMATES, mne.Dipole), "sources", kinds)
    validate_type(subject, str, "subject")
    validate_type(space, str, "space")
    check_option("space", space := space.lower(), ("scanner", "mni"))
    is_estimate = isinstance(sources, ESTIMATES)
    path = writable_file(
        fname, overwrite, _IMAGES if is_estimate else (*_IMAGES, _TABLE)
    )
    person = read_subject(subject_folder(subject, subjects_dir))
    head_mri = None if trans is None else read_trans(trans)[1]
    with running(None), atomic_write(path) as draft:
        if is_estimate:
            _write_estimate(draft, sources, person, space, src, head_mri)
        else:
            _write_dipoles(draft, sources, person, space, head_mri)
    logger.info(f"Wrote {path}")
