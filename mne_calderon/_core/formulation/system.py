"""The deflated symmetric system of a head with given conductivities."""

from collections import defaultdict
from itertools import product

import numpy as np

from ..geometry.head import AIR, Head, neighbouring_surfaces
from ..operators.hierarchical import HierarchicalMatrix
from ..operators.unknowns import Unknowns
from ..runtime.threads import chunks
from ..solvers.direct import Group, TiledCholesky, TilePlan
from ..solvers.tall import Operator


def conductivity_outside(head: Head, conductivity: np.ndarray) -> np.ndarray:
    """Return the conductivity just outside each surface."""
    return np.array([0.0 if i == AIR else conductivity[i] for i in head.parents])


def plan_factorization(head: Head) -> TilePlan:
    """Eliminate from the inside out, currents first, which leaves zero blocks zero."""
    unknowns, surfaces = Unknowns.of(head), head.outside_in[::-1]
    groups = []
    for i in surfaces:
        groups += [Group(unknowns.currents[i], 1), Group(unknowns.potentials[i], -1)]
    coupled = np.eye(len(surfaces), dtype=bool)
    for a, b in neighbouring_surfaces(head.parents):
        coupled[a, b] = coupled[b, a] = True
    owners = np.repeat(surfaces, 2)
    return TilePlan(groups, coupled[np.ix_(owners, owners)])


class System:
    """The matrix Z, made non-singular by fixing the mean scalp potential at zero."""

    def __init__(
        self, head: Head, conductivity: np.ndarray, operators: HierarchicalMatrix
    ) -> None:
        self.head, self.unknowns = head, Unknowns.of(head)
        weights: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(3))
        for compartment, sigma in enumerate(conductivity):
            for (a, sign_a), (b, sign_b) in product(
                head.boundary(compartment), repeat=2
            ):
                weights[a, b] += sign_a * sign_b * np.array([sigma, -1, 1 / sigma])
        self._matrix = operators.weighted(weights)

        # A constant potential drives no current. High contrast would magnify the
        # little that compression leaves, so the diagonal takes it out.
        self._potentials = slice(0, self.unknowns.n_potentials)
        constant = np.zeros((self.unknowns.size, 1))
        constant[self._potentials] = 1
        self._leak = (self._matrix @ constant)[self._potentials].copy()

        # Subtracted, not added, so that the potential block stays negative.
        scalp = head.meshes[head.outermost]
        strength = conductivity[head.outermost] / (scalp.areas.sum() * scalp.radius)
        self._deflation = (np.sqrt(strength) * scalp.vertex_areas).astype(np.float32)
        self._scalp = self.unknowns.potentials[head.outermost]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Multiply a block of vectors, in single precision."""
        x = x.astype(np.float32, copy=False)
        y = self._matrix @ x
        y[self._potentials] -= self._leak * x[self._potentials]
        y[self._scalp] -= np.outer(self._deflation, self._deflation @ x[self._scalp])
        return y

    def factorize(self, metric: Operator) -> TiledCholesky:
        """Expand the matrix into dense tiles, and factorise them."""
        factor = TiledCholesky(plan_factorization(self.head), metric)
        self._matrix.expand(factor.add)
        indices = np.arange(self.unknowns.size)
        for part in chunks(len(self._leak), 128):
            factor.add(indices[part], indices[part], np.diag(self._leak[part, 0] / -2))
        scalp = indices[self._scalp]
        for part in chunks(len(scalp), 128):
            factor.add(
                scalp[part],
                scalp,
                np.outer(self._deflation[part] / -2, self._deflation),
            )
        factor.factorize()
        return factor
