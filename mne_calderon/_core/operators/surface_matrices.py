"""Gram and Laplace-Beltrami matrices of the primal and dual hat functions."""

import numpy as np
from scipy import sparse

from ..geometry.mesh import Mesh

# The seven barycentric nodes of a triangle: corners, side midpoints, centroid.
_NODES = np.vstack([np.eye(3), (1 - np.eye(3)) / 2, np.full(3, 1 / 3)])
_SIXTHS = np.array([[c, 3 + s, 6] for c in range(3) for s in range(3) if s != c])


def _sum_elements(nodes: np.ndarray, matrices: np.ndarray) -> sparse.csr_array:
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    return sparse.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())))


def _stiffness(sides: np.ndarray, areas: np.ndarray) -> np.ndarray:
    return sides @ sides.transpose(0, 2, 1) / (4 * areas[:, None, None])


def gram(mesh: Mesh) -> sparse.csr_array:
    """Return the Gram matrix of the hat functions."""
    return _sum_elements(
        mesh.triangles, mesh.areas[:, None, None] * (1 + np.eye(3)) / 12
    )


def laplacian(mesh: Mesh, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return the Laplace-Beltrami matrix of the hat functions, weighted by triangle."""
    return _sum_elements(mesh.triangles, _stiffness(mesh.sides, mesh.areas / weights))


def _dual_hats(mesh: Mesh) -> tuple[np.ndarray, sparse.csr_array]:
    """Return each triangle's seven nodes, and the dual hats' values at all nodes."""
    cells = np.arange(mesh.n_triangles)
    centers = cells + mesh.n_vertices + len(mesh.edges)
    nodes = np.column_stack(
        [mesh.triangles, mesh.side_edges + mesh.n_vertices, centers]
    )
    values = 1 / np.bincount(nodes.ravel())[nodes.ravel()]
    return nodes, sparse.csr_array((values, (nodes.ravel(), np.repeat(cells, 7))))


def dual_laplacian(mesh: Mesh) -> sparse.csr_array:
    """Return the Laplace-Beltrami matrix of the dual hats, one per triangle."""
    nodes, hats = _dual_hats(mesh)
    local = np.zeros((mesh.n_triangles, 7, 7))
    for sixth in _SIXTHS:
        sides = (_NODES[sixth[[2, 0, 1]]] - _NODES[sixth[[1, 2, 0]]]) @ mesh.corners
        local[:, sixth[:, None], sixth] += _stiffness(sides, mesh.areas / 6)
    return (hats.T @ _sum_elements(nodes, local) @ hats).tocsr()


def mixed_gram(mesh: Mesh) -> sparse.csr_array:
    """Return the integral of each dual hat (row) over each triangle (column)."""
    nodes, hats = _dual_hats(mesh)
    integrals = np.outer(mesh.areas, np.bincount(_SIXTHS.ravel()) / 18)
    cells = np.repeat(np.arange(mesh.n_triangles), 7)
    return (
        hats.T @ sparse.csr_array((integrals.ravel(), (nodes.ravel(), cells)))
    ).tocsr()
