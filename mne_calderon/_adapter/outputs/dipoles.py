"""Fitted dipoles, and what they leave unexplained, as MNE's objects."""

from copy import deepcopy
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._core.geometry.mesh import unit
from ..._core.sensors.dipole_fits import Fits
from ..base.private_mne import make_projector, unlocked
from ..channels.evoked import WhitenedEvoked

_RECORDING_KEYS = (
    "meas_date",
    "meas_id",
    "highpass",
    "lowpass",
    "line_freq",
    "dev_head_t",
)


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


def _residual(evoked: mne.Evoked, picks: np.ndarray, left: np.ndarray) -> mne.Evoked:
    names = [evoked.ch_names[pick] for pick in picks]
    residual = evoked.copy().apply_proj()
    residual.data[picks] = make_projector(evoked.info["projs"], names)[0] @ left
    return residual


def build_dipoles(
    recording: WhitenedEvoked,
    fits: Fits,
    mri_head_t: mne.Transform,
    pos: np.ndarray | None,
    ori: np.ndarray | None,
) -> tuple[Any, mne.Evoked]:
    """Return the dipoles in head coordinates, and the residual."""
    evoked, picks, channels, whitener = recording
    left = evoked.data[picks] - channels.mix(fits.readings)
    khi2, power = ((part**2).sum(axis=0) for part in (whitener @ left, recording.white))
    gof = 100 * (1 - np.divide(khi2, power, out=np.ones(len(power)), where=power > 0))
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
