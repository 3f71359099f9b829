"""The channels of a recording, and the best positions that the data set has for them.

``mne_bids.read_raw_bids`` does not serve here. It puts lock files into the data set, and
it believes the units and frames that published electrode files state falsely.
"""

import csv
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn

from ..._adapter.base.files import PathLike, decode_text
from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import (
    INTRACRANIAL,
    dig_points,
    list_names,
    names_of,
    without_channels,
)
from ..._anatomy.folders.fiducials import NAMES, cardinal_points
from ..._core.geometry.frame import head_frame
from ..._placement.caps.builtin import cap_of_montage
from ..._placement.caps.names import lacking_electrodes
from ..._placement.files.coordsystem import entities, inherited
from ..._placement.files.reading import load_montage
from ..._placement.placing.coregistration import may_be_digitised
from ..._placement.placing.recording import Electrodes
from .dataset import check_fetched, import_mne_bids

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


def _stated_channels(path: Path) -> dict[str, dict[str, str]]:
    where = import_mne_bids().get_bids_path_from_fname(path, check=False)
    if (
        table := where.find_matching_sidecar("channels", ".tsv", on_error="ignore")
    ) is None:
        return {}
    lines = decode_text(check_fetched(Path(table)).read_bytes(), "cp1252").splitlines()
    rows = csv.DictReader(lines, delimiter="\t", restval="")
    if not {"name", "type"} <= set(rows.fieldnames or ()):
        raise ValueError(
            f"{Path(table).name} must have the columns name and type, separated by tabs."
        )
    return {row["name"].strip(): row for row in rows}


def _take_coils_for_fiducials(info: mne.Info) -> None:
    """Older CTF files have only the three head coils, which then define the head frame."""
    coils = dig_points(info, FIFF.FIFFV_POINT_HPI)
    coils = coils[coils[:, 0].argsort()]
    if len(coils) == 3 and np.allclose(head_frame(coils), np.eye(4), atol=1e-3):
        marks = mne.channels.make_dig_montage(
            **dict(zip(NAMES, coils)), coord_frame="head"
        )
        with unlocked(info):
            info["dig"] = [*marks.dig, *info["dig"]]


def read_recording(path: Path) -> mne.Info:
    """Return the MEG and electric channels, with the types and status of ``channels.tsv``."""
    info, stated = _read_header(path), _stated_channels(path)
    with unlocked(info):
        info[
            "projs"
        ] = []  # they forbid a change of type, and a Forward has no use for them
    # Reference channels matter only with a compensation, which KIT's have not.
    meg = names_of(info, meg=True, ref_meg=bool(info["comps"]))
    types = {
        name: stated[name]["type"].strip().lower() if name in stated else own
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
        status = {name: row["status"].strip().lower() for name, row in stated.items()}
        info["bads"] = [name for name in info["ch_names"] if status.get(name) == "bad"]
    if meg and cardinal_points(info["dig"]) is None:
        _take_coils_for_fiducials(info)
    if meg and (info["dev_head_t"] is None or cardinal_points(info["dig"]) is None):
        raise ValueError(
            f"{path.name} has no head position or no fiducials, so nothing says where the "
            f"head was in the helmet. {_AS_FIF}"
        )
    return info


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


def _candidates(path: Path, info: mne.Info) -> list[Electrodes]:
    """List the data set's positions. Those of a MEG file share the frame of its sensors."""
    found = []
    for table in inherited(path, "electrodes.tsv", free="space"):
        try:
            montage = load_montage(check_fetched(table))
        except ValueError as error:
            warn(f"The electrodes' file is not used. {error}")
        else:
            # A table at the top of the data set is everyone's.
            is_own = "sub" in entities(table) and may_be_digitised(
                cap_of_montage(montage)
            )
            found.append(Electrodes(montage, table.name, is_own))
    found.sort(key=lambda one: not one.are_digitised)
    if (own := _own_montage(info)) is not None:
        place = 0 if names_of(info, meg=True) else len(found)
        is_own = may_be_digitised(cap_of_montage(own))
        found.insert(place, Electrodes(own, "the recording", is_own, True))
    return found


def choose_electrodes(
    path: Path, info: mne.Info, montage: PathLike | None
) -> tuple[mne.Info, Electrodes | None]:
    """Take the first source that places most EEG channels, and leave out the other channels."""
    if not (names := names_of(info, eeg=True)):
        return info, None
    fallback = Electrodes(
        load_montage(montage or "standard_1005"),
        f"the montage {Path(montage).name}" if montage else "their 10-05 names",
        False,
    )
    for found in [*_candidates(path, info), fallback]:
        lacking = lacking_electrodes(info, found.montage)
        if len(names) - len(lacking) >= _MOST * len(names):
            if lacking:
                warn(
                    f"The EEG channels {list_names(lacking)} get no position from "
                    f"{found.source}, so the Forward lacks them."
                )
            return without_channels(info, lacking), found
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
