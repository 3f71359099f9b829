"""Block conjugate gradients on the squared, symmetric positive definite system."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .tall import Operator, column_norms, inner, orthonormalizer, times

_MAX_ITERATIONS = 1500


@dataclass
class BlockCG:
    """Solve Z P Z x = Z P b, where Z is the ``operator`` and P the ``middle``.

    Each step minimises b - Z x in the norm of P. That norm magnifies rounding, so
    the test to stop uses ``metric``, as the other solvers do.
    """

    operator: Operator
    metric: Operator
    middle: Operator
    preconditioner: Operator

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self.operator(x).astype(np.float64)

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Iterate from zero."""
        x, residual = np.zeros(b.shape), b.copy()
        weighted = self.middle(residual)
        gradient = self._product(weighted)
        search = self.preconditioner(gradient)
        for _ in range(_MAX_ITERATIONS):
            # Separate the directions before rounding in the product can blur them.
            search = times(search, orthonormalizer(inner(search, search), 1e-7)[0])
            image = self._product(search)
            weighted_image = self.middle(image)
            curvature = self._product(weighted_image)
            to_unit = orthonormalizer(inner(image, weighted_image), 1e-7)[0]
            inverse = to_unit @ to_unit.T
            step = inverse @ inner(image, weighted)
            x += times(search, step)
            residual -= times(image, step)
            weighted -= times(weighted_image, step)
            gradient -= times(curvature, step)
            worst = float(column_norms(residual, self.metric(residual)).max())
            report(worst)
            if not worst > tol:
                break
            descent = self.preconditioner(gradient)
            search = descent - times(search, inverse @ inner(curvature, descent))
        return x
