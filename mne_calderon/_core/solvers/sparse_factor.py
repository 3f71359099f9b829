"""Sparse LU factors, applied to many vectors at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..runtime.jit import kernel
from ..runtime.simd import SLAB, add_multiple, aligned_zeros, load_run, store_run

_Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
#: The number of vectors in one substitution.
N_VECTORS = 2 * SLAB


@kernel
def _substitute(
    factor: _Rows,
    pivots: np.ndarray,
    order: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Go down the lower rows from b, then up the upper ones, which follow, into ``out``."""
    (starts, columns, values), n = factor, len(x)
    for row in range(2 * n):
        i = row if row < n else 2 * n - 1 - row
        if row < n:
            left, right = (
                load_run(b, N_VECTORS * order[row]),
                load_run(b, N_VECTORS * order[row] + SLAB),
            )
        else:
            left, right = load_run(x, N_VECTORS * i), load_run(x, N_VECTORS * i + SLAB)
        for entry in range(starts[row], starts[row + 1]):
            at = N_VECTORS * np.int64(columns[entry])
            left = add_multiple(left, values, entry, load_run(x, at))
            right = add_multiple(right, values, entry, load_run(x, at + SLAB))
        store_run(x, N_VECTORS * i, left)
        store_run(x, N_VECTORS * i + SLAB, right)
        if row >= n:
            at = N_VECTORS * order[row]
            store_run(out, at, add_multiple(load_run(out, at), pivots, i, left))
            store_run(
                out, at + SLAB, add_multiple(load_run(out, at + SLAB), pivots, i, right)
            )


def _off_diagonal(
    triangle: sparse.csc_matrix, dtype: type, least: float
) -> sparse.csr_matrix:
    """Return the negated rows of a unit triangle, without its diagonal and small entries."""
    columns = np.arange(triangle.shape[1], dtype=np.int32)
    kept = triangle.indices != np.repeat(columns, np.diff(triangle.indptr))
    kept &= abs(triangle.data) >= max(least, np.finfo(dtype).eps)
    triangle.data *= kept
    triangle.eliminate_zeros()
    return -triangle.tocsr().astype(dtype)


class SparseFactor:
    """Solve with a well-behaved sparse matrix.

    SuperLU factorises it, but would take the vectors one by one.
    """

    def __init__(self, matrix: sparse.sparray, dtype: type, least: float = 0.0) -> None:
        """Drop what is under ``least`` in the unit triangles, which keeps definiteness."""
        lu = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,  # padded supernodes make some orderings many times slower
            panel_size=4,
            options={"SymmetricMode": True},
        )
        self._order = np.r_[np.argsort(lu.perm_r), np.argsort(lu.perm_c)[::-1]]
        lower, upper = lu.L, lu.U
        del lu  # which is several times the size of what is kept
        pivots = 1 / upper.diagonal()
        upper.data *= np.repeat(pivots, np.diff(upper.indptr))
        lower, upper = (_off_diagonal(part, dtype, least) for part in (lower, upper))
        both = sparse.vstack([lower, upper[::-1]], "csr")
        starts, columns = both.indptr.astype(np.int64), both.indices.astype(np.uint32)
        self._factor: _Rows = starts, columns, both.data
        self._pivots: np.ndarray = pivots.astype(dtype)

    def add_solution(self, b: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
        """Solve and add to ``out``. All three are contiguous, with ``WIDTH`` columns."""
        _substitute(self._factor, self._pivots, self._order, b, work, out)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for each column of ``b``."""
        parts = []
        for first in range(0, b.shape[1], N_VECTORS):
            part = b[:, first : first + N_VECTORS]
            wide, work, out = aligned_zeros((3, len(b), N_VECTORS), self._pivots.dtype)
            wide[:, : part.shape[1]] = part
            self.add_solution(wide, work, out)
            parts.append(out[:, : part.shape[1]])
        return np.hstack(parts)
