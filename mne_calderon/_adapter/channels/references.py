"""Give each electric channel the position of its reference, in ``loc[3:6]``."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from .info import INTRACRANIAL, dig_points, has_position, has_reference, list_names
from .lost_electrodes import DigitisedElectrodes
from .names import (
    Derivation,
    ElectrodeNames,
    find_derivations,
    is_bipolar,
    split_name,
    split_shorthand,
)

_Channel = dict[str, Any]


def is_marked_bipolar(channel: _Channel) -> bool:
    """Tell a channel of ``mne.set_bipolar_reference``, which has its anode's ``loc``."""
    return bool(channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR)


def set_position(
    channel: _Channel, point: np.ndarray, reference: np.ndarray | None
) -> None:
    """Put a channel and its reference, if it has one, at places in the head frame."""
    channel["loc"][:3], channel["coord_frame"] = point, FIFF.FIFFV_COORD_HEAD
    channel["loc"][3:6] = 0 if reference is None else reference
    if reference is not None and is_marked_bipolar(channel):
        channel["coil_type"] = FIFF.FIFFV_COIL_EEG


def electrode_and_reference(channel: _Channel) -> tuple[str, str]:
    """Read the name of a channel that has its own position."""
    name = channel["ch_name"]
    electrode, reference = split_name(name)
    if reference or not is_marked_bipolar(channel):
        return electrode, reference
    electrode, reference = split_shorthand(name)
    if not reference and name.count("-") == 1:
        electrode, reference = name.split("-")
    return electrode, reference


def _electric(info: mne.Info) -> list[_Channel]:
    picks = mne.pick_types(info, eeg=True, exclude=[], **INTRACRANIAL)
    return [info["chs"][pick] for pick in picks]


def names_references(info: mne.Info) -> bool:
    """Say whether the name of any channel states its reference."""
    return any(electrode_and_reference(channel)[1] for channel in _electric(info))


def _is_eeg(channel: _Channel) -> bool:
    return bool(channel["kind"] == FIFF.FIFFV_EEG_CH)


def warn_of_mixed_references(written: Sequence[str], unknown: Sequence[str]) -> None:
    """Warn if the references that were ``written`` differ, and some have no position."""
    if unknown and len({name.casefold() for name in written if name}) > 1:
        warn(
            "The channels have different references, but there is no position for "
            f"{list_names(unknown)}. The channels against those are modelled with a common "
            "reference, so re-reference the data, or add those electrodes to the montage."
        )


def _needs_reference(found: Derivation, all_found: Sequence[Derivation]) -> bool:
    """Tell a bipolar channel from one of many against a reference that was not located."""
    n_sharing = sum(other.written == found.written for other in all_found)
    is_common = n_sharing > 2 or n_sharing == len(all_found) > 1
    return not is_common and is_bipolar(found.electrode or "", found.written)


def derivations_of(
    names: Sequence[str],
    electrodes: Sequence[str],
    stated: Mapping[str, str] | None,
    on_scalp: bool,
) -> list[Derivation]:
    """Find channels among electrodes. A bipolar one that lacks either of its two gets none."""
    found = find_derivations(names, ElectrodeNames(electrodes, on_scalp), stated)
    return [
        Derivation(None)
        if one.lacks_reference and _needs_reference(one, found)
        else one
        for one in found
    ]


def with_positions(
    given: mne.Info,
    places: Mapping[str, np.ndarray],
    stated: Mapping[str, str] | None = None,
) -> mne.Info:
    """Return the channels that a table of contacts places, each with its reference."""
    names = given["ch_names"]
    found = derivations_of(names, [*places], stated, on_scalp=False)
    counts = Counter(found)
    # A repeated pair is one channel twice, but a repeated contact may be two contacts.
    if twice := [
        name
        for name, one in zip(names, found)
        if one.electrode and not one.written and counts[one] > 1
    ]:
        raise ValueError(
            f"Several channels have the name of one contact: {list_names(twice)}. Give each "
            "contact a name of its own."
        )
    info = given.copy()
    for channel, one in zip(info["chs"], found):
        if one.electrode:
            reference = places[one.reference] if one.reference else None
            set_position(channel, places[one.electrode], reference)
    warn_of_mixed_references(
        [one.written for one in found],
        [one.written for one in found if one.lacks_reference],
    )
    picks = [i for i, one in enumerate(found) if one.electrode]
    if not picks:
        raise ValueError(
            f"None of the channels {list_names(names)} is among the contacts that have a "
            f"position, {list_names([*places])}. Give them the same names."
        )
    return mne.pick_info(info, picks, verbose="error")


def _with_own_references(named: Sequence[tuple[_Channel, str, str]]) -> set[str]:
    """List the channels whose ``loc[3:6]`` was set for them, and is no common leftover."""
    written_for = defaultdict(set)
    for channel, _, reference in named:
        if reference:
            written_for[channel["loc"][3:6].tobytes()].add(reference)
    return {
        channel["ch_name"]
        for channel, _, _ in named
        if has_reference(channel) and not is_marked_bipolar(channel)
        if len(written_for[channel["loc"][3:6].tobytes()]) == 1
    }


def _find_references(
    info: mne.Info, wanted: Sequence[str], stated: Mapping[str, str] | None
) -> dict[str, tuple[Derivation, np.ndarray | None]]:
    """Look up the references that channels name, among the channels and then the points."""
    channels = [channel for channel in _electric(info) if has_position(channel)]
    named = [(channel, *electrode_and_reference(channel)) for channel in channels]
    settled = _with_own_references(named)
    results: dict[str, tuple[Derivation, np.ndarray | None]] = {}
    for on_scalp in (True, False):
        own = [item for item in named if _is_eeg(item[0]) == on_scalp]
        # A contact may be referenced to the scalp, but it may also be called C3 or A1.
        places = {e: channel["loc"][:3] for channel, e, _ in named if _is_eeg(channel)}
        places |= {electrode: channel["loc"][:3] for channel, electrode, _ in own}
        own = [item for item in own if item[0]["ch_name"] in wanted]
        known = ElectrodeNames([*places], on_scalp)
        cells = {c["ch_name"]: r for c, _, r in own if r} | dict(stated or {})
        found = find_derivations([c["ch_name"] for c, _, _ in own], known, cells)
        found = [one._replace(electrode=item[1]) for one, item in zip(found, own)]
        digitised = None
        for (channel, electrode, _), one in zip(own, found):
            if not one.written or channel["ch_name"] in settled:
                continue
            point = places[one.reference] if one.reference else None
            is_needed = is_marked_bipolar(channel) or _needs_reference(one, found)
            if point is None and is_needed:
                points = dig_points(info, FIFF.FIFFV_POINT_EEG)
                digitised = digitised or DigitisedElectrodes(points, places, on_scalp)
                point = digitised.find(one.written, electrode)
                one = one if point is not None else one._replace(electrode=None)
            results[channel["ch_name"]] = one, point
    return results


def with_references(
    given: mne.Info, picks: np.ndarray, stated: Mapping[str, str] | None = None
) -> mne.Info:
    """Locate the references of picked channels, which have their own positions already."""
    wanted = [given["ch_names"][pick] for pick in picks]
    found = _find_references(given, wanted, stated)
    unnamed = [
        channel["ch_name"]
        for channel in _electric(given)
        if is_marked_bipolar(channel) and has_position(channel)
        if channel["ch_name"] in wanted and channel["ch_name"] not in found
    ]
    if unnamed:
        raise ValueError(
            f"MNE keeps no cathode for bipolar channels, and the names {list_names(unnamed)} "
            "do not tell it. Name each as ANODE-CATHODE, or drop these channels."
        )
    if lost := [name for name, (one, _) in found.items() if one.electrode is None]:
        raise ValueError(
            "The second electrode has no position in these bipolar channels: "
            f"{list_names(lost)}. It is no channel, and info['dig'] lacks it or is out of "
            "date. Set the montage before set_bipolar_reference and give that "
            "drop_refs=False, or give mne_calderon.fit_montage a montage with all the "
            "electrodes. By hand, put each position in loc[3:6] and set coil_type to "
            "FIFF.FIFFV_COIL_EEG."
        )
    located = {name: point for name, (_, point) in found.items() if point is not None}
    if not located:
        return given
    logger.info(
        f"{len(located)} channel(s) are modelled against the electrode that they name"
    )
    info = given.copy()
    for channel in info["chs"]:
        if (point := located.get(channel["ch_name"])) is not None:
            channel["loc"][3:6] = point
            if is_marked_bipolar(channel):
                channel["coil_type"] = FIFF.FIFFV_COIL_EEG
    return info


def warn_of_unplaced_references(info: mne.Info, picks: np.ndarray) -> None:
    """Warn of channels such as C3-M2 with C4-M1, if their references have no positions."""
    channels = [info["chs"][pick] for pick in picks]
    pairs = [electrode_and_reference(channel) for channel in channels]
    counts = Counter(electrode for electrode, _ in pairs)
    unknown = [
        reference
        for (electrode, reference), channel in zip(pairs, channels)
        # Grid1-A1 and Grid1-A2 name contacts, and no references.
        if reference and not has_reference(channel) and counts[electrode] <= 2
    ]
    warn_of_mixed_references([reference for _, reference in pairs], unknown)
