"""Inspect a head of patches, and find their winding."""

from collections.abc import Iterator

import numpy as np

from ..geometry import topology
from ..geometry.contacts import find_contacts
from ..geometry.domains import find_shells
from ..geometry.head import AIR, TOUCHING, Head
from ..geometry.mesh import Mesh, join, unit
from ..geometry.queries import contains
from .faults import SLIVER, Fault, Inspection, blame, in_groups, spanning

# Triangles on one edge that are closer than this lie on top of each other.
_SHARPEST_WEDGE = np.cos(np.radians(1))


def _located(head: Head, mesh: Mesh, kind: str, triangles: np.ndarray) -> list[Fault]:
    """Make a fault of each group of triangles, naming the patches in it."""
    faults = []
    for group in topology.touching_groups(mesh, triangles):
        names = [head.patch_names[i] for i in np.unique(head.patch_of[group])]
        faults.append(blame(names, spanning(kind, mesh.corners[group])))
    return faults


def _unmatched_edges(head: Head, mesh: Mesh, directed: bool) -> Iterator[Fault]:
    """On a closed boundary, the sides along each edge pair up, and run both ways."""
    starts, ends = topology.side_ends(mesh)
    forward = np.where(starts < ends, 1, -1).reshape(-1, 3)
    for compartment, name in enumerate(head.names):
        signs = (head.sides == compartment) @ [1, -1]
        sums = np.bincount(mesh.side_edges.ravel(), (signs[:, None] * forward).ravel())
        unmatched = sums if directed else sums % 2
        edges = mesh.edges[unmatched != 0]
        loops = topology.label_groups(mesh.n_vertices, *edges.T)[edges[:, 0]]
        for loop in topology.split_by_label(edges, loops):
            kind = "non-manifold" if directed else "open"
            yield blame([name], spanning(kind, mesh.vertices[loop]))


def _shut_wedges(mesh: Mesh) -> np.ndarray:
    """List the pairs of triangles that leave an edge in the same direction."""
    order = np.argsort(mesh.side_edges.ravel(), kind="stable")
    edges = mesh.side_edges.ravel()[order]
    away = unit(np.cross(mesh.normals[:, None], mesh.sides)).reshape(-1, 3)[order]
    pairs = [np.zeros((0, 2), np.int64)]
    for step in range(1, np.bincount(edges).max()):
        i = np.flatnonzero(edges[step:] == edges[:-step])
        i = i[(away[i] * away[i + step]).sum(axis=1) > _SHARPEST_WEDGE]
        pairs.append(np.column_stack([order[i], order[i + step]]) // 3)
    return np.vstack(pairs)


def _crossings(head: Head, mesh: Mesh) -> Iterator[Fault]:
    contacts = np.column_stack(find_contacts(mesh, mesh)[:2])
    pairs = np.sort(np.vstack([contacts, _shut_wedges(mesh)]), axis=1)
    owners = head.patch_of[pairs]
    for a, b in np.unique(owners, axis=0):
        names = dict.fromkeys([head.patch_names[a], head.patch_names[b]])
        triangles = np.unique(pairs[(owners == (a, b)).all(axis=1), 0])
        for finding in in_groups("fold" if a == b else "overlap", mesh, triangles):
            yield blame(list(names), finding)


def _wind(head: Head, mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """Turn each triangle to face its outside, and list those that have no such side.

    A point just behind each sheet of triangles is tested against both compartments.
    """
    mesh = topology.orient(mesh)
    sheets = topology.patch_labels(mesh)
    by_size = np.argsort(-mesh.areas * mesh.quality, kind="stable")
    probes = by_size[np.unique(sheets[by_size], return_index=True)[1]]
    points = mesh.centroids[probes] - TOUCHING / 4 * mesh.normals[probes]
    behind = np.zeros((len(probes), 2), bool)
    for compartment in np.unique(head.sides):
        walls = mesh.triangles[(head.sides == compartment).any(axis=1)]
        asked = head.sides[probes] == compartment
        enclosed = contains(Mesh(mesh.vertices, walls), points[asked.any(axis=1)])
        behind[asked] = enclosed != (compartment == AIR)
    back = head.sides[probes, behind[:, 1].astype(int)][sheets]
    triangles = topology.turned(mesh.triangles, back != head.sides[:, 0])
    misnamed = np.flatnonzero((behind[:, 0] == behind[:, 1])[sheets])
    return Mesh(mesh.vertices, triangles), misnamed


def _separate_bodies(head: Head) -> Iterator[Fault]:
    for shell in find_shells(head.mesh, head.sides, AIR):
        is_other = (
            shell.mesh.volume < 0 and shell.triangles[0] != head.skin.triangles[0]
        )
        if is_other and not contains(head.scalp, shell.mesh.centroids[:1])[0]:
            patches = head.patch_of[[shell.triangles[0], head.skin.triangles[0]]]
            names = [head.patch_names[i] for i in patches]
            yield blame(names, spanning("outside", shell.mesh.vertices))


def inspect_patches(head: Head) -> Inspection:
    """Weld, check and wind the patches. Each step needs those before it to pass."""
    mesh = topology.weld(join([patch.mesh for patch in head.patches]), TOUCHING)
    flat = mesh.quality < topology.DEGENERATE
    faults = _located(head, mesh, "degenerate", np.flatnonzero(flat))
    if not faults:
        faults = [*_unmatched_edges(head, mesh, directed=False)]
        faults = faults or [*_crossings(head, mesh)]
    if not faults:
        mesh, misnamed = _wind(head, mesh)
        faults = _located(head, mesh, "sides", misnamed)
        faults = faults or [*_unmatched_edges(head, mesh, directed=True)]
    head = head.with_mesh(mesh)
    faults = faults or [*_separate_bodies(head)]
    slivers = np.flatnonzero(~flat & (mesh.quality < SLIVER))
    return Inspection(head, faults + _located(head, mesh, "sliver", slivers))
