"""Dense blocks with scattered rows and columns, stored flat and applied by BLAS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.jit import inlined, kernel


class Blocks(NamedTuple):
    """Block ``i`` has rows ``indices[bounds[2i]:bounds[2i+1]]``; its columns follow."""

    indices: np.ndarray
    bounds: np.ndarray
    offsets: np.ndarray
    values: np.ndarray


def allocate_blocks(places: Sequence[tuple[np.ndarray, np.ndarray]]) -> Blocks:
    """Make zero blocks at the given (rows, columns)."""
    lists = [np.zeros(0, np.int64)] + [side for place in places for side in place]
    offsets = np.cumsum([0] + [len(rows) * len(columns) for rows, columns in places])
    bounds = np.cumsum([len(side) for side in lists])
    values = np.zeros(offsets[-1], np.float32)
    return Blocks(np.concatenate(lists), bounds, offsets, values)


@kernel
def block_at(blocks: Blocks, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return views of one block's rows, columns and matrix."""
    rows = blocks.indices[blocks.bounds[2 * i] : blocks.bounds[2 * i + 1]]
    columns = blocks.indices[blocks.bounds[2 * i + 1] : blocks.bounds[2 * i + 2]]
    values = blocks.values[blocks.offsets[i] : blocks.offsets[i + 1]]
    return rows, columns, values.reshape(len(rows), len(columns))


@inlined
def _gather(x: np.ndarray, indices: np.ndarray, out: np.ndarray) -> np.ndarray:
    for i, index in enumerate(indices):
        for j in range(x.shape[1]):
            out[i, j] = x[index, j]
    return out[: len(indices)]


@inlined
def _scatter_add(values: np.ndarray, indices: np.ndarray, y: np.ndarray) -> None:
    for i, index in enumerate(indices):
        for j in range(y.shape[1]):
            y[index, j] += values[i, j]


@kernel
def apply_blocks(
    blocks: Blocks,
    selection: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    plain: bool,
    transposed: bool,
) -> None:
    """Add to y the selected blocks times x, their transposes times x, or both."""
    longest = 0
    for i in range(len(blocks.bounds) - 1):
        longest = max(longest, blocks.bounds[i + 1] - blocks.bounds[i])
    given = np.empty((longest, x.shape[1]), np.float32)
    product = np.empty((longest, x.shape[1]), np.float32)
    for i in selection:
        rows, columns, matrix = block_at(blocks, i)
        if matrix.size == 0:
            continue
        if plain:
            np.dot(matrix, _gather(x, columns, given), product[: len(rows)])
            _scatter_add(product, rows, y)
        if transposed:
            np.dot(matrix.T, _gather(x, rows, given), product[: len(columns)])
            _scatter_add(product, columns, y)
