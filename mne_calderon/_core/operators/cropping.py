"""Turn blocks into the clusters' ordered bases, and keep the staircase that matters.

A basis must serve a cluster's closest partner. All others need only its first vectors.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel, kernel
from ..runtime.small_products import ROWS_AT_ONCE

# Lower bands would follow the staircase better, but be slower to multiply.
_BAND = 2 * ROWS_AT_ONCE
_LARGEST = np.iinfo(np.int16).max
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
        rows, count, left = (
            block[_BAND * band : _BAND * (band + 1)],
            len(squares),
            spare,
        )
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


@bare_kernel
def _store(rows: np.ndarray, length: int, out: np.ndarray) -> np.float32:
    """Store the leading columns as signed roots of multiples of a step, which is returned.

    Most entries are far below the largest, and as roots they lose less to rounding.
    """
    peak, bits, is_rounded = np.int32(1), rows.view(np.int32), out.itemsize == 2
    # The sizes of floats sort as their bits do, and a maximum of those vectorises.
    for i in range(len(rows)):
        for j in range(length):
            peak = max(peak, np.int32(bits[i, j] & 0x7FFFFFFF))
    size = max(np.int32(peak).view(np.float32), np.float32(1e-20))
    step = np.float32(size / _LARGEST**2)
    for i in range(len(rows)):
        line, target = rows[i], out[i * length : (i + 1) * length]
        for j in range(length):
            root = np.copysign(np.sqrt(abs(line[j]) / step), line[j])
            target[j] = np.rint(root) if is_rounded else root
    return step


@kernel
def crop(
    panel: np.ndarray,
    heights: np.ndarray,
    maps: Maps,
    pairs: np.ndarray,
    errors: np.ndarray,
    storage: type,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut a pile of blocks into bands, each with an error of this norm at most.

    ``pairs`` has the segments of each block. Return the values, and for each band its
    segments, its first row and its two sizes, and the step in which its values count.
    """
    (numbers, starts, ranks), own, width = maps, pairs[0, 1], panel.shape[1]
    rank, n_rows, n_clusters = ranks[own], 0, len(ranks) // 2
    across = np.dot(
        panel, numbers[starts[own] : starts[own + 1]].reshape(rank, width).T
    )
    for k in range(len(pairs)):
        n_rows += max(heights[k], ranks[pairs[k, 0]])
    values = np.empty(n_rows * max(width, rank), storage)
    lengths, steps = np.empty(n_rows, np.int64), np.empty(n_rows, np.float32)
    table, top, at, n_bands = np.empty((n_rows, 5), np.int64), 0, 0, 0
    for k in range(len(pairs)):
        other, height = pairs[k, 0], heights[k]
        block, band, shift = panel[top : top + height], height, 0
        lengths[0] = width
        if rank and ranks[other] and other != own:
            down = numbers[starts[other] : starts[other + 1]].reshape(-1, height)
            turned = np.dot(down, across[top : top + height])
            area = _fill_lengths(turned, errors[k] ** 2, lengths)
            if own >= n_clusters or area <= _WORTH_TURNING * block.size:
                block, band = turned, _BAND
                if own < n_clusters:
                    shift = n_clusters
            else:
                lengths[0] = width
        for first in range(0, len(block), band):
            rows, length = block[first : first + band], lengths[first // band]
            entry, steps[n_bands] = table[n_bands], _store(rows, length, values[at:])
            entry[0], entry[1], entry[2] = other + shift, own + shift, first
            entry[3], entry[4] = len(rows), length
            if length > 0:  # else the next band takes this one's place
                n_bands += 1
                at += len(rows) * length
        top += height
    return values[:at], table[:n_bands], steps[:n_bands]
