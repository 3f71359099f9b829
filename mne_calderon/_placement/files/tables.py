"""Read any table with a row for each electrode.

Each way to split the lines is tried with each set of columns that the header or the format
allows. The reading that explains the most lines wins, and must then explain them all.
"""

import csv
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .listing import ALS, RAS, UNITS, Listing, Row, from_angles

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MISSING = {"", "n/a", "#n/a", "na", "n.a.", "nan", "null", "none", "-", "?", "[]"}
_COMMENT = re.compile(r"^\s*(#|//|%)+")
# So many lines with numbers may come before a header.
_TITLES = 10
_TYPES = {
    "eeg",
    "eog",
    "ecg",
    "emg",
    "ref",
    "com",
    "pol",
    "fid",
    "cardinal",
    "hpi",
    "extra",
    "electrode",
    "referenceelectrode",
    "fiducial",
}
# Headings of the column of names, the surest first.
_NAMES = "name", "label", "site", "electrode", "channel", "sensor", "id"
_ANGLES = {"theta", "phi", "azimuth", "elevation", "inclination", "az", "el"}


def _from_elevation(to_left: float, rise: float) -> np.ndarray:
    return from_angles(90 - rise, 90 + to_left)


def _from_polar(to_right: float, radius: float) -> np.ndarray:
    """Place a point of EEGLAB's flat drawing, which has the equator at a radius of 0.5."""
    return from_angles(180 * radius, 90 - to_right)


#: The sets of columns that give a position, the best first, and how they give it.
_SYSTEMS: dict[tuple[str, ...], Callable[..., np.ndarray]] = {
    ("x", "y", "z"): lambda *xyz: np.array(xyz),
    ("sph_theta", "sph_phi"): _from_elevation,
    ("theta", "phi", "radius"): from_angles,
    ("theta", "phi"): from_angles,
    ("theta", "radius"): _from_polar,
}
_CARTESIAN = (
    "name x y z",
    "n name x y z",
    "n x y z name",
    "x y z name",
    "type name x y z",
    # SimNIBS's rows, without and with the direction of a rectangular electrode.
    "type x y z name",
    "type x y z _ _ _ name",
)
_BESA = "type name theta phi radius", "type name theta phi", "name theta phi radius"
#: A format's axes, and its columns when it has no header. "n" counts, and "_" is not needed.
_FORMATS: dict[str, tuple[str | None, tuple[str, ...]]] = {
    **dict.fromkeys((".loc", ".locs", ".eloc"), (RAS, ("n theta radius name",))),
    ".ced": (ALS, ("n name _ _ x y z _ _ _ type", "n name _ _ x y z _ _ _")),
    ".csd": (RAS, ("name _ _ _ x y z _",)),
    ".dat": (RAS, ("name x y z", "name type x y z")),
    ".elp": (RAS, (*_BESA, "name theta phi")),
    ".hpts": (None, ("type name x y z",)),
    ".sfp": (RAS, _CARTESIAN),
    ".sph": (RAS, ("n sph_theta sph_phi name",)),
    ".txt": (None, (*_CARTESIAN, "name theta phi")),
    ".xyz": (RAS, _CARTESIAN),
}
_CURE = "Give it a header, and then a row of name, x, y and z for each electrode."


class _Reading(NamedTuple):
    """The cells of every line, what each column holds, and the line that says so."""

    cells: list[list[str]]
    columns: list[str]
    header: int | None = None

    @property
    def system(self) -> tuple[str, ...]:
        return next((keys for keys in _SYSTEMS if set(keys) <= set(self.columns)), ())


def number(cell: str) -> float | None:
    """Read a number with a decimal point or comma. A missing one is NaN, and text is None."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if cell.casefold() in _MISSING:
        return np.nan
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _count_numbers(cells: list[str]) -> int:
    return sum(np.isfinite(value) for value in map(number, cells) if value is not None)


def _split_at(delimiter: str, line: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _split_words(word: str, line: str) -> list[str]:
    """Keep quoted words together, and a heading with its unit in brackets."""
    cells = re.findall(rf'"[^"]*"|{word}(?: [(\[]\w+[)\]])?', line)
    return [cell.strip('"') for cell in cells]


_BY_DELIMITER = [partial(_split_at, delimiter) for delimiter in "\t;,|"]
_BY_WORDS = [partial(_split_words, word) for word in (r"\S+", r"(?:EEG )?\S+")]


def _words(heading: str) -> list[str]:
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def _role(heading: str) -> str:
    words = _words(heading)
    if (whole := "_".join(words)) in ("sph_theta", "sph_phi", "sph_radius", "type"):
        return whole
    words = [re.sub("^(pos|loc|coord)|(pos|loc|coord|mm|cm)$", "", w) for w in words]
    roles = {"x", "y", "z", "theta", "phi", "radius"}.intersection(words)
    return roles.pop() if len(roles) == 1 else "_"


def _name_column(headings: list[str], roles: list[str], body: list[list[str]]) -> int:
    """Prefer text to numbers, and then the likelier heading."""

    def merit(column: int) -> tuple[bool, int]:
        values = {row[column] for row in body if column < len(row)}
        words = "".join(_words(headings[column]))
        rank = next((i for i, name in enumerate(_NAMES) if name in words), len(_NAMES))
        is_text = sum(number(v) is None for v in values) > len(body) / 2
        return is_text, -rank

    return max((i for i, role in enumerate(roles) if role == "_"), key=merit)


def _under_header(
    cells: list[list[str]], line: int, by_words: bool
) -> Iterator[_Reading]:
    """Read by the headings of a line. R gives none to its column of row names."""
    body = [row for row in cells[line + 1 :] if _count_numbers(row) > 1]
    for headings in (cells[line], ["", *cells[line]]):
        roles = [_role(heading) for heading in headings]
        if len(headings) > len(cells[line]) and "_" in roles[1:]:
            roles[0] = "n"
        # A heading of several words would shift the columns.
        is_shifted = by_words and not any(len(row) == len(roles) for row in body)
        if is_shifted or "_" not in roles:
            continue
        roles[_name_column(headings, roles, body)] = "name"
        for keys in _SYSTEMS:
            is_polar = keys == ("theta", "radius")
            if set(keys) <= set(roles) and not (is_polar and "phi" in roles):
                kept = (*keys, "name", "type")
                yield _Reading(cells, [r if r in kept else "_" for r in roles], line)


def _is_count(cell: str) -> bool:
    value = number(cell)
    return value is not None and value >= 0 and value.is_integer()


def _row(reading: _Reading, cells: list[str]) -> Row | None:
    """Return the point that a line gives, if it suits the columns."""
    columns, system = reading.columns, reading.system
    found = dict(zip(columns, cells + [""] * len(columns)))
    values = [number(found[key]) for key in system]
    name, kind = found["name"], found.get("type", "").casefold()
    if None in values or not name or any(cells[len(columns) :]):
        return None
    is_short = len(cells) <= max(map(columns.index, system))
    if is_short and _count_numbers([found[key] for key in system]):
        return None
    if _count_numbers([name]) and not name.isdecimal():
        if not _is_count(name):
            return None
        name = f"{number(name):.0f}"
    is_typed = columns[0] != "type" or kind in _TYPES
    if reading.header is None and not (is_typed and _is_count(found.get("n", "0"))):
        return None
    return Row(name, _SYSTEMS[system](*values), kind)


def _has_position(row: Row | None) -> bool:
    return row is not None and bool(np.isfinite(row.point).all())


def _readings(lines: list[str], layouts: tuple[str, ...]) -> Iterator[_Reading]:
    # A header may be a comment.
    uncommented = [_COMMENT.sub("", line) for line in lines]
    for split in (*_BY_DELIMITER, *_BY_WORDS):
        cells = [split(line) for line in uncommented]
        counts = [_count_numbers(row) for row in cells]
        full = [
            i for i, n in enumerate(counts) if n > 1 and not _COMMENT.match(lines[i])
        ]
        if not full:
            continue
        for line in reversed(range(full[min(_TITLES, len(full) - 1)])):
            if counts[line] == 0:
                yield from _under_header(cells, line, split in _BY_WORDS)
        for layout in layouts:
            yield _Reading(cells, layout.split())
        # Under headings that say nothing, columns after the fourth are not needed.
        above, width = full[0] - 1, len(cells[full[0]])
        if layouts == _CARTESIAN and above >= 0 and len(cells[above]) == width > 4:
            yield _Reading(cells, ["name", *"xyz", *["_"] * (width - 4)])


def _rows(reading: _Reading, lines: list[str]) -> dict[int, Row | None]:
    start = 0 if reading.header is None else reading.header + 1
    return {
        i: _row(reading, reading.cells[i])
        for i in range(start, len(lines))
        if any(reading.cells[i]) and not _COMMENT.match(lines[i])
    }


def _best_reading(lines: list[str], layouts: tuple[str, ...]) -> _Reading:
    """Prefer a header that explains most of the rows to any guess."""
    readings = list(_readings(lines, layouts))
    counts = [sum(map(_has_position, _rows(r, lines).values())) for r in readings]
    if not any(counts):
        line = next((line for line in lines if re.search(r"\d.*\d", line)), None)
        example = f" One of its lines is {line.strip()[:80]!r}." if line else ""
        raise ValueError(f"It has no row with a name and a position.{example} {_CURE}")
    merits = [
        (r.header is not None and count > max(counts) / 2, count)
        for r, count in zip(readings, counts)
    ]
    return readings[merits.index(max(merits))]


def _check_headings(reading: _Reading, headings: list[str]) -> None:
    """Refuse headings that contradict the reading, or that leave a choice."""
    roles = [_role(heading) for heading in headings]
    if reading.header is None:
        words = {word for heading in headings for word in _words(heading)}
        said = [role for role in roles if role in ("x", "y", "z")]
        is_other = words & _ANGLES if "x" in reading.system else said
        if len(headings) > 2 and (is_other or said not in ([], ["x", "y", "z"])):
            raise ValueError(
                f"Its headings, {', '.join(headings)}, do not give a position in space for "
                "each row. It needs x, y and z, or BESA's angles theta and phi."
            )
    elif twice := [key for key in reading.system if roles.count(key) > 1]:
        raise ValueError(f"Several columns are headed {twice[0]}. Keep one of them.")


def _check_angles(reading: _Reading, lines: list[int]) -> None:
    columns = [
        i for i, key in enumerate(reading.columns) if key.endswith(("theta", "phi"))
    ]
    angles = np.abs(
        [[number(reading.cells[i][c]) or 0 for c in columns] for i in lines]
    )
    if columns and len(lines) > 1 and not 2 * np.pi < angles.max() <= 360:
        raise ValueError(
            f"Its columns were taken for angles in degrees, but reach {angles.max():g}. {_CURE}"
        )


def read_electrode_table(text: str, suffix: str) -> Listing:
    """Read a table, whose suffix tells the columns if no header does."""
    axes, layouts = _FORMATS.get(suffix, (None, _CARTESIAN))
    lines = text.split("\n")
    reading = _best_reading(lines, layouts)
    rows = _rows(reading, lines)
    placed = [i for i, row in rows.items() if _has_position(row)]
    above = [i for i in rows if i < placed[0] and rows[i] is None]
    heading = reading.header if reading.header is not None else max(above, default=None)
    headings = [] if heading is None else reading.cells[heading]
    _check_headings(reading, headings)
    for i, row in rows.items():
        # A title or a footnote may hold a number, but hardly two.
        is_inside = placed[0] < i < placed[-1]
        if row is None and _count_numbers(reading.cells[i]) > (0 if is_inside else 1):
            raise ValueError(
                f"Line {i + 1}, {lines[i].strip()[:80]!r}, is not like the other rows, which "
                f"hold a name, {', '.join(reading.system)}. Mend it, or remove it."
            )
    _check_angles(reading, placed)
    if reading.system != ("x", "y", "z"):
        axes = RAS
    elif "sph_theta" in map(_role, headings):  # EEGLAB's table, under any suffix
        axes = ALS
    units = {word for cell in headings for word in _words(cell)} & set(UNITS)
    if len(units) > 1:
        raise ValueError("Its columns are in different units. Give them all in one.")
    return Listing([row for row in rows.values() if row], axes, next(iter(units), None))
