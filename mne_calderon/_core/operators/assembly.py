"""Assemble [[N, D*], [D, S]] on the boundary of one domain, in compressed form."""

from typing import NamedTuple

import numpy as np

from ..geometry.domains import Domain
from ..geometry.topology import split_by_label
from ..runtime.threads import run_batched
from .close_pairs import ClosePairs
from .clusters import Cluster, build_clusters, pair_clusters, slots_of
from .galerkin import Selection, fill_block, make_elements
from .hierarchical import HierarchicalMatrix, multiply
from .poles import fill_interactions
from .skeletons import Skeleton, pick_skeletons

#: The relative accuracy of far blocks: the one setting of the compression.
ACCURACY = 1e-4
# Up to this many unknowns, compression would save too little to repay its cost.
_SMALL = 1500


class Layout(NamedTuple):
    """The clusters of a domain and their pairs, from which its cost can be told."""

    order: np.ndarray
    clusters: list[Cluster]
    near: np.ndarray
    far: np.ndarray


def lay_out(domain: Domain, crossed: np.ndarray, compress: bool) -> Layout:
    """Tile the matrix of all vertices and the ``crossed`` triangles."""
    order, clusters = build_clusters(domain.mesh, crossed)
    return Layout(
        order, clusters, *pair_clusters(clusters, compress and len(order) > _SMALL)
    )


def response_to_constant(domain: Domain) -> np.ndarray:
    """Return the exact product with a potential of one, by vertex and then triangle."""
    return np.r_[np.zeros(domain.mesh.n_vertices), domain.mesh.areas / -2]


def _allocate(layout: Layout, skeletons: dict[int, Skeleton]) -> HierarchicalMatrix:
    """Give cluster i the segments i, of a leaf's unknowns, and n + i, of its skeleton."""
    n = len(layout.clusters)
    ranks = np.zeros(n, np.int64)
    ranks[list(skeletons)] = [len(skeleton.sizes) for skeleton in skeletons.values()]
    stops = len(layout.order) + np.cumsum(ranks)
    spans = [
        (c.span.start, c.span.stop) if not c.children else (0, 0)
        for c in layout.clusters
    ]
    segments = np.vstack([spans, np.column_stack([stops - ranks, stops])])
    transfers = [
        (below, n + i)
        for i in skeletons
        for below in [n + child.index for child in layout.clusters[i].children] or [i]
    ]
    # All blocks with the same columns follow each other, and so form one tall panel.
    pairs = np.vstack(
        [
            np.array(transfers, np.int64).reshape(-1, 2),
            layout.near[:, ::-1],
            n + layout.far[:, ::-1],
        ]
    )
    sizes = np.diff(segments)[:, 0][pairs].prod(axis=1)
    table = np.column_stack([pairs, np.cumsum(sizes) - sizes])
    return HierarchicalMatrix(
        layout.order,
        segments,
        table[: len(transfers)],
        table[len(transfers) :],
        np.zeros(sizes.sum(), np.float32),
    )


def _panel(matrix: HierarchicalMatrix, blocks: np.ndarray) -> np.ndarray:
    """Return a view of consecutive blocks with the same columns."""
    n_rows = np.diff(matrix.segments[blocks[:, 0]]).sum()
    n_columns = np.diff(matrix.segments[blocks[0, 1]])[0]
    start = blocks[0, 2]
    return matrix.values[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


class _Filler:
    def __init__(self, domain: Domain, layout: Layout, close: ClosePairs) -> None:
        self.domain, self.layout, self.close = domain, layout, close
        mesh = domain.mesh
        self.elements = make_elements(mesh, mesh.vertices.mean(axis=0))
        places = np.full(mesh.n_vertices + mesh.n_triangles, -1)
        places[layout.order] = np.arange(len(layout.order))
        #: The place in tree order of each triangle's potentials and current.
        self.places = places[slots_of(mesh)]
        #: The leaf of each place, and last of the place -1.
        self.leaf_of = np.zeros(len(layout.order) + 1, np.int64)
        for cluster in layout.clusters:
            self.leaf_of[cluster.span] = cluster.index
        self.leaf_of[-1] = len(layout.clusters)

    def select(self, indices: np.ndarray) -> Selection:
        leaves = [self.layout.clusters[i] for i in indices]
        support = np.unique(np.concatenate([leaf.support for leaf in leaves]))
        starts, stops = np.array([(c.span.start, c.span.stop) for c in leaves]).T
        shifts = np.full(len(self.layout.clusters) + 1, -(2**40))
        shifts[indices] = np.cumsum(stops - starts) - stops
        places = self.places[support]
        slots = np.maximum(places + shifts[self.leaf_of[places]], -1)
        return Selection(
            support, slots, self.domain.triangles[support], self.domain.flipped[support]
        )

    def fill_near(self, matrix: HierarchicalMatrix, blocks: np.ndarray) -> None:
        own = self.layout.order[self.layout.clusters[blocks[0, 1]].span]
        fill_block(
            self.elements,
            self.close,
            self.select(blocks[:1, 1]),
            self.select(blocks[:, 0]),
            int((own < self.domain.mesh.n_vertices).sum()),
            _panel(matrix, blocks),
        )

    def add_entries(
        self,
        matrix: HierarchicalMatrix,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Add to near entries, but for those whose block is stored transposed."""
        stored = self.leaf_of[rows] >= self.leaf_of[columns]
        rows, columns, values = rows[stored], columns[stored], values[stored]
        near, n = matrix.blocks[: len(self.layout.near)], len(self.layout.clusters)
        keys = self.leaf_of[columns] * n + self.leaf_of[rows]
        blocks = near[np.searchsorted(near[:, 1] * n + near[:, 0], keys)]
        (top, _), (left, right) = (matrix.segments[blocks[:, k]].T for k in (0, 1))
        matrix.values[
            blocks[:, 2] + (rows - top) * (right - left) + columns - left
        ] += values

    def make_constant_exact(self, matrix: HierarchicalMatrix) -> None:
        """Correct the entries within each triangle, so that a constant is exact.

        High contrast would magnify the little that quadrature and compression leave.
        """
        order, n_vertices = matrix.order, self.domain.mesh.n_vertices
        x, y = matrix.new_slabs(1)
        hats = np.flatnonzero(order < n_vertices)
        x[0, hats, 0] = 1
        multiply(matrix, x, y)
        lack = response_to_constant(self.domain)[order] - y[0, : len(order), 0]
        crossed = self.places[self.places[:, 3] >= 0]
        currents, corners = np.repeat(crossed[:, 3], 3), crossed[:, :3].ravel()
        self.add_entries(
            matrix,
            np.r_[hats, currents, corners],
            np.r_[hats, corners, currents],
            np.r_[lack[hats], lack[currents] / 3, lack[currents] / 3],
        )


def assemble(
    domain: Domain, layout: Layout, close: ClosePairs, accuracy: float
) -> HierarchicalMatrix:
    """Pick the skeletons, and fill all blocks."""
    filler = _Filler(domain, layout, close)
    skeletons = pick_skeletons(
        domain.mesh, filler.places, layout.clusters, layout.far, accuracy
    )
    matrix, n = _allocate(layout, skeletons), len(layout.clusters)
    if skeletons:
        transfers = [skeleton.transfer.ravel() for skeleton in skeletons.values()]
        np.concatenate(transfers, out=matrix.values[: matrix.blocks[0, 2]])

    def fill(blocks: np.ndarray) -> None:
        if blocks[0, 1] < n:
            filler.fill_near(matrix, blocks)
        else:
            partners = np.hstack([skeletons[i - n].poles for i in blocks[:, 0]])
            own = skeletons[blocks[0, 1] - n].poles
            fill_interactions(partners, own, _panel(matrix, blocks))

    run_batched(fill, split_by_label(matrix.blocks, matrix.blocks[:, 1]), "Assembling")
    filler.make_constant_exact(matrix)
    return matrix
