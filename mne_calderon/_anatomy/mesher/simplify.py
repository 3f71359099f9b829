"""Cut down the triangles of a whole head, never making it unsound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.geometry.mesh import Mesh
from ..._core.runtime.threads import chunks, run_tasks
from .boxes import spatial_order
from .collapses import collapse_edges, price_edges
from .draft import GONE, Draft, flattest_curvature, make_scratch, open_draft
from .flips import flip_edges
from .slabs import Share, claim, cut_slabs

# These limits are guesses. They steer the speed and the shapes of the triangles, and no
# value can make a mesh unsound.
# Each pass offers this share of the edges, the cheapest.
_SHARE = 0.25
# The quality that a collapse must leave. The next is taken when passes stall.
_QUALITIES = (0.4, 0.2, 0.1)
# A pass that removes less than this share of the triangles has stalled.
_STALLED = 0.003
# A free pass removes about a fifth. Under this share, junctions and tunnels hold the rest.
_STRAINED = 0.05
# Triangles below this quality are flipped and relaxed.
_POOR = 0.6


def _edges(draft: Draft) -> np.ndarray:
    start, end = draft.triangles.ravel(), np.roll(draft.triangles, 1, axis=1).ravel()
    links = np.ones(len(start), bool), (np.minimum(start, end), np.maximum(start, end))
    edges = np.column_stack(sparse.csr_array(links).nonzero()).astype(np.int64)
    return edges[~(draft.locked[edges[:, 0]] | draft.locked[edges[:, 1]])]


class _Priced(NamedTuple):
    draft: Draft
    edges: np.ndarray
    weights: np.ndarray
    costs: np.ndarray


class _Simplifier:
    """The mesh between passes. In each pass, a thread edits one slab at a time."""

    def __init__(
        self, mesh: Mesh, sides: np.ndarray, weights: np.ndarray, gap: float
    ) -> None:
        order = spatial_order(mesh.vertices[mesh.triangles[:, 0]])
        self.points, self.triangles = mesh.vertices, mesh.triangles[order]
        self.sides, self.origins = sides[order].astype(np.int64), order
        self.weights, self.gap = weights.astype(float), gap
        self.curvature = flattest_curvature(self.points)
        self.limit, self.n_refused, self.axis = 0.0, 0, 0
        self._compact()

    def _shares(self) -> list[Share]:
        """Cut across another axis each time, so that what was frozen gets its turn."""
        self.axis, fixed = (self.axis + 1) % 3, np.isinf(self.weights)
        return run_tasks(
            lambda slab: claim(self.points, self.triangles, fixed, slab, self.gap),
            cut_slabs(self.points, len(self.triangles), self.axis, self.gap),
        )

    def _open(self, share: Share, triangles: np.ndarray | None = None) -> Draft:
        if triangles is None:
            triangles = self.triangles.take(share.members, axis=0)
        sides, locked = self.sides.take(share.members, axis=0), share.frozen.copy()
        return open_draft(
            self.points, triangles, sides, locked, self.gap, self.curvature, share.slab
        )

    def _close(self, share: Share, draft: Draft) -> None:
        self.triangles[share.members[share.owned]] = draft.triangles[share.owned]

    def _compact(self) -> None:
        alive = np.flatnonzero(self.triangles[:, 0] != GONE)
        self.sides, self.origins = self.sides.take(alive, axis=0), self.origins[alive]
        triangles = self.triangles.take(alive, axis=0)
        used = np.zeros(len(self.points), bool)
        used[triangles] = True
        self.triangles = (np.cumsum(used) - 1)[triangles]
        self.points, self.weights = self.points[used], self.weights[used]

    def _price(self, share: Share) -> _Priced:
        draft = self._open(share)
        edges = _edges(draft)
        costs, weights = np.empty(len(edges)), np.maximum(*self.weights[edges.T])
        price_edges(draft, make_scratch(draft), edges, costs)
        return _Priced(draft, edges, weights, costs * weights)

    def collapse(self, n_spare: int, least_quality: float) -> bool:
        """Run one pass of collapses, and tell whether it offered every edge."""
        shares = self._shares()
        priced = run_tasks(self._price, shares)
        costs = np.concatenate([part.costs for part in priced])
        if len(costs) == 0:
            return True
        n_wanted = min(int(_SHARE * len(costs)), 2 * n_spare) + 2 * self.n_refused + 1
        last = min(n_wanted, len(costs)) - 1
        highest_cost = np.partition(costs, last)[last]
        self.limit, n_offered = (
            2 * highest_cost,
            np.count_nonzero(costs <= highest_cost),
        )

        def edit(index: int) -> int:
            draft, edges, weights, costs = priced[index]
            offered = np.flatnonzero(costs <= highest_cost)
            offered = offered[np.argsort(costs[offered], kind="stable")]
            scratch, n_refused = make_scratch(draft), 0
            # This slab's part of the triangles to remove, rounded up.
            n_left = (n_spare * len(offered) + n_offered - 1) // n_offered
            for part in chunks(len(offered), len(offered) // 4):
                batch = np.sort(offered[part])  # neighbours in turn stay in the cache
                limits = self.limit / weights[batch]
                n_gone, refused = collapse_edges(
                    draft, scratch, edges[batch], limits, least_quality, n_left
                )
                n_left, n_refused = n_left - n_gone, n_refused + refused
            self._close(shares[index], draft)
            return n_refused

        self.n_refused = sum(run_tasks(edit, range(len(shares))))
        self._compact()
        return n_wanted >= len(costs)

    def _polish_share(self, share: Share) -> None:
        draft = self._open(share)
        quality = Mesh(self.points, draft.triangles).quality
        poor = np.flatnonzero((quality < _POOR) & share.owned)
        poor = poor[np.argsort(quality[poor], kind="stable")]
        limits = self.limit / self.weights[draft.triangles[poor]].max(axis=1)
        flip_edges(draft, make_scratch(draft), poor, limits / 4)
        draft = self._open(share, draft.triangles)
        moved = np.unique(draft.triangles[poor])
        pairs, limits = np.c_[moved, moved], self.limit / self.weights[moved]
        collapse_edges(draft, make_scratch(draft), pairs, limits / 4, 1.0, 1)
        self._close(share, draft)

    def polish(self) -> None:
        """Flip and relax around poor triangles, within the cost of the last collapses."""
        run_tasks(self._polish_share, self._shares())


def simplify(
    mesh: Mesh,
    sides: np.ndarray,
    n_triangles: int,
    weights: np.ndarray,
    gap: float,
    advance: Callable[[float], None] = lambda fraction: None,
    n_allowed: int = 0,
) -> tuple[Mesh, np.ndarray]:
    """Return a mesh of ``n_triangles``, or as few as is sound, and each one's origin.

    ``sides`` holds the compartments behind and in front of each triangle, or -1.
    ``weights`` scales the squared error at each vertex, and infinity freezes it.
    Triangles that an edit touches end at least ``gap`` from all that they do not adjoin.
    Up to ``n_allowed`` are left where fewer could only be had by distorting the shapes.
    """
    state = _Simplifier(mesh, sides, weights, gap)
    qualities = list(_QUALITIES)
    while qualities and (n_before := len(state.triangles)) > n_triangles:
        exhausted = state.collapse(n_before - n_triangles, qualities[0])
        n_left = len(state.triangles)
        if n_left < 4 * n_triangles:
            state.polish()
        if exhausted and (1 - _STRAINED) * n_before <= n_left <= n_allowed:
            break
        if exhausted and n_before - n_left <= _STALLED * n_before:
            del qualities[0]
            state.n_refused = 0
        advance((mesh.n_triangles - n_left) / (mesh.n_triangles - n_triangles))
    for _ in range(3):
        state.polish()
    return Mesh(state.points, state.triangles), state.origins
