"""Intracranial contacts, which count only in the space of the person's own T1."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import (
    INTRACRANIAL,
    list_names,
    names_of,
    without_channels,
)
from ..._placement.files.coordsystem import entities, inherited, read_fields, sidecar_of
from ..._placement.files.formats import read_listing
from ..._placement.files.listing import UNITS
from .dataset import check_fetched

_OWN_SPACES = "scanras", "acpc", "t1w", "individual"
_CURE = (
    "Add an electrodes.tsv in the coordinates of the person's T1w image, with a "
    "coordsystem.json that has ScanRAS as its iEEGCoordinateSystem."
)


class ContactTable(NamedTuple):
    """A table of contacts, its space and unit, and the T1 that it names, if any."""

    table: Path
    space: str
    metres: float
    t1: Path | None


def _described(table: Path, t1s: Sequence[Path]) -> ContactTable | str:
    """Return the contacts, or else words for the space that they are in."""
    fields = read_fields(sidecar) if (sidecar := sidecar_of(table)) else {}
    space = fields.get("iEEGCoordinateSystem") or entities(table).get(
        "space", "unnamed"
    )
    intended = fields.get("IntendedFor") or []
    names = [Path(str(path)).name for path in np.atleast_1d(intended) if path != "n/a"]
    t1 = next((path for path in t1s if path.name in names), None)
    # BIDS has a list of systems, so a T1's own is often "Other", and named in the file's name.
    label = entities(table).get("space", "") if space == "Other" else str(space)
    if label.casefold() not in _OWN_SPACES and not (t1 and label in ("", "Other")):
        return f"the space {label or space}"
    if names and t1 is None:
        return f"the space {space} of {names[0]}"
    if (unit := fields.get("iEEGCoordinateUnits")) not in UNITS:
        return f"the space {space} with the unit {unit}, which is none of m, cm and mm"
    return ContactTable(table, label or space, UNITS[unit], t1)


def find_contact_table(path: Path, t1s: Sequence[Path]) -> ContactTable:
    """Choose among a recording's tables, given the person's images."""
    tables = inherited(path, "electrodes.tsv", free="space")
    if not tables:
        raise ValueError(f"The intracranial contacts have no positions. {_CURE}")
    found = [_described(table, t1s) for table in tables]
    if usable := [one for one in found if isinstance(one, ContactTable)]:
        return usable[0]
    raise ValueError(
        f"The intracranial contacts are in {' and '.join(map(str, found))}, and not in that "
        f"of the person's own T1. {_CURE}"
    )


def with_contacts(given: mne.Info, contacts: ContactTable) -> mne.Info:
    """Return the channels that have a position. Their head frame is the T1's scanner RAS."""
    places = {
        row.name: contacts.metres * row.point
        for row in read_listing(check_fetched(contacts.table)).rows
        if np.isfinite(row.point).all() and row.point.any()
    }
    lacking = [name for name in given["ch_names"] if name not in places]
    if not set(names_of(given, **INTRACRANIAL)) - set(lacking):
        raise ValueError(
            f"{contacts.table.name} has a position for no intracranial channel. Check its "
            "names, and that channels.tsv gives the contacts the type SEEG, ECOG or DBS."
        )
    if lacking:
        warn(
            f"The channels {list_names(lacking)} have no position in {contacts.table.name}, "
            "so the Forward lacks them."
        )
    info = without_channels(given, lacking)
    for channel in info["chs"]:
        channel["loc"][:6] = *places[channel["ch_name"]], 0, 0, 0
        channel["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    with unlocked(info):
        info["dig"] = None
    return info
