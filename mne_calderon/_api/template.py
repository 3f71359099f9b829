"""A head that needs no download."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import verbose

from .._adapter.heads.freesurfer import CONDUCTIVITY
from .._adapter.heads.model import check_conductivity, closed_head, to_dicts
from .._adapter.heads.surfaces import MNE_SURFACES
from .._adapter.private_mne import check_option
from .._core.formulation.conductor import Conductor
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import contains
from .._core.geometry.subdivision import icosphere

_THICKEST_SKULL = 6e-3


def _reach(name: str, center: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Bisect for the distance at which each ray leaves one of MNE's surfaces."""
    path = Path(mne.__file__).parent / "data" / "fsaverage" / f"fsaverage-{name}.fif"
    surf = mne.read_bem_surfaces(path, on_defects="ignore", verbose="error")[0]
    mesh, reach = Mesh(surf["rr"], surf["tris"]), np.zeros(len(directions))
    for step in 0.128 / 2 ** np.arange(18):
        reach += step * contains(mesh, center + (reach + step)[:, None] * directions)
    return reach


@verbose
def template_head(
    ico: int = 4, conductivity: Sequence[float] = CONDUCTIVITY, *, verbose: Any = None
) -> list[dict[str, Any]]:
    """Build a three-layer head from the fsaverage surfaces that ship inside MNE.

    The scalp and the inner skull are resampled along rays from the middle of the
    brain. MNE ships no outer skull, so that surface is *derived*: it lies halfway
    between the two, and at most 6 mm from the inner skull. The head suits
    demonstrations and tests, not anatomy. Use it with ``trans="fsaverage"``.

    Parameters
    ----------
    ico : int
        Each surface gets ``20 * 4**ico`` triangles, ``ico`` being from 2 to 5.
    conductivity : array-like of shape (3,)
        Brain, skull and scalp in S/m, as for :func:`mne.make_bem_model`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    surfs : list of dict
        Scalp, outer skull and inner skull, like those of :func:`mne.make_bem_model`.
    """
    check_option("ico", ico, (2, 3, 4, 5))
    names = list(MNE_SURFACES.values())
    sigmas = check_conductivity(conductivity, names[::-1], "conductivity")[::-1]
    sphere, center = icosphere(ico), np.array([0.0, -0.02, 0.005])
    inner, scalp = (
        _reach(name, center, sphere.vertices) for name in ("inner_skull-bem", "head")
    )
    skull = inner + np.minimum((scalp - inner) / 2, _THICKEST_SKULL)
    meshes = [
        Mesh(center + reach[:, None] * sphere.vertices, sphere.triangles)
        for reach in (scalp, skull, inner)
    ]
    surfs = to_dicts(Conductor(closed_head(meshes, names, list(MNE_SURFACES)), sigmas))
    return [
        mne.surface.complete_surface_info(surf, copy=False, verbose=False)
        for surf in surfs
    ]
