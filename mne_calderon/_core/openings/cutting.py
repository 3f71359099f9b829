"""Split edges of a mesh, junctions included, without changing its shape."""

from collections.abc import Callable

import numpy as np

from ..geometry.mesh import Mesh

#: Gives a number for each of some points.
Field = Callable[[np.ndarray], np.ndarray]


def split_edges(
    mesh: Mesh, chosen: np.ndarray, points: np.ndarray
) -> tuple[Mesh, np.ndarray]:
    """Put a new vertex on each chosen edge. Also return each triangle's parent."""
    midpoints = np.full(len(mesh.edges), -1)
    midpoints[chosen] = mesh.n_vertices + np.arange(len(points))
    vertices, triangles = np.vstack([mesh.vertices, points]), mesh.triangles
    pending, parents = midpoints[mesh.side_edges], np.arange(mesh.n_triangles)
    while (todo := (pending >= 0).any(axis=1)).any():
        lengths = np.linalg.norm(Mesh(vertices, triangles[todo]).sides, axis=2)
        longest = np.where(pending[todo] >= 0, lengths, -1).argmax(axis=1)
        turned = (longest[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[todo], turned, 1).T
        middle, on_ca, on_ab = np.take_along_axis(pending[todo], turned, 1).T
        none = np.full(len(a), -1)
        triangles = np.r_[triangles[~todo], np.c_[a, b, middle], np.c_[a, middle, c]]
        pending = np.r_[
            pending[~todo], np.c_[none, none, on_ab], np.c_[none, on_ca, none]
        ]
        parents = np.r_[parents[~todo], parents[todo], parents[todo]]
    order = np.argsort(parents, kind="stable")
    return Mesh(vertices, triangles[order]), parents[order]


def bisect_edges(mesh: Mesh, too_long: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Halve some edges, and the longest of each triangle on them, which keeps angles."""
    longest = np.linalg.norm(mesh.sides, axis=2).argmax(axis=1)
    longest = mesh.side_edges[np.arange(mesh.n_triangles), longest]
    chosen = too_long.copy()
    while (lacking := chosen[mesh.side_edges].any(axis=1) & ~chosen[longest]).any():
        chosen[longest[lacking]] = True
    return split_edges(mesh, chosen, mesh.vertices[mesh.edges[chosen]].mean(axis=1))


def _zeros_along(level: Field, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the share of each segment at which the level changes sign."""
    shares, signs = np.full(len(starts), 0.5), np.sign(level(starts))
    for step in 0.5 ** np.arange(2, 24):
        here = level(starts + shares[:, None] * (ends - starts))
        shares += np.where(np.sign(here) == signs, step, -step)
    return shares


def cut_at_level(
    mesh: Mesh, edges: np.ndarray, sharp: np.ndarray, level: Field, snap: float
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """Cut the given edges where ``level`` is zero.

    A vertex within the share ``snap`` of a cut slides there instead, if that keeps the
    ``sharp`` edges in place. Return the mesh, the parents and each vertex's sign.
    """
    signs, vertices = np.sign(level(mesh.vertices)), mesh.vertices.copy()
    n_sharp = np.bincount(mesh.edges[sharp].ravel(), minlength=mesh.n_vertices)
    crossed = np.flatnonzero(edges & (signs[mesh.edges].prod(axis=1) < 0))
    starts, ends = vertices[mesh.edges[crossed].T]
    shares = _zeros_along(level, starts, ends)
    points = starts + shares[:, None] * (ends - starts)
    nearer = mesh.edges[crossed, (shares > 0.5).astype(int)]
    ways = np.minimum(shares, 1 - shares)
    free = (ways < snap) & (n_sharp[nearer] == 2 * sharp[crossed])
    moves = np.flatnonzero(free)[np.argsort(ways[free], kind="stable")]
    moves = moves[np.unique(nearer[moves], return_index=True)[1]]
    vertices[nearer[moves]], signs[nearer[moves]] = points[moves], 0
    left = signs[mesh.edges[crossed]].all(axis=1)
    cut, parents = split_edges(
        Mesh(vertices, mesh.triangles), crossed[left], points[left]
    )
    return cut, parents, np.r_[signs, np.zeros(left.sum())]
