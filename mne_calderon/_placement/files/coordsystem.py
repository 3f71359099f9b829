"""What the ``coordsystem.json`` of a BIDS table says about its electrodes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger, warn

from .listing import ALS, RAS, Listing, Row
from .sidecars import entities, files_ending, merged_fields, read_tsv, sidecars_of
from .tables import number

_SIDECAR = "coordsystem.json"
# A landmark, and which of several sets it is of, as in NAS-session1 or NAS_ses-01.
_OF_A_SET = re.compile(
    r"(nas(?:ion)?|nz|[lr]pa|[lr]hj|ini(?:on)?)[-_](.+)", re.IGNORECASE
)
# The coordinate systems of the BIDS specification, by the start of their names.
_SYSTEMS = {
    ALS: r"ALS\b|CTF|EEGLAB|4DBti|KitYokogawa",
    RAS: r"RAS\b|CapTrak|Elekta|Neuromag|ChietiItab|MNI|ICBM|fsaverage|Talairach|ACPC|ScanRAS",
}


def _session_key(label: str) -> str:
    return re.sub(r"^(session|ses)?[-_]?0*", "", label.casefold())


def points_of_session(
    given: Any, session: str | None, field: str
) -> dict[str, np.ndarray]:
    """Read a sidecar's named points. Of several sets of landmarks, take the session's."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{field} must be names, each with three numbers.")
    sets: dict[str | None, dict[str, np.ndarray]] = {}
    for key, point in given.items():
        cells = point if isinstance(point, list) else [point] * 3
        values = [number(str(cell)) for cell in cells]
        if len(values) != 3 or None in values:
            raise ValueError(f"{field} has {point!r} for {key}. Give three numbers.")
        name, label = (
            found.groups() if (found := _OF_A_SET.fullmatch(key)) else (key, None)
        )
        sets.setdefault(label, {})[name] = np.array(values)
    sets.pop("deface", None)  # MNE-BIDS's own, which only say where the face is
    plain = sets.pop(None, {})
    suited = [
        points
        for label, points in sets.items()
        if session is not None and _session_key(str(label)) == _session_key(session)
    ]
    has_plain_set = sum(bool(_OF_A_SET.fullmatch(f"{name}-1")) for name in plain) >= 3
    if suited or has_plain_set or not sets:
        return plain | (suited[0] if suited else {})
    if len(sets) == 1:
        return plain | next(iter(sets.values()))
    warn(
        f"{field} has the sets {', '.join(map(str, sets))}, and none is named for this "
        "recording's session, so none is used. Name them as the sessions, as in NAS_ses-01."
    )
    return plain


def _is_anothers(sidecar: Path, table: Path) -> bool:
    """Tell whether a sidecar is named as another table beside it."""
    twin = sidecar.with_name(sidecar.name[: -len(_SIDECAR)] + "electrodes.tsv")
    return twin != table.absolute() and twin.exists()


def _unclaimed_beside(table: Path) -> list[Path]:
    """List sidecars that add an entity to a table's name, and have no table of their own."""
    own = entities(table)
    return [
        path
        for path in files_ending(table.absolute().parent, _SIDECAR)
        if not _is_anothers(path, table)
        and not entities(path).items() <= own.items()
        and all(own.get(key, value) == value for key, value in entities(path).items())
    ]


def coordsystem_files(table: Path) -> list[Path]:
    """Find the sidecars of a table of electrodes, the one that goes before the others first."""
    if not table.stem.casefold().endswith("electrodes"):
        return []
    found = sidecars_of(table, _SIDECAR)
    if found and entities(found[0]) == entities(table):
        return [
            path for path in found if path == found[0] or not _is_anothers(path, table)
        ]
    beside = _unclaimed_beside(table)
    return [*beside, *found] if len(beside) == 1 else found


def coordsystem_fields(table: Path) -> dict[str, Any]:
    """Merge the sidecars of a table of electrodes."""
    sidecars = coordsystem_files(table)
    if (
        not sidecars
        and "sub" in entities(table)
        and (rivals := _unclaimed_beside(table))
    ):
        warn(
            f"It is not clear which of {', '.join(path.name for path in rivals)} describes "
            f"{table.name}, so none is used. Name the right one as the table is named."
        )
    return merged_fields(sidecars)


def axes_of(system: str) -> str | None:
    """Return the axes of the one kind of system that a text names."""
    found = [
        axes
        for axes, names in _SYSTEMS.items()
        if re.search(rf"(?i)\b({names})", system)
    ]
    return found[0] if len(found) == 1 else None


def _axes(table: Path, fields: Mapping[str, Any], prefix: str) -> str | None:
    """Go by the system's name. That of "Other" is often in its description."""
    system = str(fields.get(f"{prefix}CoordinateSystem", ""))
    description = str(fields.get(f"{prefix}CoordinateSystemDescription", ""))
    stated = axes_of(system) or axes_of(description)
    label = entities(table).get("space", "")
    if stated and axes_of(label) not in (None, stated):
        warn(
            f"{table.name} is named for the space {label}, but its sidecar states {system}, "
            "whose axes are others. Neither is believed. Mend the one that is wrong."
        )
        return None
    return stated


def _landmarks(
    table: Path, fields: Mapping[str, Any], prefix: str, own: str
) -> list[Row]:
    """List landmarks, unless they are said to be in another system than the electrodes."""
    given = fields.get(field := f"{prefix}Coordinates")
    if not isinstance(given, dict):
        return []
    systems = [str(fields.get(f"{p}CoordinateSystem", "n/a")) for p in (prefix, own)]
    if len({re.sub(r"\W", "", name.casefold()) for name in systems} - {"na"}) > 1:
        logger.info(
            f"The landmarks are in {systems[0]}, but the electrodes in {systems[1]}"
        )
        return []
    points = points_of_session(
        given, entities(table).get("ses"), f"The sidecar's {field}"
    )
    return [Row(name, point, "fid") for name, point in points.items()]


def read_sidecar(table: Path) -> Listing:
    """Return the landmarks, and the axes and the unit, that a table's sidecars state."""
    if not (fields := coordsystem_fields(table)):
        return Listing([])
    own = "iEEG" if "iEEGCoordinateSystem" in fields else "EEG"
    rows = _landmarks(table, fields, "AnatomicalLandmark", own)
    rows = rows or _landmarks(table, fields, "Fiducials", own)
    unit = str(fields.get(f"{own}CoordinateUnits")).casefold()
    return Listing(rows, _axes(table, fields, own), unit)


def read_bids_electrodes(text: str) -> Listing | None:
    """Read a table by the columns name, x, y and z alone, if it is laid out as BIDS says."""
    rows, lines = [], read_tsv(text)
    for cells in lines:
        values = [number(cells.get(axis, "absent")) for axis in "xyz"]
        if None in values or not cells.get("name"):
            return None
        rows.append(
            Row(cells["name"], np.array(values), cells.get("type", "").casefold())
        )
    # EEGLAB's own table has other axes than its suffix would suggest.
    return Listing(rows) if rows and "sph_theta" not in lines[0] else None
