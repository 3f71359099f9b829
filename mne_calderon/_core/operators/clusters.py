"""Clusters of unknowns, and the pairs of them that are far apart."""

from dataclasses import dataclass, field

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.tree import tree_depth
from .close_pairs import CLOSE

_LEAF_TRIANGLES = 96
_GAP_PER_RADIUS = 0.15


@dataclass(eq=False)
class Cluster:
    """A patch of one surface. Its support adds the rest of its vertices' hats."""

    surface: int
    level: int
    vertices: np.ndarray
    triangles: np.ndarray
    support: np.ndarray
    center: np.ndarray
    radius: float
    element_radius: float
    children: list["Cluster"] = field(default_factory=list)


def build_clusters(mesh: Mesh, surface: int) -> list[Cluster]:
    """Return the clusters of a mesh, each one ahead of its children."""
    tree, depth = mesh.tree, tree_depth(mesh.n_triangles, _LEAF_TRIANGLES)
    leaves = np.arange(2**depth - 1, 2 ** (depth + 1) - 1)
    leaf_of = np.empty(mesh.n_triangles, np.int64)
    leaf_of[tree.order] = np.repeat(leaves, (tree.stop - tree.start)[leaves])
    # A vertex joins the closest of the leaves that it touches.
    offsets = mesh.corners - tree.centers[leaf_of, None]
    by_distance = np.argsort(np.linalg.norm(offsets, axis=2).ravel(), kind="stable")
    closest = np.unique(mesh.triangles.ravel()[by_distance], return_index=True)[1]
    owner = leaf_of[by_distance[closest] // 3]
    corner_owner = owner[mesh.triangles]

    clusters: dict[int, Cluster] = {}
    for node in range(leaves[-1], -1, -1):
        triangles = tree.order[tree.start[node] : tree.stop[node]]
        if node >= leaves[0]:
            children = []
            vertices = np.flatnonzero(owner == node)
            support = np.union1d(triangles, np.flatnonzero(corner_owner == node) // 3)
        else:
            children = [clusters[2 * node + 1], clusters[2 * node + 2]]
            vertices = np.concatenate([child.vertices for child in children])
            support = np.union1d(children[0].support, children[1].support)
        center = tree.centers[node]
        clusters[node] = Cluster(
            surface,
            (node + 1).bit_length() - 1,
            vertices,
            triangles,
            support,
            center,
            float(np.linalg.norm(mesh.corners[support] - center, axis=2).max()),
            float(mesh.radii[support].max()),
            children,
        )
    return [clusters[node] for node in range(len(clusters))]


def _are_far(a: Cluster, b: Cluster) -> bool:
    (ax, ay, az), (bx, by, bz) = a.center.tolist(), b.center.tolist()
    distance = ((ax - bx) ** 2 + (ay - by) ** 2 + (az - bz) ** 2) ** 0.5
    return distance - a.radius - b.radius > max(
        _GAP_PER_RADIUS * (a.radius + b.radius),
        (CLOSE - 1) * (a.element_radius + b.element_radius),
    )


Partners = dict[Cluster, list[Cluster]]


def pair_clusters(
    first: Cluster, second: Cluster, compress: bool
) -> tuple[Partners, Partners]:
    """Tile two surfaces into (near, far) pairs, each unordered pair once."""
    near: Partners = {}
    far: Partners = {}
    pending = [(first, second)]
    while pending:
        a, b = pending.pop()
        if compress and _are_far(a, b):
            far.setdefault(a, []).append(b)
        elif not a.children and not b.children:
            near.setdefault(a, []).append(b)
        elif a is b:
            left, right = a.children
            pending += [(left, left), (left, right), (right, right)]
        elif a.children and (a.radius >= b.radius or not b.children):
            pending += [(child, b) for child in a.children]
        else:
            pending += [(a, child) for child in b.children]
    return near, far
