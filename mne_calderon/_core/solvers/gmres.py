"""Restarted block GMRES: all right-hand sides share one Krylov space.

A ragged head has hundreds of slow modes, each in some slit or finger of tissue. Together the
vectors find them in a few steps, where each alone would need a step or two for every one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..runtime.limits import release_freed_memory
from ..runtime.simd import SLAB
from .coarse import CoarseSolver
from .tall import Operator, Packed, add_products, inner, times

#: The iterations before a restart. Each keeps one vector for every right-hand side.
#: A block narrower than a slab has more, in the same memory.
CYCLE = 20
# Against that of the metric. Smooth heads are indifferent from 1 to 4, and ragged ones gain.
_LOCAL_WEIGHT = 3
# A Gram matrix in single precision measures directions well down to this share of the
# longest, and cannot tell them from rounding under this one.
_WELL_MEASURED, _SHORTEST = 2e-2, 2e-3
# With more unknowns than this, the memory of a basis is worth the time of packing it. A block
# counts in the solution about as much as the residual when it was made. Within so many times
# the tolerance, its rounding is a few per cent of that.
_MANY_UNKNOWNS, _PACKABLE = 2**16, 400
_Basis = list[np.ndarray | Packed]


class _LeastSquares:
    """The block Hessenberg problem, made triangular as it grows."""

    def __init__(self, start: np.ndarray, n_steps: int) -> None:
        self._turns: list[tuple[slice, np.ndarray]] = []
        self._triangle = np.zeros((n_steps * len(start),) * 2)
        self._right = np.pad(start, ((0, n_steps * len(start)), (0, 0)))
        self._size = 0

    def add(self, columns: np.ndarray) -> float:
        """Take the next block of columns, and return the worst residual."""
        first, size = self._size, self._size + columns.shape[1]
        for rows, turn in self._turns:
            columns[rows] = turn @ columns[rows]
        rows = slice(first, len(columns))
        q, columns[rows] = np.linalg.qr(columns[rows], "complete")
        self._turns.append((rows, q.T))
        self._triangle[:size, first:size], self._size = columns[:size], size
        self._right[rows] = q.T @ self._right[rows]
        return float(np.linalg.norm(self._right[size : rows.stop], axis=0).max())

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the best weights, and what they leave, with a row for each basis vector."""
        size, residual = self._size, self._right[: self._turns[-1][0].stop].copy()
        weights = np.zeros_like(residual)
        weights[:size] = linalg.solve_triangular(
            self._triangle[:size, :size], residual[:size]
        )
        residual[:size] = 0
        for rows, turn in reversed(self._turns):
            residual[rows] = turn.T @ residual[rows]
        return weights, residual


def _is_one_step_short(gain: float, residual: float, tol: float) -> bool:
    """Tell whether convergence is quick, and a step with no product should reach ``tol``.

    On a spectrum within 1 ± ρ, GMRES leaves ρ / 2 of the residual and such a step ρ / √2.
    """
    return gain < 0.2 and 1.5 * gain * residual < tol < residual


def _extend(
    basis: _Basis, block: np.ndarray, metric: Operator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormalise what a block adds to a basis. The block is overwritten.

    Return its coordinates, the new vectors, and the metric times those. Where columns
    nearly depend on each other or on the basis, the short directions are stretched and
    measured again. Those that are still short are rounding, and go.
    """
    width = block.shape[1]
    old, new = np.zeros((sum(v.shape[1] for v in basis), width)), np.eye(width)
    for attempt in range(3):
        overlaps = np.zeros((0, block.shape[1]))
        if basis:  # a second product with the metric costs less than a second basis
            weighted = metric(block)
            overlaps = np.vstack([inner(earlier, weighted) for earlier in basis])
            del weighted
            add_products(block, basis, -overlaps)
        weighted = metric(block)
        squares, axes = np.linalg.eigh(inner(block, weighted).astype(float))
        longest = max(squares[-1], (overlaps**2).sum(axis=0).max(), 1e-30)
        least = _SHORTEST**2 * longest
        kept = (squares > least) | (attempt == 0)
        axes, lengths = axes[:, kept], np.sqrt(np.maximum(squares[kept], least))
        old, new = old + overlaps @ new, (axes * lengths).T @ new
        block = times(block, axes / lengths, overwrite=True)
        if (squares[kept] > _WELL_MEASURED**2 * longest).all():
            break
    return np.vstack([old, new]), block, times(weighted, axes / lengths, overwrite=True)


@dataclass
class GMRES:
    """Minimise the residual in ``metric``.

    The preconditioner is a mean of ``local`` and the metric with its first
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
        mean *= _LOCAL_WEIGHT
        mean[:first] -= weighted[:first]
        mean[first:] += weighted[first:]
        mean *= 1 / (1 + _LOCAL_WEIGHT)
        return mean

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Run one cycle. The caller checks the true residual, and restarts from it.

        So a last step that should reach ``tol`` is taken blind, with no product.
        """
        block, basis = b.astype(np.float32, order="C"), _Basis()
        self.coarse.cancel(block)
        start, newest, weighted = _extend(basis, block, self.metric)
        n_steps = CYCLE * max(1, SLAB // b.shape[1])
        problem, n_vectors = _LeastSquares(start, n_steps), 0
        worst = np.linalg.norm(start, axis=0).max()
        for _ in range(n_steps):
            # Rounded before its product, since the preconditioner would magnify a difference.
            packs = len(b) > _MANY_UNKNOWNS and worst < _PACKABLE * tol
            basis.append(Packed.of(newest) if packs else newest)
            block = self._precondition(newest, weighted)
            del weighted
            # The product is close to the block itself, so only the rest is expanded.
            block = self.operator(block)
            block -= newest
            del newest
            self.coarse.cancel(block)
            columns, newest, weighted = _extend(basis, block, self.metric)
            columns += np.eye(len(columns), columns.shape[1], -n_vectors)
            n_vectors += columns.shape[1]
            before, worst = worst, problem.add(columns)
            report(worst)
            blind = _is_one_step_short(worst / before, worst, tol)
            if not worst > tol or blind:
                break

        weights, residual = problem.solution()
        if blind:
            report(tol)
            weights += residual
        del weighted
        block = np.zeros(b.shape, np.float32)
        add_products(block, [*basis, newest], weights)
        del basis, newest
        if len(b) > _MANY_UNKNOWNS:
            release_freed_memory()
        return self.coarse.complete(self._precondition(block, self.metric(block)), b)
