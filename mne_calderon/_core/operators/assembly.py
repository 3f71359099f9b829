"""Assemble [[N, D*], [D, S]] on the boundary of one domain, in compressed form."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.domains import Domain
from ..geometry.mesh import Mesh
from ..geometry.topology import split_by_label
from ..runtime.limits import release_freed_memory
from ..runtime.threads import joined, run_batched
from .close_pairs import ClosePairs
from .clusters import Cluster, build_clusters, pair_clusters, slots_of
from .cropping import Maps, crop
from .fineness import Fineness
from .galerkin import make_elements
from .hierarchical import HierarchicalMatrix, multiply
from .near_panels import make_leaves, near_panel
from .poles import interactions
from .skeletons import Skeleton, pick_skeletons

# Up to this many unknowns, compression would save too little to repay its cost.
_SMALL = 1500
_LEAF = 64
# Against a current, a potential that is smooth on a leaf has less energy than its hats,
# by about the leaf's radius in edges.
_SMOOTHNESS = 3.0


class Layout(NamedTuple):
    """The clusters of a domain and their pairs, from which its cost can be told."""

    order: np.ndarray
    clusters: list[Cluster]
    near: np.ndarray
    far: np.ndarray


def lay_out(
    domain: Domain, crossed: np.ndarray, parts: np.ndarray, fineness: Fineness
) -> Layout:
    """Tile the matrix of all vertices and the ``crossed`` triangles, a tree for each part."""
    order, clusters = build_clusters(domain.mesh, crossed, _LEAF, parts)
    compress = fineness.accuracy > 0 and len(order) > _SMALL
    return Layout(order, clusters, *pair_clusters(clusters, compress, fineness.close))


def response_to_constant(domain: Domain) -> np.ndarray:
    """Return the exact product with a potential of one, by vertex and then triangle."""
    return np.r_[np.zeros(domain.mesh.n_vertices), domain.mesh.areas / -2]


def _scales(mesh: Mesh, order: np.ndarray) -> np.ndarray:
    """Return the root of each unknown's energy, as part of a function smooth on a leaf."""
    energies = (mesh.curls**2).sum(axis=2) * mesh.areas[:, None] ** 1.5
    potentials = np.bincount(mesh.triangles.ravel(), energies.ravel()) / _SMOOTHNESS**2
    return np.sqrt(np.r_[potentials, mesh.areas**1.5][order], dtype=np.float32)


def _segments(layout: Layout, skeletons: dict[int, Skeleton]) -> np.ndarray:
    """Give cluster i the segments i, of a leaf's unknowns, and n + i, of its basis."""
    ranks = np.zeros(len(layout.clusters), np.int64)
    ranks[list(skeletons)] = [len(s.strengths) for s in skeletons.values()]
    stops = len(layout.order) + np.cumsum(ranks)
    spans = [
        (c.span.start, c.span.stop) if not c.children else (0, 0)
        for c in layout.clusters
    ]
    return np.vstack([spans, np.column_stack([stops - ranks, stops])])


def _with_offsets(table: np.ndarray) -> np.ndarray:
    """Complete the list of blocks that are stored one after the other."""
    sizes = table[:, 3] * table[:, 4]
    return np.column_stack([table, np.cumsum(sizes) - sizes])


def _transfers(
    layout: Layout, skeletons: dict[int, Skeleton], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n = len(layout.clusters)
    pairs = [
        (below, n + i)
        for i in skeletons
        for below in [n + child.index for child in layout.clusters[i].children] or [i]
    ]
    ends = np.array(pairs, np.int64).reshape(-1, 2)
    table = _with_offsets(np.c_[ends, 0 * ends[:, 0], sizes[ends]])
    return table, joined(
        [skeleton.basis for skeleton in skeletons.values()], np.float32
    )


def _maps(layout: Layout, skeletons: dict[int, Skeleton]) -> Maps:
    """Return, by segment, what takes a leaf's unknowns or a cluster's poles to its basis."""
    n = len(layout.clusters)
    maps = [np.zeros((0, 0), np.float32)] * (2 * n)
    for i, skeleton in skeletons.items():
        maps[n + i] = skeleton.strengths
        if not layout.clusters[i].children:
            maps[i] = skeleton.basis.T
    starts = np.cumsum([0, *(m.size for m in maps)])
    return Maps(joined(maps, np.float32), starts, np.array([len(m) for m in maps]))


def _places_of(mesh: Mesh, order: np.ndarray) -> np.ndarray:
    """Return the place in tree order of each triangle's potentials and current, or -1."""
    places = np.full(mesh.n_vertices + mesh.n_triangles, -1)
    places[order] = np.arange(len(order))
    return places[slots_of(mesh)]


def with_exact_constant(
    matrix: HierarchicalMatrix, domain: Domain
) -> HierarchicalMatrix:
    """Correct the entries within each triangle, so that a constant is exact.

    High contrast would magnify the little that quadrature, compression and rounding leave.
    """
    order, scales, (x, y) = matrix.order, matrix.scales, matrix.new_slabs(1)
    hats, places = (
        np.flatnonzero(order < domain.mesh.n_vertices),
        _places_of(domain.mesh, order),
    )
    x[0, hats, 0] = scales[hats]
    multiply(matrix, x, y)
    lack = response_to_constant(domain)[order] - scales * y[0, : len(order), 0]
    crossed = places[places[:, 3] >= 0]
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
    """Pick the skeletons, then fill and crop all blocks. The corrections are to follow."""
    places, n = _places_of(domain.mesh, layout.order), len(layout.clusters)
    scales = _scales(domain.mesh, layout.order)
    leaves = make_leaves(domain, layout.order, layout.clusters, places, scales)
    elements = make_elements(domain.mesh, domain.mesh.vertices.mean(axis=0))
    # A potential that is smooth on a wider cluster has less energy, so errors weigh more.
    counts = np.array([c.span.stop - c.span.start for c in layout.clusters])
    leeway = np.sqrt(counts.min() / counts)
    skeletons = pick_skeletons(
        domain.mesh,
        places,
        scales,
        layout.clusters,
        layout.far,
        fineness.accuracy * leeway,
        fineness.probes,
    )
    segments, maps = _segments(layout, skeletons), _maps(layout, skeletons)
    heights = np.diff(segments)[:, 0]
    transfers = _transfers(layout, skeletons, heights)
    poles = {n + i: skeleton.poles for i, skeleton in skeletons.items()}
    heights[list(poles)] = [some.shape[1] for some in poles.values()]
    del skeletons

    def fill(pairs: np.ndarray) -> list[np.ndarray]:
        others, own = pairs[:, 0], pairs[0, 1]
        if own < n:
            panel = near_panel(elements, close, leaves, own, others.copy())
        else:
            partners = np.concatenate([poles[i] for i in others.tolist()], axis=1)
            panel = interactions(partners, poles[own])
        errors = fineness.crop * np.sqrt(leeway[pairs % n].prod(axis=1))
        parts = crop(panel, heights[others], maps, pairs, errors, fineness.storage)
        return [part.copy() for part in parts]

    # All blocks with the same columns follow each other, and so form one tall panel.
    pairs = np.vstack([layout.near, n + layout.far])[:, ::-1]
    panels = run_batched(fill, split_by_label(pairs, pairs[:, 1]), "Assembling")
    values = joined([panel[0] for panel in panels], fineness.storage)
    table, steps = (np.concatenate([panel[k] for panel in panels]) for k in (1, 2))
    del panels
    release_freed_memory()
    blocks = _with_offsets(table), values, steps
    return HierarchicalMatrix(layout.order, scales, segments, *transfers, *blocks)
