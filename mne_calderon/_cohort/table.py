"""Read a table of subjects, in the dialects of spreadsheets."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from mne.utils import warn

from .._adapter.base.files import decode_text

REQUIRED = ("subject", "info", "trans", "src")
OPTIONAL = (
    "montage",
    "fiducials",
    "anatomy",
    "from_mri",
    "bem",
    "fwd",
    "ico",
    "refine",
    "csf",
    "mindist",
    "brainc",
    "csfc",
    "skullc",
    "scalpc",
    "meg",
    "eeg",
    "ignore_ref",
)
_SEPARATORS = ",;\t|"


class TableRow(NamedTuple):
    """The cells that are not empty, and whether they line up with the header."""

    cells: dict[str, str]
    is_aligned: bool = True


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook. Save the sheet as CSV, and give that.")
    try:
        return decode_text(data, encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if encoding is None:
            warn(
                f"Line {line} of {path} is not UTF-8, so the table is read as Windows-1252. "
                "If names look wrong, save it as 'CSV UTF-8' or give its encoding."
            )
            return _decode(path, "cp1252")
        raise ValueError(
            f"Line {line} of {path} is neither UTF-8 nor {encoding}. Save the table as "
            "'CSV UTF-8', or give its encoding."
        ) from None


def _column(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", heading.strip().lower())


def _split(text: str, path: Path) -> tuple[str, list[str], list[list[str]]]:
    """Find the header, and with it the separator. Lines above it are titles."""
    lines = text.split("\n")
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            options = dict(delimiter=separator, skipinitialspace=True)
            header = [_column(cell) for cell in next(csv.reader([line], **options), [])]  # type: ignore[arg-type]
            if len(set(header) & set(REQUIRED)) > 1:
                body = io.StringIO("\n".join(lines[number + 1 :]))
                return separator, header, list(csv.reader(body, **options))  # type: ignore[arg-type]
    raise ValueError(f"{path} has no header row with the columns {', '.join(REQUIRED)}")


def tidy_row(row: Mapping[str, object]) -> dict[str, str]:
    """Lower the column names, and leave out the empty cells, which pandas makes NaN."""
    cells = {
        _column(key): str(value).strip()
        for key, value in row.items()
        if value is not None and value == value
    }
    return {key: value for key, value in cells.items() if value}


def lacking(columns: Collection[str]) -> list[str]:
    """List the required columns that are not among some. A montage stands for trans."""
    present = {*columns, "trans"} if "montage" in columns else columns
    return [name for name in REQUIRED if name not in present]


def check_columns(columns: Iterable[str], source: str) -> None:
    """Refuse missing or repeated columns, and warn of those that have no effect."""
    names = [name for name in columns if name]
    if missing := lacking(names):
        raise ValueError(f"{source} lacks the column(s) {', '.join(missing)}")
    if repeated := [name for name in REQUIRED + OPTIONAL if names.count(name) > 1]:
        raise ValueError(f"{source} has the column(s) {', '.join(repeated)} twice")
    if unknown := [name for name in names if name not in REQUIRED + OPTIONAL]:
        warn(
            f"Ignoring the column(s) {', '.join(unknown)} of {source}. The optional "
            f"columns are {', '.join(OPTIONAL)}."
        )


def read_table(path: Path, encoding: str | None) -> list[TableRow]:
    """Return the rows that are not blank."""
    try:
        separator, header, body = _split(_decode(path, encoding), path)
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV table ({error})") from None
    check_columns(header, str(path))
    rows = []
    for cells in body:
        if not "".join(cells).strip() or [_column(cell) for cell in cells] == header:
            continue
        row = tidy_row({name: cell for name, cell in zip(header, cells) if name})
        n_named = max(i for i, name in enumerate(header) if name) + 1
        is_too_long = separator == "," and len(cells) > len(header)
        has_unnamed = bool("".join(cells[n_named:]).strip())
        has_open_quote = any("\n" in row.get(column, "") for column in REQUIRED)
        rows.append(TableRow(row, not (is_too_long or has_unnamed or has_open_quote)))
    return rows
