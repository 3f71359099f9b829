"""Nested surfaces through a head's labels, along rays from its brain's centroid."""

import numpy as np
from scipy import ndimage

from ..._core.geometry.head import AIR
from ..._core.geometry.mesh import Mesh
from ..images.sampling import values_at
from ..images.volume import Volume
from ..segmentation.layers import BONE, CSF, FIRST_OF_BRAIN, SCALP

# MNE's solver needs more room between surfaces than ours does. The value is a guess.
_LEAST_GAP = 2e-3
# Where the brain touches the skull, the meninges leave about this much between them.
_THINNEST_CSF = 7e-4
# A surface's reach changes by no more than this for each step along it, which bounds
# the slant of a facet to its ray at 56°. The value is a guess.
_STEEPEST = 1.5
# The two steps of Taubin's smoothing (1995), which takes out the staircase of the voxels
# and shrinks nothing.
_TAUBIN_STEPS = 0.5, -0.53


def _links(sphere: Mesh) -> np.ndarray:
    """Return the starts and the ends of all edges, each taken both ways."""
    return np.r_[sphere.edges, sphere.edges[:, ::-1]].T


def _limit_slope(reach: np.ndarray, sphere: Mesh, outwards: bool) -> np.ndarray:
    """Limit the slope of a surface, by moving it only outwards or only inwards."""
    a, b = _links(sphere)
    steps = _STEEPEST * np.linalg.norm(sphere.vertices[a] - sphere.vertices[b], axis=1)
    sign = 1 if outwards else -1
    logs, before = sign * np.log(reach), None
    while before is None or (logs != before).any():
        before = logs.copy()
        np.maximum.at(logs, a, before[b] - steps)
    return np.exp(sign * logs)


def _smoothed(reach: np.ndarray, sphere: Mesh, outwards: bool) -> np.ndarray:
    a, b = _links(sphere)
    for share in _TAUBIN_STEPS:
        reach = reach + share * (np.bincount(a, reach[b]) / np.bincount(a) - reach)
    return _limit_slope(reach, sphere, outwards)


def _without_sulci(reach: np.ndarray, sphere: Mesh) -> np.ndarray:
    """Close the dips that are up to two rays wide."""
    a, b = _links(sphere)
    reach = reach.copy()
    for pick in (np.maximum, np.minimum):
        pick.at(reach, a, reach[b])
    return reach


def _along_rays(gap: float, reach: np.ndarray, sphere: Mesh) -> np.ndarray:
    """Return how far along each ray one must go to get a gap from a surface."""
    surface = Mesh(reach[:, None] * sphere.vertices, sphere.triangles)
    return gap / (surface.vertex_normals * sphere.vertices).sum(axis=1).clip(0.4)


def nested_shells(volume: Volume, sphere: Mesh, with_brain: bool = False) -> list[Mesh]:
    """Return scalp, outer skull, inner skull and perhaps the brain's envelope.

    Each has the triangles of ``sphere``. They cannot cross, since each lies farther out
    than the next on every ray.
    """
    labels, voxel = volume.labels, volume.voxel
    center = 2 * np.array(ndimage.center_of_mass(labels[::2, ::2, ::2] >= CSF))
    distances = np.arange(0, np.linalg.norm(labels.shape) / 2, 0.5)
    # In the indices of the grid with a layer of air around it.
    lines = zip(center + 1, sphere.vertices.T)
    rays = np.stack([x + np.outer(way, distances) for x, way in lines], -1, dtype="f4")
    labels = np.pad(labels, 1, constant_values=AIR)

    def reach_of(first: int, under: np.ndarray | None = None) -> np.ndarray:
        """Go to the last voxel of a tissue, or to its first end beyond another surface."""
        inside = values_at(labels >= first, rays)
        if under is None:
            inside = np.maximum.accumulate(inside[:, ::-1], axis=1)
        else:
            inside[distances < under[:, None] / voxel] = 1
            inside = np.minimum.accumulate(inside, axis=1)
        return voxel * 0.5 * (inside.sum(axis=1) - 0.5)

    reaches = [inner := _smoothed(reach_of(CSF), sphere, outwards=True)]
    for first in (BONE, SCALP):
        under = reaches[0]
        reach = _smoothed(reach_of(first, under), sphere, outwards=False)
        least = under + _along_rays(_LEAST_GAP, under, sphere)
        reaches.insert(0, np.maximum(reach, least))
    if with_brain:
        reach = _without_sulci(reach_of(FIRST_OF_BRAIN), sphere)
        most = inner - _along_rays(_THINNEST_CSF, inner, sphere)
        reaches.append(np.minimum(_smoothed(reach, sphere, outwards=True), most))
    return [
        Mesh(volume.places(center) + reach[:, None] * sphere.vertices, sphere.triangles)
        for reach in reaches
    ]
