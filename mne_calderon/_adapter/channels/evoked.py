"""An ``mne.Evoked`` as whitened data, and the channels that recorded it."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import warn

from ..._core.formulation.conductor import Conductor
from ..base.private_mne import needs_average_reference, unlocked
from .info import INTRACRANIAL
from .references import with_references
from .sensors import Channels, read_channels
from .whitening import make_whitener


class WhitenedEvoked(NamedTuple):
    """The data of the ``picks`` of ``evoked``, in the order of the rows of ``channels``."""

    evoked: mne.Evoked
    picks: np.ndarray
    channels: Channels
    whitener: np.ndarray

    @property
    def white(self) -> np.ndarray:
        """The whitened data."""
        return self.whitener @ self.evoked.data[self.picks]

    @property
    def sensor_whitener(self) -> np.ndarray:
        """What turns the readings of the sensors into whitened data."""
        return self.whitener @ self.channels.mix(np.eye(len(self.channels.sensors)))


def require_average_reference(info: mne.Info) -> None:
    """Refuse electrodes whose reference is unknown."""
    if needs_average_reference(info):
        raise ValueError(
            "Dipole fitting needs an average reference for all electrodes. Add one with "
            "evoked.set_eeg_reference(projection=True, ch_type=[their types])."
        )


def _without_reference(evoked: mne.Evoked) -> mne.Evoked:
    """Project out each electrode type's mean, and with it any reference in the data."""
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


def stand_in_evoked(info: mne.Info) -> mne.Evoked:
    """Return arbitrary data with an average reference, for their channels' whitener."""
    info = info.copy()
    with unlocked(info):  # a Forward's info lacks these
        for key, value in mne.create_info(1, 1000.0).items():
            if key not in info:
                info[key] = value
    data = np.sqrt(np.arange(info["nchan"]) + 1.0)[:, None]
    return _without_reference(mne.EvokedArray(data, info, verbose="error"))


def ad_hoc_covariance(info: mne.Info) -> mne.Covariance:
    """Return MNE's, with the noise that it gives EEG for contacts too."""
    known = mne.make_ad_hoc_cov(info, verbose="error")
    variances = dict.fromkeys(info["ch_names"], 0.2e-6**2)
    variances.update((n, v) for n, v in zip(known.ch_names, known.data) if v)
    return mne.Covariance(np.array([*variances.values()]), [*variances], [], [], 0)


def _usable_channels(info: mne.Info) -> np.ndarray:
    """Pick the good channels, and all MEG references, which compensation needs."""
    good = mne.pick_types(
        info, meg=True, eeg=True, csd=True, ref_meg=False, **INTRACRANIAL
    )
    if len(good) == 0:
        raise RuntimeError("No good MEG, EEG, sEEG, DBS or ECoG channels found.")
    return np.union1d(good, mne.pick_types(info, ref_meg=True, exclude=[])).astype(int)


def read_evoked(
    evoked: mne.Evoked,
    cov: Any,
    rank: Any,
    head_mri: np.ndarray,
    conductor: Conductor,
    **options: Any,
) -> WhitenedEvoked:
    """Place and whiten the good channels. The options are those of ``read_channels``."""
    if evoked.info["custom_ref_applied"]:
        evoked = _without_reference(evoked)
    usable = _usable_channels(evoked.info)
    # A bad channel still tells where the reference of a good one is.
    info = mne.pick_info(with_references(evoked.info, usable), usable)
    channels = read_channels(info, head_mri, conductor, **options)
    picks = usable[channels.picks]
    if not np.isfinite(evoked.data[picks]).all():
        raise ValueError("evoked has NaN or infinite data; mark those channels as bad")
    cov = cov if isinstance(cov, mne.Covariance) else mne.read_cov(cov)
    whitener = make_whitener(cov, evoked.info, picks, rank)
    recording = WhitenedEvoked(evoked, picks, channels, whitener)
    if n_silent := np.count_nonzero(~recording.white.any(axis=0)):
        warn(
            f"The data are zero at {n_silent} time point(s), so no dipole is fitted there."
        )
    return recording
