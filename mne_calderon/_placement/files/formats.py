"""The formats that are not plain tables."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mne
import numpy as np
from scipy.io import loadmat

from ..._adapter.base.files import decode_text
from ..._adapter.channels.info import has_position
from .coordsystem import read_bids_electrodes
from .listing import ALS, RAS, Listing, Row, from_angles
from .tables import number, read_electrode_table

_MARKS = "nasion", "lpa", "rpa"
_ASA_KEY = re.compile(
    r"^\s*((?:Number|Unit|Type|Reference)[A-Z]\w+|Positions\w*|Labels|HeadShapePoints|Polygons)"
    r"\b[ \t=]*",
    re.MULTILINE | re.IGNORECASE,
)


def _three_numbers(cells: list[str], owner: str) -> np.ndarray:
    values = [number(cell) for cell in cells]
    if len(values) != 3 or None in values:
        raise ValueError(
            f"{owner} has {' '.join(cells)!r} where three numbers belong. Mend it, or "
            "remove it."
        )
    return np.array(values)


def _read_asa(text: str) -> Listing:
    """Read ANT's sections, in which the names follow the positions or stand before each."""
    parts = _ASA_KEY.split(re.sub(r"(?m)^\s*#.*", "", text))
    sections = {
        key.casefold(): [line.strip() for line in body.split("\n") if line.strip()]
        for key, body in zip(parts[1::2], parts[2::2])
    }

    def points(section: str) -> Iterator[Row]:
        for line in sections.get(section, []):
            name, _, cells = line.rpartition(":")
            yield Row(name.strip(), _three_numbers(cells.split(), f"The line {line!r}"))

    rows, labels = list(points("positions")), sections.get("labels", [])
    if not all(row.name for row in rows):
        splits = (
            [n for line in labels for n in line.split(at)] for at in ("\n", "\t", None)
        )
        names = next((names for names in splits if len(names) == len(rows)), None)
        if names is None:
            raise ValueError(
                f"It has {len(rows)} positions and {len(' '.join(labels).split())} labels. "
                "Give each position one label."
            )
        rows = [row._replace(name=name.strip()) for row, name in zip(rows, names)]
    rows += [row._replace(kind="extra") for row in points("headshapepoints")]
    return Listing(rows, unit="".join(sections.get("unitposition", [])).casefold())


def _read_polhemus(text: str) -> Listing:
    """Read a probe file: three fiducials, then sensors that may each have a name."""
    sensors: list[Row] = []
    marks, name = [], None
    for line in text.split("\n"):
        key, *cells = line.split() or [""]
        if key == "%F":
            marks.append(_three_numbers(cells, "A fiducial"))
        elif key == "%S":
            name = str(len(sensors) + 1)
        elif key == "%N" and name:
            name = " ".join(cells) or name
        elif key and name and not key.startswith(("//", "%")):
            sensors.append(Row(name, _three_numbers([key, *cells], name)))
            name = None
    return Listing([*map(Row, _MARKS, marks), *sensors])


def _read_pos(text: str) -> Listing:
    """Read a digitisation of CTF or Brainstorm, which is in cm and begins with a count.

    A numbered row is an electrode if it has a name too, and otherwise of the head shape.
    """
    rows: list[Row] = []
    for index, line in enumerate(text.split("\n"), 1):
        cells = line.split()
        if not cells or line.lstrip().startswith(("#", "%", "//")):
            continue
        if not rows and len(cells) == 1:
            continue
        point, words = _three_numbers(cells[-3:], f"Line {index}"), cells[:-3]
        name = " ".join(words[1:] if words and words[0].isdecimal() else words)
        is_shape = not name or name.casefold() == "extra"
        rows.append(Row("", point, "extra") if is_shape else Row(name, point))
    return Listing(rows, ALS, "cm")


def _read_xml(text: str) -> Listing:
    """Read CapTrak's digitisation, BrainVision's electrode file, or EGI's coordinates."""
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"Its XML is damaged ({error}). Export it again.") from None
    rows = []
    for element in root.iter():
        tag = element.tag.rpartition("}")[2]
        if tag not in ("CapTrakElectrode", "Electrode", "sensor"):
            continue
        cells = {
            c.tag.rpartition("}")[2].lower(): (c.text or "").strip() for c in element
        }
        name = cells.get("name", "")
        if tag == "sensor" and (not name or name.isdecimal()):
            name = "VREF" if cells.get("type") == "1" else f"E{cells.get('number')}"
        keys = ("theta", "phi", "radius") if tag == "Electrode" else "xyz"
        values = _three_numbers([cells.get(key, "") for key in keys], name)
        rows.append(Row(name, from_angles(*values) if tag == "Electrode" else values))
    return Listing(rows, RAS)


def _read_eeglab(path: Path) -> Listing:
    """Read the channels of a data set, and the landmarks that it keeps apart from them."""
    try:
        found = loadmat(
            path, simplify_cells=True, variable_names=["EEG", "chanlocs", "chaninfo"]
        )
    except Exception as error:  # each version of the format fails in its own way
        raise ValueError(
            f"It is not a MATLAB file of version 7 or older ({error}). Open it with "
            "mne.io.read_raw_eeglab and fit that info, or save a .ced file from EEGLAB."
        ) from error
    found = found.get("EEG", found)
    about = found.get("chaninfo")
    about = about if isinstance(about, dict) else {}

    def rows(channels: Any) -> Iterator[Row]:
        for channel in [channels] if isinstance(channels, dict) else channels:
            point = [np.append(channel.get(key, []), np.nan)[0] for key in "XYZ"]
            name, kind = (str(channel.get(key, "")) for key in ("labels", "type"))
            told = str(channel.get("description", ""))
            is_told = kind == "FID" and re.search("(?i)nasion|auricular", told)
            yield Row(
                told if is_told else name.strip(), np.array(point, float), kind.lower()
            )

    axes = {"+X": ALS, "+Y": RAS}.get(str(about.get("nosedir", "+X")))
    return Listing(
        [*rows(found.get("chanlocs", [])), *rows(about.get("nodatchans", []))], axes
    )


def _read_fif(path: Path) -> Listing:
    """Read a digitisation. In a recording, the channels know their names and positions."""
    try:
        info = mne.io.read_info(path, verbose="error")
        channels = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]
    except Exception:  # it has points alone, or else fails below
        channels = []
    places = {c["ch_name"]: c["loc"][:3] for c in channels if has_position(c)}
    try:
        found = mne.channels.read_dig_fif(path, verbose="error").get_positions()
    except Exception as error:  # MNE has no one error for a file without points
        if places:
            return Listing([Row(*item) for item in places.items()], RAS, "m")
        raise ValueError(f"MNE finds no digitised points in it ({error}).") from error
    rows = [Row(*item) for item in (places or found["ch_pos"]).items()]
    rows += [Row(key, found[key]) for key in _MARKS if found[key] is not None]
    for key, kind in (("hsp", "extra"), ("hpi", "hpi")):
        rows += [
            Row("", point, kind) for point in (() if found[key] is None else found[key])
        ]
    return Listing(rows, RAS if found["coord_frame"] == "head" else None, "m")


def _read_text(path: Path) -> str:
    """Undo what editors and fixed-width exports do to characters."""
    try:
        text = decode_text(path.read_bytes(), "cp1252")
    except UnicodeDecodeError:
        text = None
    if text is None or re.search("[\x01-\x08]", text):
        raise ValueError("It is not a text file. Save the table as .csv or .tsv.")
    return unicodedata.normalize("NFKC", text.replace("\0", ""))


def read_listing(path: Path) -> Listing:
    """Tell the format by the content where it can, since suffixes are shared."""
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _read_fif(path)
    if (suffix := path.suffix.lower()) in (".set", ".mat"):
        return _read_eeglab(path)
    text = _read_text(path)
    if text.lstrip().startswith("<"):
        return _read_xml(text)
    if re.search(r"(?im)^\s*Positions\s*$", text) and (
        suffix == ".elc" or "UnitPosition" in text
    ):
        return _read_asa(text)
    if re.search(r"(?m)^\s*%F\s", text) and "%S" in text:
        return _read_polhemus(text)
    if suffix == ".pos" and re.match(r"\s*\d+\s", text):
        return _read_pos(text)
    is_of_bids = path.name.lower().endswith("electrodes.tsv")
    if is_of_bids and (listing := read_bids_electrodes(text)):
        return listing
    return read_electrode_table(text, suffix)
