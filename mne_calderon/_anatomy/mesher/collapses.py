"""Merge the two ends of an edge, or move one vertex, keeping every volume.

The new vertex minimises the squared volumes that its triangles sweep, while the
signed volumes cancel for each compartment. A move is the collapse of (v, v).
"""

import numpy as np

from ..._core.geometry.vectors import (
    Vector,
    add_scaled,
    combine,
    cross,
    dot,
    row,
    scaled,
    sub,
)
from ..._core.runtime.jit import bare_kernel
from .clashes import normal_of, quality_of, triangle_at
from .draft import GONE, Draft, Scratch, try_edit

# How much more a change of volume weighs than a change of shape. Lindstrom and Turk (1998)
# keep the volume exactly, which a vertex among several tissues cannot. The value is a guess.
_VOLUME = 100.0
# The pull towards the centroid of the neighbours: first weak, then strong if the
# weak one gives poor triangles or a clash. Both are guesses.
_PULLS = (0.01, 0.3)


@bare_kernel
def _gather(draft: Draft, scratch: Scratch, a: int, b: int) -> int:
    """List the triangles at ``a`` or ``b``, and what the collapse makes of them."""
    triangles, count = draft.triangles, 0
    for end in range(1 if a == b else 2):
        vertex = a if end == 0 else b
        for i in range(draft.starts[vertex], draft.starts[vertex + 1]):
            t, n_ends = draft.around[i], 0
            if triangles[t, 0] == GONE:
                continue
            for k in range(3):
                merged = (triangles[t, k] == a) | (triangles[t, k] == b)
                scratch.rows[count, k] = a if merged else triangles[t, k]
                n_ends += merged
            if n_ends == 2:
                scratch.rows[count, 0] = GONE
            if n_ends == 1 or end == 0:
                scratch.slots[count] = t
                count += 1
    return count


@bare_kernel
def _keeps_topology(draft: Draft, scratch: Scratch, count: int, a: int, b: int) -> bool:
    """Check the link condition, and that no compartments newly meet."""
    triangles, slots = draft.triangles, scratch.slots
    n_on_edge = met_by_a = met_by_b = 0
    junction_at_a = junction_at_b = False
    for i in range(count):
        t = slots[i]
        # A bit for each compartment that the triangle touches.
        met = (1 << (draft.sides[t, 0] + 1)) | (1 << (draft.sides[t, 1] + 1))
        n_on_edge += scratch.rows[i, 0] == GONE
        for k in range(3):
            c = triangles[t, k]
            if c == a:
                met_by_a |= met
            elif c == b:
                met_by_b |= met
            else:
                with_a = with_b = with_both = 0
                for j in range(count):
                    x, y, z = row(triangles, slots[j])
                    if (x == c) | (y == c) | (z == c):
                        has_a = (x == a) | (y == a) | (z == a)
                        has_b = (x == b) | (y == b) | (z == b)
                        with_a, with_b = with_a + has_a, with_b + has_b
                        with_both += has_a & has_b
                # An edge with other than two triangles is a junction of compartments.
                is_junction_ac = with_a != 0 and with_a != 2
                is_junction_bc = with_b != 0 and with_b != 2
                if with_a and with_b and not with_both:
                    return False
                if is_junction_ac and is_junction_bc:
                    return False
                junction_at_a |= is_junction_ac
                junction_at_b |= is_junction_bc
    joins_two_junctions = n_on_edge == 2 and junction_at_a and junction_at_b
    if n_on_edge == 0 or joins_two_junctions:
        return False
    only_at_a, only_at_b = met_by_a & ~met_by_b, met_by_b & ~met_by_a
    return only_at_a == 0 or only_at_b == 0


@bare_kernel
def _place(
    draft: Draft, scratch: Scratch, count: int, a: int, b: int, pull: float
) -> tuple[Vector, float]:
    """Return the best place for the merged vertex, and the cost of the collapse."""
    points, planes, sides = draft.points, scratch.planes, draft.sides
    edge = sub(row(points, b), row(points, a))
    origin = add_scaled(row(points, a), edge, 0.5)
    # x, y and z are the rows of the normal equations, and target is their right side.
    x = y = z = target = centroid = (0.0, 0.0, 0.0)
    size, compartments = 0.0, 0
    for i in range(count):
        t = scratch.slots[i]
        p, q, r = triangle_at(points, draft.triangles, t)
        n = normal_of(p, q, r)
        level = dot(n, sub(p, origin))
        planes[i, 0], planes[i, 1], planes[i, 2], planes[i, 3] = n[0], n[1], n[2], level
        x, y, z = add_scaled(x, n, n[0]), add_scaled(y, n, n[1]), add_scaled(z, n, n[2])
        target, size = add_scaled(target, n, level), size + dot(n, n)
        center = sub(combine(p, q, r, (1 / 3, 1 / 3, 1 / 3)), origin)
        centroid = add_scaled(centroid, center, 1.5 / count)
        compartments |= (1 << (sides[t, 0] + 1)) | (1 << (sides[t, 1] + 1))
    side = -1  # bit 0 is the air
    while compartments:
        if compartments & 1:
            n, level = (0.0, 0.0, 0.0), 0.0
            for i in range(count):
                t = scratch.slots[i]
                sign = 1.0 * (sides[t, 0] == side) - (sides[t, 1] == side)
                n = add_scaled(n, row(planes, i), sign)
                level += sign * planes[i, 3]
            g = scaled(n, _VOLUME / count)
            x, y = add_scaled(x, g, n[0]), add_scaled(y, g, n[1])
            z, target = add_scaled(z, g, n[2]), add_scaled(target, g, level)
        compartments, side = compartments >> 1, side + 1
    spring = pull * size
    x, y = (x[0] + spring, x[1], x[2]), (y[0], y[1] + spring, y[2])
    z, target = (z[0], z[1], z[2] + spring), add_scaled(target, centroid, spring)
    shift = combine(cross(y, z), cross(z, x), cross(x, y), target)
    shift = scaled(shift, 1 / max(dot(x, cross(y, z)), 1e-300))
    cost = size * (dot(edge, edge) * draft.curvature / 8) ** 2
    for i in range(count):
        cost += (dot(row(planes, i), shift) - planes[i, 3]) ** 2
    return add_scaled(origin, shift, 1.0), cost


@bare_kernel
def _worst_qualities(
    draft: Draft, scratch: Scratch, count: int, a: int, place: Vector
) -> tuple[float, float]:
    """Return the least quality before and after. A triangle that turns over has -1."""
    before = after = 1.0
    for i in range(count):
        p, q, r = triangle_at(draft.points, draft.triangles, scratch.slots[i])
        before = min(before, quality_of(p, q, r))
        if scratch.rows[i, 0] != GONE:
            p = place if scratch.rows[i, 0] == a else p
            q = place if scratch.rows[i, 1] == a else q
            r = place if scratch.rows[i, 2] == a else r
            upright = dot(normal_of(p, q, r), row(scratch.planes, i)) >= 0
            after = min(after, quality_of(p, q, r) if upright else -1.0)
    return before, after


@bare_kernel
def price_edges(
    draft: Draft, scratch: Scratch, edges: np.ndarray, costs: np.ndarray
) -> None:
    """Write the cost of each collapse, allowed or not."""
    for i in range(len(edges)):
        a, b = edges[i, 0], edges[i, 1]
        count = _gather(draft, scratch, a, b)
        costs[i] = _place(draft, scratch, count, a, b, _PULLS[0])[1]


@bare_kernel
def collapse_edges(
    draft: Draft,
    scratch: Scratch,
    edges: np.ndarray,
    limits: np.ndarray,
    least_quality: float,
    n_spare: int,
) -> tuple[int, int]:
    """Collapse in turn until ``n_spare`` triangles are gone; count those and refusals.

    No collapse may cost more than its limit. It must leave triangles of
    ``least_quality``, or else better ones than it found.
    """
    n_gone = n_refused = 0
    for i in range(len(edges)):
        a, b = edges[i, 0], edges[i, 1]
        if draft.locked[a] or draft.locked[b] or n_gone >= n_spare:
            continue
        count = _gather(draft, scratch, a, b)
        n_refused += 1
        if a != b and not _keeps_topology(draft, scratch, count, a, b):
            continue
        for pull in _PULLS:
            place, cost = _place(draft, scratch, count, a, b, pull)
            before, after = _worst_qualities(draft, scratch, count, a, place)
            if cost > limits[i] or after < min(least_quality, 1.02 * before):
                continue
            n_removed = 0
            for j in range(count):
                n_removed += scratch.rows[j, 0] == GONE
            if try_edit(draft, scratch, count, a, place):
                draft.locked[a] = draft.locked[b] = a != b
                n_gone += n_removed
                n_refused -= 1
                break
    return n_gone, n_refused
