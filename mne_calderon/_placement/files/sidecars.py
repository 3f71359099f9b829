"""The names of BIDS files, the sidecars that apply to one, and their JSON and TSV."""

import json
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from mne.utils import warn

from ..._adapter.base.files import decode_text

# A cell that holds a tab is in quotes, with its own quotes doubled.
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_CELL = re.compile(r'(?:^|\t)("(?:[^"]|"")*"(?=\t|$)|[^\t]*)')


def entities(path: Path) -> dict[str, str]:
    """Return the pairs in a file's name, such as ``sub`` and ``01``."""
    return dict(re.findall(r"([^_-]+)-([^_]+)_", path.name))


def files_ending(folder: Path, ending: str) -> list[Path]:
    """List the files whose names are pairs and then an ending, links to nothing too.

    That leaves out copies such as ``Copy of sub-…``, and the ``._`` files of macOS.
    """
    name = re.compile(rf"([a-z]+-[^_]+_)*{re.escape(ending)}", re.IGNORECASE)
    return sorted(path for path in folder.glob("*") if name.fullmatch(path.name))


def inherited(path: Path, ending: str, free: Collection[str] = ()) -> list[list[Path]]:
    """List the sidecars that apply to a file: by folder, the nearest and most specific first.

    They may have any value for the entities ``free``.
    """
    own, folders = entities(path), list(path.absolute().parents)
    is_root = [(folder / "dataset_description.json").is_file() for folder in folders]

    def applies(other: Path) -> bool:
        return all(
            key in free or own.get(key, "").casefold() == value.casefold()
            for key, value in entities(other).items()
        )

    levels = []
    for folder in folders[: is_root.index(True) + 1 if any(is_root) else 1]:
        if suited := list(filter(applies, files_ending(folder, ending))):
            levels.append(sorted(suited, key=lambda other: -len(entities(other))))
    return levels


def sidecars_of(path: Path, ending: str) -> list[Path]:
    """List all sidecars that apply to a file, the one that goes before the others first."""
    twin = path.absolute().with_name(re.sub(r"[^_]*$", ending, path.name, count=1))
    found = [sidecar for level in inherited(path, ending) for sidecar in level]
    # A twin counts whatever else its name holds.
    return list(dict.fromkeys([twin, *found] if os.path.lexists(twin) else found))


def _not_fetched(path: Path) -> str:
    return f"{path.name} is a link to a file that is not here. Fetch it, as with datalad get."


def check_fetched(path: Path) -> Path:
    """Refuse a link to nothing, which is how DataLad leaves a file."""
    if not path.exists():
        raise FileNotFoundError(_not_fetched(path))
    return path


def read_fields(path: Path) -> dict[str, Any]:
    """Read a JSON sidecar, which may be empty."""
    try:
        return dict(
            json.loads(decode_text(path.read_bytes(), "cp1252").strip() or "{}")
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The sidecar {path.name} is not a JSON object ({error}). Mend it, or remove it."
        ) from None


def merged_fields(sidecars: Sequence[Path]) -> dict[str, Any]:
    """Take each field from the first sidecar that has it. A field of n/a is left out."""
    fields: dict[str, Any] = {}
    for path in reversed(sidecars):
        if path.exists():
            fields |= read_fields(path)
        else:
            warn(f"A sidecar is not used. {_not_fetched(path)}")
    return {
        key: value for key, value in fields.items() if value not in ("n/a", "", None)
    }


def _cells(line: str, width: int | None) -> list[str]:
    """Take a quote for one only if it closes, so that a stray one swallows no cell."""
    cells = line.split("\t")
    if width is not None and len(cells) > width:
        cells = _CELL.findall(line)
    cells = [cell.strip() for cell in cells]
    return [
        found[1].replace('""', '"') if (found := _QUOTED.fullmatch(cell)) else cell
        for cell in cells
    ]


def read_tsv(text: str) -> list[dict[str, str]]:
    """Return the rows of a BIDS table that are not blank, by their headings in lower case."""
    first, *lines = [line for line in text.split("\n") if line.strip()] or [""]
    header = [heading.casefold() for heading in _cells(first, None)]
    rows = [_cells(line, len(header)) + [""] * len(header) for line in lines]
    return [dict(zip(header, cells)) for cells in rows]
