"""One dipole for each column of whitened data."""

from typing import NamedTuple

import numpy as np

from ..runtime.threads import run_tasks
from .dipole_clouds import locate_dipole
from .dipole_limits import LIMITS, confidence_limits
from .dipole_search import OVERSTEP, DipoleSearch


class Fits(NamedTuple):
    """One dipole for each time, in MRI coordinates."""

    positions: np.ndarray
    moments: np.ndarray
    n_components: np.ndarray
    readings: np.ndarray
    conf: dict[str, np.ndarray]


def _active(white: np.ndarray) -> np.ndarray:
    return np.flatnonzero(white.any(axis=0))


def _fit_moments(
    search: DipoleSearch,
    white: np.ndarray,
    positions: np.ndarray,
    direction: np.ndarray | None,
) -> Fits:
    moments, n_components = np.zeros_like(positions), np.zeros(len(positions), int)
    places, which = np.unique(positions, axis=0, return_inverse=True)
    gains = search.gain(places)
    readings = np.zeros((gains.shape[1], len(positions)))
    for t in _active(white):
        gain = gains[which.flat[t]]
        whitened = search.whitener @ gain
        moments[t], n_components[t] = search.moment(whitened, white[:, t], direction)
        readings[:, t] = gain @ moments[t]
    return Fits(positions, moments, n_components, readings, {})


def fit_in_place(
    search: DipoleSearch,
    white: np.ndarray,
    position: np.ndarray,
    direction: np.ndarray | None,
) -> Fits:
    """Fit the moments at one position, in any direction or in one."""
    if (slack := search.slack(position[None])[0]) <= -OVERSTEP:
        raise ValueError(
            f"pos is {-1e3 * slack:.1f} mm outside the space that the inner skull "
            "and min_dist allow. It must be in metres and head coordinates."
        )
    positions = np.tile(position, (white.shape[1], 1))
    return _fit_moments(search, white, positions, direction)


def fit_anywhere(
    search: DipoleSearch,
    white: np.ndarray,
    contacts: np.ndarray,
    tol: float,
) -> Fits:
    """Fit positions and moments, with their limits of confidence."""
    starts = search.guess(white, contacts)
    positions, conf = starts[:, 0].copy(), np.zeros((len(LIMITS), len(starts)))

    def fit(t: int) -> None:
        data = white[:, t]
        location = locate_dipole(search, data, starts[t], tol)
        positions[t] = location.position
        conf[:, t] = confidence_limits(search, data, location, contacts)

    run_tasks(fit, list(_active(white)), "Fitting dipoles")
    fits = _fit_moments(search, white, positions, None)
    return fits._replace(conf=dict(zip(LIMITS, conf)))
