"""Maps that scale, rotate and translate points, and those that match pairs of points."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec

#: An affine map matches any four pairs of points, so it proves something only with many more.
FEWEST_TO_STRETCH = 16


@dataclass(frozen=True, eq=False)
class Pose:
    """A scale along each axis, then a rotation and a translation."""

    scales: np.ndarray
    rotation: np.ndarray
    translation: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points."""
        return (points * self.scales) @ self.rotation.T + self.translation

    @property
    def matrix(self) -> np.ndarray:
        """The same map as a 4 × 4 matrix."""
        return from_matvec(self.rotation * self.scales, self.translation)


def similarity(given: np.ndarray, wanted: np.ndarray) -> Pose:
    """Match pairs of points with one scale, and no reflection."""
    a, b = given - given.mean(axis=0), wanted - wanted.mean(axis=0)
    u, _, vt = np.linalg.svd(b.T @ a)
    rotation = u * [1, 1, np.linalg.det(u @ vt)] @ vt
    scale = np.linalg.norm(b) / max(float(np.linalg.norm(a)), 1e-300)
    translation = wanted.mean(axis=0) - scale * rotation @ given.mean(axis=0)
    return Pose(np.full(3, scale), rotation, translation)


def match_rigidly(given: np.ndarray, wanted: np.ndarray) -> Pose:
    """Match pairs of points by a rotation and a translation alone."""
    rotation = similarity(given, wanted).rotation
    translation = wanted.mean(axis=0) - rotation @ given.mean(axis=0)
    return Pose(np.ones(3), rotation, translation)


def match_affinely(given: np.ndarray, wanted: np.ndarray) -> Pose:
    """Match the best four fifths of the pairs. The pose's rotation is then any matrix."""
    design, kept = np.c_[given, np.ones(len(given))], np.ones(len(given), bool)
    for _ in range(3):
        matrix = np.linalg.lstsq(design[kept], wanted[kept], None)[0]
        gaps = np.linalg.norm(design @ matrix - wanted, axis=1)
        kept = gaps <= np.quantile(gaps, 0.8)
    scale = max(float(np.linalg.norm(matrix[:3])) / np.sqrt(3), 1e-300)
    return Pose(np.full(3, scale), matrix[:3].T / scale, matrix[3])


def distance_between(
    first: np.ndarray, second: np.ndarray, places: np.ndarray
) -> float:
    """Return how far apart two maps onto the scalp's frame are, on average over places."""
    others = apply_affine(first @ np.linalg.inv(second), places)
    return float(np.linalg.norm(others - places, axis=1).mean())
