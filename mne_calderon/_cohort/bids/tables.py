"""The tables of channels and of electrodes that go with a recording."""

from collections.abc import Iterable
from pathlib import Path

from mne.utils import warn

from ..._adapter.base.files import decode_text
from ..._adapter.channels.info import list_names
from ..._placement.files.sidecars import (
    check_fetched,
    entities,
    files_ending,
    inherited,
    read_tsv,
    sidecars_of,
)

_ELECTRODES = "electrodes.tsv"
# These tell several takes of the positions apart, unless a recording has the same value.
_OF_POSITIONS = "space", "acq", "proc", "rec", "desc"


def _name_key(name: str) -> str:
    """Ignore what editors and spreadsheets change: letter case, and 01 into 1."""
    name = name.strip().casefold()
    return str(int(name)) if name.isdecimal() else name


def stated_channels(path: Path, names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Return the rows of ``channels.tsv``, by the recording's names where it has them."""
    if not (tables := sidecars_of(path, "channels.tsv")):
        return {}
    rows = read_tsv(decode_text(check_fetched(tables[0]).read_bytes(), "cp1252"))
    if rows and not {"name", "type"} <= rows[0].keys():
        raise ValueError(
            f"{tables[0].name} must have the columns name and type, separated by tabs."
        )
    stated = {row["name"]: row for row in rows}
    unmatched = {_name_key(name): name for name in names if name not in stated}
    return {unmatched.get(_name_key(name), name): row for name, row in stated.items()}


def _neighbours(path: Path) -> list[dict[str, str]]:
    """List the entities of the recordings in a recording's folder."""
    pattern = f"sub-*_{path.parent.name}.*"
    return [entities(path), *map(entities, path.parent.glob(pattern))]


def electrode_tables(path: Path) -> list[Path]:
    """List the nearest tables of electrodes for a recording, the most specific first."""
    own, neighbours = entities(path), _neighbours(path)

    def is_anothers(table: Path) -> bool:
        return any(
            value != own.get(key) and any(one.get(key) == value for one in neighbours)
            for key, value in entities(table).items()
            if key != "space"
        )

    def n_shared(table: Path) -> int:
        return len(entities(table).items() & own.items())

    for level in inherited(path, _ELECTRODES, _OF_POSITIONS):
        if tables := [table for table in level if not is_anothers(table)]:
            return sorted(tables, key=n_shared, reverse=True)
    beside = files_ending(path.parent, _ELECTRODES)
    if strays := [table.name for table in beside if not is_anothers(table)]:
        warn(
            f"{list_names(strays)} is not used, as its name does not fit that of "
            f"{path.name}. If it has this recording's electrodes, rename it."
        )
    return []


def warn_of_other_takes(table: Path, tables: Iterable[Path], path: Path) -> None:
    """Name the tables that suit a recording as well as the chosen one, in the same space."""

    def standing(one: Path) -> tuple[object, ...]:
        return entities(one).get("space"), entities(one).items() & entities(
            path
        ).items()

    if others := [
        t.name for t in tables if t != table and standing(t) == standing(table)
    ]:
        warn(
            f"The positions are taken from {table.name}, and not from {list_names(others)}. "
            "If that is the wrong choice, move the other tables out of the data set."
        )
