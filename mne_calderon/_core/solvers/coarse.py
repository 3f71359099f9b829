"""Exact solves on a small Galerkin space P, for the modes that converge slowly."""

import numpy as np
from scipy import linalg, sparse

from ..runtime.threads import chunks, run_tasks, shares, threaded_blas
from .tall import Operator, add_products, inner

#: So many functions are multiplied together, which is quickest if they are neighbours.
COLUMNS_AT_ONCE = 32
# Of the diagonal, to keep functions that are nearly dependent harmless.
_REGULARIZATION = 1e-7


def images_of(operator: Operator, functions: sparse.csc_array) -> np.ndarray:
    """Return Z P. Neighbouring columns of P should lie close together."""
    images, size = np.empty(functions.shape, np.float32), functions.shape[1]
    single = functions.astype(np.float32, copy=False)

    def multiply(part: slice) -> None:
        images[:, part] = operator(single[:, part].toarray("C"))

    run_tasks(multiply, chunks(size, COLUMNS_AT_ONCE), "Preconditioning")
    return images


class CoarseSolver:
    """Keep Z P and the inverse of Pᵀ Z P, which is quasi-definite like Z."""

    def __init__(self, functions: sparse.csc_array, images: np.ndarray) -> None:
        n_rows, size = functions.shape
        rows = functions.astype(np.float32, copy=False).tocsr()
        self._functions, self._images = rows, images
        self._bands = [(band, rows[band].T) for band in shares(n_rows)]
        small = self._restrict(images)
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
