"""Expand the system into dense tiles, for the direct solver."""

import numpy as np

from ..operators.clusters import bisect
from ..operators.unknowns import NONE
from ..solvers.direct import Group, TiledCholesky, TilePlan
from ..solvers.tall import Operator
from .conductor import Conductor


def plan_factorization(conductor: Conductor) -> TilePlan:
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


def factorize(
    conductor: Conductor, system: Operator, metric: Operator
) -> TiledCholesky:
    """Multiply unit vectors, which is cheap for those that lie close together."""
    positions = conductor.unknowns.positions

    def compact_order(span: slice) -> np.ndarray:
        return bisect(positions[span], -(-(span.stop - span.start) // 32))[0]

    factor = TiledCholesky(plan_factorization(conductor), metric)
    factor.fill(system, compact_order)
    factor.factorize()
    return factor
