"""Push crossing or too close surfaces apart by the least smooth displacement.

The displacement has the smallest norm in the space of a compact Wendland kernel,
subject to the linearised gaps. So nothing beyond the kernel's reach moves at all.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial import KDTree

from ..geometry.contacts import clearance, find_contacts, sample_triangles
from ..geometry.head import TOUCHING
from ..geometry.mesh import Mesh, unit
from ..geometry.queries import nearest
from ..inspection.nesting import neighbouring_surfaces

_REACH = 10e-3
_MAX_ROUNDS = 25
# Give up if the worst gap is no better than it was this many rounds before.
_PATIENCE = 4
# Aim this much past the gap, as the linearisation falls a little short.
_OVERSHOOT = 1.03


def _smoothing_kernel(mesh: Mesh) -> sparse.csr_array:
    tree = KDTree(mesh.vertices)
    pairs = tree.sparse_distance_matrix(tree, _REACH, output_type="ndarray")
    r = pairs["v"] / _REACH
    return sparse.csr_array(((1 - r) ** 4 * (4 * r + 1), (pairs["i"], pairs["j"])))


def _motion_along(
    mesh: Mesh, triangles: np.ndarray, weights: np.ndarray, directions: np.ndarray
) -> sparse.csr_array:
    """Map flattened vertex displacements to the motion of points along directions."""
    columns = 3 * mesh.triangles[triangles][:, :, None] + np.arange(3)
    values = weights[:, :, None] * directions[:, None]
    starts = 9 * np.arange(len(triangles) + 1)
    shape = len(triangles), 3 * mesh.n_vertices
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def _constraints(
    mesh: Mesh, other: Mesh, inside: bool, gap: float
) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Return how the gaps that are too small grow as each mesh moves, and their size."""
    contacts = find_contacts(mesh, other, gap)
    wrong = clearance(mesh.vertices, other, inside) < gap
    on_grid = sample_triangles(
        np.unique(contacts.first[contacts.distances < TOUCHING]), 4
    )
    hubs, corners = np.unique(mesh.triangles.ravel(), return_index=True)
    corners = corners[wrong[hubs]]
    triangles = np.r_[contacts.first, on_grid[0], corners // 3]
    weights = np.r_[contacts.weights, on_grid[1], np.eye(3)[corners % 3]]
    points = mesh.points_at(triangles, weights)
    distinct = np.unique(np.round(points / TOUCHING), axis=0, return_index=True)[1]
    gaps = clearance(points[distinct], other, inside)
    kept, gaps = distinct[gaps < gap], gaps[gaps < gap]
    found = nearest(other, points[kept])
    away = unit(points[kept] - other.points_at(found.triangles, found.weights))
    away *= np.sign(gaps)[:, None]
    on_surface = np.abs(gaps) < TOUCHING
    away[on_surface] = other.normals[found.triangles[on_surface]] * (
        -1 if inside else 1
    )
    return (
        _motion_along(mesh, triangles[kept], weights[kept], away),
        _motion_along(other, found.triangles, found.weights, -away),
        gaps,
    )


def _least_displacement(
    kernel: sparse.sparray, growth: sparse.sparray, needed: np.ndarray
) -> np.ndarray:
    """Solve the dual problem, for the non-negative force at each gap."""
    scale = needed.max()

    def displacement(forces: np.ndarray) -> np.ndarray:
        return kernel @ (growth.T @ forces).reshape(-1, 3)

    def objective(forces: np.ndarray) -> tuple[float, np.ndarray]:
        gained = growth @ displacement(forces).ravel()
        return forces @ (gained / 2 - needed / scale), gained - needed / scale

    start, bounds = np.zeros(len(needed)), [(0, None)] * len(needed)
    result = minimize(
        objective, start, jac=True, bounds=bounds, options={"maxiter": 300}
    )
    step = displacement(result.x)
    # Gaps that contradict each other would ask for a leap.
    return scale * step / max(1, np.linalg.norm(step, axis=1).max() / 1.5)


def separate(given: Sequence[Mesh], parents: Sequence[int], gap: float) -> list[Mesh]:
    """Return meshes at least ``gap`` apart, or the last attempt at them."""
    meshes = list(given)
    kernel = sparse.block_diag([_smoothing_kernel(mesh) for mesh in meshes], "csr")
    edges = np.cumsum([mesh.n_vertices for mesh in meshes])[:-1]
    shortfalls = [np.inf] * _PATIENCE
    for _ in range(_MAX_ROUNDS):
        rows, gaps = [], [np.zeros(0)]
        for a, b in neighbouring_surfaces(parents):
            for me, you in ((a, b), (b, a)):
                mine, yours, sizes = _constraints(
                    meshes[me], meshes[you], parents[me] == you, gap
                )
                row = [sparse.csr_array((len(sizes), 3 * m.n_vertices)) for m in meshes]
                row[me], row[you] = mine, yours
                rows.append(sparse.hstack(row))
                gaps.append(sizes)
        needed = _OVERSHOOT * gap - np.concatenate(gaps)
        if len(needed) == 0 or needed.max() > shortfalls[-_PATIENCE]:
            break
        shortfalls.append(needed.max())
        steps = np.split(
            _least_displacement(kernel, sparse.vstack(rows, "csr"), needed), edges
        )
        meshes = [
            Mesh(m.vertices + step, m.triangles) for m, step in zip(meshes, steps)
        ]
    return meshes
