"""Close a scalp that is open at the neck, by a short skirt and a flat floor."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..geometry import topology
from ..geometry.contacts import folded_pairs
from ..geometry.mesh import Mesh, unit
from ..geometry.planar import fill_regions, polygon_encloses

# The opening faces down to within 60 degrees.
_DOWNWARD = -0.5
# The floor has about this many triangles across, or fewer if the rim is coarse.
_ACROSS = 20
# It lies this many of the rim's edges below the rim: the first that makes no fold.
_DEPTHS = (0.5, 1, 2, 4)


def _smooth_ring(points: np.ndarray) -> np.ndarray:
    """Round off a ragged loop, and even out its steps."""
    return ndimage.gaussian_filter1d(points, min(2.0, len(points) / 30), 0, mode="wrap")


def _floor(ring: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate a counter-clockwise polygon, adding points after its own."""
    low, size = ring.min(axis=0), np.ptp(ring, axis=0)
    spacing = max(step, size.max() / _ACROSS)
    i, j = np.indices((size / spacing * [1, 1.2]).astype(int) + 2).reshape(2, -1)
    grid = low + spacing * np.column_stack([i - j % 2 / 2, np.sqrt(0.75) * j])
    clear = KDTree(ring).query(grid)[0] > 0.7 * spacing
    points = np.vstack(
        [ring, grid[clear & polygon_encloses(ring @ [1, 1j], grid @ [1, 1j])]]
    )
    sides = {(k, (k + 1) % len(ring)): 0 for k in range(len(ring))}
    return points, fill_regions(points, sides)[0]


def _halves(vertices: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Cut each quadrilateral along the diagonal that leaves it flatter."""
    cuts = quads[:, [[0, 1, 2, 0, 2, 3], [1, 2, 3, 1, 3, 0]]]
    normals = Mesh(vertices, cuts.reshape(-1, 3)).normals.reshape(-1, 2, 2, 3)
    flatness = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2)
    return cuts[np.arange(len(quads)), flatness.argmax(axis=1)].reshape(-1, 3)


def cap_neck(mesh: Mesh) -> Mesh:
    """Return an outward-facing mesh with its one downward hole closed, or else itself.

    No vertex moves, and the new ones come last.
    """
    borders = topology.borders(mesh)
    if len(borders) != 1 or not (loop := topology.rim_of(borders[0])):
        return mesh
    rim = mesh.vertices[loop]
    down = unit(np.cross(rim, np.roll(rim, -1, axis=0)).sum(axis=0))
    if down[2] > _DOWNWARD:
        return mesh
    across = unit(np.cross([0.0, 1.0, 0.0], down))
    axes = np.array([across, np.cross(down, across)])
    ring = _smooth_ring(rim @ axes.T)
    step = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1).mean()
    points, floor = _floor(ring, step)
    below = mesh.n_vertices + np.arange(len(loop))
    quads = np.column_stack([loop, np.roll(loop, -1), np.roll(below, -1), below])
    for depth in _DEPTHS:
        level = (rim @ down).max() + depth * step
        vertices = np.vstack([mesh.vertices, points @ axes + level * down])
        added = np.vstack([_halves(vertices, quads), floor + mesh.n_vertices])
        capped = Mesh(vertices, np.vstack([mesh.triangles, added]))
        is_closed = (topology.edge_counts(capped) == 2).all()
        if is_closed and (folded_pairs(capped) < mesh.n_triangles).all():
            return capped
    return mesh
