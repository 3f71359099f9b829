"""An ``mne.Evoked`` as whitened data, and the channels that recorded it."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import warn

from ..._core.formulation.conductor import Conductor
from .info import INTRACRANIAL
from .sensors import Channels, read_channels
from .whitening import make_whitener


class Recording(NamedTuple):
    """The data of the ``picks`` of ``evoked``, in the order of the rows of ``channels``."""

    evoked: mne.Evoked
    picks: np.ndarray
    channels: Channels
    whitener: np.ndarray

    @property
    def white(self) -> np.ndarray:
        """The whitened data."""
        return self.whitener @ self.evoked.data[self.picks]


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


def _usable_channels(info: mne.Info) -> np.ndarray:
    """Pick the good channels, and all MEG references, which compensation needs."""
    good = mne.pick_types(
        info, meg=True, eeg=True, csd=True, ref_meg=False, **INTRACRANIAL
    )
    if len(good) == 0:
        raise RuntimeError("No good MEG, EEG, sEEG, DBS or ECoG channels found.")
    return np.union1d(good, mne.pick_types(info, ref_meg=True, exclude=[])).astype(int)


def read_recording(
    evoked: mne.Evoked,
    cov: Any,
    rank: Any,
    head_mri: np.ndarray,
    conductor: Conductor,
    **options: Any,
) -> Recording:
    """Place and whiten the good channels. The options are those of ``read_channels``."""
    evoked = _without_custom_reference(evoked)
    usable = _usable_channels(evoked.info)
    info = mne.pick_info(evoked.info, usable)
    channels = read_channels(info, head_mri, conductor, **options)
    picks = usable[channels.picks]
    if not np.isfinite(evoked.data[picks]).all():
        raise ValueError("evoked has NaN or infinite data; mark those channels as bad")
    cov = cov if isinstance(cov, mne.Covariance) else mne.read_cov(cov)
    whitener = make_whitener(cov, evoked.info, picks, rank)
    recording = Recording(evoked, picks, channels, whitener)
    if n_silent := np.count_nonzero(~recording.white.any(axis=0)):
        warn(
            f"The data are zero at {n_silent} time point(s), so no dipole is fitted there."
        )
    return recording
