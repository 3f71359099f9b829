"""What the ``coordsystem.json`` of a BIDS table says about its electrodes."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger

from ..._adapter.base.files import decode_text
from .listing import ALS, RAS, Listing, Row
from .tables import number

# The coordinate systems of the BIDS specification, by the start of their names.
_SYSTEMS = {
    ALS: r"ALS\b|CTF|EEGLAB|4DBti|KitYokogawa",
    RAS: r"RAS\b|CapTrak|Elekta|Neuromag|ChietiItab|MNI|ICBM|fsaverage|Talairach|ACPC|ScanRAS",
}


def entities(path: Path) -> dict[str, str]:
    """Return the pairs in a file's name, such as ``sub`` and ``01``."""
    return dict(re.findall(r"([^_-]+)-([^_]+)_", path.name))


def inherited(path: Path, ending: str, free: str = "") -> list[Path]:
    """List the nearest sidecars that apply to a file, the most specific first.

    They may have any value for the entity ``free``.
    """
    own, folders = entities(path), list(path.absolute().parents)
    is_root = [(folder / "dataset_description.json").is_file() for folder in folders]
    for folder in folders[: is_root.index(True) + 1 if any(is_root) else 1]:
        suited = [
            other
            for other in sorted(folder.glob(f"*{ending}"))
            if (entities(other) or other.name == ending)
            and all(k == free or own.get(k) == v for k, v in entities(other).items())
        ]
        if suited:
            return sorted(suited, key=lambda other: -len(entities(other)))
    return []


def sidecar_of(table: Path) -> Path | None:
    """Find the sidecar beside a table, or the one that it inherits within its data set."""
    if not table.stem.endswith("electrodes"):
        return None
    twin = table.with_name(f"{table.stem.removesuffix('electrodes')}coordsystem.json")
    if twin.is_file():
        return twin
    return next(iter(inherited(table, "coordsystem.json")), None)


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


def _axes(fields: dict[str, Any], prefix: str) -> str | None:
    """Go by the system's name. That of "Other" is often in its description."""
    for key in ("CoordinateSystem", "CoordinateSystemDescription"):
        text = str(fields.get(prefix + key, ""))
        found = [
            a for a, names in _SYSTEMS.items() if re.search(rf"(?i)\b({names})", text)
        ]
        if len(found) == 1:
            return found[0]
    return None


def _landmarks(fields: dict[str, Any], prefix: str, own: str) -> list[Row]:
    """List landmarks, unless they are said to be in another system than the electrodes."""
    given = fields.get(f"{prefix}Coordinates")
    if not isinstance(given, dict):
        return []
    systems = [str(fields.get(f"{p}CoordinateSystem") or "n/a") for p in (prefix, own)]
    if len({re.sub(r"\W", "", name.casefold()) for name in systems} - {"na"}) > 1:
        logger.info(
            f"The landmarks are in {systems[0]}, but the electrodes in {systems[1]}"
        )
        return []
    rows = []
    for name, point in given.items():
        values = [
            number(str(v)) for v in (point if isinstance(point, list) else [point] * 3)
        ]
        if len(values) != 3 or None in values:
            raise ValueError(
                f"Its sidecar has {point!r} for {name}. Give three numbers."
            )
        rows.append(Row(name, np.array(values), "fid"))
    return rows


def read_sidecar(path: Path) -> Listing:
    """Return the landmarks, and the axes and the unit of the electrodes."""
    fields = read_fields(path)
    own = "iEEG" if "iEEGCoordinateSystem" in fields else "EEG"
    rows = _landmarks(fields, "AnatomicalLandmark", own) or _landmarks(
        fields, "Fiducials", own
    )
    return Listing(rows, _axes(fields, own), str(fields.get(f"{own}CoordinateUnits")))
