"""Restarted GMRES for many vectors in step, each in a Krylov space of its own."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .coarse import CoarseSolver
from .tall import Operator, add_multiples, column_dots, column_norms

#: The iterations before a restart. Each keeps one vector for every right-hand side.
CYCLE = 20
# A new vector is made orthogonal to this many before it, which keeps the basis well
# conditioned. More would need the metric times each, and so twice the memory.
_ORTHOGONAL = 2
# Of products in single precision.
_ROUNDING = 1e-6


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


def _is_one_step_short(step: int, gain: float, residual: float, tol: float) -> bool:
    """Tell whether convergence is quick, and half the last gain would reach ``tol``."""
    return step >= 3 and gain < 0.2 and 2 * gain * residual < tol < residual


def _minimize(
    hessenberg: np.ndarray, gram: np.ndarray, initial: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best weights of the steps, and their residual in the basis, and its norm."""
    squares, axes = np.linalg.eigh(gram)
    root = (axes * np.sqrt(np.maximum(squares, _ROUNDING))[:, None]).transpose(0, 2, 1)
    steps, start = hessenberg[..., :-1], root[..., :1] * initial[:, None, None]
    weights = np.linalg.pinv(root @ steps) @ start
    left = -steps @ weights
    left[:, 0, 0] += initial
    return weights[..., 0], left[..., 0], np.linalg.norm(root @ left, axis=(1, 2))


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

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Run one cycle. The caller checks the true residual, and restarts from it.

        So a last step that should reach ``tol`` is taken blind, with no product.
        """
        block = b.astype(np.float32, order="C")
        first_shift, shifts = self.coarse.match(block, None), []
        basis, weighted = list[np.ndarray](), deque[np.ndarray](maxlen=_ORTHOGONAL)
        hessenberg, gram = np.zeros((2, b.shape[1], CYCLE + 1, CYCLE + 1))
        for step in range(CYCLE + 1):
            image = self.metric(block)
            norms = column_norms(block, image)
            for vectors in (block, image):
                vectors *= _reciprocal(norms).astype(np.float32)
            gram[:, step, step] = 1
            for i, earlier in enumerate(basis[:-_ORTHOGONAL]):
                gram[:, step, i] = column_dots(earlier, image)
            basis.append(block)
            weighted.append(image)
            if step == 0:
                initial, worst = norms, float(norms.max())
            else:
                hessenberg[:, step, step - 1] = norms
                known = np.s_[:, : step + 1, : step + 1]
                weights, left, lengths = _minimize(
                    hessenberg[known], gram[known], initial
                )
                before, worst = worst, float(lengths.max())
                report(worst)
                blind = _is_one_step_short(step, worst / before, worst, tol)
                if not worst > tol or step == CYCLE or blind:
                    break
            block = self.operator(self._precondition(block, image))
            shifts.append(self.coarse.match(block, basis[-1]))
            for i, image in enumerate(weighted, step + 1 - len(weighted)):
                hessenberg[:, i, step] = overlaps = column_dots(image, block)
                add_multiples(block, basis[i], -overlaps)

        del weighted, image, vectors
        block, residual = _combine(basis, weights), _combine(basis, left)
        del basis
        shift = np.einsum("icv,vi->cv", shifts, weights) - first_shift
        x = self._precondition(block, self.metric(block)).astype(float)
        if blind:
            report(tol)
            x += (last := self._precondition(residual, self.metric(residual)))
            shift = shift + self.coarse.complete(last, residual)
        x += self.coarse.expand(shift)
        return x
