"""Smooth interpolating subdivision, and spheres made by subdivision."""

import numpy as np
from scipy.spatial import ConvexHull

from .mesh import Mesh, unit


def _split(mesh: Mesh, edge_points: np.ndarray) -> Mesh:
    a, b, c = mesh.triangles.T
    bc, ca, ab = (mesh.side_edges + mesh.n_vertices).T
    quarters = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [bc, ca, ab]])
    triangles = quarters.transpose(2, 0, 1).reshape(-1, 3)
    return Mesh(np.vstack([mesh.vertices, edge_points]), triangles)


def subdivide(mesh: Mesh) -> Mesh:
    """Split each triangle in four, keeping the old vertices and their numbers.

    Each edge is bent into the cubic that is tangent to the surface at both ends.
    """
    start, end = mesh.vertices[mesh.edges.T]
    normals = mesh.vertex_normals[mesh.edges.T]
    lifts = ((end - start) * normals).sum(axis=2, keepdims=True) * normals
    return _split(mesh, (start + end) / 2 + (lifts[1] - lifts[0]) / 8)


def icosphere(grade: int) -> Mesh:
    """Return a unit sphere with 20 * 4**grade triangles."""
    golden = (1 + np.sqrt(5)) / 2
    rectangle = [(0, y, z) for y in (-1, 1) for z in (-golden, golden)]
    vertices = unit(np.vstack([np.roll(rectangle, k, axis=1) for k in range(3)]))
    triangles = ConvexHull(vertices).simplices
    inward = np.linalg.det(vertices[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    mesh = Mesh(vertices, triangles)
    for _ in range(grade):
        mesh = _split(mesh, unit(mesh.vertices[mesh.edges].sum(axis=1)))
    return mesh
