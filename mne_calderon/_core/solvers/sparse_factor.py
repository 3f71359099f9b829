"""Sparse LU factors, applied to many vectors at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..runtime.jit import kernel

_Triangle = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def _substitute(factor: _Triangle, x: np.ndarray, first: int, step: int) -> None:
    starts, columns, values = factor
    total = np.empty(x.shape[1], x.dtype)
    for count in range(len(x)):
        i = first + step * count
        for j in range(len(total)):
            total[j] = x[i, j]
        for entry in range(starts[i], starts[i + 1]):
            value, k = values[entry], columns[entry]
            for j in range(len(total)):
                total[j] -= value * x[k, j]
        for j in range(len(total)):
            x[i, j] = total[j]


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
        pivots = 1 / lu.U.diagonal()
        parts = sparse.tril(lu.L, -1), sparse.triu(sparse.diags(pivots) @ lu.U, 1)
        for part in parts:  # below rounding, and slow if they become subnormal
            part.data[abs(part.data) < np.finfo(dtype).eps] = 0
            part.eliminate_zeros()
        self._lower, self._upper = (
            (
                m.indptr.astype(np.int64),
                m.indices.astype(np.uint32),
                m.data.astype(dtype),
            )
            for m in map(sparse.csr_array, parts)
        )
        self._pivots: np.ndarray = pivots.astype(dtype)[:, None]
        self._rows, self._columns = np.argsort(lu.perm_r), lu.perm_c.copy()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for each column of ``b``."""
        x = np.ascontiguousarray(b[self._rows], self._pivots.dtype)
        _substitute(self._lower, x, 0, 1)
        x *= self._pivots
        _substitute(self._upper, x, len(x) - 1, -1)
        return x[self._columns]
