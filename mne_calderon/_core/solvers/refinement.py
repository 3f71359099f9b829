"""The loop around every solver: correct, then check the true residual."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .tall import Operator, column_norms

# Single precision allows one correction no more than this.
_BEST_GAIN = 1e-6
# Under this, a residual may be mostly the rounding of a single-precision product.
_ROUNDING = 2e-5
# A correction that leaves this share has stalled. Restarts on ragged heads can be slow.
_STALLED = 0.95


class NotConvergedError(RuntimeError):
    """The residual stopped falling above ``tol``."""


class Solver(Protocol):
    """An approximate inverse, with the norm in which it measures residuals."""

    @property
    def metric(self) -> Operator:
        """The positive definite matrix of that norm."""

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Approach a residual of ``tol``, reporting the worst one at each step."""


def solve(
    operator: Callable[[np.ndarray, type], np.ndarray],
    solver: Solver,
    b: np.ndarray,
    tol: float,
    on_step: Callable[[float], None] = lambda residual: None,
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, list[float]]:
    """Return the solution, and the worst relative residual from each iteration.

    A solver's own estimate drifts in single precision, so only a residual that
    was computed afresh ends the loop. It replaces the estimate in the history.
    ``b`` is overwritten. A column of ``guess`` that is worse than zero is not used.
    """

    def norms_of(block: np.ndarray) -> np.ndarray:
        single = block.astype(np.float32, order="C")
        return column_norms(single, solver.metric(single))

    scale = np.maximum(b.max(axis=0), -b.min(axis=0))
    b /= np.where(scale > 0, scale, 1)
    norms = norms_of(b)
    b /= np.where(norms > 0, norms, 1)
    x, residual, worst = np.zeros(b.shape), b, float(norms.any())
    if guess is not None:
        np.divide(guess, norms * scale, out=x, where=norms > 0)
        residual = b - operator(x, np.float32)
        left = norms_of(residual)
        useless = ~(left < 1)
        x[:, useless], residual[:, useless] = 0, b[:, useless]
        worst = float(np.where(useless, 1, left).max())
    history = [worst]

    def report(estimate: float) -> None:
        history.append(estimate)
        on_step(estimate)

    while worst > tol:
        # Aim a little low, so that the drift rarely costs a restart.
        x += solver.correct(residual, max(0.9 * tol, _BEST_GAIN * worst), report)
        before = worst
        for precision in (np.float32, np.float64):
            residual = operator(x, precision)
            np.subtract(b, residual, out=residual)
            worst = float(norms_of(residual).max())
            if not tol < worst < _ROUNDING:
                break
        history[-1] = worst
        if not (worst <= tol or worst < _STALLED * before):
            raise NotConvergedError(
                f"The BEM solve did not converge: the residual stopped at {worst:.1e} "
                f"after {len(history) - 1} iterations, above tol={tol:g}. Raise tol, "
                "try another solver, or look for slivers and very thin layers with "
                "check_surfaces."
            )
    x *= norms * scale
    return x, history
