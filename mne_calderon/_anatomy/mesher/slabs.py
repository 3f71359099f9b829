"""Cut a mesh into slabs that threads can edit side by side.

The cuts depend on the mesh alone, so every run and thread count gives the same result.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.runtime.jit import kernel

# Smaller or more slabs would leave too much of the mesh frozen along the cuts. Both
# values are guesses.
_FEWEST_TRIANGLES, _MOST_SLABS = 30_000, 8
# How a triangle lies to a slab. Any other is marked 0.
_NEAR, _INSIDE = 1, 2


class Slab(NamedTuple):
    """The space between two planes across an axis."""

    axis: int
    low: float
    high: float


class Share(NamedTuple):
    """The triangles near a slab, which of those it may edit, and the vertices it may not."""

    slab: Slab
    members: np.ndarray
    owned: np.ndarray
    frozen: np.ndarray


def cut_slabs(
    points: np.ndarray, n_triangles: int, axis: int, gap: float
) -> list[Slab]:
    """Return slabs with about equal numbers of points, and twice ``gap`` between them."""
    room = n_triangles / _FEWEST_TRIANGLES
    least = 2 if room > 1 else 1  # so that a default head's last passes use two threads
    count = 2 ** int(np.log2(np.clip(room, least, _MOST_SLABS)))
    cuts = np.quantile(points[::16, axis], np.arange(1, count) / count).tolist()
    return [
        Slab(axis, low + gap, high - gap)
        for low, high in pairwise([-np.inf, *cuts, np.inf])
    ]


@kernel
def _mark(
    points: np.ndarray,
    triangles: np.ndarray,
    slab: Slab,
    gap: float,
    kinds: np.ndarray,
    frozen: np.ndarray,
) -> None:
    """Mark the triangles near the slab, and those that are wholly in it."""
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        x, y, z = points[a, slab.axis], points[b, slab.axis], points[c, slab.axis]
        low, high = min(x, y, z), max(x, y, z)
        if slab.low < low and high < slab.high:
            kinds[t] = _INSIDE
        elif slab.low - gap < high and low < slab.high + gap:
            kinds[t] = _NEAR
            frozen[a] = frozen[b] = frozen[c] = True


def claim(
    points: np.ndarray, triangles: np.ndarray, fixed: np.ndarray, slab: Slab, gap: float
) -> Share:
    """Find a slab's share. Every vertex of a triangle that leaves the slab is frozen."""
    kinds, frozen = np.zeros(len(triangles), np.uint8), fixed.copy()
    _mark(points, triangles, slab, gap, kinds, frozen)
    members = np.flatnonzero(kinds)
    return Share(slab, members, kinds[members] == _INSIDE, frozen)
