"""Fit the size and pose of a layout to a scalp."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear
from scipy.spatial.transform import Rotation

from ..._core.geometry.mesh import Mesh, unit
from ..._core.geometry.queries import nearest, project_onto

# As shares of the head's radius: people mark a fiducial to about 5 mm, and two heads of one
# size differ in shape by about 3 mm. A point that is 12 mm off is on something else.
_ANCHOR, _SHAPE, _WILD = 0.055, 0.033, 0.13
# Neighbouring points share their error of shape, so no scalp tells more than this many do.
_INDEPENDENT = 30
# Length, breadth and height of heads vary by about this share beside their common size.
_STRETCH = 0.07
_ROUNDS = 15
#: An affine map matches any four pairs of points, so it proves something only with many more.
FEWEST_TO_STRETCH = 16
# The usual height of a digitised point over the skin, in metres.
_STANDS_OFF = 0.004


@dataclass(frozen=True, eq=False)
class Pose:
    """A stretch along each axis, then a turn and a shift."""

    scales: np.ndarray
    turn: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points."""
        return (points * self.scales) @ self.turn.T + self.shift


def similarity(given: np.ndarray, wanted: np.ndarray) -> Pose:
    """Match pairs of points with one scale, and no mirror."""
    a, b = given - given.mean(axis=0), wanted - wanted.mean(axis=0)
    u, _, vt = np.linalg.svd(b.T @ a)
    turn = u * [1, 1, np.linalg.det(u @ vt)] @ vt
    scale = np.linalg.norm(b) / max(float(np.linalg.norm(a)), 1e-300)
    shift = wanted.mean(axis=0) - scale * turn @ given.mean(axis=0)
    return Pose(np.full(3, scale), turn, shift)


def affine(given: np.ndarray, wanted: np.ndarray) -> Pose:
    """Match most pairs of points with any stretch. The pose's turn is then not a rotation."""
    design, kept = np.c_[given, np.ones(len(given))], np.ones(len(given), bool)
    for _ in range(3):
        matrix = np.linalg.lstsq(design[kept], wanted[kept], None)[0]
        gaps = np.linalg.norm(design @ matrix - wanted, axis=1)
        kept = gaps <= np.quantile(gaps, 0.8)
    scale = max(float(np.linalg.norm(matrix[:3])) / np.sqrt(3), 1e-300)
    return Pose(np.full(3, scale), matrix[:3].T / scale, matrix[3])


def fit_pose(
    points: np.ndarray,
    given: np.ndarray,
    wanted: np.ndarray,
    scalp: Mesh,
    radius: float,
) -> Pose:
    """Bring points onto a scalp of some radius, and the anchors ``given`` to ``wanted``.

    The points' axes should be a head's own: to the right, to the front and up.
    """
    start = similarity(given, wanted)
    center = wanted.mean(axis=0)

    def pose_of(x: np.ndarray) -> Pose:
        turn = Rotation.from_rotvec(x[3:6]).as_matrix() @ start.turn
        scales = start.scales * np.exp(x[:3])
        shift = center + radius * x[6:] - turn @ (scales * given.mean(axis=0))
        return Pose(scales, turn, shift)

    def misfits(x: np.ndarray, feet: np.ndarray, normals: np.ndarray) -> np.ndarray:
        pose = pose_of(x)
        return np.r_[
            ((pose(points) - feet) * normals).sum(axis=1) / (radius * _SHAPE),
            (pose(given) - wanted).ravel() * pull / (radius * _ANCHOR),
            (x[:3] - x[:3].mean()) / _STRETCH / 3,
        ]

    x, pull = np.zeros(9), min(1, np.sqrt(3 / len(given)))
    for _ in range(_ROUNDS):
        placed = pose_of(x)(points)
        feet = project_onto(scalp, placed)
        gaps = np.linalg.norm(placed - feet, axis=1)
        wild = max(_WILD * radius, 3 * np.median(gaps))
        weights = (1 - (gaps / wild) ** 2).clip(0) ** 2
        weights *= min(1, _INDEPENDENT / weights.sum())
        normals = unit(placed - feet) * np.sqrt(weights)[:, None]
        x = least_squares(misfits, x, args=(feet, normals), max_nfev=3).x
    return pose_of(x)


def best_shift(points: np.ndarray, scalp: Mesh) -> np.ndarray:
    """Return the move that lays digitised points most evenly on a scalp.

    Electrodes and hair stand off the skin, by a height that is not blamed on the move.
    """
    shift = np.zeros(3)
    for _ in range(_ROUNDS):
        found = nearest(scalp, points + shift)
        normals = scalp.normals[found.triangles]
        feet = scalp.points_at(found.triangles, found.weights)
        heights = ((points + shift - feet) * normals).sum(axis=1)
        weights = 1 / (1 + ((heights - np.median(heights)) / _STANDS_OFF / 2) ** 2)
        design = np.c_[normals, -np.ones(len(points))] * weights[:, None]
        wanted = -heights * weights
        bounds = [-np.inf] * 3 + [0], [np.inf] * 3 + [2 * _STANDS_OFF]
        shift += lsq_linear(design, wanted, bounds, "bvls").x[:3]
    return shift
