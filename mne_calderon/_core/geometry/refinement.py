"""Subdivide a head along the smooth surfaces that its vertices sample.

Where patches meet, or an open patch has a crease, the line stays sharp.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import topology
from .head import Head
from .mesh import Mesh, unit
from .subdivision import split_in_four

# A fold in a surface, or a bend in a line, that is steeper than this is meant.
_CREASE = np.cos(np.radians(50))


class _Arcs(NamedTuple):
    """How far the smooth surface is from the middle of each edge, and which are sharp."""

    bulges: np.ndarray
    sharp: np.ndarray


def sharp_edges(mesh: Mesh, patch_of: np.ndarray, may_crease: np.ndarray) -> np.ndarray:
    """Tell which edges part two patches, or are creases in those that may have them."""
    first, second = topology.hinges(mesh)
    a, b = first // 3, second // 3
    steep = (mesh.normals[a] * mesh.normals[b]).sum(axis=1) < _CREASE
    smooth = (patch_of[a] == patch_of[b]) & ~(steep & may_crease[patch_of[a]])
    sharp = np.ones(len(mesh.edges), bool)
    sharp[mesh.side_edges.ravel()[first[smooth]]] = False
    return sharp


def _corner_normals(mesh: Mesh, sharp: np.ndarray) -> np.ndarray:
    """Give each corner the normal of its fan of triangles, which sharp edges bound."""
    first, second = topology.hinges(mesh)
    smooth = ~sharp[mesh.side_edges.ravel()[first]]
    fans = topology.label_fans(mesh, first[smooth], second[smooth])
    vertices = np.empty((fans.max() + 1, 3))
    vertices[fans] = mesh.corners.reshape(-1, 3)
    return Mesh(vertices, fans.reshape(-1, 3)).vertex_normals[fans].reshape(-1, 3, 3)


def _bulges_along_lines(mesh: Mesh, edges: np.ndarray) -> np.ndarray:
    """Bend sharp edges along their own line, keeping its corners and branches."""
    chords = np.diff(mesh.vertices[edges], axis=1)[:, 0]
    ends, leaving = edges.ravel(), np.stack([chords, -chords], axis=1).reshape(-1, 3)
    sums = np.zeros_like(mesh.vertices)
    np.add.at(sums, ends, leaving)
    others = sums[ends] - leaving
    passes = (np.bincount(ends)[ends] == 2) & (
        -(unit(leaving) * unit(others)).sum(axis=1) > _CREASE
    )
    # This tangent is exact for three points on a circle.
    squares = [(v**2).sum(axis=1, keepdims=True) for v in (leaving, others)]
    tangents = unit(leaving * squares[1] - others * squares[0])
    across = tangents * (tangents * leaving).sum(axis=1, keepdims=True) - leaving
    return (across * passes[:, None]).reshape(-1, 2, 3).sum(axis=1) / 8


def _arcs(head: Head) -> _Arcs:
    """Bend each edge into the cubic that is tangent to the surface at both ends."""
    is_open = np.array(
        [(topology.edge_counts(p.mesh) != 2).any() for p in head.patches]
    )
    mesh, sharp = head.mesh, sharp_edges(head.mesh, head.patch_of, is_open)
    normals = _corner_normals(mesh, sharp)
    at_start, at_end = (np.roll(normals, -k, axis=1) for k in (1, 2))
    lifts = [
        (mesh.sides * n).sum(axis=2, keepdims=True) * n for n in (at_start, at_end)
    ]
    bulges = np.empty((len(mesh.edges), 3))
    bulges[mesh.side_edges] = (lifts[1] - lifts[0]) / 8
    bulges[sharp] = _bulges_along_lines(mesh, mesh.edges[sharp])
    return _Arcs(bulges, sharp)


def _subdivide(head: Head, curved: bool) -> Head:
    midpoints = head.mesh.vertices[head.mesh.edges].mean(axis=1)
    if curved:
        midpoints += _arcs(head).bulges
    return head.with_mesh(split_in_four(head.mesh, midpoints))


def _straddle(head: Head) -> Head:
    """Move each vertex by the hat-weighted mean gap between facets and smooth surface.

    Flat triangles would otherwise all lie inside a convex surface.
    """
    mesh, (bulges, sharp) = head.mesh, _arcs(head)
    gaps = (bulges[mesh.side_edges] * mesh.normals[:, None]).sum(axis=2)
    # Against a hat, the bubble of the opposite edge weighs 1/15, and the others 2/15.
    moments = mesh.areas[:, None] * (2 * gaps.sum(axis=1, keepdims=True) - gaps) / 15
    moves = np.zeros_like(mesh.vertices)
    np.add.at(moves, mesh.triangles, moments[:, :, None] * mesh.normals[:, None])
    moves[mesh.edges[sharp]] = 0
    moved = Mesh(mesh.vertices + moves / mesh.vertex_areas[:, None], mesh.triangles)
    patches = tuple(patch._replace(straddles=True) for patch in head.patches)
    return replace(head, patches=patches).with_mesh(moved)


def refine_head(head: Head, levels: int) -> Head:
    """Split each triangle in four, ``levels`` times."""
    # Surfaces from voxels are so close that curved triangles would cross them.
    refined, curved = head, not any(patch.voxel for patch in head.patches)
    for _ in range(levels):
        refined = _subdivide(refined, curved)
    refined = _straddle(refined) if curved else refined
    return replace(refined, unrefined=head, refinements=levels)
