"""Which voxels a closed surface encloses."""

import numpy as np
from nibabel.affines import apply_affine

from ..._core.geometry.head import AIR, Head
from ..._core.geometry.mesh import Mesh
from .volume import Volume

# Room for a brain that pokes through its skull, so that the excess can be measured.
_MARGIN_VOXELS = 20
# Columns are sampled this far off the grid, so that none meets an edge exactly.
_NUDGE = 1e-6 * np.sqrt([2.0, 3.0, 5.0])


def rasterize(mesh: Mesh, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the voxel centres inside a consistently wound mesh, which may cross itself."""
    indices = apply_affine(np.linalg.inv(affine), mesh.vertices) + _NUDGE
    corners = indices[mesh.triangles]
    # Pair each triangle t with the columns of voxels that cross its bounding box.
    low = np.clip(np.ceil(corners.min(axis=1)[:, :2]), 0, shape[:2]).astype(int)
    spans = np.clip(np.ceil(corners.max(axis=1)[:, :2]), 0, shape[:2]).astype(int) - low
    counts = spans.prod(axis=1)
    t = np.repeat(np.arange(mesh.n_triangles), counts)
    rank = np.arange(len(t)) - (np.cumsum(counts) - counts)[t]
    columns = low[t] + np.column_stack(np.divmod(rank, spans[t, 1]))
    x, y = (corners[t, :, k] - columns[:, k, None] for k in range(2))
    # A column passes through a triangle if its barycentric weights have one sign.
    weights = np.roll(x, -1, 1) * np.roll(y, -2, 1)
    weights -= np.roll(y, -1, 1) * np.roll(x, -2, 1)
    hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
    total = weights[hit].sum(axis=1)
    heights = (weights[hit] * corners[t[hit], :, 2]).sum(axis=1) / total
    above = np.clip(np.ceil(heights), 0, shape[2]).astype(int)
    # Each crossing changes the winding number of all voxels above it by one.
    crossed, which = np.unique(columns[hit] @ [shape[1], 1], return_inverse=True)
    steps = np.zeros((len(crossed), shape[2] + 1), np.int8)
    np.add.at(steps, (which, above), np.sign(total).astype(np.int8))
    inside = np.zeros(shape, bool)
    inside.reshape(-1, shape[2])[crossed] = steps[:, :-1].cumsum(1, np.int8) != 0
    return inside


def grid_around(mesh: Mesh, spacing: float) -> Volume:
    """Return an empty volume that holds a mesh, and a margin for what pokes out."""
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = mesh.vertices.min(axis=0) - _MARGIN_VOXELS * spacing
    shape = (np.ptp(mesh.vertices, axis=0) / spacing).astype(int) + 2 * _MARGIN_VOXELS
    return Volume(np.full(shape, AIR, np.int8), affine)


def rasterize_head(head: Head, spacing: float) -> Volume:
    """Label cubes by the compartment at their centres."""
    low, high = head.mesh.vertices.min(axis=0), head.mesh.vertices.max(axis=0)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = low - spacing
    labels = np.full(((high - low) / spacing).astype(int) + 3, AIR, np.int8)
    for index in range(len(head.names)):
        labels[rasterize(head.outline([index]), affine, labels.shape)] = index
    return Volume(labels, affine)
