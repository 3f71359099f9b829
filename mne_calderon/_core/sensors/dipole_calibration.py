"""Fit a conductivity together with one dipole, to a field that MEG and EEG both saw.

MEG hardly depends on the skull, so it fixes the dipole's place and tangential moment. The
size and spread of that dipole's EEG then tell the conductivity.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..geometry.head import Head
from .calibration import CONFIDENCE
from .dipole_clouds import locate_dipole
from .dipole_search import DipoleSearch
from .sweep import Probe, Sweep

_STEP, _LOG_STEP, _MOST_STEPS = 1e-4, 0.01, 30
_STENCIL = _STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
# The longest step and one that ends the search, in metres and in the logarithm.
_LONGEST, _SHORTEST = np.array([0.01] * 3 + [1.0]), 2e-3


class DipoleCalibration(NamedTuple):
    """The best conductivity, and what is needed to judge it."""

    value: float
    #: Of the logarithm's interval, for noise alone. It is infinite if no best was found.
    half_width: float
    #: How far the logarithm would move if all of the EEG were larger by a small share.
    sensitivity: float
    #: The dipole's readings, by sensor.
    readings: np.ndarray
    #: The angle in degrees between the dipole and the direction that MEG sees least.
    tilt: float


def _step_inside(
    search: DipoleSearch, start: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Go as much of a step as stays where a dipole may lie."""
    trials = start + np.outer(0.5 ** np.arange(6), step)
    return np.vstack([trials[search.slack(trials) > 0], start])[0]


def calibrate_with_dipole(
    sweep: Sweep,
    probe: Probe,
    head: Head,
    search: DipoleSearch,
    whitener: np.ndarray,
    is_coil: np.ndarray,
    data: np.ndarray,
    values: np.ndarray,
    tissue: int,
) -> DipoleCalibration:
    """Vary one ``tissue`` from its first guess in ``values``, to fit whitened data."""
    starts = search.guess(data[:, None], np.zeros((0, 3)))[0]
    position, values = locate_dipole(search, data, starts, 1e-3).position, values.copy()
    low, high = sweep.ranges.limits[tissue]
    for _ in range(_MOST_STEPS):
        domains = np.repeat(head.locate_domains(position[None]), len(_STENCIL))
        near = probe.read(position + _STENCIL, domains)
        gains, other = sweep.at(values, near), values.copy()
        change = _LOG_STEP * (1 if values[tissue] ** 2 < low * high else -1)
        other[tissue] = np.clip(other[tissue] * np.exp(change), low, high)
        gain = gains[:, 0]
        moment = np.linalg.lstsq(whitener @ gain, data)[0]
        readings = gain @ moment
        slopes = np.c_[
            (gains[:, 1:4] - gains[:, 4:]) @ moment / (2 * _STEP),
            (sweep.at(other, near)[:, 0] @ moment - readings)
            / np.log(other[tissue] / values[tissue]),
            gain,
        ]
        design, left = whitener @ slopes, data - whitener @ readings
        sizes = np.linalg.norm(design, axis=0) + 1e-300
        inverse = np.linalg.pinv(design / sizes) / sizes[:, None]
        step = inverse[:4] @ left
        step /= max(abs(step / _LONGEST).max(), 1)
        before = np.r_[position, np.log(values[tissue])]
        position = _step_inside(search, position, step[:3])
        values[tissue] = np.clip(values[tissue] * np.exp(step[3]), low, high)
        moved = np.r_[position, np.log(values[tissue])] - before
        if found := abs(moved / _LONGEST).max() < _SHORTEST:
            break
    # The residuals give the noise its size, so the covariance may be of single trials.
    n_free = len(data) - design.shape[1]
    half_width = np.inf
    if found and n_free > 0:
        error = np.linalg.norm(inverse[3]) * np.linalg.norm(left) / np.sqrt(n_free)
        half_width = special.stdtrit(n_free, (1 + CONFIDENCE) / 2) * error
    silent = np.linalg.svd(whitener[:, is_coil] @ gain[is_coil], False)[2][-1]
    tilt = np.arccos(min(abs(silent @ moment) / np.linalg.norm(moment), 1))
    sensitivity = abs(inverse[3] @ whitener @ (readings * ~is_coil))
    return DipoleCalibration(
        float(values[tissue]), half_width, sensitivity, readings, np.degrees(tilt)
    )
