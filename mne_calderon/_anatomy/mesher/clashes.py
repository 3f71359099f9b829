"""Whether triangles cross, come too close, or fold onto each other.

The tests look for a separating plane among a few candidates. They may refuse a pair
that is just far enough apart, but never pass one that is not.
"""

import numpy as np

from ..._core.geometry.vectors import (
    Vector,
    add_scaled,
    cross,
    dot,
    norm,
    row,
    scaled,
    sub,
)
from ..._core.runtime.jit import bare_kernel, inlined
from ..._core.runtime.threads import chunks, run_tasks
from .boxes import box_of, build_boxes, find_in_box, overlaps, widened

# Two triangles on an edge open by at least this angle. It is a guess at where a crease
# becomes a fold.
_SHARPEST = np.cos(np.radians(15))
# So many neighbours in the list share one search of the tree.
_RUN = 4

Triangle = tuple[Vector, Vector, Vector]


@inlined
def triangle_at(points: np.ndarray, triangles: np.ndarray, t: int) -> Triangle:
    """Read the corners of a triangle."""
    return (
        row(points, triangles[t, 0]),
        row(points, triangles[t, 1]),
        row(points, triangles[t, 2]),
    )


@inlined
def normal_of(a: Vector, b: Vector, c: Vector) -> Vector:
    """Return the normal whose length is twice the area."""
    return cross(sub(b, a), sub(c, a))


@inlined
def quality_of(a: Vector, b: Vector, c: Vector) -> float:
    """Return the measure of ``Mesh.quality``."""
    u, v, w = sub(b, a), sub(c, b), sub(a, c)
    squares = dot(u, u) + dot(v, v) + dot(w, w)
    return 2 * np.sqrt(3.0) * norm(cross(u, v)) / max(squares, 1e-300)


@inlined
def _separates(
    axis: Vector, p: Vector, q: Vector, b: Vector, c: Vector, gap: float
) -> bool:
    """Tell whether an axis separates the segment pq from the triangle (0, b, c)."""
    at_p, at_q, at_b, at_c = dot(axis, p), dot(axis, q), dot(axis, b), dot(axis, c)
    room = max(
        min(at_p, at_q) - max(max(at_b, at_c), 0.0),
        min(min(at_b, at_c), 0.0) - max(at_p, at_q),
    )
    return (room > 0) & (room * room > gap * gap * dot(axis, axis))


@bare_kernel
def _grazes(p: Vector, q: Vector, triangle: Triangle, gap: float) -> bool:
    """Tell whether the segment pq may come within ``gap`` of a triangle."""
    a, b, c = triangle
    p, q, b, c = sub(p, a), sub(q, a), sub(b, a), sub(c, a)
    normal, along, third = cross(b, c), sub(q, p), sub(c, b)
    return not (
        _separates(normal, p, q, b, c, gap)
        or _separates(cross(normal, along), p, q, b, c, gap)
        or _separates(cross(normal, b), p, q, b, c, gap)
        or _separates(cross(normal, c), p, q, b, c, gap)
        or _separates(cross(normal, third), p, q, b, c, gap)
        or _separates(along, p, q, b, c, gap)
        or _separates(cross(along, b), p, q, b, c, gap)
        or _separates(cross(along, c), p, q, b, c, gap)
        or _separates(cross(along, third), p, q, b, c, gap)
    )


@bare_kernel
def clash(
    points: np.ndarray, triangles: np.ndarray, t: int, u: int, gap: float
) -> bool:
    """Tell whether two triangles meet anywhere but in what they share."""
    # mine and yours add up the places, 0 to 2, of the shared corners in each triangle.
    n_shared = mine = yours = 0
    for i in range(3):
        for j in range(3):
            if triangles[t, i] == triangles[u, j]:
                n_shared += 1
                mine += i
                yours += j
    if n_shared == 3:
        return True
    if n_shared == 2:  # begin each triangle at the corner that it does not share
        mine, yours = 3 - mine, 3 - yours
    a, d = row(points, triangles[t, mine]), row(points, triangles[u, yours])
    b = row(points, triangles[t, (mine + 1) % 3])
    c = row(points, triangles[t, (mine + 2) % 3])
    if n_shared == 2:
        first, second = normal_of(b, c, a), normal_of(b, c, d)
        return dot(first, second) > _SHARPEST * norm(first) * norm(second)
    e = row(points, triangles[u, (yours + 1) % 3])
    f = row(points, triangles[u, (yours + 2) % 3])
    # One guess at a plane between them settles most pairs.
    u1, u2, v0, v1, v2 = sub(b, a), sub(c, a), sub(d, a), sub(e, a), sub(f, a)
    ahead, behind = add_scaled(u1, u2, 1.0), add_scaled(v1, v2, 1.0)
    if n_shared == 1:
        axis = sub(scaled(ahead, norm(behind)), scaled(behind, norm(ahead)))
        room = min(dot(axis, u1), dot(axis, u2), -dot(axis, v1), -dot(axis, v2))
    else:
        axis = sub(sub(ahead, behind), v0)
        room = min(0.0, dot(axis, u1), dot(axis, u2))
        room -= max(dot(axis, v0), dot(axis, v1), dot(axis, v2))
    if room > gap * norm(axis):
        return False
    if _grazes(b, c, (d, e, f), gap) or _grazes(e, f, (a, b, c), gap):
        return True
    return n_shared == 0 and (
        _grazes(a, b, (d, e, f), gap)
        or _grazes(a, c, (d, e, f), gap)
        or _grazes(d, e, (a, b, c), gap)
        or _grazes(d, f, (a, b, c), gap)
    )


@bare_kernel
def _mark_clashes(
    points: np.ndarray,
    triangles: np.ndarray,
    boxes: np.ndarray,
    suspect: np.ndarray,
    part: np.ndarray,
    gap: float,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    first_leaf, start = len(boxes) - len(triangles), 0
    while start < len(part):
        stop, around = start + 1, box_of(points, triangles, part[start])
        while stop < len(part) and part[stop] // _RUN == part[start] // _RUN:
            low, high = box_of(points, triangles, part[stop])
            stop, around = stop + 1, widened(widened(around, low), high)
        count = find_in_box(boxes, len(triangles), around, found)
        for t in part[start:stop]:
            box = box_of(points, triangles, t)
            for u in found[:count]:
                is_due = overlaps(boxes, first_leaf + u, box) & ((u > t) | ~suspect[u])
                if is_due and clash(points, triangles, t, u, gap):
                    out[t] = out[u] = True
        start = stop


def find_clashes(
    points: np.ndarray, triangles: np.ndarray, suspect: np.ndarray, gap: float
) -> np.ndarray:
    """Mark both triangles of each clash in which a suspect one takes part."""
    boxes, out = build_boxes(points, triangles, gap), np.zeros(len(triangles), bool)
    listed = np.flatnonzero(suspect)

    def search(part: slice) -> None:
        found = np.empty(len(boxes), np.int64)
        _mark_clashes(points, triangles, boxes, suspect, listed[part], gap, found, out)

    run_tasks(search, chunks(len(listed), 10_000))
    return out
