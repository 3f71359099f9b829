"""Merge a vertex with its neighbours, for all the stars of a fine mesh at once.

``owner[v]`` is the centre vertex of the star that holds vertex ``v``, or else ``v``. A star's
values are kept in the row of its centre. Each thread adds to its own range of those rows,
``mine``, so that the sums do not depend on the number of threads.
"""

import numpy as np

from ..._core.geometry.vectors import add_scaled, dot, norm, row, sub
from ..._core.runtime.jit import bare_kernel, inlined
from .clashes import normal_of, quality_of, triangle_at


@bare_kernel
def mark_junctions(
    triangles: np.ndarray, patches: np.ndarray, seen: np.ndarray, free: np.ndarray
) -> None:
    """Clear ``free`` where triangles of different patches meet. ``seen`` starts at -1."""
    for t in range(len(triangles)):
        for k in range(3):
            v = triangles[t, k]
            if seen[v] >= 0 and seen[v] != patches[t]:
                free[v] = False
            seen[v] = patches[t]


@bare_kernel
def gather_stars(
    points: np.ndarray,
    triangles: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    free: np.ndarray,
    owner: np.ndarray,
) -> None:
    """Choose centres that are not adjacent, and give each free vertex to the nearest."""
    for v in range(len(points)):
        if not free[v] or owner[v] != v:
            continue
        for i in range(starts[v], starts[v + 1]):
            for k in range(3):
                u = triangles[around[i], k]
                if free[u] and owner[u] != v:
                    mine = sub(row(points, u), row(points, v))
                    theirs = sub(row(points, u), row(points, owner[u]))
                    if owner[u] == u or dot(mine, mine) < dot(theirs, theirs):
                        owner[u] = v


@inlined
def _meets(
    triangles: np.ndarray, owner: np.ndarray, t: int, mine: tuple[int, int]
) -> bool:
    i, j, k = owner[triangles[t, 0]], owner[triangles[t, 1]], owner[triangles[t, 2]]
    return (max(i, j, k) >= mine[0]) & (min(i, j, k) < mine[1])


@bare_kernel
def add_sweeps(
    points: np.ndarray,
    triangles: np.ndarray,
    owner: np.ndarray,
    places: np.ndarray,
    mine: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Add each star's normal, and the volume that merging sweeps, to four columns.

    Both are six times their true size. Simpson's rule is exact for the volume.
    """
    for t in range(len(triangles)):
        if not _meets(triangles, owner, t, mine):
            continue
        i, j, k = row(triangles, t)
        a, b, c = triangle_at(points, triangles, t)
        p, q, r = row(places, owner[i]), row(places, owner[j]), row(places, owner[k])
        before, after = normal_of(a, b, c), normal_of(p, q, r)
        halfway = normal_of(
            add_scaled(a, p, 1.0), add_scaled(b, q, 1.0), add_scaled(c, r, 1.0)
        )
        total = add_scaled(add_scaled(before, after, 1.0), halfway, 1.0)
        for corner in range(3):
            v = triangles[t, corner]
            star = owner[v]
            if not mine[0] <= star < mine[1]:
                continue
            out[star, 0] += after[0]
            out[star, 1] += after[1]
            out[star, 2] += after[2]
            out[star, 3] += dot(total, sub(row(places, star), row(points, v))) / 6


@bare_kernel
def add_departures(
    points: np.ndarray,
    triangles: np.ndarray,
    owner: np.ndarray,
    places: np.ndarray,
    mine: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Measure each star, in three columns.

    They are its area, the integral over it of its place's squared height above the
    triangles, and the count of triangles that merging it removes.
    """
    for t in range(len(triangles)):
        if not _meets(triangles, owner, t, mine):
            continue
        a, b, c = triangle_at(points, triangles, t)
        normal = normal_of(a, b, c)
        size = max(norm(normal), 1e-300)
        for k in range(3):
            star = owner[triangles[t, k]]
            if not mine[0] <= star < mine[1]:
                continue
            height = abs(dot(normal, sub(row(places, star), a))) / size
            out[star, 0] += size / 6
            out[star, 1] += size / 6 * height**2
        i, j, k = owner[triangles[t, 0]], owner[triangles[t, 1]], owner[triangles[t, 2]]
        # A triangle with two corners in one star vanishes when that star merges.
        star = j if j == k else i
        if (j == k) | (j == i) | (k == i) and mine[0] <= star < mine[1]:
            out[star, 2] += 1


@bare_kernel
def list_survivors(
    triangles: np.ndarray, owner: np.ndarray, merged: np.ndarray, origins: np.ndarray
) -> int:
    """List the triangles that join three stars, and which they were. Return the count."""
    count = 0
    for t in range(len(triangles)):
        i, j, k = owner[triangles[t, 0]], owner[triangles[t, 1]], owner[triangles[t, 2]]
        merged[count, 0], merged[count, 1], merged[count, 2] = i, j, k
        origins[count] = t
        if i != j and j != k and k != i:
            count += 1
    return count


@bare_kernel
def rate_survivors(
    points: np.ndarray,
    before: np.ndarray,
    places: np.ndarray,
    after: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the quality of each merged triangle, or -1 if it has turned over."""
    for t in range(len(after)):
        a, b, c = triangle_at(points, before, t)
        p, q, r = triangle_at(places, after, t)
        upright = dot(normal_of(a, b, c), normal_of(p, q, r)) > 0
        out[t] = quality_of(p, q, r) if upright else -1.0
