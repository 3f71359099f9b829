"""Assemble the conductivity-free operators of a head in compressed form."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..geometry.head import Head, neighbouring_surfaces
from ..runtime.threads import run_tasks, with_progress
from .blocks import Blocks, allocate_blocks, block_at
from .close_pairs import ClosePairs, integrate_close_pairs
from .clusters import Cluster, Partners, build_clusters, pair_clusters
from .galerkin import Elements, Selection, fill_block, make_elements
from .hierarchical import HierarchicalMatrix
from .skeletons import interactions, interpolate, sample_cluster, thin_probes
from .unknowns import CURRENT, POTENTIAL, Unknowns

#: The relative accuracy of far blocks: the one setting of the compression.
ACCURACY = 1e-4
_KINDS = POTENTIAL, CURRENT
_NONE = np.zeros(0, np.int64)


class _Skeleton(NamedTuple):
    poles: np.ndarray
    indices: np.ndarray


class _Panel(NamedTuple):
    cluster: Cluster
    partners: list[Cluster]
    is_far: bool


class _Assembler:
    def __init__(self, head: Head, accuracy: float) -> None:
        self.head, self.accuracy = head, accuracy
        self.unknowns = Unknowns.of(head)
        self.extended_size = self.unknowns.size
        self.clusters = [build_clusters(mesh, i) for i, mesh in enumerate(head.meshes)]
        self.skeletons: dict[tuple[Cluster, int], _Skeleton] = {}

    def kinds(self, cluster: Cluster) -> Sequence[int]:
        return _KINDS if self.unknowns.has_currents(cluster.surface) else _KINDS[:1]

    def indices(self, cluster: Cluster, kind: int, is_far: bool) -> np.ndarray:
        """Return where a cluster's unknowns or skeleton sit in the extended vector."""
        if kind not in self.kinds(cluster):
            return _NONE
        if is_far:
            return self.skeletons[cluster, kind].indices
        if kind == POTENTIAL:
            return self.unknowns.potentials[cluster.surface].start + cluster.vertices
        return self.unknowns.currents[cluster.surface].start + cluster.triangles

    def probe_far_fields(
        self, far_tilings: Sequence[Partners]
    ) -> dict[Cluster, np.ndarray]:
        """Sample, for each cluster, all that is far from it or from its ancestors."""
        everything = [cluster for clusters in self.clusters for cluster in clusters]
        samples = {
            c: sample_cluster(self.head.meshes[c.surface], c) for c in everything
        }
        seen: dict[Cluster, list[np.ndarray]] = {cluster: [] for cluster in everything}
        for tiling in far_tilings:
            for cluster, partners in tiling.items():
                for partner in partners:
                    seen[cluster].append(samples[partner])
                    seen[partner].append(samples[cluster])
        probes = {}
        for level in range(max(cluster.level for cluster in everything) + 1):
            active = [c for c in everything if c.level == level and seen[c]]
            thinned = run_tasks(lambda c: thin_probes(c, np.hstack(seen[c])), active)
            for cluster, kept in zip(active, thinned):
                probes[cluster] = kept
                for child in cluster.children:
                    seen[child].append(kept)
        return probes

    def build_transfers(
        self, probes: dict[Cluster, np.ndarray]
    ) -> tuple[Blocks, list[np.ndarray]]:
        """Pick all skeletons from the leaves up."""

        def pick(item: tuple[Cluster, int]) -> tuple[np.ndarray, np.ndarray]:
            cluster, kind = item
            below = [self.skeletons[child, kind].poles for child in cluster.children]
            inherited = np.hstack(below) if below else None
            mesh = self.head.meshes[cluster.surface]
            return interpolate(
                mesh, cluster, kind, inherited, probes[cluster], self.accuracy
            )

        places, matrices, surfaces = [], [], []
        levels = sorted({cluster.level for cluster in probes}, reverse=True)
        for level in with_progress(levels, len(levels), "Compressing"):
            items = [
                (c, kind) for c in probes if c.level == level for kind in self.kinds(c)
            ]
            for (cluster, kind), (poles, matrix) in zip(items, run_tasks(pick, items)):
                rows = self.extended_size + np.arange(len(matrix))
                self.extended_size += len(rows)
                self.skeletons[cluster, kind] = _Skeleton(poles, rows)
                below = [self.indices(child, kind, True) for child in cluster.children]
                columns = np.concatenate(below or [self.indices(cluster, kind, False)])
                places.append((rows, columns))
                matrices.append(matrix)
                surfaces.append(cluster.surface)
        transfers = allocate_blocks(places)
        for i, matrix in enumerate(matrices):
            block_at(transfers, i)[2][:] = matrix
        groups = [
            np.flatnonzero(np.equal(surfaces, i)) for i in range(len(self.clusters))
        ]
        return transfers, groups

    def side(self, clusters: Sequence[Cluster], is_far: bool) -> tuple[np.ndarray, int]:
        """Return a panel's rows or columns, and how many of them are potentials."""
        parts = [self.indices(c, kind, is_far) for kind in _KINDS for c in clusters]
        return np.concatenate(parts), sum(map(len, parts[: len(clusters)]))

    def poles(self, clusters: Sequence[Cluster]) -> np.ndarray:
        kinds = self.kinds(clusters[0])
        return np.hstack(
            [self.skeletons[c, kind].poles for kind in kinds for c in clusters]
        )

    def select(self, clusters: Sequence[Cluster]) -> Selection:
        surface = clusters[0].surface
        mesh = self.head.meshes[surface]
        vertices = np.concatenate([cluster.vertices for cluster in clusters])
        vertex_slots = np.full(mesh.n_vertices, -1, np.int32)
        vertex_slots[vertices] = np.arange(len(vertices))
        triangle_slots = np.full(mesh.n_triangles, -1, np.int32)
        if self.unknowns.has_currents(surface):
            triangles = np.concatenate([cluster.triangles for cluster in clusters])
            triangle_slots[triangles] = len(vertices) + np.arange(len(triangles))
        support = np.unique(np.concatenate([cluster.support for cluster in clusters]))
        return Selection(support, vertex_slots, triangle_slots)

    def fill_panel(
        self,
        elements: tuple[Elements, Elements],
        close: ClosePairs,
        item: tuple[_Panel, tuple[np.ndarray, np.ndarray, np.ndarray]],
    ) -> None:
        (cluster, partners, is_far), (rows, columns, matrix) = item
        if is_far:
            matrix[:] = interactions(self.poles([cluster]), self.poles(partners))
            return
        fill_block(
            *elements, close, self.select([cluster]), self.select(partners), matrix
        )
        if cluster in partners:  # the transpose supplies the other half
            matrix[:, np.isin(columns, rows)] *= 0.5


def assemble(head: Head, accuracy: float = ACCURACY) -> HierarchicalMatrix:
    """Build N, D and S for all pairs of surfaces that share a compartment.

    With ``accuracy=0`` nothing is compressed.
    """
    assembler = _Assembler(head, accuracy)
    roots = [clusters[0] for clusters in assembler.clusters]
    pairs = [(i, i) for i in range(len(roots))] + neighbouring_surfaces(head.parents)
    tilings = [pair_clusters(roots[a], roots[b], accuracy > 0) for a, b in pairs]
    probes = assembler.probe_far_fields([far for _, far in tilings])
    transfers, surface_transfers = assembler.build_transfers(probes)

    plans, layout = [], []
    places: list[tuple[np.ndarray, np.ndarray]] = []
    for pair, (near, far) in zip(pairs, tilings):
        plan = [_Panel(*item, False) for item in near.items()]
        plan += [_Panel(*item, True) for item in far.items()]
        plans.append(list(enumerate(plan, len(places))))
        for cluster, partners, is_far in plan:
            rows, n_down = assembler.side([cluster], is_far)
            columns, n_across = assembler.side(partners, is_far)
            places.append((rows, columns))
            layout.append((*pair, n_down, n_across))
    panels = allocate_blocks(places)

    origin = roots[head.outermost].center
    elements = [make_elements(mesh, origin) for mesh in head.meshes]
    for (a, b), numbered in with_progress(zip(pairs, plans), len(pairs), "Assembling"):
        close = integrate_close_pairs(head.meshes[a], head.meshes[b])
        run_tasks(
            partial(assembler.fill_panel, (elements[a], elements[b]), close),
            [(panel, block_at(panels, i)) for i, panel in numbered],
        )
    return HierarchicalMatrix(
        assembler.unknowns.size,
        assembler.extended_size,
        transfers,
        surface_transfers,
        panels,
        np.array(layout),
    )
