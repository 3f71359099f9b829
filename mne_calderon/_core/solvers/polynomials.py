"""Interpolate between scattered nodes of a box, and say where the next one should lie.

A lead field is analytic in each conductivity off the negative axis, and so in its logarithm
within π of the real axis. Its Chebyshev coefficients then fall at a known rate. Of all the
polynomials through the nodes, the one taken is the smallest against that rate.
"""

from itertools import combinations_with_replacement, product
from math import comb

import numpy as np
from scipy.special import factorial

_HIGHEST_DEGREE, _MOST_TERMS, _N_CANDIDATES = 24, 300, 1300
# Constants are reproduced, and slopes are larger than the rate alone would make them.
_CONSTANT, _SLOPE = 100.0, 3.0
# About the error of a solve, which nodes that lie close together must not amplify.
_NOISE = 1e-5


class Polynomials:
    """The polynomials on a box, given as a row of two limits for each axis."""

    def __init__(self, box: np.ndarray) -> None:
        self.box, n_axes = box, len(box)
        degree = max(
            n for n in range(_HIGHEST_DEGREE + 1) if comb(n + n_axes, n) <= _MOST_TERMS
        )
        factors = combinations_with_replacement(range(n_axes + 1), degree)
        self._degrees = np.array(
            [np.bincount(f, minlength=n_axes + 1)[1:] for f in factors]
        )
        room, total = 2 * np.pi / np.ptp(box, axis=1), self._degrees.sum(axis=1)
        # Ratios of conductivities matter, which favours the mixed terms.
        orders = factorial(total) / factorial(self._degrees).prod(axis=1)
        self._sizes = np.sqrt(orders) * np.exp(-self._degrees @ np.arcsinh(room))
        self._sizes *= np.select([total == 0, total == 1], [_CONSTANT, _SLOPE], 1)

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Return each polynomial at each point, scaled to its expected size."""
        places = 2 * (points - self.box.mean(axis=1)) / np.ptp(self.box, axis=1)
        angles = np.arccos(np.clip(places, -1, 1))[..., None, :]
        return np.cos(self._degrees * angles).prod(axis=-1) * self._sizes

    def grid(self) -> np.ndarray:
        """Return points all over the box, with its corners."""
        count = min(int(_N_CANDIDATES ** (1 / len(self.box))), 101)
        return np.array(list(product(*(np.linspace(a, b, count) for a, b in self.box))))


class Interpolation:
    """Weights for the values at some nodes."""

    def __init__(self, polynomials: Polynomials, nodes: np.ndarray) -> None:
        self._polynomials, self._terms = polynomials, polynomials.terms(nodes)
        inverse = np.linalg.pinv(np.c_[self._terms, _NOISE * np.eye(len(nodes))])
        self._inverse, gram = inverse[: -len(nodes)], inverse.T @ inverse
        #: Turns the values into each node's leave-one-out residual, divided by the power
        #: function that the other nodes have there.
        self.leave_one_out = gram / np.sqrt(np.diag(gram))[:, None]
        # Each row sums to 0, as a constant is interpolated exactly.
        self.leave_one_out[:, 0] -= self.leave_one_out.sum(axis=1)

    def weights(self, point: np.ndarray) -> np.ndarray:
        """Return the weight of each node at a point."""
        weights = self._polynomials.terms(point) @ self._inverse
        return weights + (1 - weights.sum()) / len(weights)

    def power_function(self, points: np.ndarray) -> np.ndarray:
        """Return the error at each point for a function of unit norm, at worst.

        The name is that of kernel interpolation. It is 0 at the nodes.
        """
        terms = self._polynomials.terms(points)
        return np.linalg.norm(terms - terms @ self._inverse @ self._terms, axis=-1)
