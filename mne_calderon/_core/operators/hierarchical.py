"""A symmetric matrix in nested low-rank (H²) form."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel, kernel
from ..runtime.simd import SLAB, add_multiple, aligned_zeros, load_run, store_run
from .small_products import add_product

_UP, _DOWN, _BOTH = range(3)


class HierarchicalMatrix(NamedTuple):
    """The matrix Eᵀ B E + C, on the unknowns listed in ``order``.

    E extends the unknowns by their coordinates in the basis of each cluster, through
    ``transfers`` taken in turn. B is symmetric and made of ``blocks``: those of close
    neighbours couple unknowns, and the rest the leading coordinates. C holds small
    ``corrections``, as compressed rows.

    The extended vector is cut into ``segments``, each a start and a stop. A transfer
    or block names the segments of its rows and its columns, its first row there, how many
    rows and columns it has, and its offset in ``weights`` or in ``values``.
    """

    order: np.ndarray
    segments: np.ndarray
    transfers: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    values: np.ndarray
    corrections: tuple[np.ndarray, np.ndarray, np.ndarray]

    @property
    def nbytes(self) -> int:
        """The memory taken."""
        return sum(array.nbytes for array in (*self[:-1], *self.corrections))

    def new_slabs(self, n_vectors: int, dtype: type = np.float32) -> np.ndarray:
        """Return two sets of extended vectors, all zero: for x and for the product."""
        shape = 2, -(-n_vectors // SLAB), self.segments[-1, 1], SLAB
        return aligned_zeros(shape, dtype)


@bare_kernel
def _add_blocks(
    numbers: np.ndarray,
    segments: np.ndarray,
    blocks: np.ndarray,
    used: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    way: int,
) -> None:
    """Add to y the blocks times x, their transposes times x, or both."""
    one = np.int64(1)  # or the literal is compiled for anew
    for k in range(len(blocks)):
        block = blocks[len(blocks) - 1 - k if way == _DOWN else k]
        top, left = segments[block[0], 0] + block[2], segments[block[1], 0]
        rows, columns = (top, top + block[3]), (left, left + block[4])
        if way == _DOWN or way == _BOTH and used[block[1]]:
            add_product(numbers, block[5], (block[4], one), x, columns, y, rows)
        if way != _DOWN and used[block[0]] and block[0] != block[1]:
            add_product(numbers, block[5], (one, block[4]), x, rows, y, columns)
            used[block[1]] |= way == _UP


@kernel
def _add_corrections(
    corrections: tuple[np.ndarray, np.ndarray, np.ndarray], x: np.ndarray, y: np.ndarray
) -> None:
    starts, columns, entries = corrections
    for slab in range(len(x)):
        first = slab * x.shape[1]
        for i in range(len(starts) - 1):
            total = load_run(y, SLAB * (first + i))
            for k in range(starts[i], starts[i + 1]):
                run = load_run(x, SLAB * (first + columns[k]))
                total = add_multiple(total, entries, k, run)
            store_run(y, SLAB * (first + i), total)


@kernel
def multiply(matrix: HierarchicalMatrix, x: np.ndarray, y: np.ndarray) -> None:
    """Extend the slabs x in place, and add their product with Eᵀ B E + C to y.

    Segments of zeros are skipped, so vectors that are local cost little.
    """
    order, segments, transfers, weights, blocks, values, corrections = matrix
    used = np.empty(len(segments), np.int64)
    for i in range(len(used)):
        used[i] = 0
        for row in range(segments[i, 0], min(segments[i, 1], len(order))):
            for slab in range(len(x)):
                for j in range(SLAB):
                    used[i] |= x[slab, row, j] != 0
            if used[i]:
                break
    _add_blocks(weights, segments, transfers, used, x, x, np.int64(_UP))
    _add_blocks(values, segments, blocks, used, x, y, np.int64(_BOTH))
    _add_blocks(weights, segments, transfers, used, y, y, np.int64(_DOWN))
    _add_corrections(corrections, x, y)
