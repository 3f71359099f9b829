"""A domain that lies wholly in one other, such as a brain in CSF, borrows its blocks.

Its whole boundary is a hollow of that host. If the hollow has a tree of its own there, the
island's matrix is a corner of the host's, with the normals turned round.
"""

import numpy as np

from ..geometry.domains import AIR, Domain
from ..geometry.head import Head
from ..geometry.topology import turned
from .assembly import Layout
from .hierarchical import HierarchicalMatrix

# Surfaces that run side by side are cheaper in one tree. So an island gets its own only if it
# has this many times the triangles of the host's outside, as a folded brain does.
_LARGER = 1.5


def find_hosts(head: Head) -> dict[int, int]:
    """Return the host of each island that is worth sharing with."""
    islands = {}
    for index, domain in enumerate(head.domains):
        beyond = head.domain_sides[domain.triangles, 1 - domain.flipped]
        if (beyond == beyond[0]).all() and beyond[0] != AIR:
            islands[index] = int(beyond[0])
    outsides = np.array([domain.mesh.n_triangles for domain in head.domains])
    sizes = outsides.copy()
    np.subtract.at(outsides, list(islands.values()), sizes[list(islands)])

    def is_apart(island: int, host: int) -> bool:
        """Tell whether it shares no vertex with the rest of the host."""
        own = head.domains[island].triangles
        rest = np.setdiff1d(head.domains[host].triangles, own, assume_unique=True)
        return not np.isin(head.mesh.triangles[own], head.mesh.triangles[rest]).any()

    return {
        island: host
        for island, host in islands.items()
        if 0 < _LARGER * outsides[host] < sizes[island] and is_apart(island, host)
    }


def island_matrix(
    island: Domain, host: Domain, layout: Layout, matrix: HierarchicalMatrix
) -> HierarchicalMatrix:
    """Cut an island's tables from those of its host, whose numbers it goes on using."""
    triangles, mesh = np.searchsorted(host.triangles, island.triangles), island.mesh
    item_of = np.full(host.mesh.n_vertices + host.mesh.n_triangles, -1)
    corners = turned(host.mesh.triangles[triangles], np.ones(len(triangles), bool))
    item_of[corners] = mesh.triangles
    item_of[host.mesh.n_vertices + triangles] = mesh.n_vertices + np.arange(
        len(triangles)
    )
    is_own = item_of[matrix.order] >= 0
    order = item_of[matrix.order[is_own]]
    scales = np.where(order < mesh.n_vertices, -1, 1) * matrix.scales[is_own]

    kept = np.tile(is_own[[cluster.span.start for cluster in layout.clusters]], 2)
    renumbered, segments = np.cumsum(kept) - 1, matrix.segments[kept]
    spans, bases = np.split(segments, 2)
    spans -= is_own.argmax() * spans.any(axis=1, keepdims=True)
    bases += len(order) - bases[0, 0]

    def cut(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = kept[table[:, :2]].all(axis=1)
        rows = table[inside]
        rows[:, :2] = renumbered[rows[:, :2]]
        return rows, inside

    blocks, inside = cut(matrix.blocks)
    return matrix._replace(
        order=order,
        scales=scales.astype(np.float32),
        segments=segments,
        transfers=cut(matrix.transfers)[0],
        blocks=blocks,
        steps=matrix.steps[inside],
    )
