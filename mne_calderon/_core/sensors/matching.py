"""Recognise a sensor whose position has only been rounded, as a FIF file rounds it."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .loads import Sensor

# Single precision has 24 bits, so it moves a point of a head or a helmet by about 1e-8 m.
# This allows for a position and two transforms, each rounded more than once. In metres.
_ROUNDING = 2e-7
# A sensor of several points reads their differences, so each must also keep its place to
# this share of the sensor's size.
_SHARE_OF_SIZE = 1e-4
# The same rounding turns a coil's axis, and so changes its weights, by under this share.
_SHARE_OF_WEIGHT = 2e-6


def _is_rounded_copy(sensor: Sensor, other: Sensor) -> bool:
    if sensor.kind != other.kind or sensor.weights.shape != other.weights.shape:
        return False
    allowed = _ROUNDING
    if size := np.linalg.norm(np.ptp(sensor.points, axis=0)):
        allowed = min(allowed, _SHARE_OF_SIZE * float(size))
    moved = np.linalg.norm(sensor.points - other.points, axis=1).max()
    reweighted = abs(sensor.weights - other.weights).max()
    return (
        moved <= allowed and reweighted <= _SHARE_OF_WEIGHT * abs(other.weights).max()
    )


def match_sensors(sensors: Sequence[Sensor], known: Sequence[Sensor]) -> list[int]:
    """Return for each sensor the index of the same one among ``known``, or -1."""
    if not sensors or not known:
        return [-1] * len(sensors)
    tree = KDTree([other.points[0] for other in known])
    nearby = tree.query_ball_point(
        [sensor.points[0] for sensor in sensors], _ROUNDING, return_sorted=True
    )
    return [
        next((i for i in indices if _is_rounded_copy(sensor, known[i])), -1)
        for sensor, indices in zip(sensors, nearby)
    ]
