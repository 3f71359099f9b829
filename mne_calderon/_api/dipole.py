"""Dipole fitting on any head, with any sensors."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import verbose, warn

from .._adapter.channels.info import INTRACRANIAL
from .._adapter.channels.sensors import read_channels
from .._adapter.channels.whitening import make_whitener
from .._adapter.heads.model import source_region
from .._adapter.private_mne import (
    check_option,
    make_projector,
    needs_average_reference,
    unlocked,
    validate_type,
)
from .._adapter.sources import warn_of_insulated_sources
from .._adapter.transforms import read_trans
from .._core.geometry.mesh import unit
from .._core.runtime.threads import with_progress
from .._core.sensors.dipole_search import OVERSTEP, DipoleSearch
from .._core.sensors.loads import COIL, CONTACT, gather_points
from .bem import solving

# As in MNE, MEG ignores a third component this much weaker than the first.
_MEG_RANK_FLOOR = 0.2
_LIMITS = "vol", "depth", "long", "trans", "qlong", "qtrans"
_RECORDING_KEYS = (
    "meas_date",
    "meas_id",
    "highpass",
    "lowpass",
    "line_freq",
    "dev_head_t",
)


class _Fits(NamedTuple):
    """One dipole for each time, in MRI coordinates."""

    positions: np.ndarray
    moments: np.ndarray
    n_components: np.ndarray
    readings: np.ndarray
    conf: dict[str, np.ndarray]


def _vector(value: Any, name: str) -> np.ndarray | None:
    if value is None:
        return None
    vector = np.array(value, float)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be None or three finite numbers, got {value}")
    return vector


def _without_custom_reference(evoked: mne.Evoked) -> mne.Evoked:
    """Project out each electrode type's mean, and with it any reference in the data."""
    if not evoked.info["custom_ref_applied"]:
        return evoked
    evoked = evoked.copy()
    for kind in ("eeg", *INTRACRANIAL):
        if names := [
            evoked.ch_names[i] for i in mne.pick_types(evoked.info, **{kind: True})
        ]:
            vector = np.full((1, len(names)), len(names) ** -0.5)
            data = dict(
                nrow=1, ncol=len(names), row_names=None, col_names=names, data=vector
            )
            evoked.add_proj(mne.Projection(data=data, desc=f"Average {kind} reference"))
    return evoked


def _fixed_dipole(
    evoked: mne.Evoked, pos: np.ndarray, ori: np.ndarray, data: np.ndarray
) -> mne.DipoleFixed:
    info = mne.create_info(
        ["dip 01", "goodness"], evoked.info["sfreq"], ["dipole", "gof"]
    )
    info["chs"][0].update(
        loc=np.r_[pos, ori, np.zeros(6)],
        unit=FIFF.FIFF_UNIT_AM,
        coil_type=FIFF.FIFFV_COIL_DIPOLE,
    )
    with unlocked(info):
        info.update({key: deepcopy(evoked.info[key]) for key in _RECORDING_KEYS})
    aspect = FIFF.FIFFV_ASPECT_AVERAGE
    if evoked.kind == "standard_error":
        aspect = FIFF.FIFFV_ASPECT_STD_ERR
    return mne.DipoleFixed(
        info, data, evoked.times.copy(), evoked.nave, aspect, evoked.comment
    )


def _check_request(
    info: mne.Info,
    trans: Any,
    min_dist: float,
    pos: np.ndarray | None,
    ori: np.ndarray | None,
) -> None:
    if trans is None:
        raise ValueError(
            "trans is required; for the identity, give mne.Transform('head', 'mri')"
        )
    if not min_dist >= 0:
        raise ValueError(
            f"min_dist must be a distance in mm, 0 or more, got {min_dist}"
        )
    if ori is not None and (pos is None or not np.isclose(np.linalg.norm(ori), 1)):
        raise ValueError("ori must be a unit vector, and needs pos")
    if needs_average_reference(info):
        raise ValueError(
            "Dipole fitting needs an average reference for all electrodes. Add one with "
            "evoked.set_eeg_reference(projection=True, ch_type=[their types])."
        )


def _usable_channels(info: mne.Info) -> np.ndarray:
    """Pick the good channels, and all MEG references, which compensation needs."""
    good = mne.pick_types(
        info, meg=True, eeg=True, csd=True, ref_meg=False, **INTRACRANIAL
    )
    if len(good) == 0:
        raise RuntimeError("No good MEG, EEG, sEEG, DBS or ECoG channels found.")
    return np.union1d(good, mne.pick_types(info, ref_meg=True, exclude=[])).astype(int)


def _times_with_a_field(white: np.ndarray) -> np.ndarray:
    active = np.flatnonzero(white.any(axis=0))
    if n_silent := white.shape[1] - len(active):
        warn(f"The field is zero at {n_silent} time(s), which get no dipole")
    return active


def _fit_moments(
    search: DipoleSearch,
    white: np.ndarray,
    active: np.ndarray,
    positions: np.ndarray,
    direction: np.ndarray | None,
) -> _Fits:
    moments, n_components = np.zeros_like(positions), np.zeros(len(positions), int)
    places, which = np.unique(positions, axis=0, return_inverse=True)
    gains = search.gain(places)
    readings = np.zeros((gains.shape[1], len(positions)))
    for t in active:
        gain = gains[which.flat[t]]
        moments[t], n_components[t] = search.moment(gain, white[:, t], direction)
        readings[:, t] = gain @ moments[t]
    return _Fits(positions, moments, n_components, readings, {})


def _fit_in_place(
    search: DipoleSearch,
    white: np.ndarray,
    active: np.ndarray,
    position: np.ndarray,
    direction: np.ndarray | None,
) -> _Fits:
    if (slack := search.slack(position[None])[0]) <= -OVERSTEP:
        raise ValueError(
            f"pos is {-1e3 * slack:.1f} mm outside the space that the inner skull "
            "and min_dist allow. It must be in metres and head coordinates."
        )
    positions = np.tile(position, (white.shape[1], 1))
    return _fit_moments(search, white, active, positions, direction)


def _fit_anywhere(
    search: DipoleSearch,
    white: np.ndarray,
    active: np.ndarray,
    contacts: np.ndarray,
    tol: float,
) -> _Fits:
    starts = search.guess(white, contacts)
    positions = starts[:, 0].copy()
    for t in with_progress(active, len(active), "Fitting dipoles"):
        positions[t] = search.refine(white[:, t], starts[t], tol)
    fits = _fit_moments(search, white, active, positions, None)
    conf = {key: np.zeros(len(positions)) for key in _LIMITS}
    for t in active:
        for key, limit in search.confidence(positions[t], fits.moments[t]).items():
            conf[key][t] = limit
    return fits._replace(conf=conf)


def _residual(evoked: mne.Evoked, picks: np.ndarray, left: np.ndarray) -> mne.Evoked:
    names = [evoked.ch_names[pick] for pick in picks]
    residual = evoked.copy().apply_proj()
    residual.data[picks] = make_projector(evoked.info["projs"], names)[0] @ left
    return residual


@verbose
def fit_dipole(
    evoked: mne.Evoked,
    cov: Any,
    bem: Any,
    trans: Any = None,
    min_dist: float = 5.0,
    n_jobs: int | None = None,
    pos: Any = None,
    ori: Any = None,
    rank: Any = None,
    accuracy: str = "normal",
    tol: float = 5e-5,
    verbose: Any = None,
    *,
    compartments: str | Sequence[str | int] | None = None,
    ignore_ref: bool = False,
    on_inside: str = "raise",
) -> tuple[Any, mne.Evoked]:
    """Fit one dipole at each time, as :func:`mne.fit_dipole` does.

    All good MEG, EEG, sEEG, DBS and ECoG channels take part. The system is solved
    once, for the sensors.

    Parameters
    ----------
    evoked : mne.Evoked
        The data. Electrodes need an average-reference projector, or else one
        reference for each channel type, set with ``set_eeg_reference``.
    cov : mne.Covariance | path-like
        The noise covariance.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model, as for :func:`make_forward_solution`.
    trans : mne.transforms.Transform | path-like | 'fsaverage'
        The transform between head and MRI coordinates, which is required. For the
        identity, give ``mne.Transform("head", "mri")``.
    min_dist : float
        The least distance from the inner skull, in mm.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    pos : array-like of shape (3,) | None
        A fixed position, in metres and head coordinates.
    ori : array-like of shape (3,) | None
        A fixed unit orientation, which needs ``pos``.
    rank : None | 'info' | 'full' | dict
        The rank of the covariance, as for :func:`mne.cov.compute_whitener`.
    accuracy : 'normal' | 'accurate'
        The integration over MEG coils.
    tol : float
        The accuracy sought for positions, in metres.
    verbose : bool | str | int | None
        The log level, as in MNE.
    compartments : list of str or int | 'all' | None
        Where the dipole may lie, as for :func:`make_forward_solution`.
    ignore_ref : bool
        Whether to ignore MEG reference channels, as KIT data require.
    on_inside : 'raise' | 'warn' | 'ignore'
        What to do if MEG sensors are inside the outermost surface.

    Returns
    -------
    dipole : mne.Dipole | mne.DipoleFixed
        The fits; a :class:`mne.DipoleFixed` if both ``pos`` and ``ori`` are given.
    residual : mne.Evoked
        The data that the dipole leaves unexplained.
    """
    validate_type(evoked, mne.Evoked, "evoked")
    validate_type(cov, (mne.Covariance, "path-like"), "cov")
    check_option("accuracy", accuracy, ("normal", "accurate"))
    check_option("on_inside", on_inside, ("raise", "warn", "ignore"))
    pos, ori = _vector(pos, "pos"), _vector(ori, "ori")
    _check_request(evoked.info, trans, min_dist, pos, ori)
    evoked = _without_custom_reference(evoked)
    mri_head_t, head_mri, _ = read_trans(trans)
    cov = cov if isinstance(cov, mne.Covariance) else mne.read_cov(cov)
    usable = _usable_channels(evoked.info)

    with solving(bem, n_jobs) as solver:
        conductor = solver.conductor
        channels = read_channels(
            mne.pick_info(evoked.info, usable),
            head_mri,
            conductor,
            accuracy=accuracy,
            ignore_ref=ignore_ref,
            on_inside=on_inside,
        )
        picks = usable[channels.picks]
        if not np.isfinite(data := evoked.data[picks]).all():
            raise ValueError(
                "evoked has NaN or infinite data; mark those channels as bad"
            )
        whitener = make_whitener(cov, evoked.info, picks, rank)
        region = source_region(conductor, compartments)
        domains = np.flatnonzero(np.isin(conductor.head.compartment_of, region))
        warn_of_insulated_sources(
            conductor, domains, channels.sensors, "allowed regions"
        )
        search = DipoleSearch(
            conductor.head,
            region,
            min_dist / 1000,
            solver.lead_field(channels.sensors),
            whitener @ channels.mix(np.eye(len(channels.sensors))),
            _MEG_RANK_FLOOR if channels.sensors[-1].kind == COIL else 1e-6,
        )
        white = whitener @ data
        active = _times_with_a_field(white)
        if pos is None:
            contacts = gather_points(channels.sensors, CONTACT).points
            fits = _fit_anywhere(search, white, active, contacts, tol)
        else:
            direction = None if ori is None else head_mri[:3, :3] @ ori
            fits = _fit_in_place(
                search, white, active, apply_trans(head_mri, pos), direction
            )

    left = data - channels.mix(fits.readings)
    khi2, gof = ((whitener @ left) ** 2).sum(axis=0), np.zeros(len(evoked.times))
    gof[active] = 100 * (1 - khi2[active] / (white[:, active] ** 2).sum(axis=0))
    moments = apply_trans(mri_head_t, fits.moments, move=False)
    residual = _residual(evoked, picks, left)
    if pos is not None and ori is not None:
        return _fixed_dipole(evoked, pos, ori, np.array([moments @ ori, gof])), residual
    dipole = mne.Dipole(
        evoked.times.copy(),
        apply_trans(mri_head_t, fits.positions),
        np.linalg.norm(moments, axis=1),
        unit(moments),
        gof,
        evoked.comment,
        fits.conf,
        khi2,
        len(whitener) - fits.n_components,
    )
    return dipole, residual
