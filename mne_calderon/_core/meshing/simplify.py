"""Cut down the triangles of a whole head, never making it unsound."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..geometry.mesh import Mesh
from ..runtime.threads import chunks, run_tasks
from .boxes import spatial_order
from .collapses import collapse_edges, price_edges
from .draft import GONE, Draft, make_scratch, open_draft
from .flips import flip_edges

#: Each compartment takes one bit of an integer.
MAX_COMPARTMENTS = 60
# Each pass offers this share of the edges, the cheapest.
_SHARE = 0.25
# The quality that a collapse must leave. The next is taken when passes stall.
_QUALITIES = (0.4, 0.2, 0.1)
_STALLED = 0.003
# Triangles below this quality are flipped and relaxed.
_POOR = 0.6
_EDITS_PER_TASK = 100_000
# Even a flat surface carries a varying field. It is meshed as if its radius of
# curvature were this share of the head's length.
_FLATTEST = 0.14


def _edges(draft: Draft) -> np.ndarray:
    start, end = draft.triangles.ravel(), np.roll(draft.triangles, 1, axis=1).ravel()
    links = np.ones(len(start), bool), (np.minimum(start, end), np.maximum(start, end))
    edges = np.column_stack(sparse.csr_array(links).nonzero()).astype(np.int64)
    return edges[~(draft.locked[edges[:, 0]] | draft.locked[edges[:, 1]])]


class _Simplifier:
    """The mesh between passes. Edits are serial, so every run gives the same result."""

    def __init__(
        self, mesh: Mesh, sides: np.ndarray, weights: np.ndarray, gap: float
    ) -> None:
        order = spatial_order(mesh.vertices[mesh.triangles[:, 0]])
        self.points, self.triangles = mesh.vertices.copy(), mesh.triangles[order]
        self.sides, self.origins = sides[order].astype(np.int64), order
        self.weights, self.gap = weights.astype(float), gap
        self.curvature = 1 / (_FLATTEST * np.ptp(self.points, axis=0).max())
        self.limit, self.n_refused = 0.0, 0

    def _open(self) -> Draft:
        frozen = np.isinf(self.weights)
        return open_draft(
            self.points, self.triangles, self.sides, frozen, self.gap, self.curvature
        )

    def _compact(self) -> None:
        alive = self.triangles[:, 0] != GONE
        self.sides, self.origins = self.sides[alive], self.origins[alive]
        triangles, used = self.triangles[alive], np.zeros(len(self.points), bool)
        used[triangles] = True
        self.triangles = (np.cumsum(used) - 1)[triangles]
        self.points, self.weights = self.points[used], self.weights[used]

    def collapse(self, n_spare: int, least_quality: float) -> bool:
        """Run one pass of collapses, and tell whether it offered every edge."""
        draft = self._open()
        edges = _edges(draft)
        if len(edges) == 0:
            return True
        costs, weights = np.empty(len(edges)), self.weights[edges].max(axis=1)
        run_tasks(
            lambda part: price_edges(
                draft, make_scratch(draft), edges[part], costs[part]
            ),
            chunks(len(edges), _EDITS_PER_TASK),
        )
        costs *= weights
        n_offered = min(int(_SHARE * len(edges)), 2 * n_spare) + 2 * self.n_refused + 1
        offered = np.argsort(costs, kind="stable")[:n_offered]
        self.limit = 2 * costs[offered[-1]]
        scratch, self.n_refused = make_scratch(draft), 0
        for part in chunks(len(offered), min(_EDITS_PER_TASK, len(offered) // 4)):
            batch = np.sort(offered[part])  # neighbours in turn stay in the cache
            limits = self.limit / weights[batch]
            n_gone, n_refused = collapse_edges(
                draft, scratch, edges[batch], limits, least_quality, n_spare
            )
            n_spare, self.n_refused = n_spare - n_gone, self.n_refused + n_refused
        self._compact()
        return n_offered >= len(edges)

    def _poor_triangles(self) -> np.ndarray:
        quality = Mesh(self.points, self.triangles).quality
        poor = np.flatnonzero(quality < _POOR)
        return poor[np.argsort(quality[poor], kind="stable")]

    def polish(self) -> None:
        """Flip and relax around poor triangles, within the cost of the last collapses."""
        draft, poor = self._open(), self._poor_triangles()
        limits = self.limit / self.weights[self.triangles[poor]].max(axis=1)
        flip_edges(draft, make_scratch(draft), poor, limits / 4)
        draft, moved = self._open(), np.unique(self.triangles[poor])
        pairs, limits = (
            np.column_stack([moved, moved]),
            self.limit / self.weights[moved],
        )
        collapse_edges(draft, make_scratch(draft), pairs, limits / 4, 1.0, 1)


def simplify(
    mesh: Mesh,
    sides: np.ndarray,
    n_triangles: int,
    weights: np.ndarray,
    gap: float,
    advance: Callable[[float], None] = lambda fraction: None,
) -> tuple[Mesh, np.ndarray]:
    """Return a mesh of ``n_triangles``, or as few as is sound, and each one's origin.

    ``sides`` holds the compartments behind and in front of each triangle, or -1.
    ``weights`` scales the squared error at each vertex, and infinity freezes it.
    Triangles that an edit touches end at least ``gap`` from all that they do not adjoin.
    """
    state = _Simplifier(mesh, sides, weights, gap)
    qualities = list(_QUALITIES)
    while qualities and (n_before := len(state.triangles)) > n_triangles:
        exhausted = state.collapse(n_before - n_triangles, qualities[0])
        n_left = len(state.triangles)
        if n_left < 4 * n_triangles:
            state.polish()
        if exhausted and n_before - n_left <= _STALLED * n_before:
            del qualities[0]
            state.n_refused = 0
        advance((mesh.n_triangles - n_left) / (mesh.n_triangles - n_triangles))
    for _ in range(3):
        state.polish()
    return Mesh(state.points, state.triangles), state.origins
