"""Sparse LU factors, applied to many vectors at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..runtime.jit import kernel
from ..runtime.simd import SLAB, add_multiple, load_run, store_run

_Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
#: The number of vectors in one substitution.
WIDTH = 2 * SLAB


@kernel
def _substitute(factor: _Rows, x: np.ndarray, first: int, step: int) -> None:
    """Add to each row of x in turn the factor's row times x."""
    starts, columns, values = factor
    for count in range(len(x)):
        i = first + step * count
        left, right = load_run(x, WIDTH * i), load_run(x, WIDTH * i + SLAB)
        for entry in range(starts[i], starts[i + 1]):
            at = WIDTH * np.int64(columns[entry])
            left = add_multiple(left, values, entry, load_run(x, at))
            right = add_multiple(right, values, entry, load_run(x, at + SLAB))
        store_run(x, WIDTH * i, left)
        store_run(x, WIDTH * i + SLAB, right)


def _negated_rows(matrix: sparse.csr_matrix, dtype: type) -> _Rows:
    """Leave out the unit diagonal, and what is below rounding and could be subnormal."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    kept = (abs(matrix.data) >= np.finfo(dtype).eps) & (matrix.indices != rows)
    starts = np.r_[0, np.cumsum(kept)][matrix.indptr].astype(np.int64)
    return (
        starts,
        matrix.indices[kept].astype(np.uint32),
        -matrix.data[kept].astype(dtype),
    )


class SparseFactor:
    """Solve with a well-behaved sparse matrix.

    SuperLU factorises it, but would take the vectors one by one.
    """

    def __init__(self, matrix: sparse.sparray, dtype: type) -> None:
        lu = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,  # padded supernodes make some orderings many times slower
            options={"SymmetricMode": True},
        )
        upper = lu.U.tocsr()
        pivots = 1 / upper.diagonal()
        upper.data *= np.repeat(pivots, np.diff(upper.indptr))
        self._lower = _negated_rows(lu.L.tocsr(), dtype)
        self._upper = _negated_rows(upper, dtype)
        self._pivots: np.ndarray = pivots.astype(dtype)[:, None]
        self._rows, self._columns = np.argsort(lu.perm_r), lu.perm_c.copy()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for each column of ``b``; ``WIDTH`` of them are quickest."""
        if b.shape[1] > WIDTH:
            starts = range(0, b.shape[1], WIDTH)
            return np.hstack([self.solve(b[:, i : i + WIDTH]) for i in starts])
        if b.shape[1] < WIDTH:
            return self.solve(np.pad(b, [(0, 0), (0, WIDTH - b.shape[1])]))[
                :, : b.shape[1]
            ]
        x = np.ascontiguousarray(b.take(self._rows, axis=0), self._pivots.dtype)
        _substitute(self._lower, x, 0, 1)
        x *= self._pivots
        _substitute(self._upper, x, len(x) - 1, -1)
        return x.take(self._columns, axis=0)
