"""Fit a labelled brain into the surfaces of a skull."""

import numpy as np

from ..._core.geometry.head import AIR
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..images.raster import rasterize
from ..images.volume import Volume
from .mesher import least_gap
from .net import OCTANTS


def confine(brain: Volume, walls: Mesh) -> tuple[Volume, float, float]:
    """Clear the voxels that are outside closed walls, or could touch them.

    Also return the share of the brain that was outside, and the share only too close.
    """
    labels, affine = brain.labels.copy(), brain.affine
    inside, filled = rasterize(walls, affine, labels.shape), labels != AIR
    labels[~inside] = AIR
    reach = np.linalg.norm((OCTANTS - 0.5) @ affine[:3, :3].T, axis=1).max()
    reach += 2 * least_gap(affine)
    voxels = np.argwhere(filled & inside)
    close = nearest(walls, brain.places(voxels), within=2 * reach).distances < reach
    labels[tuple(voxels[close].T)] = AIR
    total = max(filled.sum(), 1)
    return Volume(labels, affine), (filled & ~inside).sum() / total, close.sum() / total
