"""Point sources, as columns of a (7, n) array: position, charge and dipole moment."""

import numpy as np

from ..geometry.vectors import dot, sub
from ..runtime.jit import kernel
from .triangle import GREEN


def monopoles(points: np.ndarray) -> np.ndarray:
    """Return unit monopoles at the points."""
    return np.vstack([points.T, np.ones(len(points)), np.zeros_like(points.T)])


def dipoles(points: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return dipoles at the points."""
    return np.vstack([points.T, np.zeros(len(points)), moments.T])


@kernel
def fill_interactions(targets: np.ndarray, poles: np.ndarray, out: np.ndarray) -> None:
    """Evaluate Green's function between two sets of poles, in their precision."""
    one, three, green = out.dtype.type(1), out.dtype.type(3), out.dtype.type(GREEN)
    for i in range(targets.shape[1]):
        x = targets[0, i], targets[1, i], targets[2, i]
        charge, moment = targets[3, i], (targets[4, i], targets[5, i], targets[6, i])
        line = out[i]
        for j in range(poles.shape[1]):
            offset = sub(x, (poles[0, j], poles[1, j], poles[2, j]))
            other = poles[4, j], poles[5, j], poles[6, j]
            inverse = one / np.sqrt(dot(offset, offset))
            square = inverse * inverse
            mine, theirs = dot(moment, offset), dot(other, offset)
            mixed = charge * theirs - poles[3, j] * mine + dot(moment, other)
            mixed -= three * mine * theirs * square
            line[j] = green * inverse * (charge * poles[3, j] + square * mixed)


def interactions(targets: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return what ``fill_interactions`` writes."""
    out = np.empty((targets.shape[1], poles.shape[1]), poles.dtype)
    fill_interactions(np.ascontiguousarray(targets), np.ascontiguousarray(poles), out)
    return out


@kernel
def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Pick columns of a (3, n) array, each as far as can be from those before."""
    n_points = points.shape[1]
    picked, gaps = (
        np.empty(min(count, n_points), np.int64),
        np.empty(n_points, np.float32),
    )
    picked[:], gaps[:] = 0, np.inf
    # Positive floats sort as their bits do, and a maximum of integers vectorises.
    bits = gaps.view(np.int32)
    for k in range(1, len(picked)):
        last, widest = picked[k - 1], np.int32(0)
        x, y, z = points[0, last], points[1, last], points[2, last]
        for i in range(n_points):
            offset = sub((points[0, i], points[1, i], points[2, i]), (x, y, z))
            gap = dot(offset, offset)
            gaps[i] = gap if gap < gaps[i] else gaps[i]
        for i in range(n_points):
            widest = bits[i] if bits[i] > widest else widest
        last = 0
        while bits[last] != widest:
            last += 1
        picked[k] = last
    return picked
