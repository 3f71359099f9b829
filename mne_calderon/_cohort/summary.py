"""The summary of a batch, as a table that spreadsheets read as it is."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._adapter.base.files import atomic_write

SUMMARY = "summary.csv"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    rf"\s|[=+\-@'\d]|[.,($€£]\d|(true|false)$|({_MONTH})[a-z]*[\s./-]*\d+$",
    re.IGNORECASE,
)


def title(row: Mapping[str, Any]) -> str:
    """Name a row of the summary."""
    return row.get("recording", row["subject"])


def write_summary(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Write a CSV file in which an apostrophe keeps text from being interpreted."""
    with (
        atomic_write(path) as draft,
        open(draft, "w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(
                f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell
                for cell in row.values()
            )


def _as_written(cell: str) -> str | float:
    if cell.startswith("'") and _NOT_TEXT.match(cell[1:]):
        return cell[1:]
    return float(cell) if re.fullmatch(r"\d+(\.\d+)?", cell) else cell


def read_summary(path: Path) -> list[dict[str, Any]]:
    """Return the rows of an existing summary."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, restval=""))
    except (OSError, UnicodeDecodeError, csv.Error):
        return []
    return [
        {key: _as_written(cell) for key, cell in row.items() if key} for row in rows
    ]
