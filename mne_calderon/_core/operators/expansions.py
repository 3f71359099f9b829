"""Evaluate layers at many points, taking what is far from a cluster of them only once.

Inside a ball, the potential of all that lies well outside is close to a harmonic polynomial.
That is fitted to the gradients at a few points on the ball, and handed down the tree. Only a
leaf's close neighbours are summed at the points themselves.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import dot, row, sub
from ..runtime.jit import kernel
from .clusters import Cluster, bisect
from .gradients import WIDTH, LayerGradients

# The gradients at a batch of points determine this degree, with a third to spare.
_DEGREE = 11
_N_TERMS = _DEGREE * (_DEGREE + 2)
# The tree is entered at this level, above which next to nothing is far.
_FIRST_LEVEL = 5
# In metres. Points that coincide still get a ball.
_LEAST_RADIUS = 1e-4


@kernel
def _harmonic_gradients(points: np.ndarray) -> np.ndarray:
    """Return, by term, axis and point, those of the real plus the imaginary part of wⁿ.

    With w = z + i x cos u + i y sin u, 2 n + 1 angles u span all harmonics of degree n.
    """
    out, term = np.empty((_N_TERMS, 3, points.shape[1])), 0
    real, imaginary = np.empty(points.shape[1]), np.empty(points.shape[1])
    for n in range(1, _DEGREE + 1):
        for k in range(2 * n + 1):
            angle = 2 * np.pi * k / (2 * n + 1)
            cos, sin = np.cos(angle), np.sin(angle)
            real[:], imaginary[:] = 1, 0
            for _ in range(n - 1):
                for i in range(len(real)):
                    a, b = points[2, i], cos * points[0, i] + sin * points[1, i]
                    c, d = real[i], imaginary[i]
                    real[i], imaginary[i] = a * c - b * d, a * d + b * c
            for i in range(len(real)):
                across = real[i] - imaginary[i]
                out[term, 0, i], out[term, 1, i] = cos * across, sin * across
                out[term, 2, i] = real[i] + imaginary[i]
            term += 1
    return out


@cache
def _fitting() -> tuple[np.ndarray, np.ndarray]:
    """Return points spread over the unit sphere, and what takes gradients there to terms."""
    heights = 1 - (2 * np.arange(WIDTH) + 1) / WIDTH
    turns = np.sqrt(1 - heights**2) * np.exp(
        1j * np.pi * (3 - 5**0.5) * np.arange(WIDTH)
    )
    points = np.array([turns.real, turns.imag, heights])
    return points.T, np.linalg.pinv(_harmonic_gradients(points).reshape(_N_TERMS, -1).T)


class _Expansion(NamedTuple):
    center: np.ndarray
    radius: float
    terms: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        offsets = np.ascontiguousarray((points - self.center).T / self.radius)
        basis = _harmonic_gradients(offsets).reshape(_N_TERMS, -1)
        return (basis.T @ self.terms).reshape(3, len(points), -1)


@kernel
def _are_beyond(
    spheres: np.ndarray, rows: np.ndarray, center: np.ndarray, reach: float
) -> np.ndarray:
    beyond = np.empty(len(rows), np.bool_)
    for i, index in enumerate(rows):
        offset = sub(row(spheres, index), (center[0], center[1], center[2]))
        beyond[i] = dot(offset, offset) > (reach + spheres[index, 3]) ** 2
    return beyond


class Branch(NamedTuple):
    """A cluster of points, the ``order`` that it indexes, and the layers seen from it.

    What lies beyond ``reach`` times a ball's radius is left to its polynomial.
    """

    layers: LayerGradients
    points: np.ndarray
    order: np.ndarray
    cluster: Cluster
    reach: float

    def gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each leaf's members, and their gradients by axis, point and density."""
        return self._descend(self.cluster, self.layers.rows, None)

    def _descend(
        self, cluster: Cluster, rows: np.ndarray, above: _Expansion | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        def field(some: np.ndarray, points: np.ndarray) -> np.ndarray:
            values = self.layers.of(some, points).astype(float)
            return values if above is None else values + above.at(points)

        members, center = self.order[cluster.span], cluster.center
        points = self.points[members]
        if not cluster.children:
            yield members, field(rows, points)
            return
        radius = max(np.sqrt(((points - center) ** 2).sum(axis=1).max()), _LEAST_RADIUS)
        is_far = _are_beyond(self.layers.spheres, rows, center, self.reach * radius)
        if is_far.sum() > 2 * _N_TERMS:
            sphere, fit = _fitting()
            values = field(rows[is_far], center + radius * sphere)
            above = _Expansion(center, radius, fit @ values.reshape(3 * WIDTH, -1))
            rows = rows[~is_far]
        for child in cluster.children:
            yield from self._descend(child, rows, above)


def branches(
    layers: LayerGradients, points: np.ndarray, members: np.ndarray, reach: float
) -> list[Branch]:
    """Cut the ``members`` of some points into branches, each of which is a task."""
    order, clusters = bisect(points[members], -(-len(members) // WIDTH))
    order = members[order]
    level = min(_FIRST_LEVEL, max(clusters[-1].level - 2, min(clusters[-1].level, 1)))
    return [
        Branch(layers, points, order, cluster, reach)
        for cluster in clusters
        if cluster.level == level or (cluster.level < level and not cluster.children)
    ]
