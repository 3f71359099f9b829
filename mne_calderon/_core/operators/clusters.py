"""Clusters of a boundary's unknowns, and the pairs of them that are far apart."""

from dataclasses import dataclass, field
from itertools import count

import numpy as np
from scipy import sparse

from ..geometry.halving import halve
from ..geometry.mesh import Mesh
from ..geometry.subdivision import icosphere
from ..geometry.topology import split_by_label
from ..geometry.vectors import corners_of, dot, sub
from ..runtime.jit import bare_kernel

# Clusters are far apart if their gap exceeds this share of their summed radii.
_GAP_PER_RADIUS = 0.2
_DIRECTIONS = icosphere(1).vertices


@dataclass(eq=False)
class Cluster:
    """A run of unknowns in tree order, and the triangles that carry them.

    ``reach`` is how far those extend along each of a fixed set of directions.
    """

    index: int
    span: slice
    center: np.ndarray
    level: int = 0
    children: list["Cluster"] = field(default_factory=list)
    support: np.ndarray = field(init=False)
    radius: float = field(init=False)
    element_radius: float = field(init=False)
    reach: np.ndarray = field(init=False)


def bisect(points: np.ndarray, n_leaves: int) -> tuple[np.ndarray, list[Cluster]]:
    """Cut points along principal axes. Return their order, and clusters from the root."""
    order, starts, stops, centers = halve(points, n_leaves)
    spans = map(slice, starts.tolist(), stops.tolist())
    clusters = [Cluster(*fields) for fields in zip(count(), spans, centers)]
    taken = 1
    for cluster in clusters:
        children = clusters[taken : taken + 2]
        if children and cluster.span == slice(
            children[0].span.start, children[1].span.stop
        ):
            cluster.children, taken = children, taken + 2
            children[0].level = children[1].level = cluster.level + 1
        else:
            order[cluster.span].sort()
    return order, clusters


@bare_kernel
def _farthest(corners: np.ndarray, triangles: np.ndarray, center: np.ndarray) -> float:
    square = 0.0
    for t in triangles:
        for corner in corners_of(corners, t):
            offset = sub(corner, (center[0], center[1], center[2]))
            square = max(square, dot(offset, offset))
    return np.sqrt(square)


def build_clusters(
    mesh: Mesh, crossed: np.ndarray, leaf: int, parts: np.ndarray
) -> tuple[np.ndarray, list[Cluster]]:
    """Cluster the vertices and the ``crossed`` triangles of a mesh.

    Triangles with the same number in ``parts`` get a tree, and the trees follow each other.
    The order counts triangles on from the vertices. In a leaf, vertices come first.
    """
    items = np.r_[: mesh.n_vertices, mesh.n_vertices + np.flatnonzero(crossed)]
    points = np.vstack([mesh.vertices, mesh.centroids])
    part_of = np.empty(len(points), np.int64)
    part_of[slots_of(mesh)] = parts[:, None]
    orders, clusters = list[np.ndarray](), list[Cluster]()
    for members in split_by_label(items, part_of[items]):
        order, tree = bisect(points[members], -(-len(members) // leaf))
        first = sum(map(len, orders))
        for cluster in tree:
            cluster.index += len(clusters)
            cluster.span = slice(first + cluster.span.start, first + cluster.span.stop)
        orders.append(members[order])
        clusters += tree
    order = np.concatenate(orders)
    carried = slots_of(mesh).ravel()
    carriers = sparse.csr_array(
        (np.ones(len(carried), bool), (carried, np.arange(len(carried)) // 4))
    )[order]
    heights = mesh.vertices @ _DIRECTIONS.T
    for cluster in reversed(clusters):
        if children := cluster.children:
            # A stable sort merges the two runs.
            both = np.sort(np.concatenate([c.support for c in children]), kind="stable")
            cluster.reach = np.maximum(children[0].reach, children[1].reach)
        else:
            first, last = (
                carriers.indptr[i] for i in (cluster.span.start, cluster.span.stop)
            )
            both = np.sort(carriers.indices[first:last]).astype(np.int64)
        cluster.support = support = both[np.append(True, both[1:] != both[:-1])]
        if not children:
            cluster.reach = heights[mesh.triangles[support].ravel()].max(axis=0)
        cluster.radius = _farthest(mesh.corners, support, cluster.center)
        cluster.element_radius = mesh.radii[support].max()
    return order, clusters


def slots_of(mesh: Mesh) -> np.ndarray:
    """Number each triangle's three vertices and itself, as ``build_clusters`` does."""  # noqa: D401
    return np.c_[mesh.triangles, mesh.n_vertices + np.arange(mesh.n_triangles)]


def pair_clusters(
    clusters: list[Cluster], compress: bool, close: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tile the matrix into (near, far) pairs of indices, each unordered pair once.

    No triangles within ``close`` times their summed radii get into a far pair.
    """
    opposite = (_DIRECTIONS @ _DIRECTIONS.T).argmin(axis=1)
    reach = np.array([c.reach for c in clusters])
    radii, elements = np.array([(c.radius, c.element_radius) for c in clusters]).T
    least = np.column_stack([_GAP_PER_RADIUS * radii, (close - 1) * elements])
    child = np.array([c.children[0].index if c.children else 0 for c in clusters])
    roots = np.array([c.index for c in clusters if c.level == 0], np.int64)
    near, far, pairs = [], [], roots[np.column_stack(np.triu_indices(len(roots)))]
    while len(pairs):
        gaps = -(reach[pairs[:, 0]] + reach[pairs[:, 1]][:, opposite]).min(axis=1)
        is_far = compress & (gaps > least[pairs].sum(axis=1).max(axis=1))
        is_near = ~is_far & ~child[pairs].any(axis=1)
        far.append(pairs[is_far])
        near.append(pairs[is_near])
        pairs = pairs[~is_far & ~is_near]
        same = pairs[:, 0] == pairs[:, 1]
        twins, pairs = child[pairs[same]], pairs[~same]
        # Split the larger of the two.
        swap = (radii * (child > 0))[pairs].argmax(axis=1) == 1
        pairs = np.where(swap[:, None], pairs[:, ::-1], pairs)
        pairs[:, 0] = child[pairs[:, 0]]
        pairs = np.vstack([pairs, pairs + (1, 0), twins, twins + (0, 1), twins + 1])
    return _sorted(near), _sorted(far)


def _sorted(parts: list[np.ndarray]) -> np.ndarray:
    pairs = np.sort(np.vstack(parts), axis=1)
    return pairs[np.lexsort(pairs.T[::-1])]
