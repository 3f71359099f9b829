"""A triangle mesh and the quantities that follow from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .tree import Tree, build_tree

#: A frame that no mesh is aligned with. Rays follow its last axis.
SLANT = np.linalg.qr(np.sqrt([[2, 3, 5], [7, 11, 13], [23, 19, 17]]))[0]
SLANT *= np.linalg.det(SLANT).round()


def unit(vectors: np.ndarray) -> np.ndarray:
    """Normalise along the last axis, leaving zero vectors as they are."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


class Mesh:
    """Vertices in metres, and triangles. Both are copied and never changed."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.vertices = np.array(vertices, dtype=np.float64, order="C")
        self.triangles = np.array(triangles, dtype=np.int64, order="C")
        self.n_vertices = len(self.vertices)
        self.n_triangles = len(self.triangles)

    @cached_property
    def corners(self) -> np.ndarray:
        """Positions indexed by triangle, corner and axis."""
        return self.vertices.take(self.triangles, axis=0)

    @property  # not kept, since it is large and rarely needed
    def sides(self) -> np.ndarray:
        """The side opposite each corner, as a counter-clockwise vector."""
        return self.corners.take([2, 0, 1], 1) - self.corners.take([1, 2, 0], 1)

    @cached_property
    def _area_vectors(self) -> np.ndarray:
        a, b, c = self.corners.transpose(1, 0, 2)
        return np.cross(c - b, a - c) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        """The area of each triangle."""
        return np.linalg.norm(self._area_vectors, axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The unit normal of each triangle."""
        return unit(self._area_vectors)

    @cached_property
    def centroids(self) -> np.ndarray:
        """The centroid of each triangle."""
        return np.einsum("ikx->ix", self.corners) / 3

    @cached_property
    def radii(self) -> np.ndarray:
        """The distance from each centroid to its farthest corner."""
        offsets = self.corners - self.centroids[:, None]
        return np.sqrt(
            np.einsum("ikx,ikx->ki", offsets, offsets, order="C").max(axis=0)
        )

    @cached_property
    def quality(self) -> np.ndarray:
        """1 for an equilateral triangle, 0 for one with no area."""
        squares = (self.sides**2).sum(axis=(1, 2))
        return 4 * np.sqrt(3) * self.areas / np.maximum(squares, 1e-300)

    @property
    def curls(self) -> np.ndarray:
        """The surface curl of each corner's hat function, constant per triangle."""
        return -self.sides / (2 * self.areas[:, None, None])

    @cached_property
    def vertex_areas(self) -> np.ndarray:
        """The integral of each hat function."""
        thirds = np.repeat(self.areas / 3, 3)
        return np.bincount(self.triangles.ravel(), thirds, self.n_vertices)

    @cached_property
    def vertex_normals(self) -> np.ndarray:
        """Unit normals, weighted so as to be exact for points on a sphere."""
        squares = (self.sides**2).sum(axis=2)
        weights = squares / squares.prod(axis=1, keepdims=True)
        normals = np.zeros_like(self.vertices)
        np.add.at(
            normals, self.triangles, weights[:, :, None] * self._area_vectors[:, None]
        )
        return unit(normals)

    @cached_property
    def volume(self) -> float:
        """The enclosed volume, negative if the normals point inwards."""
        offsets = self.centroids - self.vertices.mean(axis=0)
        return float((offsets * self._area_vectors).sum() / 3)

    @property
    def radius(self) -> float:
        """The radius of a sphere with the same area."""
        return float(np.sqrt(self.areas.sum() / (4 * np.pi)))

    @cached_property
    def _edge_table(self) -> tuple[np.ndarray, np.ndarray]:
        ends = np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=2)
        keys = ends[..., 0] * self.n_vertices + ends[..., 1]
        unique, index = np.unique(keys.ravel(), return_inverse=True)
        return np.column_stack(np.divmod(unique, self.n_vertices)), index.reshape(-1, 3)

    @property
    def edges(self) -> np.ndarray:
        """The two vertices of each distinct edge."""
        return self._edge_table[0]

    @property
    def side_edges(self) -> np.ndarray:
        """The edge opposite each corner."""
        return self._edge_table[1]

    @cached_property
    def tree(self) -> Tree:
        """Bounding spheres of the triangles."""
        return build_tree(self.centroids, self.radii, leaf_size=8)

    @cached_property
    def slanted(self) -> tuple[Tree, np.ndarray]:
        """The tree and the corners in the frame ``SLANT``."""
        tree = self.tree._replace(centers=self.tree.centers @ SLANT)
        return tree, (self.vertices @ SLANT)[self.triangles]

    def points_at(self, triangles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Turn barycentric weights on the given triangles into positions."""
        return np.einsum("ik,ikx->ix", weights, self.corners[triangles])


def join(meshes: Sequence[Mesh]) -> Mesh:
    """Put meshes one after the other, merging nothing."""
    firsts = np.cumsum([0, *(mesh.n_vertices for mesh in meshes)])
    return Mesh(
        np.vstack([mesh.vertices for mesh in meshes]),
        np.vstack([mesh.triangles + first for mesh, first in zip(meshes, firsts)]),
    )
