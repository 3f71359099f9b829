"""Inspect a head of closed surfaces, and find their nesting."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..geometry import topology
from ..geometry.contacts import (
    clearance,
    encloses,
    find_contacts,
    folded_pairs,
    sample_triangles,
)
from ..geometry.head import AIR, TOUCHING, Head
from ..geometry.mesh import Mesh
from ..geometry.queries import nearest
from ..runtime.threads import run_tasks
from .faults import SLIVER, FaultSite, Inspection, blame, in_groups, spanning
from .nesting import find_parents, neighbouring_surfaces

# The adaptive quadrature resolves gaps down to this share of a triangle's radius.
_THINNEST = 0.02


def _connectivity_findings(mesh: Mesh) -> list[FaultSite]:
    findings = [spanning("hole", mesh.vertices[b]) for b in topology.borders(mesh)]
    twisted = topology.hinges(mesh)[0][topology.miswound_hinges(mesh)] // 3
    branching = np.flatnonzero((topology.edge_counts(mesh) > 2).any(axis=1))
    findings += in_groups("non-manifold", mesh, np.union1d(twisted, branching))
    patches = topology.split_by_label(
        np.arange(mesh.n_triangles), topology.patch_labels(mesh)
    )
    findings += [
        spanning("pieces", mesh.corners[p]) for p in sorted(patches, key=len)[:-1]
    ]
    if not findings:
        pinched = np.isin(mesh.triangles, topology.pinched_vertices(mesh)).any(axis=1)
        findings += in_groups("non-manifold", mesh, np.flatnonzero(pinched))
    if not findings:
        findings += [
            spanning("handle", mesh.vertices[h]) for h in topology.handles(mesh)
        ]
    return findings


def _inspect_one(given: Mesh) -> tuple[Mesh, list[FaultSite]]:
    welded = topology.weld(given)
    stray, flat = topology.stray_triangles(welded), welded.quality < topology.DEGENERATE
    findings = in_groups("degenerate", welded, np.flatnonzero(flat))
    findings += in_groups("dangling", welded, np.flatnonzero(stray & ~flat))
    if stray.all():
        return welded, findings
    mesh = topology.orient(
        topology.drop_unused(welded.vertices, welded.triangles[~stray])
    )
    findings += _connectivity_findings(mesh)
    # The neighbours of a flat triangle touch, but that is the same fault again.
    flat = mesh.quality < topology.DEGENERATE
    by_flat = np.isin(mesh.triangles, mesh.triangles[flat]).sum(axis=1) > 0
    folds = folded_pairs(mesh)
    findings += in_groups("fold", mesh, np.unique(folds[~by_flat[folds].all(axis=1)]))
    slivers = np.flatnonzero(~flat & (mesh.quality < SLIVER))
    return mesh, findings + in_groups("sliver", mesh, slivers)


def _pair_findings(first: Mesh, second: Mesh, nested: bool) -> Iterator[FaultSite]:
    thinnest = max(_THINNEST * float(np.median(first.radii)), TOUCHING)
    close = find_contacts(first, second, thinnest)
    contacts = find_contacts(first, second) if len(close.first) else close
    astray = encloses(second, first.vertices) != nested
    misplaced = np.flatnonzero(astray[first.triangles].any(axis=1))
    intruding = second.vertices[encloses(first, second.vertices)]
    below_intruders = nearest(first, intruding).triangles
    involved = np.union1d(contacts.first, np.union1d(misplaced, below_intruders))
    for group in topology.touching_groups(first, involved):
        met = np.isin(contacts.first, group)
        mine = first.points_at(*sample_triangles(np.unique(contacts.first[met]), 8))
        mine = np.vstack([mine, first.vertices[np.unique(first.triangles[group])]])
        theirs = second.points_at(*sample_triangles(np.unique(contacts.second[met]), 8))
        theirs = np.vstack([theirs, intruding[np.isin(below_intruders, group)]])
        depths = -np.r_[
            clearance(mine, second, nested), clearance(theirs, first, False)
        ]
        if depths.max() > 5 * TOUCHING or not met.any():
            yield "crossing", np.vstack([mine, theirs])[depths.argmax()], depths.max()
        else:
            points = first.points_at(contacts.first[met], contacts.weights[met])
            yield "touching", points[0], spanning("touching", points)[2]
    if len(involved) == 0 and len(close.first):
        worst = close.distances.argmin()
        place = first.points_at(close.first, close.weights)[worst]
        yield "thin", place, close.distances[worst]


def inspect_closed_surfaces(head: Head) -> Inspection:
    """Weld and orient the meshes, then check each alone and against its neighbours."""
    meshes, findings = zip(*run_tasks(_inspect_one, [p.mesh for p in head.patches]))
    faults = [blame([n], f) for n, found in zip(head.names, findings) for f in found]
    parents = find_parents(meshes)
    for a, b in neighbouring_surfaces(parents):
        found = list(_pair_findings(meshes[a], meshes[b], parents[a] == b))
        if parents[a] == AIR:
            found.append(spanning("outside", meshes[a].vertices))
        faults += [blame([head.names[a], head.names[b]], f) for f in found]
    patches = [
        patch._replace(mesh=mesh, outside=parent)
        for patch, mesh, parent in zip(head.patches, meshes, parents)
    ]
    return Inspection(replace(head, patches=tuple(patches)), faults)
