"""Dipoles as a discrete source space, and their amplitudes as a source estimate."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import warn

from ..._core.geometry.mesh import unit
from ..._core.sensors.dipole_limits import LIMITS
from ..base.private_mne import validate_type

# MNE's time step for an estimate of one sample, in seconds.
_LONE_STEP = 1e-3


class Dipoles(NamedTuple):
    """One row for each dipole, in SI units. A limit that is not known is NaN."""

    times: np.ndarray
    positions: np.ndarray
    orientations: np.ndarray
    amplitudes: np.ndarray
    gof: np.ndarray
    conf: dict[str, np.ndarray]

    @property
    def fitted(self) -> np.ndarray:
        """Whether each is a dipole at all. Data of zeros leave one with no orientation."""
        return np.linalg.norm(self.orientations, axis=1) > 0


def read_dipoles(given: Any, name: str, head_mri: np.ndarray) -> Dipoles:
    """Join one ``mne.Dipole`` or several, and move them to MRI coordinates."""
    parts = given if isinstance(given, list | tuple) else [given]
    for part in parts:
        validate_type(part, mne.Dipole, name, "an mne.Dipole, or a list of them")
    if not sum(map(len, parts)):
        raise ValueError(f"{name} holds no dipoles")
    times, positions, orientations, amplitudes, gof = (
        np.concatenate([getattr(part, field) for part in parts]).astype(float)
        for field in ("times", "pos", "ori", "amplitude", "gof")
    )
    if not np.isfinite(np.c_[times, positions, orientations, amplitudes]).all():
        raise ValueError(f"{name} has NaN or infinite values; leave those dipoles out")
    if amplitudes[~orientations.any(axis=1)].any():
        raise ValueError(f"{name} has a dipole with an amplitude but no orientation")
    conf = {}
    for key in LIMITS:
        limits = np.concatenate([p.conf.get(key, np.zeros(len(p))) for p in parts])
        conf[key] = np.where(limits > 0, limits, np.nan)  # files hold 0 for none
    return Dipoles(
        times,
        apply_trans(head_mri, positions),
        unit(apply_trans(head_mri, orientations, move=False)),
        amplitudes,
        gof,
        conf,
    )


def discrete_space(dipoles: Dipoles) -> mne.SourceSpaces:
    """Put a source at each dipole, with its orientation as the normal."""
    normals = dipoles.orientations.copy()
    normals[~dipoles.fitted, 2] = 1
    return mne.setup_volume_source_space(
        pos=dict(rr=dipoles.positions, nn=normals), verbose=False
    )


def amplitude_estimate(dipoles: Dipoles) -> Any:
    """Make each dipole active at its own time, in a list if the times are uneven."""
    times, columns = np.unique(dipoles.times, return_inverse=True)
    rows, steps = np.arange(len(columns)), np.diff(times)
    data = np.zeros((len(rows), len(times)))
    data[rows, columns] = dipoles.amplitudes
    step = steps.mean() if len(steps) else _LONE_STEP
    if np.allclose(steps, step, rtol=1e-3, atol=0):  # files round the times
        return mne.VolSourceEstimate(data, [rows], times[0], step)
    warn(
        "The dipoles' times are unevenly spaced, so stc is a list, with one source "
        "estimate for each time."
    )
    return [
        mne.VolSourceEstimate(data[:, [column]], [rows], time, _LONE_STEP)
        for column, time in enumerate(times)
    ]
