"""Exact solves on small overlapping neighbourhoods, across all surfaces in them.

They catch what the half power misses at the scale of a few triangles: thin layers,
narrow folds and junctions.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..operators.clusters import Cluster, bisect
from ..operators.head_operators import Operators
from ..operators.submatrices import Submatrices
from ..runtime.jit import kernel
from ..runtime.simd import SLAB, address_of
from ..runtime.small_products import add_product
from ..runtime.threads import chunks, run_batched, run_tasks
from .conductor import Conductor

#: The unknowns that a neighbourhood answers for, and those that it holds.
OWN, SIZE = 100, 220


@kernel
def _apply(
    members: np.ndarray,
    n_own: np.ndarray,
    inverses: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    zero, one = np.int64(0), np.int64(1)  # or each literal is compiled for anew
    size, width = members.shape[1], np.uint64(x.shape[1])
    shape = -(-x.shape[1] // SLAB), size, SLAB
    given, result = np.empty(shape, np.float32), np.empty(shape, np.float32)
    given[:], result[:] = 0, 0
    for k in range(len(members)):
        for slab in range(len(given)):
            at = np.uint64(slab * SLAB)
            for i in range(size):
                for j in range(min(np.uint64(SLAB), width - at)):
                    given[slab, i, j], result[slab, i, j] = x[members[k, i], at + j], 0
        steps, rows = (size, one), (zero, n_own[k])
        start, after = k * OWN * size, address_of(inverses, (k + 1) * OWN * size)
        add_product(inverses, start, steps, given, (zero, size), result, rows, after)
        for slab in range(len(given)):
            at = np.uint64(slab * SLAB)
            for i in range(n_own[k]):
                for j in range(min(np.uint64(SLAB), width - at)):
                    y[members[k, i], at + j] = result[slab, i, j]


def _neighbourhoods(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the members of each, its own ones first, and how many those are."""
    order, clusters = bisect(points, -(-len(points) // (OWN - 1)))
    leaves = [cluster for cluster in clusters if not cluster.children]
    tree, count = KDTree(points, balanced_tree=False), min(2 * SIZE, len(points))

    def gather(leaf: Cluster) -> np.ndarray:
        own, around = order[leaf.span], tree.query(leaf.center, count)[1]
        gaps = cdist(points[around], points[own], "sqeuclidean").min(axis=1)
        gaps[(around[:, None] == own).any(axis=1)] = np.inf
        return np.r_[own, around[np.argsort(gaps)]][: min(SIZE, count)]

    members = run_batched(gather, leaves)
    return np.array(members), np.array([c.span.stop - c.span.start for c in leaves])


class _Blocks:
    """Principal submatrices of Z."""

    def __init__(self, conductor: Conductor, operators: Operators) -> None:
        unknowns, self._pieces, restrictions = conductor.unknowns, [], []
        for index, matrix in zip(
            unknowns.domains, operators.assembled(unknowns.domains)
        ):
            indices, factors = (a[matrix.order] for a in conductor.restriction(index))
            self._pieces.append(Submatrices(conductor.head.domains[index].mesh, matrix))
            rows = factors.astype(np.float32), indices, np.arange(len(indices) + 1)
            restrictions.append(sparse.csr_array(rows, (len(indices), unknowns.size)))
        self._firsts = np.cumsum([0, *(r.shape[0] for r in restrictions)])
        self._places = sparse.vstack(restrictions).T.tocsr()
        self._places.eliminate_zeros()
        grounds = conductor.grounds.tocoo()
        self._ground, self._ground_of = np.zeros((2, unknowns.size), np.float32)
        self._ground[grounds.col], self._ground_of[grounds.col] = (
            grounds.data,
            grounds.row,
        )

    def at(self, members: np.ndarray) -> np.ndarray:
        ground, owners = self._ground[members], self._ground_of[members]
        block = np.outer(-ground, ground) * (owners[:, None] == owners)
        part = self._places[members]
        order = np.argsort(part.indices)
        slots = np.repeat(np.arange(len(members)), np.diff(part.indptr))[order]
        places, factors = part.indices[order].astype(np.int64), part.data[order]
        cuts = np.searchsorted(places, self._firsts)
        for i in np.flatnonzero(np.diff(cuts)):
            mine = slice(cuts[i], cuts[i + 1])
            self._pieces[i].add_to(
                block, places[mine] - self._firsts[i], slots[mine], factors[mine]
            )
        return block


class LocalSolves:
    """Restricted additive Schwarz: each neighbourhood answers for its own unknowns."""

    def __init__(self, conductor: Conductor, operators: Operators) -> None:
        self._members, self._n_own = _neighbourhoods(conductor.unknowns.positions)
        count, size = self._members.shape
        self._inverses = np.zeros((count, OWN * size), np.float32)
        blocks = _Blocks(conductor, operators)

        def invert(k: int) -> None:
            block = blocks.at(self._members[k])
            scales = abs(np.diag(block)) ** -0.5
            block *= np.outer(scales, scales)
            rows = np.linalg.solve(
                block, np.eye(size, self._n_own[k]) * scales[:, None]
            ).T
            self._inverses[k, : rows.size] = (rows * scales).ravel()

        run_batched(invert, range(count), "Preconditioning")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Multiply a block of vectors in single precision."""
        y = np.empty_like(x)

        def apply(part: slice) -> None:
            _apply(
                self._members[part],
                self._n_own[part],
                self._inverses[part].ravel(),
                x,
                y,
            )

        run_tasks(apply, chunks(len(self._members), 64))
        return y
