"""A conductivity from an evoked response, or the reason why it cannot tell."""

import numpy as np
from mne.utils import logger, warn

from .._adapter.channels.evoked import WhitenedEvoked
from .._core.sensors.calibration import facet_error
from .._core.sensors.dipole_calibration import DipoleCalibration, calibrate_with_dipole
from .._core.sensors.loads import COIL
from .._core.sensors.sweep import Sweep
from .calibration import WIDEST_RATIO, ConductivityFit
from .dipole import prepare_search
from .problem import Problem

# At this angle from radial, in degrees, MEG sees half of a dipole's moment.
_LEAST_TILT = 30
# The share of the power of MEG or EEG that a dipole may leave, and leave beyond the noise.
_MOST_LEFT, _MOST_UNEXPLAINED = 0.5, 0.05
# The dipole keeps this far from the inner skull, in metres.
_MARGIN = 1e-3


def _poor_dipole(
    recording: WhitenedEvoked, data: np.ndarray, left: np.ndarray, is_radial: bool
) -> str:
    """Judge MEG and EEG apart, as the many MEG channels would hide a misfit of the EEG.

    The MEG of a radial dipole is mostly noise, however good the dipole.
    """
    kinds = recording.evoked.get_channel_types(recording.picks)
    is_meg = np.isin(kinds, ("mag", "grad"))
    for name, mine in (("MEG", is_meg), ("EEG", ~is_meg)):
        if is_radial and name == "MEG":
            continue
        whitener = recording.whitener[:, mine]
        power, misfit = (((whitener @ v[mine]) ** 2).sum() for v in (data, left))
        count = min(whitener.shape)
        noise = (count + 3 * np.sqrt(2 * count)) / recording.evoked.nave
        if not misfit < min(_MOST_LEFT * power, noise + _MOST_UNEXPLAINED * power):
            share = max(1 - misfit / power, 0) if power else 0
            return (
                f"one dipole explains only {100 * share:.0f} % of the {name}. Crop the "
                "response to one focal component, average more trials, and check the bad "
                "channels, the coregistration and the range"
            )
    return ""


def _undetermined(found: DipoleCalibration, limits: np.ndarray, width: float) -> str:
    if found.tilt < _LEAST_TILT:
        return (
            f"the dipole is {found.tilt:.0f}° from radial, so MEG sees too little of it. "
            "Use a tangential source, such as the median nerve's N20"
        )
    if not 2 * width < np.log(WIDEST_RATIO):
        return (
            f"values a factor of {WIDEST_RATIO:g} apart fit about equally well. Average "
            "more trials, or use a finer head model"
        )
    if found.value in limits:
        return (
            f"the best value is {found.value:g} S/m, at an end of the sweep. Use a wider "
            "range, and check the calibration of the EEG and the skull's thickness"
        )
    return ""


def fit_to_response(
    problem: Problem,
    sweep: Sweep,
    recording: WhitenedEvoked,
    values: np.ndarray,
    tissue: int,
    name: str,
) -> ConductivityFit:
    """Fit one ``tissue`` of a sweep, starting from ``values``."""

    def give_up(reason: str, misfit: float = np.nan) -> ConductivityFit:
        warn(f"The data do not determine the conductivity of {name!r}: {reason}.")
        return ConductivityFit(problem.bem, {name: np.nan}, {name: (0, np.inf)}, misfit)

    solver, sensors = sweep.own, recording.channels.sensors
    is_coil = np.array([sensor.kind == COIL for sensor in sensors])
    if is_coil.all() or not is_coil.any():
        alone = "EEG alone cannot separate it from a source's depth and strength"
        return give_up(
            f"{'MEG alone hardly depends on it' if is_coil.all() else alone}. Both the "
            "sweep and the response need MEG and EEG"
        )
    time = np.linalg.norm(recording.white, axis=0).argmax()
    data, white = recording.evoked.data[recording.picks, time], recording.white[:, time]
    if not white.any():
        return give_up("the response is zero")
    logger.info(f"Fitting the field at {1e3 * recording.evoked.times[time]:.1f} ms")
    head = solver.conductor.head
    found = calibrate_with_dipole(
        sweep,
        sweep.probe(sensors),
        head,
        prepare_search(solver, recording, problem.sources.region, _MARGIN),
        recording.sensor_whitener,
        is_coil,
        white,
        values,
        tissue,
    )
    left = data - recording.channels.mix(found.readings)
    misfit = float(np.linalg.norm(recording.whitener @ left) / np.linalg.norm(white))
    bias = np.hypot(facet_error(head), sweep.error) * found.sensitivity
    width = np.hypot(found.half_width, bias)
    reason = _poor_dipole(recording, data, left, found.tilt < _LEAST_TILT)
    reason = reason or _undetermined(found, sweep.ranges.limits[tissue], width)
    if reason:
        return give_up(reason, misfit)
    low, high = (found.value * np.exp([-width, width])).tolist()
    value = {name: found.value}
    fit = ConductivityFit(
        problem.bem.with_conductivity(value), value, {name: (low, high)}, misfit
    )
    logger.info(f"Found {fit}")
    return fit
