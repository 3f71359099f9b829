"""The blocks of one leaf with all its close neighbours, as one tall panel."""

from typing import NamedTuple

import numpy as np

from ..geometry.domains import Domain
from ..runtime.jit import kernel
from .close_pairs import ClosePairs
from .clusters import Cluster
from .galerkin import Elements, Selection, fill_block


class Leaves(NamedTuple):
    """Cluster i has the unknowns ``spans[i]``, of which ``n_hats[i]`` are potentials.

    If a leaf, it has the triangles ``supports[starts[i]:starts[i + 1]]``. ``whole`` selects
    the domain, with the places of tree order as its slots.
    """

    spans: np.ndarray
    n_hats: np.ndarray
    starts: np.ndarray
    supports: np.ndarray
    whole: Selection
    scales: np.ndarray


def make_leaves(
    domain: Domain,
    order: np.ndarray,
    clusters: list[Cluster],
    places: np.ndarray,
    scales: np.ndarray,
) -> Leaves:
    """Put the clusters into arrays."""
    spans = np.array([(c.span.start, c.span.stop) for c in clusters], np.int64)
    n_hats = np.diff(np.r_[0, np.cumsum(order < domain.mesh.n_vertices)][spans])[:, 0]
    # Only a leaf lists its triangles.
    supports = [c.support[:0] if c.children else c.support for c in clusters]
    starts = np.cumsum([0, *map(len, supports)])
    whole = Selection(np.arange(len(places)), places, domain.triangles, domain.flipped)
    return Leaves(spans, n_hats.copy(), starts, np.concatenate(supports), whole, scales)


@kernel
def _select(leaves: Leaves, chosen: np.ndarray) -> tuple[Selection, np.ndarray]:
    """Return the triangles of some leaves, whose unknowns are numbered on, and the scales."""
    spans, starts, whole, most, n_slots = (
        leaves.spans,
        leaves.starts,
        leaves.whole,
        0,
        0,
    )
    for leaf in chosen:
        most += starts[leaf + 1] - starts[leaf]
        n_slots += spans[leaf, 1] - spans[leaf, 0]
    support, shared = np.empty(most, np.int64), np.empty(most, np.int64)
    slots, flipped = np.empty((most, 4), np.int64), np.empty(most, np.bool_)
    scales, taken_as = (
        np.empty(n_slots, np.float32),
        np.zeros(len(whole.slots), np.int32),
    )
    count, first = 0, 0
    for leaf in chosen:
        start, stop = spans[leaf, 0], spans[leaf, 1]
        for t in leaves.supports[starts[leaf] : starts[leaf + 1]]:
            if not taken_as[t]:
                support[count], shared[count] = t, whole.shared[t]
                flipped[count], slots[count] = whole.flipped[t], -1
                count += 1
                taken_as[t] = count
            for k in range(4):
                if start <= whole.slots[t, k] < stop:
                    slots[taken_as[t] - 1, k] = first + whole.slots[t, k] - start
        for place in range(start, stop):
            scales[first] = leaves.scales[place]
            first += 1
    return Selection(support[:count], slots, shared, flipped), scales


@kernel
def near_panel(
    elements: Elements, close: ClosePairs, leaves: Leaves, own: int, others: np.ndarray
) -> np.ndarray:
    """Return the scaled entries, with rows for the ``others`` and columns for one leaf."""
    chosen = np.empty(1, np.int64)
    chosen[0] = own
    mine, across = _select(leaves, chosen)
    theirs, down = _select(leaves, others)
    panel = np.zeros((len(down), len(across)), np.float32)
    fill_block(elements, close, mine, theirs, leaves.n_hats[own], panel)
    for i in range(len(down)):
        for j in range(len(across)):
            panel[i, j] /= down[i] * across[j]
    return panel
