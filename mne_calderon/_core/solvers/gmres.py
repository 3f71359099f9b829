"""Block GMRES with a signed, symmetric preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .tall import Operator, inner, orthonormalizer, times

# Single-precision Gram matrices cannot resolve shorter directions.
_RANK_FLOOR = 1e-3


def basis_size(n_vectors: int) -> int:
    """Return how many Krylov vectors are held before a restart."""
    return min(max(300, 40 * n_vectors), 2400) + n_vectors


@dataclass
class BlockGMRES:
    """Precondition with ``signs * metric``, and minimise the residual in ``metric``."""

    operator: Operator
    metric: Operator
    signs: np.ndarray

    def _orthonormalize(
        self, block: np.ndarray, floor: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Q, the metric times Q, and R. Parts below ``floor`` are dropped."""
        block = block.astype(np.float64)
        # In Euclidean terms first, in double precision, to set the scales apart.
        to_unit, first = orthonormalizer(inner(block, block), floor)
        basis = times(block, to_unit).astype(np.float32)
        weighted = self.metric(basis)
        if basis.shape[1] == 0:
            return basis, weighted, first
        to_unit, second = orthonormalizer(inner(basis, weighted), _RANK_FLOOR)
        return times(basis, to_unit), times(weighted, to_unit), second @ first

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Run one cycle."""
        capacity = min(basis_size(b.shape[1]), len(b) + b.shape[1])
        basis = np.empty((len(b), capacity), np.float32, order="F")
        weighted = np.empty_like(basis)
        block, weighted_block, rhs = self._orthonormalize(b, 1e-7)
        triangle = np.zeros((capacity, capacity))
        rotations: list[tuple[slice, np.ndarray]] = []
        solved, stop = [], 0
        while True:
            start, stop = stop, stop + block.shape[1]
            basis[:, start:stop], weighted[:, start:stop] = block, weighted_block
            block = self.operator(self.signs * weighted_block)
            column = np.zeros((stop, stop - start))
            # The newest block takes most of the length, and with it the cancellation.
            for known in (slice(start, stop), slice(0, stop)):
                overlap = inner(weighted[:, known], block)
                block -= times(basis[:, known], overlap)
                column[known] += overlap
            block, weighted_block, below = self._orthonormalize(block, 1e-6)

            column = np.vstack([column, below])
            for rows, rotation in rotations:
                column[rows] = rotation @ column[rows]
            q, column[start:] = np.linalg.qr(column[start:], mode="complete")
            rotations.append((slice(start, len(column)), q.T))
            triangle[:stop, start:stop] = column[:stop]
            done, rhs = np.split(q.T[:, : stop - start] @ rhs, [stop - start])
            solved.append(done)
            worst = float(np.linalg.norm(rhs, axis=0).max())
            report(worst)
            if not worst > tol or stop + block.shape[1] > capacity:
                break
        y = solve_triangular(
            triangle[:stop, :stop], np.vstack(solved), check_finite=False
        )
        return self.signs * times(weighted[:, :stop], y)
