"""Exact solves on a small Galerkin space P, for the modes that converge slowly."""

import numpy as np
from scipy import linalg, sparse

from ..runtime.threads import chunks, run_tasks, shares, threaded_blas, with_progress
from .tall import Operator, inner

_COLUMNS_AT_ONCE = 64
# Of the diagonal, to keep functions that are nearly dependent harmless.
_REGULARIZATION = 1e-7


class CoarseSolver:
    """Keep Z P and the inverse of Pᵀ Z P, which is quasi-definite like Z."""

    def __init__(self, operator: Operator, functions: sparse.csc_array) -> None:
        """Take P, whose neighbouring columns should lie close together."""
        n_rows, size = functions.shape
        functions = functions.astype(np.float32)
        self._functions = functions.tocsr().astype(np.float64)
        self._bands = [(b, functions.tocsr()[b].T) for b in shares(n_rows)]
        self._images, small = (
            np.empty((n_rows, size), np.float32),
            np.empty((size, size)),
        )
        parts = [
            slice(i, i + _COLUMNS_AT_ONCE) for i in range(0, size, _COLUMNS_AT_ONCE)
        ]
        for part in with_progress(parts, len(parts), "Preconditioning"):
            self._images[:, part] = images = operator(functions[:, part].toarray("C"))
            small[:, part] = self._restrict(images, None)
        scales = abs(np.diag(small)) ** -0.5
        small *= np.outer(scales, scales)
        small.flat[:: size + 1] *= 1 + _REGULARIZATION
        with threaded_blas():
            self._inverse = linalg.inv(small, check_finite=False) * np.outer(
                scales, scales
            )

    def _restrict(self, block: np.ndarray, less: np.ndarray | None) -> np.ndarray:
        def restrict(item: tuple[slice, sparse.sparray]) -> np.ndarray:
            rows, transposed = item
            return transposed @ (
                block[rows] if less is None else block[rows] - less[rows]
            )

        return np.array(run_tasks(restrict, self._bands), np.float64).sum(axis=0)

    def match(self, block: np.ndarray, target: np.ndarray | None) -> np.ndarray:
        """Add Z P c to a block, so that Pᵀ sees it as ``target`` or as zero. Return c."""
        shift = (self._inverse @ -self._restrict(block, target)).astype(np.float32)

        def add(rows: slice) -> None:
            block[rows] += self._images[rows] @ shift

        run_tasks(add, chunks(len(block), 2048))
        return shift

    def complete(self, guess: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the c that ``match`` would find for Z times a guess, without Z."""
        lack = self._restrict(target, None) - inner(self._images, guess)
        return self._inverse @ lack

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Return P times the coefficients, in double precision."""
        return self._functions @ coefficients
