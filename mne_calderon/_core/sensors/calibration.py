"""Fit conductivities to voltages, and say how well the voltages determine them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..geometry.head import Head
from ..solvers.refinement import NotConvergedError

CONFIDENCE = 0.95
#: The search stays within this factor of the first guess.
SEARCH_FACTOR = 100.0
# In log conductivity: far above the solver's noise, and still nearly linear.
_STEP = 0.02
# Relative change of the voltages for a factor e, below which mesh error would decide.
_LEAST_SENSITIVITY = 0.005
#: A solve that starts from its neighbour needs this residual to show so small a change.
SLOPE_TOL = 0.1 * _STEP * _LEAST_SENSITIVITY


class Calibration(NamedTuple):
    """Conductivities, their intervals as rows, and the relative misfit."""

    values: np.ndarray
    intervals: np.ndarray
    misfit: float


def facet_error(head: Head) -> float:
    """Estimate the relative error of voltages from flat facets on a curved head.

    It goes as a facet's share of the scalp's area, by a factor measured on spheres.
    Facets that straddle a smooth surface leave about a fifth of it.
    """
    errors = np.where(head.on_triangles("straddles"), 1.4, 7) * head.mesh.areas
    return float(np.average(errors, weights=head.mesh.areas) / head.scalp.areas.sum())


def _weights(volts: np.ndarray) -> np.ndarray:
    """Weigh by inverse size, so that a few neighbours of the current do not decide."""
    squares = (volts - np.nanmedian(volts, axis=1, keepdims=True)) ** 2
    # A mean of magnitudes is positive even if most values are equal.
    floors = np.nanmean(np.sqrt(squares), axis=1, keepdims=True) ** 2
    return np.nan_to_num(1 / np.sqrt(squares + floors))


def _standardize(volts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take out each injection's best-fitting reference, and apply the weights."""
    volts = np.where(weights > 0, volts, 0)
    references = np.average(volts, axis=1, weights=weights**2, keepdims=True)
    return weights * (volts - references)


def _half_widths(
    slopes: np.ndarray, residuals: np.ndarray, size: float, bias: float
) -> np.ndarray:
    """Jackknife the linearised fit, leaving out one channel at a time.

    That needs no model of the noise, and counts a misplaced channel as one error
    however many injections it recorded. Both arrays are by injection and channel.
    """
    recorded = slopes.any(axis=(0, 2))
    slopes, residuals = slopes[:, recorded], residuals[:, recorded]
    count, n_values = slopes.shape[1:]
    if count <= n_values + 1:
        return np.full(n_values, np.inf)
    shares = np.einsum("icp,icq->cpq", slopes, slopes)
    pulls = np.einsum("icp,ic->cp", slopes, residuals)
    normal = shares.sum(axis=0) + (1e-6 * size) ** 2 * np.eye(n_values)
    shifts = np.linalg.solve(normal - shares, pulls[..., None])[..., 0]
    errors = np.sqrt((count - 1) * shifts.var(axis=0))
    sensitivity = 1 / (size * np.sqrt(np.diag(np.linalg.inv(normal))))
    widths = special.stdtrit(count - n_values - 1, (1 + CONFIDENCE) / 2) * errors
    widths = np.hypot(widths, bias / sensitivity)  # the most that a bias could shift
    return np.where(sensitivity < _LEAST_SENSITIVITY, np.inf, widths)


def calibrate(
    predict: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    volts: np.ndarray,
    bias: float = 0.0,
) -> Calibration:
    """Fit ``predict(conductivities)`` to volts by injection and channel, NaN if unused.

    ``bias`` is the relative error of the predictions, which no averaging removes.
    """
    reach = np.log(SEARCH_FACTOR)
    unsolved = []

    @cache
    def solved(*logs: float) -> np.ndarray:
        try:
            return predict(guess * np.exp(logs))
        except NotConvergedError:
            if not any(logs):
                raise
            unsolved.append(logs)  # too extreme a contrast; the search steps back
            return np.full(volts.shape, np.nan)

    def at(logs: np.ndarray) -> np.ndarray:
        return solved(*logs.round(9))

    def search(
        start: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, optimize.OptimizeResult]:
        # The optimiser's first step and its tolerance go with |x|, so x starts at 1.
        origin = 1 - start

        def residuals(x: np.ndarray) -> np.ndarray:
            return _standardize(at(x - origin) - volts, weights).ravel()

        def slopes(x: np.ndarray) -> np.ndarray:
            moved = [residuals(x + step) for step in _STEP * np.eye(len(x))]
            return np.nan_to_num(moved - residuals(x)).T / _STEP

        bounds = origin - reach - 1e-9, origin + reach + 1e-9
        found = optimize.least_squares(
            residuals,
            np.ones(len(start)),
            slopes,
            bounds,
            method="dogbox",
            ftol=1e-4,
            xtol=1e-3,
        )
        return np.clip(found.x - origin, -reach, reach), found

    rough = search(np.zeros(len(guess)), _weights(volts))[0]
    # Weights from noisy values favour the small ones, so take them from the model.
    weights = _weights(np.where(np.isnan(volts), np.nan, at(rough)))
    logs, found = search(rough, weights)
    size = float(np.linalg.norm(_standardize(volts, weights)))
    left = found.fun.reshape(volts.shape)
    widths = _half_widths(found.jac.reshape(*volts.shape, -1), left, size, bias)
    # Away from a minimum no interval holds, for the other values either.
    at_wall = any(abs(logs - wall).max() < 1 for wall in unsolved)
    if not found.success or at_wall or (abs(logs) > reach - _STEP).any():
        widths[:] = np.inf
    widths[widths > reach] = np.inf
    values = guess * np.exp(logs)
    intervals = values[:, None] * np.exp(np.outer(widths, [-1, 1]))
    return Calibration(values, intervals, float(np.linalg.norm(left) / size))
