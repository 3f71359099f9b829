"""A grid of sources in any model."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose
from scipy import sparse

from .._adapter.files import PathLike
from .._adapter.heads.model import source_region
from .._adapter.private_mne import validate_type
from .._core.geometry.head import TOUCHING
from .._core.geometry.queries import nearest
from .._core.runtime.limits import require_memory
from .bem import solving

# MNE keeps the 26 neighbours of every point of the box, in several copies.
_BYTES_PER_POINT = 1200


def _keep(space: dict[str, Any], kept: np.ndarray) -> None:
    """Leave only some points of a grid in use."""
    space["inuse"][space["vertno"][~kept]] = 0
    space["vertno"], space["nuse"] = space["vertno"][kept], int(kept.sum())
    neighbours = space["neighbor_vert"]
    neighbours[space["inuse"] == 0] = -1
    neighbours[space["inuse"][neighbours] == 0] = -1


def _be_own_image(space: dict[str, Any]) -> None:
    """Let the grid stand in for the MRI, without which MNE will not export a volume."""
    space.update(
        zip(("mri_width", "mri_height", "mri_depth"), map(int, space["shape"]))
    )
    space.update(
        type="vol",
        vox_mri_t=space["src_mri_t"].copy(),
        mri_ras_t=mne.Transform("mri", "ras"),
        interpolator=sparse.csr_array(sparse.identity(space["np"])),
    )


@verbose
def setup_volume_source_space(
    bem: Any,
    pos: float = 5.0,
    *,
    compartments: str | Sequence[str | int] | None = None,
    mindist: float = 1.0,
    subject: str | None = None,
    mri: PathLike | None = None,
    subjects_dir: PathLike | None = None,
    verbose: Any = None,
) -> mne.SourceSpaces:
    """Fill compartments with a regular grid of sources.

    This is :func:`mne.setup_volume_source_space` for models that it cannot take.

    Parameters
    ----------
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model, as for :func:`make_forward_solution`. Nothing is assembled.
    pos : float
        The spacing of the grid, in mm.
    compartments : list of str or int | 'all' | None
        The compartments to fill, as for :func:`make_forward_solution`. Give that
        function the same ones.
    mindist : float
        The least distance, in mm, from any surface of the model.
    subject : str | None
        The subject's name, which MNE's plots and morphs ask for.
    mri : path-like | None
        A FreeSurfer volume such as ``T1.mgz``, for estimates at its resolution.
        Without it, estimates are exported on the grid, in the frame of the model.
    subjects_dir : path-like | None
        As for :func:`mne.setup_volume_source_space`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    src : mne.SourceSpaces
        One volume source space, in MRI coordinates.
    """
    validate_type(pos, "numeric", "pos")
    validate_type(mindist, "numeric", "mindist")
    if not 0.1 <= pos < np.inf:
        raise ValueError(f"pos must be a spacing in mm, 0.1 or more, got {pos}")
    if not 0 <= mindist < np.inf:
        raise ValueError(f"mindist must be a distance in mm, 0 or more, got {mindist}")
    with solving(bem, None) as solver:
        head, region = (
            solver.conductor.head,
            source_region(solver.conductor, compartments),
        )
        corners = head.outline(region).vertices
        center = (corners.min(axis=0) + corners.max(axis=0)) / 2
        radius = np.linalg.norm(corners - center, axis=1).max()
        n_points = (2e3 * radius / pos + 2) ** 3
        require_memory(
            _BYTES_PER_POINT * n_points, "The grid", "Raise pos, which is in mm."
        )
        src = mne.setup_volume_source_space(
            subject if mri is not None else None,
            float(pos),
            mri,
            sphere=(*center, radius),
            mindist=0.0,
            subjects_dir=subjects_dir,
            verbose=False,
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
    _keep(space, kept)
    if mri is None:
        _be_own_image(space)
    space["subject_his_id"] = subject
    logger.info(f"{space['nuse']:,} sources, {pos:g} mm apart, in {names}")
    return src
