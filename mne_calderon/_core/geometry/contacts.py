"""Where triangles cross or nearly meet, and how far a surface is out of place."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import exact_kernel
from ..runtime.threads import chunks, run_tasks
from .head import TOUCHING
from .mesh import Mesh
from .queries import contains, nearest, nearest_on_triangle, neighbours
from .topology import edge_counts, hinges
from .vectors import (
    Vector,
    add_scaled,
    corners_of,
    cross,
    dot,
    nearest_on_segment,
    norm,
    sub,
)

# Neighbours whose normals are closer than this to opposite lie on top of each other.
_FOLDED = np.cos(np.radians(170))


class Contacts(NamedTuple):
    """Pairs of triangles, and the weights on the first of their closest point."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    distances: np.ndarray


@exact_kernel
def _segment_to_triangle(
    p: Vector, q: Vector, triangle: tuple[Vector, Vector, Vector], within: float
) -> tuple[float, Vector]:
    """Return the distance, or infinity if it surely exceeds ``within``, and the place."""
    a, b, c = triangle
    normal, along = cross(sub(b, a), sub(c, a)), sub(q, p)
    at_p, at_q = dot(sub(p, a), normal), dot(sub(q, a), normal)
    best, place = np.inf, p
    if at_p * at_q > 0 and min(abs(at_p), abs(at_q)) > within * norm(normal):
        return best, place
    # The closest point is an end, pierces the plane, or faces a corner or an edge.
    for candidate in range(9):
        fraction = float(candidate)
        if candidate == 2:
            fraction = at_p / (at_p - at_q)
        elif 3 <= candidate < 6:
            fraction = nearest_on_segment(triangle[candidate - 3], p, q)[1]
        elif candidate >= 6:
            start = triangle[candidate - 6]
            edge = sub(triangle[(candidate - 5) % 3], start)
            across = cross(edge, cross(along, edge))
            fraction = dot(sub(start, p), across) / dot(along, across)
        if 0 <= fraction <= 1:
            point = add_scaled(p, along, fraction)
            distance = nearest_on_triangle(point, a, b, c)[0]
            if distance < best:
                best, place = distance, point
    return best, place


@exact_kernel
def _measure_pairs(
    corners: tuple[np.ndarray, np.ndarray],
    labels: tuple[np.ndarray, np.ndarray],
    pairs: np.ndarray,
    within: float,
    out: np.ndarray,
) -> None:
    """Write weights and distance. Edges that end in a shared vertex do not count."""
    for i in range(len(pairs)):
        for me in range(2):
            t, u = pairs[i, me], pairs[i, 1 - me]
            mine, other = corners_of(corners[me], t), corners_of(corners[1 - me], u)
            for k in range(3):
                shared = False
                for j in range(3):
                    vertex = labels[1 - me][u, j]
                    shared |= vertex == labels[me][t, k]
                    shared |= vertex == labels[me][t, (k + 1) % 3]
                if shared:
                    continue
                distance, place = _segment_to_triangle(
                    mine[k], mine[(k + 1) % 3], other, within
                )
                if distance < min(out[i, 3], within):
                    a, b, c = corners_of(corners[0], pairs[i, 0])
                    out[i, 0], out[i, 1], out[i, 2] = nearest_on_triangle(
                        place, a, b, c
                    )[1]
                    out[i, 3] = distance


def find_contacts(first: Mesh, second: Mesh, within: float = TOUCHING) -> Contacts:
    """List the pairs of triangles closer than ``within``, other than neighbours."""
    pairs = np.column_stack(neighbours(first, second, margin=within)).astype(np.int64)
    # Two meshes share no vertex, so the second's are numbered after the first's.
    offset = 0 if first is second else first.n_vertices
    labels = first.triangles, second.triangles + offset
    if first is second:
        pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1)
    out = np.full((len(pairs), 4), np.inf)
    corners = first.corners, second.corners
    run_tasks(
        lambda part: _measure_pairs(
            corners, labels, pairs[part], float(within), out[part]
        ),
        chunks(len(pairs), 20_000),
    )
    close = out[:, 3] < within
    return Contacts(pairs[close, 0], pairs[close, 1], out[close, :3], out[close, 3])


def folded_pairs(mesh: Mesh) -> np.ndarray:
    """List pairs of triangles of an oriented mesh that cross or lie on each other."""
    hinged = np.column_stack(hinges(mesh)) // 3
    folded = np.einsum("ij,ij->i", *mesh.normals[hinged.T]) < _FOLDED
    return np.vstack([hinged[folded], np.column_stack(find_contacts(mesh, mesh)[:2])])


def encloses(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Tell which points lie inside an oriented surface, which may have holes."""
    if (edge_counts(mesh) == 2).all():
        return contains(mesh, points)
    found = nearest(mesh, points)  # a ray could leave through a hole
    offsets = points - mesh.points_at(found.triangles, found.weights)
    return (offsets * mesh.normals[found.triangles]).sum(axis=1) < 0


def clearance(points: np.ndarray, other: Mesh, belongs_inside: bool) -> np.ndarray:
    """Return each point's distance to a surface, negative on the wrong side."""
    distances = nearest(other, points).distances
    return np.where(encloses(other, points) == belongs_inside, distances, -distances)


def sample_triangles(
    triangles: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (triangles, weights) of a regular grid on each given triangle."""
    steps = range(n_steps + 1)
    grid = np.array(
        [(i, j, n_steps - i - j) for i in steps for j in steps[: n_steps + 1 - i]]
    )
    return np.repeat(triangles, len(grid)), np.tile(grid / n_steps, (len(triangles), 1))
