"""Find and locate everything that is wrong with a set of surfaces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import topology
from .contacts import clearance, find_contacts, folded_pairs, sample_triangles
from .head import AIR, TOUCHING, find_parents, neighbouring_surfaces
from .mesh import Mesh
from .queries import nearest

_SLIVER = 0.02
# The adaptive quadrature resolves gaps down to this share of a triangle's radius.
_THINNEST = 0.02
_DESCRIPTIONS = {
    "hole": "has a hole {size} across",
    "dangling": "has dangling or repeated triangles, {size} across,",
    "degenerate": "has triangles of zero area, {size} long,",
    "non-manifold": "branches, pinches or twists over {size}",
    "pieces": "has a separate piece, which must be a surface of its own, {size} across,",
    "fold": "folds through itself over {size}",
    "crossing": "cross to a depth of {size}",
    "touching": "touch or share edges over {size}",
    "outside": "lie side by side with no surface around both; the first is {size} across,",
    "handle": "has a handle (a tunnel through it), which is usually a segmentation "
    "error but is solved as given; a loop around it is {size} across,",
    "sliver": "has very thin triangles, which slow the solvers, over {size}",
    "thin": "are only {size} apart, too little for their triangles,",
}
_WARNINGS = ("handle", "sliver", "thin")


@dataclass(frozen=True)
class Fault:
    """One defect. Those that are not ``fatal`` only draw a warning."""

    kind: str
    surfaces: tuple[str, ...]
    position_mm: tuple[float, ...]
    size_mm: float

    @property
    def fatal(self) -> bool:
        """Whether the surfaces cannot be solved."""
        return self.kind not in _WARNINGS

    def __str__(self) -> str:
        names = " and ".join(map(repr, self.surfaces))
        what = _DESCRIPTIONS[self.kind].format(size=f"{self.size_mm:.2f} mm")
        place = ", ".join(f"{round(x, 1) + 0.0:.1f}" for x in self.position_mm)
        return f"{names} {what} at ({place}) mm"


class Inspection(NamedTuple):
    """Tidied meshes and their nesting, with the faults and gaps found.

    ``gaps`` maps each (inner, outer) or side-by-side pair to the clearance of every
    vertex of the first.
    """

    meshes: list[Mesh]
    parents: list[int]
    faults: list[Fault]
    gaps: dict[tuple[int, int], np.ndarray]


_Finding = tuple[str, np.ndarray, float]


def _spanning(kind: str, points: np.ndarray) -> _Finding:
    """Place a finding amid its points, and size it by their extent."""
    points = points.reshape(-1, 3)
    center = points.mean(axis=0)
    tip = points[np.argmax(np.linalg.norm(points - center, axis=1))]
    return kind, center, float(np.linalg.norm(points - tip, axis=1).max())


def _in_groups(kind: str, mesh: Mesh, triangles: np.ndarray) -> list[_Finding]:
    groups = topology.touching_groups(mesh, triangles)
    return [_spanning(kind, mesh.corners[group]) for group in groups]


def _connectivity_findings(mesh: Mesh) -> list[_Finding]:
    findings = [_spanning("hole", mesh.vertices[b]) for b in topology.borders(mesh)]
    twisted = topology.hinges(mesh)[0][topology.miswound_hinges(mesh)] // 3
    branching = np.flatnonzero((topology.edge_counts(mesh) > 2).any(axis=1))
    findings += _in_groups("non-manifold", mesh, np.union1d(twisted, branching))
    patches = topology.split_by_label(
        np.arange(mesh.n_triangles), topology.patch_labels(mesh)
    )
    findings += [
        _spanning("pieces", mesh.corners[p]) for p in sorted(patches, key=len)[:-1]
    ]
    if not findings:
        pinched = np.isin(mesh.triangles, topology.pinched_vertices(mesh)).any(axis=1)
        findings += _in_groups("non-manifold", mesh, np.flatnonzero(pinched))
    if not findings:
        findings += [
            _spanning("handle", mesh.vertices[h]) for h in topology.handles(mesh)
        ]
    return findings


def _inspect_one(given: Mesh) -> tuple[Mesh, list[_Finding]]:
    welded = topology.weld(given)
    stray, flat = topology.stray_triangles(welded), welded.quality < topology.DEGENERATE
    findings = _in_groups("degenerate", welded, np.flatnonzero(flat))
    findings += _in_groups("dangling", welded, np.flatnonzero(stray & ~flat))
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
    findings += _in_groups("fold", mesh, np.unique(folds[~by_flat[folds].all(axis=1)]))
    slivers = np.flatnonzero(~flat & (mesh.quality < _SLIVER))
    return mesh, findings + _in_groups("sliver", mesh, slivers)


def _pair_findings(
    first: Mesh, second: Mesh, nested: bool, gaps: np.ndarray
) -> Iterator[_Finding]:
    contacts = find_contacts(first, second)
    misplaced = np.flatnonzero((gaps[first.triangles] < 0).any(axis=1))
    intruding = second.vertices[clearance(second.vertices, first, False) < 0]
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
            yield "touching", points[0], _spanning("touching", points)[2]
    if len(involved) == 0:
        tight = find_contacts(first, second, _THINNEST * float(np.median(first.radii)))
        if len(tight.first):
            worst = tight.distances.argmin()
            place = first.points_at(tight.first, tight.weights)[worst]
            yield "thin", place, tight.distances[worst]


def inspect_surfaces(given: Sequence[Mesh], names: Sequence[str]) -> Inspection:
    """Weld and orient the meshes, then check each alone and against its neighbours."""
    faults = []

    def note(
        surfaces: Sequence[int], kind: str, place: np.ndarray, size: float
    ) -> None:
        culprits = tuple(names[i] for i in surfaces)
        faults.append(
            Fault(kind, culprits, tuple((1e3 * place).tolist()), 1e3 * float(size))
        )

    meshes = []
    for index, raw in enumerate(given):
        mesh, findings = _inspect_one(raw)
        meshes.append(mesh)
        for finding in findings:
            note([index], *finding)
    parents, gaps = find_parents(meshes), {}
    for a, b in neighbouring_surfaces(parents):
        nested = parents[a] == b
        gaps[a, b] = clearance(meshes[a].vertices, meshes[b], nested)
        for finding in _pair_findings(meshes[a], meshes[b], nested, gaps[a, b]):
            note([a, b], *finding)
        if parents[a] == AIR:
            note([a, b], *_spanning("outside", meshes[a].vertices))
    faults.sort(key=lambda fault: not fault.fatal)
    return Inspection(meshes, parents, faults, gaps)
