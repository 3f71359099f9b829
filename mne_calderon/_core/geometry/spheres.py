"""Spheres through points, and whether the points were drawn on one."""

from typing import NamedTuple

import numpy as np

from .mesh import unit

# Caps on a sphere are rounded to a few parts in ten thousand, and heads differ from one by
# parts in a hundred.
_ROUND, _FEWEST = 2e-3, 6
# A whole cap may be rounded to millimetres, since no head comes that close to a sphere.
_ROUNDED = 6e-3


class Sphere(NamedTuple):
    """A sphere, and the median distance of some points from it as a share of its radius."""

    center: np.ndarray
    radius: float
    misfit: float


def best_sphere(points: np.ndarray) -> Sphere:
    """Fit a sphere, minding no few points that are off it."""
    middle, kept = points.mean(axis=0), np.ones(len(points), bool)
    design = np.column_stack([2 * (points - middle), np.ones(len(points))])
    squares = ((points - middle) ** 2).sum(axis=1)
    for _ in range(4):
        center = middle + np.linalg.lstsq(design[kept], squares[kept], None)[0][:3]
        reach = np.linalg.norm(points - center, axis=1)
        gaps = abs(reach - (radius := float(np.median(reach))))
        kept = gaps <= max(4 * np.median(gaps), _ROUND * radius)
    return Sphere(center, radius, float(np.median(gaps) / max(radius, 1e-300)))


def _depth(points: np.ndarray) -> float:
    """Return the least extent of points over their greatest."""
    spans = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return spans[2] / max(spans[0], 1e-300)


def is_whole(points: np.ndarray) -> bool:
    """Say whether electrodes go round a head, and so show its middle and its size."""
    if len(points) < 2 * _FEWEST or _depth(points) < 0.3:
        return False
    # An even cover of a half sphere gives 0.5.
    return bool(
        np.linalg.norm(unit(points - best_sphere(points).center).mean(axis=0)) < 0.6
    )


def drawn_on_sphere(points: np.ndarray) -> Sphere | None:
    """Return the sphere that points were drawn on, if they are enough to tell."""
    if len(np.unique(points, axis=0)) < _FEWEST:
        return None
    sphere = best_sphere(points)
    gaps = abs(np.linalg.norm(points - sphere.center, axis=1) / sphere.radius - 1)
    on_it = gaps < (_ROUNDED if is_whole(points) else _ROUND)
    is_round = on_it.sum() >= max(0.8 * len(points), _FEWEST)
    return sphere if is_round and _depth(points) > 0.05 else None
