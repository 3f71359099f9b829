"""Restarted GMRES for many vectors in step, each in a Krylov space of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .coarse import CoarseSolver
from .tall import Operator, add_multiples, column_dots, column_norms

#: The iterations between restarts. Each keeps two vectors for every right-hand side.
RESTART = 8
_MAX_CYCLES = 200


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


@dataclass
class GMRES:
    """Minimise the residual in ``metric``.

    The preconditioner is the metric with its first ``n_negative`` rows negated,
    followed by a correction on the ``coarse`` space.
    """

    operator: Operator
    metric: Operator
    n_negative: int
    coarse: CoarseSolver

    def _signed(self, weighted: np.ndarray) -> np.ndarray:
        signed = weighted.copy()
        signed[: self.n_negative] *= -1
        return signed

    def _cycle(
        self,
        residual: np.ndarray,
        x: np.ndarray,
        tol: float,
        report: Callable[[float], None],
    ) -> float:
        """Update x and its residual in place, and return the worst norm of that."""
        n_vectors, block = residual.shape[1], residual.copy()
        basis, weighted, shifts = list[np.ndarray](), list[np.ndarray](), []
        hessenberg = np.zeros((n_vectors, RESTART + 1, RESTART))
        for step in range(RESTART + 1):
            image = self.metric(block)
            norms = column_norms(block, image)
            for vectors, kept in ((block, basis), (image, weighted)):
                vectors *= _reciprocal(norms).astype(np.float32)
                kept.append(vectors)
            if step == 0:
                initial = norms
            else:
                hessenberg[:, step, step - 1] = norms
                known = hessenberg[:, : step + 1, :step]
                weights = np.linalg.pinv(known)[:, :, 0] * initial[:, None]
                left = -np.einsum("vij,vj->vi", known, weights)
                left[:, 0] += initial
                report(worst := float(np.linalg.norm(left, axis=1).max()))
                if not worst > tol or step == RESTART:
                    break
            block = self.operator(self._signed(image))
            shifts.append(self.coarse.match(block, basis[-1]))
            for i in range(step + 1):
                hessenberg[:, i, step] = overlaps = column_dots(weighted[i], block)
                add_multiples(block, basis[i], -overlaps)

        residual[:] = 0
        for vectors, factors in zip(basis, left.T):
            add_multiples(residual, vectors, factors)
        block[:] = 0
        for vectors, factors in zip(weighted, weights.T):
            add_multiples(block, vectors, factors)
        block[: self.n_negative] *= -1
        x += block
        x += self.coarse.expand(np.einsum("icv,vi->cv", shifts, weights))
        return worst

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Run cycles until the estimated residual is small, or no longer falls."""
        residual, worst = b.astype(np.float32, order="C"), np.inf
        x = self.coarse.expand(self.coarse.match(residual, None))
        x *= -1
        for _ in range(_MAX_CYCLES):
            before, worst = worst, self._cycle(residual, x, tol, report)
            if not tol < worst < 0.98 * before:
                break
        return x
