"""A symmetric matrix in nested low-rank (H²) form."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.simd import SLAB, add_multiple, aligned_zeros, load_run, store_run
from .small_products import add_product


class HierarchicalMatrix(NamedTuple):
    """The matrix S (Eᵀ B E + C) S, on the unknowns listed in ``order``.

    S is the diagonal of ``scales``, which callers apply, and leaves the rest of about unit
    size. E extends the unknowns by the strengths of all skeletons, through ``transfers``
    taken in turn. B is symmetric and made of ``blocks``: near ones couple unknowns,
    far ones couple skeletons. C holds small ``corrections``, as compressed rows.

    The extended vector is cut into ``segments``, each a start and a stop. A transfer
    or block names the segments of its rows and its columns, then its offset in
    ``weights`` or in ``values``. The latter count in ``steps``, one for each block.
    """

    order: np.ndarray
    scales: np.ndarray
    segments: np.ndarray
    transfers: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    corrections: tuple[np.ndarray, np.ndarray, np.ndarray]

    @property
    def nbytes(self) -> int:
        """The memory taken."""
        return sum(array.nbytes for array in (*self[:-1], *self.corrections))

    def new_slabs(self, n_vectors: int, dtype: type = np.float32) -> np.ndarray:
        """Return two sets of extended vectors, all zero: for x and for the product."""
        shape = 2, -(-n_vectors // SLAB), self.segments[-1, 1], SLAB
        return aligned_zeros(shape, dtype)


@kernel
def _add_block(
    numbers: np.ndarray,
    offset: int,
    segments: np.ndarray,
    pair: np.ndarray,
    side: int,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Add a block times x to y, or on ``side`` 1 its transpose."""
    target, source = pair[side], pair[1 - side]
    width = segments[pair[1], 1] - segments[pair[1], 0]
    add_product(
        numbers,
        offset,
        (1 if side else width, width if side else 1),
        x,
        (segments[source, 0], segments[source, 1]),
        y,
        (segments[target, 0], segments[target, 1]),
    )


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
    order, _, segments, transfers, weights, blocks, values, steps, corrections = matrix
    zero, one = np.int64(0), np.int64(1)  # or each literal is compiled for anew
    used, widest = np.empty(len(segments), np.int64), zero
    for i in range(len(used)):
        used[i], widest = 0, max(widest, segments[i, 1] - segments[i, 0])
        for row in range(segments[i, 0], min(segments[i, 1], len(order))):
            for slab in range(len(x)):
                for j in range(SLAB):
                    used[i] |= x[slab, row, j] != 0
            if used[i]:
                break
    for pair in transfers:
        if used[pair[0]]:
            used[pair[1]] = 1
            _add_block(weights, pair[2], segments, pair, one, x, x)
    block = np.empty(widest * widest, np.float32)
    for pair, step in zip(blocks, steps):
        a, b, start = pair[0], pair[1], np.uint64(pair[2])
        if used[a] or used[b]:
            size = (segments[a, 1] - segments[a, 0]) * (segments[b, 1] - segments[b, 0])
            for k in range(np.uint64(size)):
                block[k] = step * np.float32(values[start + k])
            if used[b]:
                _add_block(block, zero, segments, pair, zero, x, y)
            if used[a] and a != b:
                _add_block(block, zero, segments, pair, one, x, y)
    for k in range(len(transfers) - 1, -1, -1):
        _add_block(weights, transfers[k, 2], segments, transfers[k], zero, y, y)
    _add_corrections(corrections, x, y)
