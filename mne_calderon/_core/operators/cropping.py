"""Turn blocks into the clusters' ordered bases, and keep the staircase that matters.

A basis must serve a cluster's closest partner. All others need only its first vectors.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from .small_products import ROWS_AT_ONCE

# Lower bands would follow the staircase better, but be slower to multiply.
_BAND = 2 * ROWS_AT_ONCE
# A near block that keeps more than this share stays as it is, for the local solves to read.
_WORTH_TURNING = 0.5


class Maps(NamedTuple):
    """Matrices that take the rows of a block into a basis, with their start and rank.

    A rank of zero means that there is no basis.
    """

    numbers: np.ndarray
    starts: np.ndarray
    ranks: np.ndarray


@kernel
def _fill_lengths(block: np.ndarray, spare: float, lengths: np.ndarray) -> int:
    """Find the columns that each band needs, with this sum of squares left out at most."""
    area, squares = 0, np.empty(block.shape[1], np.float32)
    for band in range(-(-len(block) // _BAND)):
        rows, count, left = block[_BAND * band : _BAND * (band + 1)], len(squares), spare
        squares[:] = 0
        for i in range(len(rows)):
            for j in range(count):
                squares[j] += rows[i, j] * rows[i, j]
        while count > 0 and squares[count - 1] <= left:
            count -= 1
            left -= squares[count]
        lengths[band] = count
        area += count * len(rows)
    return area


@kernel
def crop(
    panel: np.ndarray,
    heights: np.ndarray,
    maps: Maps,
    pairs: np.ndarray,
    errors: np.ndarray,
    n_clusters: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Cut a pile of blocks into bands, each with an error of this norm at most.

    ``pairs`` has the segments of each block. Return the values, and for each band its
    segments, its first row and its two sizes.
    """
    (numbers, starts, ranks), own, width = maps, pairs[0, 1], panel.shape[1]
    rank, n_rows = ranks[own], 0
    across = np.dot(panel, numbers[starts[own] : starts[own + 1]].reshape(rank, width).T)
    for k in range(len(pairs)):
        n_rows += max(heights[k], ranks[pairs[k, 0]])
    values, lengths = np.empty(n_rows * max(width, rank), np.float32), np.empty(n_rows, np.int64)
    table, top, at, n_bands = np.empty((n_rows, 5), np.int64), 0, 0, 0
    for k in range(len(pairs)):
        other, height = pairs[k, 0], heights[k]
        block, step, shift, lengths[0] = panel[top : top + height], height, 0, width
        if rank and ranks[other] and other != own:
            down = numbers[starts[other] : starts[other + 1]].reshape(-1, height)
            turned = np.dot(down, across[top : top + height])
            area = _fill_lengths(turned, errors[k] ** 2, lengths)
            if own >= n_clusters or area <= _WORTH_TURNING * block.size:
                block, step, shift = turned, _BAND, n_clusters * (own < n_clusters)
            else:
                lengths[0] = width
        for first in range(0, len(block), step):
            length, entry = lengths[first // step], table[n_bands]
            entry[0], entry[1], entry[2] = other + shift, own + shift, first
            entry[3], entry[4] = min(step, len(block) - first), length
            n_bands += length > 0
            for i in range(first, first + entry[3]):
                line, target = block[i], values[at : at + length]
                for j in range(length):
                    target[j] = line[j]
                at += length
        top += height
    return values[:at], table[:n_bands]
