"""Assemble [[N, D*], [D, S]] on the boundary of one domain, in compressed form."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.domains import Domain
from ..geometry.mesh import Mesh
from ..geometry.topology import split_by_label
from ..runtime.threads import run_batched
from .close_pairs import ClosePairs
from .clusters import Cluster, build_clusters, pair_clusters, slots_of
from .fineness import Fineness
from .galerkin import Selection, fill_block, make_elements
from .hierarchical import HierarchicalMatrix, multiply
from .packing import pack
from .poles import fill_interactions
from .skeletons import Skeleton, pick_skeletons

# Up to this many unknowns, compression would save too little to repay its cost.
_SMALL = 1500


class Layout(NamedTuple):
    """The clusters of a domain and their pairs, from which its cost can be told."""

    order: np.ndarray
    clusters: list[Cluster]
    near: np.ndarray
    far: np.ndarray


def lay_out(domain: Domain, crossed: np.ndarray, fineness: Fineness) -> Layout:
    """Tile the matrix of all vertices and the ``crossed`` triangles."""
    order, clusters = build_clusters(domain.mesh, crossed, fineness.leaf)
    compress = fineness.accuracy > 0 and len(order) > _SMALL
    return Layout(order, clusters, *pair_clusters(clusters, compress))


def response_to_constant(domain: Domain) -> np.ndarray:
    """Return the exact product with a potential of one, by vertex and then triangle."""
    return np.r_[np.zeros(domain.mesh.n_vertices), domain.mesh.areas / -2]


def _scales(mesh: Mesh, layout: Layout, skeletons: dict[int, Skeleton]) -> np.ndarray:
    """Return about the root of each diagonal entry, for unknowns and then skeletons."""
    energies = (mesh.curls**2).sum(axis=2) * mesh.areas[:, None] ** 1.5
    own = np.r_[np.bincount(mesh.triangles.ravel(), energies.ravel()), mesh.areas**1.5]
    poles = [
        layout.clusters[i].radius ** np.where(skeletons[i].poles[3], -1, -3)
        for i in sorted(skeletons)
    ]
    return np.sqrt(np.concatenate([own[layout.order], *poles]), dtype=np.float32)


def _allocate(
    layout: Layout, skeletons: dict[int, Skeleton], scales: np.ndarray, storage: type
) -> HierarchicalMatrix:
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
    pairs = np.vstack([layout.near, n + layout.far])[:, ::-1]
    tables, sizes = [], []
    for ends in (np.array(transfers, np.int64).reshape(-1, 2), pairs):
        counts = np.diff(segments)[:, 0][ends].prod(axis=1)
        tables.append(np.column_stack([ends, np.cumsum(counts) - counts]))
        sizes.append(counts.sum())
    no_corrections = (
        np.zeros(1, np.int32),
        np.zeros(0, np.int32),
        np.zeros(0, np.float32),
    )
    return HierarchicalMatrix(
        layout.order,
        scales[: len(layout.order)],
        segments,
        tables[0],
        np.empty(sizes[0], np.float32),
        tables[1],
        np.empty(sizes[1], storage),
        np.empty(len(pairs), np.float32),
        no_corrections,
    )


def _rows(matrix: HierarchicalMatrix, segments: np.ndarray) -> np.ndarray:
    """List the places of some segments in the extended vector."""
    starts, stops = matrix.segments[segments].T
    ends = np.cumsum(stops - starts)
    return np.arange(ends[-1]) + np.repeat(stops - ends, stops - starts)


def _store_transfers(
    matrix: HierarchicalMatrix, skeletons: dict[int, Skeleton], scales: np.ndarray
) -> None:
    groups = np.split(
        matrix.transfers, np.flatnonzero(np.diff(matrix.transfers[:, 1])) + 1
    )
    for skeleton, group in zip(skeletons.values(), groups):
        own = scales[slice(*matrix.segments[group[0, 1]])]
        scaled = skeleton.transfer * own / scales[_rows(matrix, group[:, 0]), None]
        matrix.weights[group[0, 2] : group[0, 2] + scaled.size] = scaled.ravel()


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

    def fill_near(self, blocks: np.ndarray, panel: np.ndarray) -> None:
        own = self.layout.order[self.layout.clusters[blocks[0, 1]].span]
        fill_block(
            self.elements,
            self.close,
            self.select(blocks[:1, 1]),
            self.select(blocks[:, 0]),
            int((own < self.domain.mesh.n_vertices).sum()),
            panel,
        )

    def with_exact_constant(self, matrix: HierarchicalMatrix) -> HierarchicalMatrix:
        """Correct the entries within each triangle, so that a constant is exact.

        High contrast would magnify the little that quadrature, compression and packing
        leave.
        """
        order, scales = matrix.order, matrix.scales
        x, y = matrix.new_slabs(1)
        hats = np.flatnonzero(order < self.domain.mesh.n_vertices)
        x[0, hats, 0] = scales[hats]
        multiply(matrix, x, y)
        lack = response_to_constant(self.domain)[order] - scales * y[0, : len(order), 0]
        crossed = self.places[self.places[:, 3] >= 0]
        currents, corners = np.repeat(crossed[:, 3], 3), crossed[:, :3].ravel()
        rows, columns = np.r_[hats, currents, corners], np.r_[hats, corners, currents]
        entries = np.r_[lack[hats], lack[currents] / 3, lack[currents] / 3]
        entries /= scales[rows] * scales[columns]
        fix = sparse.csr_array((entries.astype(np.float32), (rows, columns)))
        pattern = fix.indptr.astype(np.int32), fix.indices.astype(np.int32)
        return matrix._replace(corrections=(*pattern, fix.data))


def assemble(
    domain: Domain, layout: Layout, close: ClosePairs, fineness: Fineness
) -> HierarchicalMatrix:
    """Pick the skeletons, and fill all blocks."""
    filler, n = _Filler(domain, layout, close), len(layout.clusters)
    skeletons = pick_skeletons(
        domain.mesh, filler.places, layout.clusters, layout.far, fineness.accuracy
    )
    scales = _scales(domain.mesh, layout, skeletons)
    matrix = _allocate(layout, skeletons, scales, fineness.storage)
    _store_transfers(matrix, skeletons, scales)
    poles = {i + n: skeleton.poles for i, skeleton in skeletons.items()}
    del skeletons

    def fill(numbers: np.ndarray) -> None:
        blocks = matrix.blocks[numbers]
        rows, (_, own, start) = _rows(matrix, blocks[:, 0]), blocks[0]
        columns = scales[slice(*matrix.segments[own])]
        panel = np.zeros((len(rows), len(columns)), np.float32)
        if own < n:
            filler.fill_near(blocks, panel)
        else:
            partners = np.concatenate([poles[i] for i in blocks[:, 0].tolist()], axis=1)
            fill_interactions(partners, poles[own], panel)
        heights = np.diff(matrix.segments[blocks[:, 0]]).ravel()
        stored = matrix.values[start:], matrix.steps[numbers[0] :]
        pack(panel, (scales[rows], columns), heights, *stored)

    panels = split_by_label(np.arange(len(matrix.blocks)), matrix.blocks[:, 1])
    run_batched(fill, panels, "Assembling")
    return filler.with_exact_constant(matrix)
