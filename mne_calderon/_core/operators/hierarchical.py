"""A symmetric matrix in nested low-rank (H²) form."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import inlined, kernel
from ..runtime.simd import SLAB
from .small_products import add_product


class HierarchicalMatrix(NamedTuple):
    """The matrix Eᵀ B E, on the unknowns listed in ``order``.

    E extends the unknowns by the strengths of all skeletons, through ``transfers``
    taken in turn. B is symmetric and made of ``blocks``: near ones couple unknowns,
    far ones couple skeletons.

    The extended vector is cut into ``segments``, each a start and a stop. A transfer
    or block names the segments of its rows and its columns, then its offset in
    ``values``.
    """

    order: np.ndarray
    segments: np.ndarray
    transfers: np.ndarray
    blocks: np.ndarray
    values: np.ndarray

    @property
    def nbytes(self) -> int:
        """The memory taken."""
        return sum(array.nbytes for array in self)

    def new_slabs(self, n_vectors: int) -> np.ndarray:
        """Return two sets of extended vectors, all zero: for x and for the product."""
        shape = 2, -(-n_vectors // SLAB), self.segments[-1, 1], SLAB
        return np.zeros(shape, np.float32)


@inlined
def _has_nonzero(x: np.ndarray, start: int, stop: int) -> bool:
    for slab in range(len(x)):
        for i in range(start, stop):
            found = False
            for j in range(SLAB):
                found |= x[slab, i, j] != 0
            if found:
                return True
    return False


@inlined
def _apply(
    matrix: HierarchicalMatrix,
    block: np.ndarray,
    transposed: bool,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    rows = matrix.segments[block[0], 0], matrix.segments[block[0], 1]
    columns = matrix.segments[block[1], 0], matrix.segments[block[1], 1]
    steps = columns[1] - columns[0], 1
    if transposed:
        rows, columns, steps = columns, rows, (1, steps[0])
    add_product(matrix.values, block[2], steps, x, columns, y, rows)


@kernel
def multiply(matrix: HierarchicalMatrix, x: np.ndarray, y: np.ndarray) -> None:
    """Extend the slabs x in place, and add the product to y.

    Segments of zeros are skipped, so vectors that are local cost little.
    """
    used = np.empty(len(matrix.segments), np.bool_)
    for i in range(len(used)):
        start, stop = matrix.segments[i, 0], matrix.segments[i, 1]
        used[i] = start < len(matrix.order) and _has_nonzero(x, start, stop)
    for transfer in matrix.transfers:
        if used[transfer[0]]:
            _apply(matrix, transfer, True, x, x)
            used[transfer[1]] = True
    for block in matrix.blocks:
        if used[block[1]]:
            _apply(matrix, block, False, x, y)
        if used[block[0]] and block[0] != block[1]:
            _apply(matrix, block, True, x, y)
    for i in range(len(matrix.transfers) - 1, -1, -1):
        _apply(matrix, matrix.transfers[i], False, y, y)
