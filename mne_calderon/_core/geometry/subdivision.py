"""Split triangles in four, and make spheres that way."""

import numpy as np
from scipy.spatial import ConvexHull

from .mesh import Mesh, unit


def split_in_four(mesh: Mesh, edge_points: np.ndarray) -> Mesh:
    """Keep the old vertices and their numbers. Triangle t becomes 4t to 4t + 3."""
    a, b, c = mesh.triangles.T
    bc, ca, ab = (mesh.side_edges + mesh.n_vertices).T
    quarters = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [bc, ca, ab]])
    triangles = quarters.transpose(2, 0, 1).reshape(-1, 3)
    return Mesh(np.vstack([mesh.vertices, edge_points]), triangles)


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
        mesh = split_in_four(mesh, unit(mesh.vertices[mesh.edges].sum(axis=1)))
    return mesh
