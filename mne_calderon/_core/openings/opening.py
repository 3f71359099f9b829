"""Replace the bone inside a cone by another compartment."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..geometry import topology
from ..geometry.head import AIR, Head, Patch
from ..geometry.mesh import Mesh, unit
from ..geometry.planar import fill_regions
from ..geometry.refinement import sharp_edges
from ..inspection.faults import SLIVER, Inspection
from ..inspection.heads import inspect_head
from .cone import Cone
from .cutting import bisect_edges, cut_at_level

# Edges at the rim are at most this share of its length, and this long in metres. They
# may grow by the last share of their distance from it.
_RIM_SHARE, _LONGEST, _GROWTH = 1 / 16, 7e-3, 0.6
# Each try has an edge length, a snapping share and a width, all relative.
_TRIES = [
    (length, snap, width)
    for width in (1, 1.01, 0.99)
    for length, snap in ((1, 0.3), (0.8, 0.2), (0.6, 0.1))
]


def _bone_edges(mesh: Mesh, on_bone: np.ndarray) -> np.ndarray:
    return np.bincount(mesh.side_edges[on_bone].ravel(), minlength=len(mesh.edges)) > 0


def bone_in_the_way(head: Head, bone: Collection[int], cone: Cone) -> np.ndarray:
    """Mark the triangles of bone, but for those that the cone meets beyond the brain."""
    mesh, on_bone = head.mesh, np.isin(head.sides, list(bone)).any(axis=1)
    distances = cone.distance(mesh.vertices)[mesh.triangles]
    low, high = np.maximum(distances.min(axis=1), 1e-9), distances.max(axis=1)
    margins = mesh.radii * cone.depth / low + 0.01 * abs(cone.outline).max()
    near = on_bone & (cone.level(mesh.centroids) < margins)
    # The middle of a triangle may be closer than its corners.
    low -= mesh.radii**2 / low
    # Find the first distance in the brain at which no bone crosses the cone.
    steps = np.arange(cone.depth, 0, -1e-3)[:, None]
    steps = steps[((steps < low[near]) | (steps > high[near])).all(axis=1)]
    points = cone.apex + steps[..., None] * cone.rays(cone.samples()[::40])
    in_brain = np.isin(head.locate(points.reshape(-1, 3)), head.sources)
    floor = steps[in_brain.reshape(points.shape[:2]).any(axis=1)].max(initial=0)
    return on_bone & (high > floor)


def _graded(
    mesh: Mesh, on_bone: np.ndarray, cone: Cone, length: float
) -> tuple[Mesh, np.ndarray]:
    """Halve edges near the rim, where the field is singular. Also return the parents."""
    parents = np.arange(mesh.n_triangles)
    while True:
        ends = mesh.vertices[mesh.edges]
        midpoints = ends.mean(axis=1)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        above = abs(cone.distance(midpoints) - cone.depth)
        above[_bone_edges(mesh, on_bone[parents])] = 0
        gaps = np.hypot(cone.level(midpoints), above) - lengths / 2
        too_long = lengths > length + _GROWTH * np.maximum(gaps, 0)
        if not too_long.any():
            return mesh, parents
        mesh, children = bisect_edges(mesh, too_long)
        parents = parents[children]


def _tissue_outside(
    mesh: Mesh, sides: np.ndarray, bone: Collection[int], cone: Cone
) -> int:
    """Find what covers most of the outer face of the bone, among the given triangles."""
    outward = (mesh.normals * unit(mesh.centroids - cone.apex)).sum(axis=1)
    above = np.where(outward > 0, sides[:, 1], sides[:, 0])
    covers = ~np.isin(above, [*bone, AIR])
    if not covers.any():
        raise ValueError("No tissue lies outside the skull there; give a conductivity.")
    return int(np.bincount(above[covers], (mesh.areas * abs(outward))[covers]).argmax())


def _wall(
    plug: Mesh, sides: np.ndarray, bone: Collection[int], cone: Cone, length: float
) -> tuple[Mesh, np.ndarray]:
    """Close the cut-out pieces of bone. Return the wall and the bone in front of it."""
    borders, (starts, ends) = dict[tuple[int, int], int](), topology.side_ends(plug)
    for compartment in bone:
        signs = np.repeat((sides == compartment) @ [1, -1], 3)
        steps = np.r_[np.c_[starts, ends][signs > 0], np.c_[ends, starts][signs < 0]]
        pairs = set(map(tuple, steps.tolist()))
        borders |= {
            (b, a): compartment for a, b in sorted(pairs) if (b, a) not in pairs
        }
    ends_of_borders = np.array(list(borders), np.int64).reshape(-1, 2)
    used, local = np.unique(ends_of_borders.ravel(), return_inverse=True)
    rim = plug.vertices[used]
    grid = cone.grid(cone.distance(rim).min(), cone.distance(rim).max(), 0.7 * length)
    marks = np.vstack([rim, plug.vertices[ends_of_borders].mean(axis=1)])
    points = np.vstack([rim, grid[KDTree(marks).query(grid)[0] > 0.35 * length]])
    edges = [(a, b) for a, b in local.reshape(-1, 2).tolist()]
    triangles, labels = fill_regions(
        cone.unroll(points), dict(zip(edges, borders.values()))
    )
    return Mesh(points, triangles), labels


def _cut(
    head: Head,
    bone: Collection[int],
    on_bone: np.ndarray,
    cone: Cone,
    fill: int | None,
    length: float,
    snap: float,
) -> Head:
    mesh, parents = _graded(head.mesh, on_bone, cone, length)
    sharp = sharp_edges(mesh, head.patch_of[parents], np.ones(len(head.patches), bool))
    edges = _bone_edges(mesh, on_bone[parents])
    mesh, children, signs = cut_at_level(mesh, edges, sharp, cone.level, snap)
    parents = parents[children]
    sides, corners = head.sides[parents], signs[mesh.triangles]
    inside = on_bone[parents] & (corners <= 0).all(axis=1)
    on_rim = inside & ~corners.any(axis=1)
    inside[on_rim] = cone.level(mesh.centroids[on_rim]) < 0
    if not inside.any():
        raise ValueError("There is no bone left where the opening would be.")
    plug = Mesh(mesh.vertices, mesh.triangles[inside])
    if fill is None:
        fill = _tissue_outside(plug, sides[inside], bone, cone)
    wall, labels = _wall(plug, sides[inside], bone, cone, length)
    sides[inside[:, None] & np.isin(sides, list(bone))] = fill

    def patch(
        whole: Mesh, chosen: np.ndarray, behind: int, ahead: int, voxel: float = 0.0
    ) -> Patch:
        part = topology.drop_unused(whole.vertices, whole.triangles[chosen])
        return Patch(part, int(behind), int(ahead), voxel=voxel)

    keys = np.column_stack([head.patch_of[parents], sides])
    patches = [
        patch(
            mesh, (keys == key).all(axis=1), key[1], key[2], head.patches[key[0]].voxel
        )
        for key in np.unique(keys, axis=0)
        if key[1] != key[2]
    ]
    patches += [
        patch(wall, labels == label, fill, label) for label in np.unique(labels)
    ]
    return replace(head, patches=tuple(patches))


def cut_opening(
    head: Head, bone: Collection[int], cone: Cone, fill: int | None
) -> Inspection:
    """Return the first cut with no new fault, or else the best.

    With no ``fill``, the tissue outside the bone takes its place.
    """
    length = min(_RIM_SHARE * cone.perimeter, _LONGEST)
    results: list[tuple[int, int, int, Inspection]] = []
    n_slivers = (head.mesh.quality < SLIVER).sum()
    on_bone = bone_in_the_way(head, bone, cone)
    for scale, snap, width in _TRIES:
        result = inspect_head(
            _cut(head, bone, on_bone, cone.scaled(width), fill, scale * length, snap)
        )
        n_fatal = sum(fault.fatal for fault in result.faults)
        if n_fatal == 0 and (result.head.mesh.quality < SLIVER).sum() <= n_slivers:
            return result
        results.append((n_fatal, len(result.faults), len(results), result))
    return min(results)[-1]
