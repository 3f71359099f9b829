"""Expand the system into dense tiles, for the direct solver."""

import numpy as np

from ..operators.clusters import bisect
from ..operators.unknowns import NONE
from ..solvers.direct import Group, TiledCholesky, TilePlan
from .conductor import Conductor
from .method import Cost, Method

# A product with a column of Z skips all but this share of the blocks.
_COLUMN_SHARE = 0.2
# Beyond this many unknowns no machine has the time or the memory.
_LARGEST = 150_000


def _plan_tiles(conductor: Conductor) -> TilePlan:
    """Eliminate from the inside out, currents first, which leaves zero blocks zero."""
    head, unknowns = conductor.head, conductor.unknowns
    n_patches = len(head.patches)
    first_corner = np.unique(head.mesh.triangles, return_index=True)[1]
    group_of = np.r_[
        head.patch_of[first_corner[unknowns.vertices] // 3],
        n_patches + head.patch_of[unknowns.triangles],
    ]
    edges = np.searchsorted(group_of, np.arange(2 * n_patches + 1))
    coupled = np.eye(2 * n_patches, dtype=bool)
    cliques = [unknowns.on(head.domains[domain]) for domain in unknowns.domains]
    cliques += np.split(conductor.grounds.indices, conductor.grounds.indptr[1:-1])
    for clique in cliques:
        members = np.unique(group_of[clique[clique != NONE]])
        coupled[np.ix_(members, members)] = True
    sizes = [np.ptp(patch.mesh.vertices, axis=0).prod() for patch in head.patches]
    order = (np.argsort(sizes)[:, None] + (n_patches, 0)).ravel()
    groups = [
        Group(slice(int(edges[i]), int(edges[i + 1])), 1 if i >= n_patches else -1)
        for i in order
    ]
    return TilePlan(groups, coupled[np.ix_(order, order)])


class Factorization(Method[TiledCholesky]):
    """The solver for coarse meshes, and for thousands of sensors."""

    name, work_bytes = "direct", 90

    def is_candidate(self) -> bool:
        """Tell whether it is worth planning."""
        return self.equations.conductor.unknowns.size < _LARGEST

    def cost(self, n_sensors: int, product: float) -> Cost:
        """Count the expansion and elimination, then substitutions and their checks."""
        conductor = self.equations.conductor
        plan = _plan_tiles(conductor)
        solves = n_sensors * (4 * plan.n_entries + 2 * product)
        if self.is_set_up:
            return Cost(0, solves)
        expansion = _COLUMN_SHARE * conductor.unknowns.size * product
        return Cost(4.0 * plan.n_entries, expansion + plan.n_operations + solves)

    def _set_up(self) -> TiledCholesky:
        """Multiply unit vectors, which is cheap for those that lie close together."""
        conductor = self.equations.conductor
        positions = conductor.unknowns.positions

        def compact_order(span: slice) -> np.ndarray:
            return bisect(positions[span], -(-(span.stop - span.start) // 32))[0]

        system = self.equations.system
        factor = TiledCholesky(_plan_tiles(conductor), self.equations.metric)
        factor.fill(system, compact_order)
        factor.factorize()
        return factor
