"""Move points that lie just outside some compartments into them."""

from collections.abc import Collection

import numpy as np

from .head import TOUCHING, Head
from .mesh import unit
from .queries import nearest

#: By default, points farther out than this, in metres, stay where they are.
REACH = 3e-3
# The depths to try, in metres. The last is less than the gap that a meshed head keeps.
_DEPTHS = (7e-4, 3e-4, 1e-5)


def distance_outside(
    head: Head, region: Collection[int], points: np.ndarray
) -> np.ndarray:
    """Return how far each point is from a region, which is 0 inside it."""
    gaps, outside = np.zeros(len(points)), ~np.isin(head.locate(points), list(region))
    gaps[outside] = nearest(head.outline(region), points[outside]).distances
    return gaps


def settle(
    head: Head, region: Collection[int], points: np.ndarray, reach: float = REACH
) -> np.ndarray:
    """Return the points, with each stray one under the nearest part of the outline."""
    outline, points = head.outline(region), points.copy()
    outside = ~np.isin(head.locate(points), list(region))
    outside |= nearest(outline, points, within=TOUCHING).distances < TOUCHING
    found = nearest(outline, points[outside], within=reach)
    reached = found.distances < reach
    stray, triangles = np.flatnonzero(outside)[reached], found.triangles[reached]
    feet = outline.points_at(triangles, found.weights[reached])
    inward, best = -outline.normals[triangles], np.zeros(len(stray))
    longest = np.maximum(found.distances[reached], REACH) + _DEPTHS[0]
    # Straight on suits a corner or a ridge. Thin tissue may only have room mid-face.
    given, to_middle = points[stray], outline.centroids[triangles] - feet
    rays = [(feet, unit(feet - given))]
    rays += [(feet + share * to_middle, inward) for share in (1, 0.3, 0.03)]
    for starts, directions in rays:
        open_ = np.flatnonzero(best < _DEPTHS[1] / 2)
        for depth in _DEPTHS:
            trial = (starts + depth * directions)[open_]
            room = nearest(head.mesh, trial, within=depth).distances
            better = (room > best[open_]) & np.isin(head.locate(trial), list(region))
            better &= np.linalg.norm(trial - given[open_], axis=1) <= longest[open_]
            points[stray[open_[better]]], best[open_[better]] = (
                trial[better],
                room[better],
            )
    return points
