"""The channels of a recording, and the best positions that the data set has for them.

``mne_bids.read_raw_bids`` does not serve here. It puts lock files into the data set, and
it believes the units and frames that published electrode files state falsely.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.utils import warn

from ..._adapter.base.files import PathLike
from ..._adapter.base.private_mne import unlocked
from ..._adapter.base.running import caught_warnings
from ..._adapter.channels.info import (
    INTRACRANIAL,
    cardinal_points,
    list_names,
    names_of,
    without_channels,
)
from ..._anatomy.folders.fiducials import NAMES
from ..._placement.caps.builtin import cap_of_montage
from ..._placement.caps.drawings import refuse_drawing
from ..._placement.caps.names import lacking_electrodes
from ..._placement.files.reading import load_montage
from ..._placement.files.sidecars import check_fetched, entities
from ..._placement.placing.coregistration import may_be_digitised
from ..._placement.placing.recording import Electrodes
from .digitisation import complete_digitisation
from .tables import electrode_tables, stated_channels, warn_of_other_takes

_ELECTRIC = "eeg", *INTRACRANIAL
# With fewer, the names match by chance, as A1 and C3 of BioSemi's larger caps do.
_MOST = 0.75
_AS_FIF = "Read it in MNE with its digitisation, and store it in the data set as FIF."


def _read_header(path: Path) -> mne.Info:
    suffix = check_fetched(path).suffix.lower()
    if suffix in ("", ".pdf", ".con", ".sqd"):
        raise ValueError(
            f"{path.name} is a 4D or KIT recording, whose head position lies in other files. "
            f"{_AS_FIF}"
        )
    try:
        if suffix == ".fif":
            return mne.io.read_info(path, verbose="error")
        try:
            return mne.io.read_raw(path, verbose="error").info
        except TypeError:  # EEGLAB keeps epochs under the same ending
            return mne.read_epochs_eeglab(path, verbose="error").info
    except Exception as error:  # each format fails in its own way
        raise ValueError(
            f"Could not read {path.name} ({error}). Check that MNE can read this file."
        ) from error


class RecordedChannels(NamedTuple):
    """A recording's channels, and the cells of the column ``reference`` by their names."""

    info: mne.Info
    references: dict[str, str]


def _warn_of_mismatches(
    info: mne.Info, stated: Mapping[str, Mapping[str, str]]
) -> None:
    """Name the electric or bad channels that only the recording or only its table has."""
    unlisted = [n for n in names_of(info, eeg=True, **INTRACRANIAL) if n not in stated]
    if stated and unlisted:
        warn(
            f"channels.tsv has no row for {list_names(unlisted)}, so their types are the "
            "recording's. Check its names."
        )
    absent = [
        name
        for name, row in stated.items()
        if name not in info["ch_names"]
        and (row["type"].lower() in _ELECTRIC or row.get("status", "").lower() == "bad")
    ]
    if absent:
        warn(
            f"channels.tsv lists {list_names(absent)}, which the recording lacks. Check its "
            "names."
        )


def read_recording(path: Path, root: Path) -> RecordedChannels:
    """Return the MEG and electric channels, with the types and status of ``channels.tsv``."""
    info = _read_header(path)
    stated = stated_channels(path, info["ch_names"])
    _warn_of_mismatches(info, stated)
    # Projectors forbid a change of type, and a Forward has no use for them.
    with unlocked(info):
        info["projs"] = []
    # Reference channels matter only with a compensation, which KIT's have not.
    meg = names_of(info, meg=True, ref_meg=bool(info["comps"]))
    types = {
        name: stated[name]["type"].lower() if name in stated else own
        for name, own in zip(info["ch_names"], info.get_channel_types())
        if name not in meg
    }
    electric = {name: kind for name, kind in types.items() if kind in _ELECTRIC}
    if not (meg or electric):
        raise ValueError(
            f"{path.name} has no MEG, EEG or intracranial channel. Check the column type of "
            "its channels.tsv."
        )
    info = without_channels(info, [name for name in types if name not in electric])
    info.set_channel_types(electric, on_unit_change="ignore")
    if any("status" in row for row in stated.values()):
        status = {name: row["status"].lower() for name, row in stated.items()}
        info["bads"] = [name for name in info["ch_names"] if status.get(name) == "bad"]
    if meg:
        complete_digitisation(info, path, root)
    if meg and (info["dev_head_t"] is None or cardinal_points(info["dig"]) is None):
        raise ValueError(
            f"{path.name} has no head position or no fiducials, so nothing says where the "
            f"head was in the helmet. {_AS_FIF}"
        )
    listed = [
        name for name in electric if name in stated and "reference" in stated[name]
    ]
    return RecordedChannels(info, {name: stated[name]["reference"] for name in listed})


def _own_montage(info: mne.Info) -> mne.channels.DigMontage | None:
    places = {
        channel["ch_name"]: point
        for channel, kind in zip(info["chs"], info.get_channel_types())
        if kind == "eeg"
        and np.isfinite(point := channel["loc"][:3]).all()
        and point.any()
    }
    if not places:
        return None
    marks = cardinal_points(info["dig"])
    named = {} if marks is None else dict(zip(NAMES, marks))
    return mne.channels.make_dig_montage(places, **named, coord_frame="head")


class _Source(NamedTuple):
    """Positions, the table that they are from, and the warnings of reading it."""

    electrodes: Electrodes
    table: Path | None = None
    warnings: Sequence[str] = ()


def _candidates(tables: list[Path], info: mne.Info) -> list[_Source]:
    """List the data set's positions. Those of a MEG file share the frame of its sensors."""
    found = []
    for table in tables:
        try:
            with caught_warnings() as messages:
                montage = load_montage(check_fetched(table))
        except ValueError as error:
            warn(f"The electrodes' file is not used. {error}")
        else:
            # A table at the top of the data set is everyone's.
            is_own = "sub" in entities(table) and may_be_digitised(
                cap_of_montage(montage)
            )
            found.append(
                _Source(Electrodes(montage, table.name, is_own), table, messages)
            )
    found.sort(key=lambda one: not one.electrodes.are_digitised)
    if (own := _own_montage(info)) is None:
        return found
    cap = cap_of_montage(own)
    try:
        refuse_drawing(cap)
    except ValueError as error:
        warn(f"The positions in the recording are not used. {error}")
        return found
    electrodes = Electrodes(own, "the recording", may_be_digitised(cap), True)
    found.insert(0 if names_of(info, meg=True) else len(found), _Source(electrodes))
    return found


def choose_electrodes(
    path: Path, header: RecordedChannels, montage: PathLike | None
) -> tuple[mne.Info, Electrodes | None]:
    """Take the first source that places most EEG channels, and leave out the other channels."""
    info, references = header
    if not (names := names_of(info, eeg=True)):
        return info, None
    fallback = Electrodes(
        load_montage(montage or "standard_1005"),
        f"the montage {Path(montage).name}" if montage else "their 10-05 names",
        False,
    )
    tables = electrode_tables(path)
    for found, table, messages in [*_candidates(tables, info), _Source(fallback)]:
        lacking = lacking_electrodes(info, found.montage, references)
        if len(names) - len(lacking) >= _MOST * len(names):
            for message in messages:
                warn(message)
            if table is not None:
                warn_of_other_takes(table, tables, path)
            if lacking:
                warn(
                    f"The EEG channels {list_names(lacking)} get no position from "
                    f"{found.source}, so the Forward lacks them."
                )
            return without_channels(info, lacking), found._replace(
                references=references
            )
        text = (
            f"Of {len(names)} EEG channels, {len(lacking)} get no position from "
            f"{found.source}: {list_names(lacking)}."
        )
        if found is not fallback:
            warn(f"{text} That source is not used.")
    text += " Add an electrodes.tsv, or name the right cap with --montage."
    if len(names) == info["nchan"]:
        raise ValueError(text)
    warn(f"{text} The Forward has no EEG.")
    return without_channels(info, names), None
