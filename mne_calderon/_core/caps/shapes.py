"""Spheres and smooth shapes through points, and the frame of three fiducials."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..geometry.mesh import Mesh, unit

# Caps on a sphere are rounded to a few parts in ten thousand, and heads differ from one by
# parts in a hundred.
_ROUND, _FEWEST = 2e-3, 6
# A whole cap may be rounded to millimetres, since no head comes that close to a sphere.
_ROUNDED = 6e-3
_DEGREE = 7
# What stands out from the smooth shape by more than this share of its size is an ear or nose.
_BUMP = 0.02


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


def is_triangle(points: np.ndarray) -> bool:
    """Say whether three points are finite, and not on one line."""
    return bool(np.linalg.norm(np.cross(*np.diff(points, axis=0))) > 0)


def head_frame(fiducials: np.ndarray) -> np.ndarray:
    """Map MNE's head frame to that of the left ear, the nasion and the right ear."""
    left, nasion, right = fiducials[:3]
    x = unit(right - left)
    origin = left + x * (x @ (nasion - left))
    y, frame = unit(nasion - origin), np.eye(4)
    frame[:3] = np.column_stack([x, y, np.cross(x, y), origin])
    return frame


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply an affine map."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def _powers(directions: np.ndarray) -> np.ndarray:
    """On the sphere, the two highest degrees span the polynomials of all lower ones."""
    return np.column_stack(
        [
            directions[:, axes].prod(axis=1)
            for degree in (_DEGREE - 1, _DEGREE)
            for axes in map(list, combinations_with_replacement(range(3), degree))
        ]
    )


class Dome:
    """A scalp as a tape measure feels it: a smooth distance from its middle, with no ears."""

    def __init__(self, scalp: Mesh, fiducials: np.ndarray) -> None:
        frame = head_frame(fiducials)
        heights = (scalp.centroids - frame[:3, 3]) @ frame[:3, 2]
        self.center = best_sphere(scalp.centroids[heights > 0]).center
        upper = heights > -0.15 * heights.max()
        offsets, areas = scalp.centroids[upper] - self.center, scalp.areas[upper]
        reach, design = np.linalg.norm(offsets, axis=1), _powers(unit(offsets))
        weights = areas
        for _ in range(4):
            root = np.sqrt(weights)
            self._factors = np.linalg.lstsq(design * root[:, None], reach * root, 1e-5)[
                0
            ]
            weights = (
                areas / (1 + ((design @ self._factors / reach - 1) / _BUMP) ** 2) ** 2
            )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points onto the dome, along rays from its middle."""
        directions = unit(points - self.center)
        return self.center + directions * (_powers(directions) @ self._factors)[:, None]
