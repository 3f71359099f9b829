"""Tell CSF, grey and white matter by their brightness, under a smooth bias field."""

from typing import NamedTuple

import numpy as np

from ..._core.runtime.threads import chunks, run_batched
from ..images.contrast import powers

#: The classes. The last is whatever lies around a brain, and has any brightness.
FLUID, GREY, WHITE, OTHER = range(4)
_SAMPLES, _STEPS, _DEGREE = 60_000, 20, 3
_ROWS_IN_CACHE = 2000
# As shares of white matter's level: where vessels and fat begin, and where fat ends.
# Both are guesses.
_BRIGHTEST_WHITE, _BRIGHTEST = 1.1, 2.0


class Mixture(NamedTuple):
    """The levels of the three tissues and their one spread, after the gain.

    The gain is the exponential of a polynomial, and brings white matter to 1.
    """

    levels: np.ndarray
    spread: float
    centroid: np.ndarray
    gain: np.ndarray

    def terms(self, places: np.ndarray) -> np.ndarray:
        """Return the terms of the gain's polynomial."""
        return powers((places - self.centroid) / 70, _DEGREE)

    def gain_at(self, places: np.ndarray) -> np.ndarray:
        """Return the factor that takes the bias out."""
        return np.exp((self.terms(places) @ self.gain).clip(*self.gain[0] + [-2, 2]))

    def weigh(self, values: np.ndarray, priors: np.ndarray) -> np.ndarray:
        """Return each class's prior times the likelihood of values that have no bias."""
        errors = values - self.levels.astype(np.float32)[:, None]
        # What is darker than CSF is no brain, and white matter may be a little brighter.
        errors[FLUID] = errors[FLUID].clip(0)
        errors[WHITE] -= errors[WHITE].clip(0, _BRIGHTEST_WHITE - 1)
        weights = priors.copy()
        weights[:OTHER] *= np.exp(-0.5 * (errors / np.float32(self.spread)) ** 2)
        weights[OTHER] *= np.sqrt(2 * np.pi) * self.spread / _BRIGHTEST
        return weights


def _weighted_squares(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    parts = chunks(len(terms), _ROWS_IN_CACHE)
    sums = run_batched(
        lambda part: (terms[part].T * weights[part]) @ terms[part], parts
    )
    return np.sum(sums, axis=0)


def fit_mixture(values: np.ndarray, places: np.ndarray, priors: np.ndarray) -> Mixture:
    """Alternate between the classes and their levels. ``priors`` has a row for each class.

    Free spreads would drift on images that are clipped or normalised, so all share one.
    """
    some = np.random.default_rng(0).integers(len(values), size=_SAMPLES)
    values, places, priors = values[some], places[some], priors[:, some]
    mixture = Mixture(np.ones(3), 1.0, places.mean(axis=0), np.zeros(1))
    terms, shares = mixture.terms(places), priors[:OTHER] ** 2
    gain = np.zeros(terms.shape[1])
    for _ in range(_STEPS):
        corrected = values * np.exp(terms @ gain)
        levels = shares @ corrected / (shares.sum(axis=1) + 1e-30)
        gain[0] -= np.log(white := max(levels[WHITE], 1e-30))
        corrected, levels = corrected / white, levels / white
        squares = shares[GREY:] * (corrected - levels[GREY:, None]) ** 2
        spread = max(np.sqrt(squares.sum() / (shares[GREY:].sum() + 1e-30)), 0.02)
        mixture = mixture._replace(levels=levels, spread=spread, gain=gain.copy())
        weights = mixture.weigh(corrected, priors)
        shares = (weights / (weights.sum(axis=0) + 1e-30))[:OTHER]
        tissue = shares[GREY:].sum(axis=0)
        misfit = levels[GREY:] @ shares[GREY:] - tissue * corrected
        normal = _weighted_squares(terms, tissue * corrected**2)
        gain += np.linalg.lstsq(normal, terms.T @ (corrected * misfit), rcond=None)[0]
    return mixture
