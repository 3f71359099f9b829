"""The cap that a recording's EEG channels are on, and an ``mne.Info`` with new positions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn
from scipy.spatial import KDTree

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import (
    INTRACRANIAL,
    cardinal_points,
    dig_points,
    has_position,
    has_reference,
    list_names,
    name_picks,
)
from ..._adapter.channels.names import STAND_INS, plain
from ..._adapter.channels.references import (
    electrode_and_reference,
    set_position,
    warn_of_mixed_references,
    with_references,
)
from ..._anatomy.folders.fiducials import NAMES
from ..caps.builtin import cap_of_montage
from ..caps.drawings import refuse_drawing
from ..caps.names import find_electrodes
from ..caps.placement import Cap, PointMap


class CapChannels(NamedTuple):
    """A cap, and the channels that are on it with their electrodes and references.

    ``is_own`` says that the cap is in the head frame of the recording's other sensors.
    """

    cap: Cap
    picks: np.ndarray
    electrodes: list[str]
    points: np.ndarray
    references: list[np.ndarray | None]
    is_own: bool

    def moved(self, electrodes: PointMap, shape: PointMap) -> "CapChannels":
        """Move the electrodes and references by one map, and the head shape by another."""
        cap = self.cap._replace(points=electrodes(self.cap.points))
        return self._replace(
            cap=cap._replace(shape=shape(cap.shape)) if len(cap.shape) else cap,
            points=electrodes(self.points),
            references=[
                None if point is None else electrodes(point[None])[0]
                for point in self.references
            ],
        )


def _dropped_electrodes(info: mne.Info, points: np.ndarray) -> np.ndarray:
    """List those that the digitisation keeps of dropped channels, unless it is out of date."""
    known, same = dig_points(info, FIFF.FIFFV_POINT_EEG), 1e-5 * abs(points).max()
    if len(known) == 0 or KDTree(known).query(points)[0].max() > same:
        return known[:0]
    taken = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]])
    return known[KDTree(taken).query(known)[0] > same]


def own_cap(info: mne.Info, picks: np.ndarray) -> Cap:
    """Return the cap of channels that have positions, with each electrode once."""
    channels = [info["chs"][pick] for pick in picks]
    electrodes = [(electrode_and_reference(c)[0], *c["loc"][:3]) for c in channels]
    names, *axes = zip(*dict.fromkeys(electrodes))
    points = np.column_stack(axes)
    others = _dropped_electrodes(info, points)
    return Cap(
        [*names] + [""] * len(others),
        np.r_[points, others],
        cardinal_points(info["dig"]),
        dig_points(info, FIFF.FIFFV_POINT_EXTRA),
        channels[0]["coord_frame"] != FIFF.FIFFV_COORD_UNKNOWN,
    )


def _from_info(
    info: mne.Info, picks: np.ndarray, stated: Mapping[str, str] | None
) -> CapChannels:
    """Take the positions that the recording has."""
    placed = np.array([has_position(info["chs"][pick]) for pick in picks])
    if not placed.any():
        raise ValueError(
            "No EEG channel has a position, and channel names alone do not identify a "
            "cap. Name the cap, as in montage='biosemi64'."
        )
    if not placed.all():
        warn(
            f"{name_picks(info, picks[~placed])} have no position, and cannot be placed. "
            "Drop them, or give them their type, such as 'eog'."
        )
    picks = picks[placed]
    cap, info = own_cap(info, picks), with_references(info, picks, stated)
    channels = [info["chs"][pick] for pick in picks]
    return CapChannels(
        cap,
        picks,
        [electrode_and_reference(channel)[0] for channel in channels],
        np.array([channel["loc"][:3] for channel in channels]),
        [c["loc"][3:6] if has_reference(c) else None for c in channels],
        is_own=True,
    )


def _from_montage(
    info: mne.Info,
    picks: np.ndarray,
    montage: mne.channels.DigMontage,
    stated: Mapping[str, str] | None,
) -> CapChannels:
    """Take all of a montage, so that a few channels land where they do in the whole cap."""
    found, cap = find_electrodes(info, montage, stated), cap_of_montage(montage)
    warn_of_mixed_references(
        [one.written for one in found.values()],
        [one.written for one in found.values() if one.lacks_reference],
    )
    if stand_ins := [
        f"{name} at {one.electrode}"
        for name, one in found.items()
        if STAND_INS.get(plain(name)) == plain(one.electrode or "")
    ]:
        logger.info(f"The montage's nearest places are used: {list_names(stand_ins)}")
    places, electrodes = dict(zip(cap.names, cap.points)), [*found.values()]
    names = [one.electrode for one in electrodes if one.electrode]
    references = [
        places[one.reference] if one.reference else None for one in electrodes
    ]
    points = np.array([places[name] for name in names])
    return CapChannels(cap, picks, names, points, references, is_own=False)


def read_cap(
    info: mne.Info,
    montage: mne.channels.DigMontage | None,
    stated: Mapping[str, str] | None = None,
) -> CapChannels:
    """Find the EEG channels, and any references ``stated`` for them, in a montage or info."""
    picks = mne.pick_types(info, eeg=True, exclude=[])
    if montage is None:
        channels = _from_info(info, picks, stated)
    else:
        channels = _from_montage(info, picks, montage, stated)
    refuse_drawing(channels.cap)
    return channels


def _new_dig(info: mne.Info, fiducials: np.ndarray, shape: np.ndarray) -> list[Any]:
    """List the points that describe the result. Those of MEG's head coils stay."""
    picks = mne.pick_types(info, eeg=True, exclude=[], **INTRACRANIAL)
    places = {info["ch_names"][pick]: info["chs"][pick]["loc"][:3] for pick in picks}
    coils = [p["r"] for p in info["dig"] or () if p["kind"] == FIFF.FIFFV_POINT_HPI]
    return mne.channels.make_dig_montage(
        {name: point for name, point in places.items() if np.isfinite(point).all()},
        **dict(zip(NAMES, fiducials)),
        hsp=shape if len(shape) else None,
        hpi=np.array(coils) if coils else None,
        coord_frame="head",
    ).dig


def with_cap(given: mne.Info, channels: CapChannels, fiducials: np.ndarray) -> mne.Info:
    """Return a copy with the positions of a cap, which is in the head frame."""
    info = given.copy()
    for pick, point, reference in zip(
        channels.picks, channels.points, channels.references
    ):
        set_position(info["chs"][pick], point, reference)
    with unlocked(info):
        info["dig"] = _new_dig(info, fiducials, channels.cap.shape)
    return info
