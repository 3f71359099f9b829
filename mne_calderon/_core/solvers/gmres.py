"""Restarted GMRES for many vectors in step, each in a Krylov space of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.limits import free_memory
from ..runtime.threads import tasks_side_by_side
from .coarse import CoarseSolver
from .tall import Operator, add_multiples, column_dots, column_norms

#: The iterations before a restart: always the first, and up to the second if memory is
#: to spare and they are slow. Each keeps two vectors for every right-hand side.
SHORT_CYCLE, _LONG_CYCLE = 8, 40
_QUICK_GAIN, _MAX_CYCLES = 1e-3, 200
# A product and the end of a cycle take up to this many blocks.
_SPARE = 30


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


def _is_one_step_short(step: int, gain: float, residual: float, tol: float) -> bool:
    """Tell whether convergence is quick, and half the last gain would reach ``tol``."""
    return step >= 3 and gain < 0.2 and 2 * gain * residual < tol < residual


def _combine(blocks: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Sum the leading blocks, with a row of weights for each of their columns."""
    total = np.zeros_like(blocks[0])
    for block, factors in zip(blocks, weights.T):
        add_multiples(total, block, factors)
    return total


@dataclass
class GMRES:
    """Minimise the residual in ``metric``.

    The preconditioner is the mean of ``local`` and the metric with its first
    ``n_negative`` rows negated, followed by a correction on the ``coarse`` space.
    """

    operator: Operator
    metric: Operator
    n_negative: int
    local: Operator
    coarse: CoarseSolver

    def _precondition(self, block: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Take a block and the metric times it."""
        mean, first = self.local(block), self.n_negative
        mean[:first] -= weighted[:first]
        mean[first:] += weighted[first:]
        mean *= 0.5
        return mean

    def _cycle(
        self,
        residual: np.ndarray,
        x: np.ndarray,
        tol: float,
        report: Callable[[float], None],
    ) -> float:
        """Update x and its residual in place, and return the worst norm of that.

        A last step that should reach ``tol`` is taken blind, with no product, and then 0
        is returned. The caller computes the true residual anyway.
        """
        n_vectors, block = residual.shape[1], residual
        basis, weighted, shifts = list[np.ndarray](), list[np.ndarray](), []
        spare = _SPARE * block.nbytes * tasks_side_by_side()
        hessenberg = np.zeros((n_vectors, _LONG_CYCLE + 1, _LONG_CYCLE))
        for step in range(_LONG_CYCLE + 1):
            image = self.metric(block)
            norms = column_norms(block, image)
            for vectors, kept in ((block, basis), (image, weighted)):
                vectors *= _reciprocal(norms).astype(np.float32)
                kept.append(vectors)
            if step == 0:
                initial, worst = norms, float(norms.max())
            else:
                hessenberg[:, step, step - 1] = norms
                known = hessenberg[:, : step + 1, :step]
                weights = np.linalg.pinv(known)[:, :, 0] * initial[:, None]
                left = -np.einsum("vij,vj->vi", known, weights)
                left[:, 0] += initial
                before, worst = worst, float(np.linalg.norm(left, axis=1).max())
                report(worst)
                blind = _is_one_step_short(step, worst / before, worst, tol)
                enough = step == SHORT_CYCLE and worst < _QUICK_GAIN * initial.max()
                cramped = step >= SHORT_CYCLE and free_memory() < spare
                if not worst > tol or step == _LONG_CYCLE or enough or cramped or blind:
                    break
            block = self.operator(self._precondition(block, image))
            shifts.append(self.coarse.match(block, basis[-1]))
            for i in range(step + 1):
                hessenberg[:, i, step] = overlaps = column_dots(weighted[i], block)
                add_multiples(block, basis[i], -overlaps)

        image = _combine(weighted, weights)
        del weighted, kept, vectors
        # The residual's own array has served as the first of the basis.
        block, residual[:] = _combine(basis, weights), _combine(basis, left)
        del basis
        x += self._precondition(block, image)
        shift = np.einsum("icv,vi->cv", shifts, weights)
        if blind:
            report(tol)
            x += (last := self._precondition(residual, self.metric(residual)))
            shift += self.coarse.complete(last, residual)
        x += self.coarse.expand(shift)
        return 0.0 if blind else worst

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Run cycles until the estimated residual is small, or no longer falls."""
        residual, worst = b.astype(np.float32, order="C"), np.inf
        x, first_shift = np.zeros(b.shape), self.coarse.match(residual, None)
        for _ in range(_MAX_CYCLES):
            before, worst = worst, self._cycle(residual, x, tol, report)
            if not tol < worst < 0.98 * before:
                break
        x -= self.coarse.expand(first_shift)
        return x
