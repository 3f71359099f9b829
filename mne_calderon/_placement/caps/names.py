"""Find a recording's channels in a montage, however either spells their names."""

import re
from collections.abc import Callable

import mne
import numpy as np
from mne.utils import logger, warn

from ..._adapter.channels.info import list_names
from ..._adapter.channels.names import bare, plain
from .nets import net_size, vertex_names


def _compact(name: str) -> str:
    """Drop what is mere layout, so that EEG001, EEG 001 and 1 are one name."""
    return re.sub(r"^eeg(?=.)|(?<!\d)0+(?=\d)", "", re.sub(r"[\s_]", "", bare(name)))


class _Index:
    """The names of a montage under ever looser spellings."""

    def __init__(self, montage: mne.channels.DigMontage) -> None:
        places = montage.get_positions()["ch_pos"]
        names = [name for name, point in places.items() if np.isfinite(point).all()]
        self._size = net_size(names)
        self._spellings: list[Callable[[str], str]] = [
            str,
            bare,
            _compact,
            self._loosest,
        ]
        self._found: list[dict[str, list[str]]] = [{} for _ in self._spellings]
        for spell, found in zip(self._spellings, self._found):
            for name in names:
                found.setdefault(spell(name), []).append(name)

    def _loosest(self, name: str) -> str:
        key = _compact(plain(name))
        if not self._size:
            return key
        key = f"e{key}" if key.isdecimal() else key
        return "cz" if key in map(_compact, vertex_names(self._size)) else key

    def __call__(self, name: str) -> str | None:
        """Return the one electrode that a name can mean."""
        for spell, found in zip(self._spellings, self._found):
            if names := found.get(spell(name)):
                is_vertex = self._size and spell(name) == "cz"
                return names[0] if len(names) == 1 or is_vertex else None
        return None


def _eeg_names(info: mne.Info) -> list[str]:
    return [info["ch_names"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]


def _pair(name: str, find: _Index) -> tuple[str | None, str]:
    """Return a channel's electrode, and the reference that follows it, as in Fp1-A1."""
    first, _, second = name.rpartition("-")
    whole, part = find(name), find(first)
    if part and (whole == part or (whole is None and find(second))):
        return part, second.strip()
    return whole, ""


def lacking_electrodes(info: mne.Info, montage: mne.channels.DigMontage) -> list[str]:
    """List the EEG channels that a montage has no place for."""
    find = _Index(montage)
    return [name for name in _eeg_names(info) if _pair(name, find)[0] is None]


def find_electrodes(info: mne.Info, montage: mne.channels.DigMontage) -> list[str]:
    """Return the montage's name for each EEG channel."""
    find = _Index(montage)
    found = {name: _pair(name, find)[0] for name in _eeg_names(info)}
    if missing := [name for name in found if found[name] is None]:
        raise ValueError(
            f"The montage has no position for {list_names(missing)}; its electrodes are "
            f"{list_names(montage.ch_names)}. Choose the recording's montage, rename "
            "those channels, or give them another type, such as 'eog'."
        )
    return [name for name in found.values() if name]


def find_references(
    info: mne.Info, montage: mne.channels.DigMontage
) -> list[str | None]:
    """Return that of each channel's reference, if by their names they do not share one."""
    find = _Index(montage)
    given = [_pair(name, find)[1] for name in _eeg_names(info)]
    named = {bare(name) for name in given if name}
    is_bipolar = any(bare(f"x-{name}") != "x" for name in named)
    if len(named) > 1 or (is_bipolar and "" in given):
        if not (unknown := [name for name in given if name and not find(name)]):
            logger.info(
                "Each channel is referenced to the second electrode in its name"
            )
            return [find(name) for name in given]
        warn(
            "By their names the channels have different references, but the montage has "
            f"no position for {list_names(unknown)}. They are modelled with a common "
            "reference, so re-reference the data, or add those electrodes to the montage."
        )
    return [None] * len(given)
