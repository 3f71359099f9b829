"""Assemble a large closed surface once for the domains on both sides, as a brain and its CSF.

A *host* and its *guests* are assembled as one boundary, in which each shared surface has a
tree of its own. Each domain's matrix is a part of that, with a guest's normals turned round.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.domains import AIR, Domain
from ..geometry.head import Head
from ..geometry.topology import drop_unused, turned
from .assembly import Layout
from .hierarchical import HierarchicalMatrix

# Surfaces that run side by side are cheaper in one tree. So one gets its own only if it has
# this many times the triangles that are not shared, as a folded brain does.
_LARGER = 1.5


def _is_apart(head: Head, host: int, guest: int) -> bool:
    """Tell whether what two domains share has no vertex in common with their other walls."""
    count = np.isin(head.domain_sides, (host, guest)).sum(axis=1)
    return not np.isin(*(head.mesh.triangles[count == n] for n in (2, 1))).any()


def find_hosts(head: Head) -> dict[int, int]:
    """Return the host of each domain that is worth sharing with. No host is a guest."""
    sizes = np.array([domain.mesh.n_triangles for domain in head.domains])
    offers: dict[int, dict[int, int]] = {}
    for guest, domain in enumerate(head.domains):
        beyond = head.domain_sides[domain.triangles, 1 - domain.flipped]
        neighbours, counts = np.unique(beyond, return_counts=True)
        host, shared = int(neighbours[counts.argmax()]), counts.max()
        if host != AIR and shared > _LARGER * (sizes[guest] - shared):
            offers.setdefault(host, {})[guest] = shared
    hosts: dict[int, int] = {}
    for host in sorted(offers, key=lambda i: -sizes[i]):
        unshared = sizes[host] - sum(offers[host].values())
        for guest, shared in offers[host].items():
            is_free = host not in hosts and guest not in hosts.values()
            if (
                is_free
                and 0 < _LARGER * unshared < shared
                and _is_apart(head, host, guest)
            ):
                hosts[guest] = host
    return hosts


def join_shared(head: Head, members: Sequence[int]) -> tuple[Domain, np.ndarray]:
    """Return the boundary of a host and its guests, and the number of each triangle's tree."""
    host, *guests = (head.domains[i] for i in members)
    if not guests:
        return host, np.zeros_like(host.triangles)
    trees, flipped = (
        np.zeros(head.n_triangles, np.int64),
        np.zeros(head.n_triangles, bool),
    )
    trees[host.triangles], flipped[host.triangles] = 1, host.flipped
    for k, guest in enumerate(guests, 1):
        trees[guest.triangles] += 2 * k
        flipped[guest.triangles] = ~guest.flipped
    used = np.flatnonzero(trees)
    mesh = drop_unused(
        head.mesh.vertices, turned(head.mesh.triangles[used], flipped[used])
    )
    return Domain(host.compartment, mesh, used, flipped[used]), trees[used]


def _items(head: Head, domain: Domain) -> np.ndarray:
    """Return the head's numbers of a domain's vertices and then triangles, which rise."""
    vertices = np.unique(head.mesh.triangles[domain.triangles])
    return np.r_[vertices, head.mesh.n_vertices + domain.triangles]


def cut_out(
    head: Head,
    member: Domain,
    whole: Domain,
    layout: Layout,
    matrix: HierarchicalMatrix,
) -> HierarchicalMatrix:
    """Return a member's tables, cut from those of the whole, whose numbers it goes on using."""
    if member is whole:
        return matrix
    items, in_order = _items(head, member), _items(head, whole)[matrix.order]
    is_own = np.isin(in_order, items)
    order, scales = np.searchsorted(items, in_order[is_own]), matrix.scales[is_own]
    if member.flipped[0] != whole.flipped[whole.triangles == member.triangles[0]]:
        scales[order < member.mesh.n_vertices] *= -1

    kept = np.tile(is_own[[cluster.span.start for cluster in layout.clusters]], 2)
    spans, bases = np.split(matrix.segments[kept], 2)
    stops = len(order) + np.cumsum(ranks := np.diff(bases))
    segments = np.r_[
        np.r_[0, np.cumsum(is_own)][spans], np.c_[stops - ranks[:, 0], stops]
    ]

    def cut(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = kept[table[:, :2]].all(axis=1)
        rows = table[inside]
        rows[:, :2] = (np.cumsum(kept) - 1)[rows[:, :2]]
        return rows, inside

    blocks, inside = cut(matrix.blocks)
    return matrix._replace(
        order=order,
        scales=scales,
        segments=segments,
        transfers=cut(matrix.transfers)[0],
        blocks=blocks,
        steps=matrix.steps[inside],
    )
