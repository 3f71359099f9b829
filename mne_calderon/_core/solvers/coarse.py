"""Exact solves on a small Galerkin space P, for the modes that converge slowly."""

import numpy as np
from scipy import linalg, sparse

from ..runtime.threads import run_tasks, shares, threaded_blas, with_progress
from .tall import Operator, add_products, inner

_COLUMNS_AT_ONCE = 64
# Of the diagonal, to keep functions that are nearly dependent harmless.
_REGULARIZATION = 1e-7


class CoarseSolver:
    """Keep Z P and the inverse of Pᵀ Z P, which is quasi-definite like Z."""

    def __init__(
        self,
        operator: Operator,
        functions: sparse.csc_array,
        base: "CoarseSolver | None" = None,
    ) -> None:
        """Take P, whose neighbouring columns should lie close together.

        With a ``base`` on the same P, Z is the sum of its operator and this one.
        """
        self.functions, (n_rows, size) = functions, functions.shape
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
            images = operator(functions[:, part].toarray("C"))
            if base is not None:
                images += base._images[:, part]
            self._images[:, part] = images
            small[:, part] = self._restrict(images)
        scales = abs(np.diag(small)) ** -0.5
        small *= np.outer(scales, scales)
        small.flat[:: size + 1] *= 1 + _REGULARIZATION
        with threaded_blas():
            self._inverse = linalg.inv(small, check_finite=False) * np.outer(
                scales, scales
            )

    def _restrict(self, block: np.ndarray) -> np.ndarray:
        def restrict(band: tuple[slice, sparse.sparray]) -> np.ndarray:
            rows, transposed = band
            return transposed @ block[rows]

        return np.array(run_tasks(restrict, self._bands), np.float64).sum(axis=0)

    def cancel(self, block: np.ndarray) -> None:
        """Add Z P c to a block, so that Pᵀ sees none of it."""
        add_products(block, [self._images], self._inverse @ -self._restrict(block))

    def complete(self, guess: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return a guess plus P c, in double precision, whose residual Pᵀ does not see."""
        lack = self._functions.T @ b - inner(self._images, guess)
        x = self._functions @ (self._inverse @ lack)
        x += guess
        return x
