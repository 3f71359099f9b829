"""Find a recording's EEG channels in a montage, however either spells their names."""

from collections.abc import Mapping

import mne
import numpy as np

from ..._adapter.channels.info import list_names, names_of
from ..._adapter.channels.names import Derivation
from ..._adapter.channels.references import derivations_of


def _derivations(
    info: mne.Info, montage: mne.channels.DigMontage, stated: Mapping[str, str] | None
) -> dict[str, Derivation]:
    places, names = montage.get_positions()["ch_pos"], names_of(info, eeg=True)
    electrodes = [name for name, point in places.items() if np.isfinite(point).all()]
    return dict(zip(names, derivations_of(names, electrodes, stated, on_scalp=True)))


def lacking_electrodes(
    info: mne.Info,
    montage: mne.channels.DigMontage,
    stated: Mapping[str, str] | None = None,
) -> list[str]:
    """List the EEG channels that a montage has no place for."""
    found = _derivations(info, montage, stated)
    return [name for name in found if found[name].electrode is None]


def find_electrodes(
    info: mne.Info,
    montage: mne.channels.DigMontage,
    stated: Mapping[str, str] | None = None,
) -> dict[str, Derivation]:
    """Return the montage's names for the electrode and reference of each EEG channel."""
    found = _derivations(info, montage, stated)
    if missing := [name for name in found if found[name].electrode is None]:
        raise ValueError(
            f"The montage has no position for {list_names(missing)}; its electrodes are "
            f"{list_names(montage.ch_names)}. Choose the recording's montage, rename "
            "those channels, or give them another type, such as 'eog'."
        )
    return found
