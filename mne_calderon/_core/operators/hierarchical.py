"""A symmetric matrix in nested low-rank (H²) form."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.simd import SLAB, aligned_zeros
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

    def new_slabs(self, n_vectors: int, dtype: type = np.float32) -> np.ndarray:
        """Return two sets of extended vectors, all zero: for x and for the product."""
        shape = 2, -(-n_vectors // SLAB), self.segments[-1, 1], SLAB
        return aligned_zeros(shape, dtype)


@kernel
def multiply(matrix: HierarchicalMatrix, x: np.ndarray, y: np.ndarray) -> None:
    """Extend the slabs x in place, and add the product to y.

    Segments of zeros are skipped, so vectors that are local cost little.
    """
    order, segments, transfers, blocks, values = matrix
    used = np.empty(len(segments), np.int64)
    for i in range(len(used)):
        used[i] = 0
        for row in range(segments[i, 0], min(segments[i, 1], len(order))):
            for slab in range(len(x)):
                for j in range(SLAB):
                    used[i] |= x[slab, row, j] != 0
            if used[i]:
                break
    # Up the transfers, through each block both ways, and down the transfers.
    n_up, n_across = len(transfers), len(transfers) + 2 * len(blocks)
    for step in range(n_across + n_up):
        if step < n_up:
            table, k, side = transfers, step, 1
        elif step < n_across:
            table, k, side = blocks, (step - n_up) // 2, (step - n_up) % 2
        else:
            table, k, side = transfers, n_across + n_up - 1 - step, 0
        target, source = table[k, side], table[k, 1 - side]
        if step < n_across and (not used[source] or (side and target == source)):
            continue
        used[target] |= step < n_up
        width = segments[table[k, 1], 1] - segments[table[k, 1], 0]
        add_product(
            values,
            table[k, 2],
            (1 if side else width, width if side else 1),
            x if step < n_across else y,
            (segments[source, 0], segments[source, 1]),
            x if step < n_up else y,
            (segments[target, 0], segments[target, 1]),
        )
