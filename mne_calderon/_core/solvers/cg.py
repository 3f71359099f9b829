"""Block conjugate gradients on the squared, symmetric positive definite system."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .tall import Operator, add_products, column_norms, inner, orthonormalizer, times

_MAX_ITERATIONS = 1500
_RANK_FLOOR = 1e-7


class _Directions(NamedTuple):
    """A block d, then Z d, P Z d, Z P Z d, and the pseudo-inverse of dᵀ Z P Z d."""

    search: np.ndarray
    image: np.ndarray
    weighted: np.ndarray
    curvature: np.ndarray
    inverse: np.ndarray


@dataclass
class BlockCG:
    """Solve Z P Z x = Z P b, where Z is the ``operator`` and P the ``middle``.

    Each step minimises b - Z x in the norm of P. That norm magnifies rounding, so
    the test to stop uses ``metric``, as the other solvers do. The columns of
    ``coarse`` are slow modes, which every step treats exactly.
    """

    operator: Operator
    metric: Operator
    middle: Operator
    preconditioner: Operator
    coarse: np.ndarray

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self.operator(np.asarray(x, np.float64))

    def _explore(self, search: np.ndarray) -> _Directions:
        image = self._product(search)
        weighted = self.middle(image)
        gram = inner(image, weighted)
        scales = np.diag(gram)[:, None] ** -0.5
        to_unit = scales * orthonormalizer(scales * gram * scales.T, _RANK_FLOOR)[0]
        return _Directions(
            search, image, weighted, self._product(weighted), to_unit @ to_unit.T
        )

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Iterate from zero."""
        x, residual = np.zeros(b.shape), b.copy()
        gradient = self._product(self.middle(residual))

        def step_along(directions: _Directions) -> None:
            step = directions.inverse @ inner(directions.weighted, residual)
            add_products(x, [directions.search], step)
            add_products(residual, [directions.image], -step)
            add_products(gradient, [directions.curvature], -step)

        previous, refreshed_at = [self._explore(self.coarse)], np.inf
        step_along(previous[0])
        for _ in range(_MAX_ITERATIONS):
            search = self.preconditioner(gradient)
            for old in previous:
                overlap = old.inverse @ inner(old.curvature, search)
                add_products(search, [old.search], -overlap)
            # Separate the directions before rounding in the product can blur them.
            search = times(
                search, orthonormalizer(inner(search, search), _RANK_FLOOR)[0]
            )
            if search.shape[1] == 0:
                break
            previous = [self._explore(search), previous[-1]]
            for directions in previous:
                step_along(directions)
            worst = float(column_norms(residual, self.metric(residual)).max())
            report(worst)
            if not worst > tol:
                break
            if worst < refreshed_at / 10:  # or old rounding would swamp the gradient
                gradient[:], refreshed_at = self._product(self.middle(residual)), worst
        return x
