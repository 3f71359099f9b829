"""Local repairs of a single surface. What is not safe to mend is left as it is."""

import numpy as np
from scipy import sparse

from ..geometry import topology
from ..geometry.contacts import folded_pairs
from ..geometry.mesh import Mesh

_MAX_HOLE_EDGES = 12
# A hole or a fold is small if it takes at most this share of the surface.
_SMALL = 0.05
_MAX_ROUNDS = 30
# A separate piece with less than this share of the largest one's area is a crumb.
_CRUMB = 0.01


def _edge_set(mesh: Mesh) -> set[frozenset[int]]:
    return set(map(frozenset, mesh.edges.tolist()))


def _patch_hole(mesh: Mesh, border: np.ndarray) -> list[list[int]]:
    """Clip the best-shaped ears off a simple, short border."""
    if not 0 < len(loop := topology.rim_of(border)) <= _MAX_HOLE_EDGES:
        return []
    points = mesh.vertices[loop] - mesh.vertices[loop[0]]
    normal = np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0) / 2
    if len(loop) > 3 and np.linalg.norm(normal) > _SMALL * mesh.areas.sum():
        return []
    edges, patch = _edge_set(mesh), []
    while len(loop) > 3:
        ears = Mesh(
            mesh.vertices, np.column_stack([np.roll(loop, 1), loop, np.roll(loop, -1)])
        )
        is_new = [frozenset(ear[::2]) not in edges for ear in ears.triangles.tolist()]
        best = int(
            np.argmax(
                np.where(is_new, ears.quality * np.sign(ears.normals @ normal), -2)
            )
        )
        patch.append(ears.triangles[best].tolist())
        del loop[best]
    return [*patch, loop]


def _remove_flat(mesh: Mesh) -> Mesh:
    """Collapse needles and flip the long edge of caps, none next to another."""
    triangles, edges = mesh.triangles.copy(), _edge_set(mesh)
    first, second = topology.hinges(mesh)
    opposite = dict(zip(np.r_[first, second], np.r_[second, first]))
    busy: set[int] = set()
    flat = np.flatnonzero(mesh.quality < topology.DEGENERATE)
    for t, lengths in zip(flat, np.linalg.norm(mesh.sides[flat], axis=2)):
        is_needle = lengths.min() < 0.01 * lengths.max()
        k = lengths.argmin() if is_needle else lengths.argmax()
        apex, start, end = np.roll(mesh.triangles[t], -k)
        side = opposite.get(3 * t + k)
        if side is None:
            continue
        far = mesh.triangles[side // 3, side % 3]
        if busy & {apex, start, end, far}:
            continue
        busy |= {apex, start, end, far}
        if is_needle:
            triangles[triangles == end] = start
        elif frozenset((apex, far)) not in edges:
            triangles[t], triangles[side // 3] = (apex, start, far), (apex, far, end)
    kept = ~topology.collapsed_triangles(Mesh(mesh.vertices, triangles))
    return Mesh(mesh.vertices, triangles[kept])


def _unfold(mesh: Mesh) -> Mesh:
    """Move the most displaced vertex of each fold to the middle of its neighbours."""
    ends = np.r_[mesh.edges, mesh.edges[:, ::-1]].T
    adjacency = sparse.csr_array(
        (np.ones(ends.shape[1]), tuple(ends)), (mesh.n_vertices,) * 2
    )
    degrees = np.maximum(adjacency.sum(axis=1), 1)[:, None]
    trial = mesh
    for _ in range(4 * _MAX_ROUNDS):
        folded = np.unique(folded_pairs(trial))
        if len(folded) == 0:
            return trial
        if len(folded) > max(60, _SMALL * mesh.n_triangles):
            break
        vertices = trial.vertices.copy()
        pull = adjacency @ vertices / degrees - vertices
        for group in topology.touching_groups(trial, folded):
            members = np.unique(trial.triangles[group])
            worst = members[np.linalg.norm(pull[members], axis=1).argmax()]
            vertices[worst] += pull[worst]
        trial = Mesh(vertices, mesh.triangles)
    return mesh


def _crumbs(mesh: Mesh) -> tuple[np.ndarray, int]:
    """Mark the triangles of small separate pieces, and count the pieces."""
    pieces = topology.patch_labels(mesh)
    areas = np.bincount(pieces, mesh.areas)
    is_crumb = areas < _CRUMB * areas.max()
    return is_crumb[pieces], int(is_crumb.sum())


def mend(given: Mesh) -> tuple[Mesh, list[str]]:
    """Return the mended mesh, and a line on each change to its triangles.

    The vertices keep the numbers that welding gives them, so some may end unused.
    """
    mesh = topology.weld(given)
    actions: list[str] = []
    stray = topology.stray_triangles(mesh)
    if stray.all():
        return mesh, actions
    if stray.any():
        actions.append(
            f"removed {stray.sum()} dangling, repeated or collapsed triangle(s)"
        )
    mesh = Mesh(mesh.vertices, mesh.triangles[~stray])
    crumbs, n_crumbs = _crumbs(mesh)
    if n_crumbs:
        area = 1e6 * mesh.areas[crumbs].sum()
        actions.append(f"removed {n_crumbs} small separate piece(s), of {area:.1f} mm²")
    mesh = topology.orient(Mesh(mesh.vertices, mesh.triangles[~crumbs]))
    patches = [
        p for border in topology.borders(mesh) if (p := _patch_hole(mesh, border))
    ]
    if patches:
        actions.append(
            f"closed {len(patches)} hole(s) with {sum(map(len, patches))} triangle(s)"
        )
        mesh = Mesh(mesh.vertices, np.vstack([mesh.triangles, *patches]))
    n_flat = (mesh.quality < topology.DEGENERATE).sum()
    if n_flat:
        actions.append(f"removed {n_flat} triangle(s) of zero area")
        for _ in range(_MAX_ROUNDS):
            if mesh.quality.min() < topology.DEGENERATE:
                mesh = _remove_flat(mesh)
    unfolded = _unfold(mesh)
    if unfolded is not mesh:
        actions.append("smoothed out folds")
    return unfolded, actions
