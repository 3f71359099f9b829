"""Nearest points, containment and neighbouring triangles, through the mesh tree."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.jit import exact_kernel, kernel
from ..runtime.threads import chunks, run_tasks
from .mesh import SLANT, Mesh
from .tree import Tree
from .vectors import Vector, corners_of, cross, dot, nearest_on_segment, norm, row, sub

_POINTS_PER_TASK = 2048
# Of equally near triangles, the lowest along this direction wins, so that the tree has no
# say. Any slanted one would do; this one agrees with the released files in the tests.
_UPHILL = -(2**0.5), 3**0.5, 5**0.5


class Nearest(NamedTuple):
    """For each query point, the closest point of a mesh."""

    distances: np.ndarray
    triangles: np.ndarray
    weights: np.ndarray


@kernel
def nearest_on_triangle(
    point: Vector, a: Vector, b: Vector, c: Vector
) -> tuple[float, Vector]:
    """Return the distance to a triangle, and the weights of its closest point."""
    normal = cross(sub(b, a), sub(c, a))
    size = dot(normal, normal)
    if size > 0:
        u = dot(cross(sub(b, point), sub(c, point)), normal) / size
        v = dot(cross(sub(c, point), sub(a, point)), normal) / size
        if u >= 0 and v >= 0 and u + v <= 1:
            return abs(dot(sub(point, a), normal)) / np.sqrt(size), (u, v, 1 - u - v)
    to_ab, on_ab = nearest_on_segment(point, a, b)
    to_bc, on_bc = nearest_on_segment(point, b, c)
    to_ca, on_ca = nearest_on_segment(point, c, a)
    if to_ab <= to_bc and to_ab <= to_ca:
        return np.sqrt(to_ab), (1 - on_ab, on_ab, 0.0)
    if to_bc <= to_ca:
        return np.sqrt(to_bc), (0.0, 1 - on_bc, on_bc)
    return np.sqrt(to_ca), (on_ca, 0.0, 1 - on_ca)


@kernel
def _find_nearest(
    tree: Tree, corners: np.ndarray, points: np.ndarray, out: Nearest
) -> None:
    stack = np.empty(64, np.int64)
    for i in range(len(points)):
        point, lowest = row(points, i), -np.inf
        stack[0], top = 0, 1
        while top > 0:
            top -= 1
            node = stack[top]
            reach = tree.radii[node] + out.distances[i]
            if norm(sub(point, row(tree.centers, node))) > reach:
                continue
            left = 2 * node + 1
            if left < len(tree.radii):
                to_left = sub(point, row(tree.centers, left))
                to_right = sub(point, row(tree.centers, left + 1))
                left_is_closer = int(dot(to_left, to_left) < dot(to_right, to_right))
                stack[top] = left + left_is_closer
                stack[top + 1] = left + 1 - left_is_closer
                top += 2
                continue
            for slot in range(tree.start[node], tree.stop[node]):
                a, b, c = corners_of(corners, tree.order[slot])
                distance, weights = nearest_on_triangle(point, a, b, c)
                height = dot(a, _UPHILL) + dot(b, _UPHILL) + dot(c, _UPHILL)
                is_tied = distance == out.distances[i]
                if distance < out.distances[i] or (is_tied and height < lowest):
                    lowest = height
                    out.distances[i], out.triangles[i] = distance, tree.order[slot]
                    out.weights[i, 0], out.weights[i, 1], out.weights[i, 2] = weights


def nearest(mesh: Mesh, points: np.ndarray, within: float = np.inf) -> Nearest:
    """Find closest points. Those beyond ``within`` get that distance and no weights."""
    points = np.array(points, dtype=float, order="C")
    n_points = len(points)
    out = Nearest(
        np.full(n_points, float(within)),
        np.zeros(n_points, np.int64),
        np.zeros((n_points, 3)),
    )
    tree, corners = mesh.tree, mesh.corners

    def search(part: slice) -> None:
        _find_nearest(tree, corners, points[part], Nearest(*(f[part] for f in out)))

    run_tasks(search, chunks(n_points, _POINTS_PER_TASK))
    return out


def project_onto(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return the closest points of a mesh."""
    found = nearest(mesh, points)
    return mesh.points_at(found.triangles, found.weights)


class Hits(NamedTuple):
    """For each ray: how many triangles it meets, the first, and 1 if on its front."""

    counts: np.ndarray
    first: np.ndarray
    from_front: np.ndarray


@exact_kernel
def _follow_rays(
    tree: Tree, corners: np.ndarray, points: np.ndarray, to_the_end: bool, out: Hits
) -> None:
    stack = np.empty(64, np.int64)
    for i in range(len(points)):
        point, closest = row(points, i), np.inf
        stack[0], top = 0, 1
        while top > 0:
            top -= 1
            node = stack[top]
            x, y, z = sub(row(tree.centers, node), point)
            if x * x + y * y > tree.radii[node] ** 2 or z < -tree.radii[node]:
                continue
            if not to_the_end and z - tree.radii[node] > closest:
                continue
            left = 2 * node + 1
            if left < len(tree.radii):
                left_is_closer = int(tree.centers[left, 2] < tree.centers[left + 1, 2])
                stack[top] = left + left_is_closer
                stack[top + 1] = left + 1 - left_is_closer
                top += 2
                continue
            for slot in range(tree.start[node], tree.stop[node]):
                a, b, c = corners_of(corners, tree.order[slot])
                a, b, c = sub(a, point), sub(b, point), sub(c, point)
                # Neighbours get exactly opposite values, so no ray slips between.
                u = b[0] * c[1] - b[1] * c[0]
                v = c[0] * a[1] - c[1] * a[0]
                w = a[0] * b[1] - a[1] * b[0]
                if (u > 0) == (v > 0) == (w > 0):
                    distance = (u * a[2] + v * b[2] + w * c[2]) / (u + v + w)
                    out.counts[i] += distance > 0
                    if 0 < distance < closest:
                        closest, out.first[i] = distance, tree.order[slot]
                        out.from_front[i] = u + v + w < 0


def cast_rays(mesh: Mesh, points: np.ndarray, to_the_end: bool = True) -> Hits:
    """Follow a ray from each point, all in one direction.

    Unless they go ``to_the_end``, a count only tells whether there is a first triangle.
    """
    starts, (tree, corners) = np.asarray(points, float) @ SLANT, mesh.slanted
    out = Hits(*np.zeros((3, len(starts)), np.int64))

    def follow(part: slice) -> None:
        hits = Hits(*(field[part] for field in out))
        _follow_rays(tree, corners, starts[part], to_the_end, hits)

    run_tasks(follow, chunks(len(starts), _POINTS_PER_TASK))
    return out


def contains(mesh: Mesh, points: ArrayLike) -> np.ndarray:
    """Tell which points a closed mesh encloses, whatever its winding."""
    return cast_rays(mesh, np.asarray(points)).counts % 2 == 1


@kernel
def _find_overlaps(
    tree: Tree,
    scale: float,
    items: tuple[np.ndarray, np.ndarray],
    queries: tuple[np.ndarray, np.ndarray, np.ndarray],
    counts: np.ndarray,
    found: np.ndarray,
) -> int:
    """Count the overlaps, and list as many of them as fit into ``found``."""
    stack = np.empty(64, np.int64)
    total = 0
    for i in range(len(counts)):
        center, radius, first_slot = row(queries[0], i), queries[1][i], queries[2][i]
        stack[0], top, before = 0, 1, total
        while top > 0:
            top -= 1
            node = stack[top]
            reach = tree.radii[node] + radius + (scale - 1) * items[1][node]
            offset = sub(center, row(tree.centers, node))
            if tree.stop[node] <= first_slot or dot(offset, offset) > reach * reach:
                continue
            if 2 * node + 1 < len(items[1]):
                stack[top], stack[top + 1] = 2 * node + 1, 2 * node + 2
                top += 2
                continue
            for slot in range(max(tree.start[node], first_slot), tree.stop[node]):
                item = tree.order[slot]
                reach = radius + scale * items[0][item, 3]
                offset = sub(center, row(items[0], item))
                if dot(offset, offset) <= reach * reach:
                    if total < len(found):
                        found[total] = item
                    total += 1
        counts[i] = total - before
    return total


def neighbours(
    first: Mesh, second: Mesh, scale: float = 1.0, margin: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """List the triangle pairs within ``scale * (sum of radii) + margin``.

    The pairs are sorted by their triangle of ``first``. Within one mesh, each pair
    comes once, either way round.
    """
    tree = second.tree
    n_leaves = (len(tree.radii) + 1) // 2
    largest = np.maximum.reduceat(second.radii[tree.order], tree.start[-n_leaves:])
    levels = [largest]
    while len(levels[0]) > 1:
        levels.insert(0, levels[0].reshape(-1, 2).max(axis=1))
    items = np.column_stack([second.centroids, second.radii]), np.concatenate(levels)
    centers, reach = first.centroids, scale * first.radii + margin
    counts = np.zeros(first.n_triangles, np.int64)
    slots = np.argsort(tree.order) if first is second else counts.copy()

    def search(part: slice) -> np.ndarray:
        queries, total = (
            (centers[part], reach[part], slots[part]),
            256 * _POINTS_PER_TASK,
        )
        while True:
            found = np.empty(total, np.int32)
            total = _find_overlaps(tree, scale, items, queries, counts[part], found)
            if total <= len(found):
                return found[:total].copy()

    found = run_tasks(search, chunks(first.n_triangles, _POINTS_PER_TASK))
    rows = np.repeat(np.arange(first.n_triangles, dtype=np.int32), counts)
    return rows, np.concatenate(found)
