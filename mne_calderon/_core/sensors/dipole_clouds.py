"""Place a dipole in a folded brain by the likelihood of a cloud of points.

Beside sulci the misfit has many shallow minima, and the mesh decides which is the lowest.
The centre of the likelihood does not depend on that choice. It is found by importance
sampling, in rounds that close in on it and whose points all count in the end.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri, softmax

from ..geometry.mesh import unit
from .dipole_search import DipoleSearch

# The standard deviation of the first round, in metres: half a step of the grid of guesses,
# and enough to reach across a sulcus.
_FIRST_SPREAD = 6e-3
_ROUND, _MOST_ROUNDS = 256, 7
# So many effective points give the centre to a ninth of the spread, and so many are the
# fewest that can shape the next round.
_ENOUGH, _FEWEST = 80, 12
# A round is wider than the likelihood by this factor, so as to hold its tails.
_WIDENING = 1.4
# Under this spread, in metres, no fold fits into the likelihood, and its peak will do.
_SHARP = 5e-4
# The three coordinates, and the three components of the moment.
_N_PARAMETERS = 6


class Cloud(NamedTuple):
    """Points of the brain, the logarithm of their density, and their whitened gains."""

    points: np.ndarray
    log_density: np.ndarray
    gains: np.ndarray


class Location(NamedTuple):
    """A dipole's position, and in a folded brain the points around it."""

    position: np.ndarray
    cloud: Cloud | None = None


class _Round(NamedTuple):
    """A normal distribution, with the Cholesky factor of its covariance."""

    center: np.ndarray
    factor: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        scores = np.linalg.solve(self.factor, (points - self.center).T)
        return -0.5 * (scores**2).sum(axis=0) - np.log(np.diag(self.factor)).sum()


@cache
def _normal_points() -> np.ndarray:
    """Return evenly spread standard normal points for each round, the same in every fit."""
    from scipy.stats import qmc  # a fifth of the time of importing this package

    uniform = qmc.Halton(3, scramble=False).random(1 + _MOST_ROUNDS * _ROUND)[1:]
    return ndtri(uniform).reshape(_MOST_ROUNDS, _ROUND, 3)


def _n_effective(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


class _Survey:
    """The rounds so far, and how well each of their points in the brain fits."""

    def __init__(self, search: DipoleSearch, target: np.ndarray) -> None:
        self._search, self._target = search, target
        self._rounds: list[_Round] = []
        self.cloud = Cloud(np.zeros((0, 3)), np.zeros(0), np.zeros((0, len(target), 3)))
        #: Infinite where a dipole may not be fitted, as within the margin of the skull.
        self.misfits = np.zeros(0)

    def add(self, new: _Round) -> None:
        points = new.center + _normal_points()[len(self._rounds)] @ new.factor.T
        self._rounds.append(new)
        points, gains = points[self._search.holds(points)], self.cloud.gains
        if len(points):
            fresh = self._search.white_gain(points)
            misfits = self._search.misfits(self._target, fresh)
            misfits[self._search.slack(points) <= 0] = np.inf
            gains, self.misfits = np.r_[gains, fresh], np.r_[self.misfits, misfits]
        points = np.r_[self.cloud.points, points]
        density = logsumexp([one.log_density(points) for one in self._rounds], axis=0)
        self.cloud = Cloud(points, density, gains)

    def weights(self, variance: float) -> np.ndarray:
        """Return each point's share of the likelihood, for noise of this variance."""
        return softmax(-self.misfits / (2 * variance) - self.cloud.log_density)

    def next_round(self, variance: float) -> _Round:
        """Follow the likelihood, or a broader one if too few points have a share in it."""
        while (
            _n_effective(weights := self.weights(variance)) < _FEWEST and variance < 1
        ):
            variance *= 1.5
        center = weights @ self.cloud.points
        offsets = self.cloud.points - center
        covariance = (weights * offsets.T) @ offsets + (_SHARP / 10) ** 2 * np.eye(3)
        return _Round(center, _WIDENING * np.linalg.cholesky(covariance))


def _locate_among_folds(
    search: DipoleSearch, target: np.ndarray, start: np.ndarray, tol: float
) -> Location:
    def misfit_at(point: np.ndarray) -> float:
        return float(search.misfits(target, search.white_gain(point[None]))[0])

    survey, best, least = _Survey(search, target), start, misfit_at(start)
    coming = _Round(start, _FIRST_SPREAD * np.eye(3))
    for _ in range(_MOST_ROUNDS):
        survey.add(coming)
        if np.isfinite(survey.misfits).sum() < _FEWEST:
            break
        if survey.misfits.min() < least:
            best = survey.cloud.points[survey.misfits.argmin()]
            least = survey.misfits.min()
        # The residual gives the noise its size. So the covariance's scale does not move
        # the fit, and data without noise are fitted exactly.
        variance = max(least, 1e-12) / max(len(target) - _N_PARAMETERS, 1)
        coming = survey.next_round(variance)
        if np.linalg.norm(coming.factor, 2) < _WIDENING * _SHARP:
            break
        if _n_effective(survey.weights(variance)) >= _ENOUGH:
            allowed = survey.cloud.points[np.isfinite(survey.misfits)]
            center = search.allowed_near(coming.center, allowed)
            if misfit_at(center) < least + chdtri(3, 0.05) * variance:
                return Location(center, survey.cloud)
            break  # the centre lies between two peaks, and explains the data badly
    cloud = survey.cloud if len(survey.misfits) >= _FEWEST else None
    return Location(search.descend(target, best[None], tol), cloud)


def locate_dipole(
    search: DipoleSearch, data: np.ndarray, starts: np.ndarray, tol: float
) -> Location:
    """Find the position for one column of whitened data, from some first guesses."""
    target = unit(data)
    if not search.is_folded:
        return Location(search.descend(target, starts, tol))
    start = starts[0] if len(starts) == 1 else search.descend(target, starts, tol)
    return _locate_among_folds(search, target, start, tol)
