"""Three nested surfaces through a head's labels, along rays from its brain's centroid."""

import numpy as np
from scipy import ndimage, sparse

from ..._core.geometry.mesh import Mesh
from ..images.volume import Volume
from ..images.voxels import values_at
from ..segmentation.layers import BONE, CSF, SCALP

# MNE's solver needs more room between surfaces than ours does. The value is a guess.
_LEAST_GAP = 2e-3
# A surface's reach changes by no more than this for each step along it, which bounds
# the slant of a facet to its ray at 56°. The value is a guess.
_STEEPEST = 1.5
# The two steps of Taubin's smoothing (1995), which takes out the staircase of the voxels
# and shrinks nothing.
_TAUBIN_STEPS = 0.5, -0.53


def _neighbour_mean(sphere: Mesh) -> sparse.csr_array:
    ends = np.r_[sphere.edges, sphere.edges[:, ::-1]].T
    return sparse.csr_array((1 / np.bincount(ends[0])[ends[0]], tuple(ends)))


def _limit_slope(reach: np.ndarray, sphere: Mesh, outwards: bool) -> np.ndarray:
    """Limit the slope of a surface, by moving it only outwards or only inwards."""
    a, b = np.r_[sphere.edges, sphere.edges[:, ::-1]].T
    steps = _STEEPEST * np.linalg.norm(sphere.vertices[a] - sphere.vertices[b], axis=1)
    sign = 1 if outwards else -1
    logs, before = sign * np.log(reach), None
    while before is None or (logs != before).any():
        before = logs.copy()
        np.maximum.at(logs, a, before[b] - steps)
    return np.exp(sign * logs)


def nested_shells(volume: Volume, sphere: Mesh) -> list[Mesh]:
    """Return scalp, outer skull and inner skull, each with the triangles of ``sphere``.

    They cannot cross, since each lies farther out than the next on every ray.
    """
    labels, voxel = volume.labels, volume.voxel
    center = 2 * np.array(ndimage.center_of_mass(labels[::2, ::2, ::2] >= CSF))
    distances = np.arange(0, np.linalg.norm(labels.shape) / 2, 0.5)
    rays = center + distances[:, None] * sphere.vertices[:, None]
    mean, reaches = _neighbour_mean(sphere), list[np.ndarray]()
    for first in (CSF, BONE, SCALP):
        inside = values_at(np.pad(labels >= first, 1).view(np.uint8), rays + 1)
        # The inner skull holds all of the brain. The others end where a ray first leaves.
        if first == CSF:
            inside = np.maximum.accumulate(inside[:, ::-1], axis=1)
        else:
            inside[distances < reaches[-1][:, None] / voxel] = 1
            inside = np.minimum.accumulate(inside, axis=1)
        reach = voxel * 0.5 * (inside.sum(axis=1) - 0.5)
        for share in _TAUBIN_STEPS:
            reach += share * (mean @ reach - reach)
        reach = _limit_slope(reach, sphere, outwards=first == CSF)
        if reaches:
            under = Mesh(reaches[-1][:, None] * sphere.vertices, sphere.triangles)
            slant = (under.vertex_normals * sphere.vertices).sum(axis=1).clip(0.4)
            reach = np.maximum(reach, reaches[-1] + _LEAST_GAP / slant)
        reaches.append(reach)
    return [
        Mesh(volume.places(center) + reach[:, None] * sphere.vertices, sphere.triangles)
        for reach in reaches[::-1]
    ]
