"""A symmetric matrix in nested low-rank (H²) form."""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel, inlined
from ..runtime.scratch import scratch_zeros
from ..runtime.simd import SLAB, add_multiple, address_of, load_run, prefetch, store_run
from ..runtime.small_products import add_product


class HierarchicalMatrix(NamedTuple):
    """The matrix S (Eᵀ B E + C) S, on the unknowns listed in ``order``.

    S is the diagonal of ``scales``, which callers apply, and leaves the rest of about unit
    size. E extends the unknowns by their coordinates in the basis of each cluster, through
    ``transfers`` taken in turn. B is symmetric and made of ``blocks``: those of close
    neighbours couple unknowns, and the rest the leading coordinates. C holds small
    ``corrections``, as compressed rows.

    The extended vector is cut into ``segments``, each a start and a stop. A transfer
    or block names the segments of its rows and its columns, its first row there, how many
    rows and columns it has, and its offset in ``weights`` or in ``values``. The latter are
    ``unpacked`` with ``steps``, one for each block.
    """

    order: np.ndarray
    scales: np.ndarray
    segments: np.ndarray
    transfers: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    corrections: tuple[np.ndarray, np.ndarray, np.ndarray] = (
        np.zeros(1, np.int32),
        np.zeros(0, np.int32),
        np.zeros(0, np.float32),
    )

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that it holds. Matrices may share some."""
        return *self[:-1], *self.corrections

    @property
    def n_entries(self) -> int:
        """The entries of its blocks."""
        return int(self.blocks[:, 3] @ self.blocks[:, 4])

    def new_slabs(self, n_vectors: int, dtype: type = np.float32) -> np.ndarray:
        """Return two sets of extended vectors in this thread's scratch: x and the product."""
        shape = 2, -(-n_vectors // SLAB), self.segments[-1, 1], SLAB
        return scratch_zeros(shape, dtype)


@inlined
def unpacked(value: float, step: float) -> Any:
    """Return the entry that a stored value stands for."""
    return step * np.float32(value) * abs(np.float32(value))


@bare_kernel
def _add_block(
    numbers: np.ndarray,
    offset: int,
    segments: np.ndarray,
    block: np.ndarray,
    transposed: bool,
    x: np.ndarray,
    y: np.ndarray,
    upcoming: int,
) -> None:
    top, left, one = (
        segments[block[0], 0] + block[2],
        segments[block[1], 0],
        np.int64(1),
    )
    rows, columns = (top, top + block[3]), (left, left + block[4])
    if transposed:
        add_product(numbers, offset, (one, block[4]), x, rows, y, columns, upcoming)
    else:
        add_product(numbers, offset, (block[4], one), x, columns, y, rows, upcoming)


@inlined
def _fetch_rows(
    segments: np.ndarray, block: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Prefetch the rows of a block, which unlike its columns jump from one to the next."""
    for slab in range(len(x)):
        top = slab * x.shape[1] + segments[block[0], 0] + block[2]
        for row in range(top, top + block[3]):
            prefetch(address_of(x, SLAB * row))
            prefetch(address_of(y, SLAB * row))


@bare_kernel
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


@bare_kernel
def _multiply(
    matrix: HierarchicalMatrix,
    x: np.ndarray,
    y: np.ndarray,
    used: np.ndarray,
    room: np.ndarray,
) -> None:
    order, _, segments, transfers, weights, blocks, values, steps, corrections = matrix
    zero, no, yes = (
        np.int64(0),
        np.bool_(0),
        np.bool_(1),
    )  # or each is compiled for anew
    for i in range(len(used)):
        for row in range(segments[i, 0], min(segments[i, 1], len(order))):
            for slab in range(len(x)):
                for j in range(SLAB):
                    used[i] |= x[slab, row, j] != 0
            if used[i]:
                break
    for block in transfers:
        if used[block[0]]:
            used[block[1]] = True
            after = address_of(weights, block[5] + block[3] * block[4])
            _add_block(weights, block[5], segments, block, yes, x, x, after)
    for n, (block, step) in enumerate(zip(blocks, steps)):
        a, b, start = block[0], block[1], np.uint64(block[5])
        if used[a] or used[b]:
            for k in range(np.uint64(block[3] * block[4])):
                room[k] = unpacked(values[start + k], step)
            _fetch_rows(segments, blocks[min(n + 1, len(blocks) - 1)], x, y)
            after = address_of(values, block[5] + block[3] * block[4])
            if used[b]:
                _add_block(room, zero, segments, block, no, x, y, after)
            if used[a] and a != b:
                _add_block(room, zero, segments, block, yes, x, y, after)
    for k in range(len(transfers) - 1, -1, -1):
        block, before = transfers[k], address_of(weights, transfers[max(k - 1, 0), 5])
        _add_block(weights, block[5], segments, block, no, y, y, before)
    _add_corrections(corrections, x, y)


def multiply(matrix: HierarchicalMatrix, x: np.ndarray, y: np.ndarray) -> None:
    """Extend the slabs x in place, and add their product with Eᵀ B E + C to y.

    Segments of zeros are skipped, so vectors that are local cost little.
    """
    room = np.empty(np.diff(matrix.segments).max() ** 2, np.float32)
    _multiply(matrix, x, y, np.zeros(len(matrix.segments), bool), room)
