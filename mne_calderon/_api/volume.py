"""A grid of sources in any model."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import mne
import nibabel
import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.base.files import PathLike
from .._adapter.base.private_mne import validate_type
from .._adapter.model.compartments import source_region
from .._anatomy.folders.folder import subject_folder, subject_t1
from .._anatomy.images.frames import completed, surface_ras
from .._anatomy.images.reading import Header, open_image
from .._anatomy.images.source_grids import attach_image, keep_points
from .._core.geometry.frame import SAME_PLACE, SURFACE_RAS, Frame, shift_between
from .._core.geometry.head import TOUCHING
from .._core.geometry.queries import nearest
from .._core.runtime.limits import require_memory
from .bem import solving

# MNE keeps the 26 neighbours of every point of the box, in several copies.
_BYTES_PER_POINT = 1200
_CONFORMED_SHAPE = 256, 256, 256


def _subjects_t1(subject: str, subjects_dir: PathLike | None) -> Header | None:
    try:
        return open_image(subject_t1(subject_folder(subject, subjects_dir)), "mri")
    except FileNotFoundError:
        return None


def _conformed_grid(frame: Frame) -> Header:
    """Describe the voxels of FreeSurfer's ``T1.mgz``, which follow from its surface RAS."""
    header = nibabel.freesurfer.mghformat.MGHHeader()
    header.set_data_shape(_CONFORMED_SHAPE)
    to_surface = np.diag([1e-3, 1e-3, 1e-3, 1]) @ header.get_vox2ras_tkr()
    return Header(None, "T1.mgz", frame.to_scanner @ to_surface, _CONFORMED_SHAPE)


def _default_mri(
    subject: str, subjects_dir: PathLike | None, has_folders: bool, frame: Frame
) -> Header | None:
    """Find the subject's T1, or its voxels from the frame of the subject's own model."""
    t1 = _subjects_t1(subject, subjects_dir) if has_folders else None
    is_own_model = subject == frame.subject and frame.kind == SURFACE_RAS
    if is_own_model and frame.to_scanner is not None:
        if t1 is None:
            logger.info(
                f"The T1 of {subject!r} was not found, so estimates at its resolution get "
                "FreeSurfer's 256 voxels of 1 mm along each axis"
            )
            return _conformed_grid(frame)
        found = surface_ras(t1) or frame  # a T1 that defines no frame contradicts none
        assert found.to_scanner is not None
        if (shift := shift_between(found.to_scanner, frame.to_scanner)) > SAME_PLACE:
            warn(
                f"The surface RAS of {t1.name} lies {1e3 * shift:.1f} mm from that of the "
                f"head model of {subject!r}. Check that subjects_dir is the one that the "
                "model was made from."
            )
    without = "so estimates are exported on the grid, and may not lie over an MRI"
    if not has_folders:
        logger.info(f"There is no subjects directory to find a T1 in, {without}")
    elif t1 is None:
        warn(
            f"{subject!r} has no mri/T1.mgz, {without}. Give mri, or check subjects_dir."
        )
    return t1


def _find_mri(
    mri: PathLike | Literal[False] | None,
    subject: str | None,
    subjects_dir: PathLike | None,
    frame: Frame,
) -> Header | None:
    """As in MNE, a subject's T1 is the default, and a bare name is in its mri folder."""
    has_folders = bool(subjects_dir or mne.get_config("SUBJECTS_DIR"))
    if mri is False:
        return None
    if mri is None:
        if subject is None:
            return None
        return _default_mri(subject, subjects_dir, has_folders, frame)
    is_path = isinstance(mri, str | os.PathLike)
    if subject is not None and has_folders and is_path and not Path(mri).is_file():
        mri = subject_folder(subject, subjects_dir) / "mri" / mri
    return open_image(mri, "mri")


@verbose
def setup_volume_source_space(
    bem: Any,
    pos: float = 5.0,
    *,
    compartments: str | Sequence[str | int] | None = None,
    mindist: float = 1.0,
    subject: str | None = None,
    mri: PathLike | Literal[False] | None = None,
    subjects_dir: PathLike | None = None,
    verbose: Any = None,
) -> mne.SourceSpaces:
    """Fill compartments with a regular grid of sources.

    This is :func:`mne.setup_volume_source_space` for any head model, including those that
    MNE cannot take, such as one with CSF.

    Parameters
    ----------
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution. Only its surfaces are used.
    pos : float
        The spacing of the grid, in mm.
    compartments : list of str or int | 'all' | None
        The compartments to fill, as for :func:`make_forward_solution`. Give that
        function the same ones.
    mindist : float
        The least distance, in mm, from any surface of the head model.
    subject : str | None
        The subject's name, which MNE's plots and morphs ask for. The default is the head
        model's subject.
    mri : path-like | False | None
        An MRI of this subject, for estimates at its resolution. The default is the
        subject's ``T1.mgz``, or FreeSurfer's usual voxels if the head model is that
        subject's and the file is not found. The map onto an MRI adds about 150 MB to the
        source space and to each Forward. With ``False`` or no subject, there is none and
        estimates are exported on the grid: in scanner RAS if the head model records that
        frame, and else in its own.
    subjects_dir : path-like | None
        As for :func:`mne.setup_volume_source_space`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    src : mne.SourceSpaces
        One volume source space, in MRI coordinates.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=10.0, mindist=5.0)
    >>> src.kind
    'volume'
    """
    validate_type(pos, "numeric", "pos")
    validate_type(mindist, "numeric", "mindist")
    if not 0.1 <= pos < np.inf:
        raise ValueError(f"pos must be a spacing in mm, 0.1 or more, got {pos}")
    if not 0 <= mindist < np.inf:
        raise ValueError(f"mindist must be a distance in mm, 0 or more, got {mindist}")
    with solving(bem, None) as solver:
        head = solver.conductor.head
        region = source_region(solver.conductor, compartments)
        subject = head.subject if subject is None else subject
        header = _find_mri(mri, subject, subjects_dir, head.frame)
        corners = head.outline(region).vertices
        center = (corners.min(axis=0) + corners.max(axis=0)) / 2
        radius = np.linalg.norm(corners - center, axis=1).max()
        n_points = (2e3 * radius / pos + 2) ** 3
        require_memory(
            _BYTES_PER_POINT * n_points, "The grid", "Raise pos, which is in mm."
        )
        src = mne.setup_volume_source_space(
            pos=float(pos), sphere=(*center, radius), mindist=0.0, verbose=False
        )
        (space,), reach = src, max(mindist / 1000, 2 * TOUCHING)
        points = space["rr"][space["vertno"]]
        kept = np.isin(head.locate(points), region)
        kept[kept] = nearest(head.mesh, points[kept], reach).distances >= reach
    names = [head.names[i] for i in region]
    if not kept.any():
        raise ValueError(
            f"No point of a {pos:g} mm grid is in {names} and {mindist:g} mm from every "
            "surface. Lower pos or mindist."
        )
    keep_points(space, kept)
    frame = head.frame if header is None else completed(head.frame, header)
    attach_image(space, frame, header)
    space["subject_his_id"] = subject
    logger.info(f"Placed {space['nuse']:,} sources, {pos:g} mm apart, in {names}")
    return src
