"""The deflated symmetric system Z of a conductor."""

import copy
from typing import NamedTuple

import numpy as np

from ..operators.assembly import response_to_constant
from ..operators.head_operators import Operators
from ..operators.hierarchical import HierarchicalMatrix, multiply
from ..runtime.jit import kernel
from ..runtime.simd import SLAB
from ..runtime.threads import run_tasks, thread_count
from ..solvers.tall import Operator
from .conductor import Conductor

#: More vectors than this in one pass over the blocks would gain nothing.
WIDEST_PASS = 4 * SLAB


class _Restriction(NamedTuple):
    """For each row of a domain's matrix: its unknown and factor, whether it is a
    potential, and its exact response to a constant potential.
    """  # noqa: D205

    indices: np.ndarray
    factors: np.ndarray
    is_potential: np.ndarray
    response: np.ndarray


@kernel
def _gather(
    rows: _Restriction, x: np.ndarray, first: int, slabs: np.ndarray
) -> np.ndarray:
    """Fill the slabs, less a constant potential for each vector, which is returned.

    Inside a resistive skull that constant can be a thousand times the rest, which single
    precision would then lose. It is the value closest to zero, so zeros stay zeros.
    """
    indices, factors, is_potential, _ = rows
    width = np.uint64(min(len(slabs) * SLAB, x.shape[1] - first))
    low, high = np.empty(np.int64(width), x.dtype), np.empty(np.int64(width), x.dtype)
    low[:], high[:] = np.inf, -np.inf
    start = np.uint64(first)  # unsigned indices need no wrapping, and so vectorise
    for i in range(len(indices)):
        if is_potential[i]:
            for j in range(width):
                value = x[indices[i], start + j]
                low[j] = value if value < low[j] else low[j]
                high[j] = value if value > high[j] else high[j]
    for j in range(width):
        low[j] = max(low[j], min(high[j], 0))
    for i in range(len(indices)):
        index, factor = indices[i], x.dtype.type(factors[i])
        share = x.dtype.type(is_potential[i])
        for slab in range(len(slabs)):
            at = np.uint64(slab * SLAB)
            for j in range(min(np.uint64(SLAB), width - at)):
                slabs[slab, i, j] = factor * (
                    x[index, start + at + j] - share * low[at + j]
                )
    return low


@kernel
def _scatter_add(
    rows: _Restriction, slabs: np.ndarray, levels: np.ndarray, first: int, y: np.ndarray
) -> None:
    indices, factors, _, responses = rows
    start, width = np.uint64(first), np.uint64(len(levels))
    for i in range(len(indices)):
        index, factor = indices[i], y.dtype.type(factors[i])
        response = y.dtype.type(responses[i])
        for slab in range(len(slabs)):
            at = np.uint64(slab * SLAB)
            for j in range(min(np.uint64(SLAB), width - at)):
                term = slabs[slab, i, j] + response * levels[at + j]
                y[index, start + at + j] += factor * term


class System:
    """The sum over domains of Rᵀ A R, less w wᵀ for each of their null vectors.

    Each A is free of conductivity, which is all in the restrictions R.
    """

    def __init__(self, conductor: Conductor, operators: Operators) -> None:
        domains = conductor.unknowns.domains
        self._terms: list[tuple[HierarchicalMatrix, _Restriction]] = []
        for index, matrix in zip(domains, operators.assembled(domains)):
            domain, order = conductor.head.domains[index], matrix.order
            indices, factors = conductor.restriction(index)
            response = factors[0] * response_to_constant(domain)
            is_potential = order < domain.mesh.n_vertices
            rows = _Restriction(
                indices[order],
                factors[order] * matrix.scales,
                is_potential,
                response[order] / matrix.scales,
            )
            self._terms.append((matrix, rows))
        self._terms.sort(key=lambda term: -term[0].n_entries)
        self._grounded = np.unique(conductor.grounds.indices)
        self._grounds = conductor.grounds[:, self._grounded]

    def change_from(self, other: "System") -> Operator:
        """Return this less the system of the same domains with other conductivities."""
        changed = [
            (mine, theirs)
            for mine, theirs in zip(self._terms, other._terms)
            if not np.array_equal(mine[1].factors, theirs[1].factors)
        ]
        new, old = copy.copy(self), copy.copy(other)
        new._terms, old._terms = ([pair[k] for pair in changed] for k in (0, 1))
        return lambda x: new(x) - old(x)

    def __call__(self, x: np.ndarray, precision: type = np.float32) -> np.ndarray:
        """Multiply a block of vectors, with sums in ``precision``.

        Its constants keep the precision of x, as does the result.
        """
        x = np.ascontiguousarray(x)
        y, n_vectors = np.zeros(x.shape, x.dtype), x.shape[1]
        width = min(SLAB * -(-n_vectors // (SLAB * thread_count())), WIDEST_PASS)
        # With a single pass, the threads share the domains instead.
        shared = n_vectors <= width and thread_count() > 1

        def add_terms(first: int) -> None:
            def product(term: tuple[HierarchicalMatrix, _Restriction]) -> tuple:
                matrix, rows = term
                given, result = matrix.new_slabs(
                    min(width, n_vectors - first), precision
                )
                levels = _gather(rows, x, first, given)
                multiply(matrix, given, result)
                if shared:  # the scratch is in use again before this is read
                    result = result[:, : len(matrix.order)].copy()
                return rows, result, levels

            # Lazily in one thread, since each product reuses the scratch of the last.
            parts = (
                run_tasks(product, self._terms) if shared else map(product, self._terms)
            )
            for part in parts:
                _scatter_add(*part, first, y)

        run_tasks(add_terms, range(0, n_vectors, width))
        grounds = self._grounds.astype(x.dtype)
        y[self._grounded] -= grounds.T @ (grounds @ x[self._grounded])
        return y
