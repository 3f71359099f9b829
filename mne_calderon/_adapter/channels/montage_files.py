"""Give a recording the montage that a name or a file stands for."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from ..._core.caps.ten_twenty import plain
from ..files import PathLike, decode_text, existing_file
from .info import list_names

#: In place of a montage, this means the positions that the recording already has.
OWN = "info"
_DIGITISERS = {
    ".fif": mne.channels.read_dig_fif,
    ".bvct": mne.channels.read_dig_captrak,
    ".hpts": mne.channels.read_dig_hpts,
}


def builtin_name(text: str) -> str | None:
    """Spell a builtin montage as this MNE does, which renamed the standard ones."""
    names = {name.casefold(): name for name in mne.channels.get_builtin_montages()}
    old, new = "standard_", "colin27_"
    key = text.strip().casefold()
    spellings = key, key.replace(old, new), key.replace(new, old)
    return next((names[name] for name in spellings if name in names), None)


def _read_text_montage(path: Path) -> mne.channels.DigMontage:
    """Hand MNE's readers plain text, whatever editor the file has been through."""
    read = _DIGITISERS.get(path.suffix.lower(), mne.channels.read_custom_montage)
    lines = decode_text(path.read_bytes(), "cp1252").split("\n")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"montage{path.suffix.lower()}"
        text = "".join(f"{line.strip()}\n" for line in lines if line.strip())
        copy.write_text(text, encoding="utf-8")
        return read(copy)


def read_montage(source: PathLike) -> mne.channels.DigMontage:
    """Read a builtin montage, or any file of MNE's custom montages or digitisers."""
    if isinstance(source, str) and (name := builtin_name(source)):
        return mne.channels.make_standard_montage(name)
    if not Path(source).suffix and not Path(source).is_file():
        raise ValueError(
            f"montage {str(source)!r} is no file, and none of MNE's: "
            f"{', '.join(mne.channels.get_builtin_montages())}"
        )
    path = existing_file(source, "montage")
    try:
        return (
            _DIGITISERS[".fif"](path)
            if path.suffix == ".fif"
            else _read_text_montage(path)
        )
    except Exception as error:  # each format fails in its own way
        raise ValueError(
            f"Could not read a montage from {path} ({error}). It must be as "
            "mne.channels.read_custom_montage takes it; a table has one header row, then "
            "name, x, y and z, with decimal points."
        ) from error


def with_montage(info: mne.Info, source: PathLike) -> mne.Info:
    """Return a copy with a position for each EEG channel, however its name is spelt."""
    if source == OWN:
        return info
    found = read_montage(source).get_positions()
    known = {plain(name).replace(" ", ""): at for name, at in found["ch_pos"].items()}
    names = [info["ch_names"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]
    places = {
        n: found["ch_pos"].get(n, known.get(plain(n).replace(" ", ""))) for n in names
    }
    if missing := [
        n for n, at in places.items() if at is None or not np.isfinite(at).all()
    ]:
        raise ValueError(
            f"The montage {source} has no place for {list_names(missing)}. Choose the "
            "recording's montage, or give those channels another type, such as 'eog'."
        )
    others = {key: found[key] for key in ("nasion", "lpa", "rpa", "hsp")}
    frame = (
        "head"
        if any(others[key] is None for key in ("nasion", "lpa", "rpa"))
        else "unknown"
    )
    info = info.copy()
    for pick in mne.pick_types(info, eeg=True, exclude=[]):
        info["chs"][pick]["loc"][3:6] = 0  # a reference from another frame
    montage = mne.channels.make_dig_montage(places, **others, coord_frame=frame)
    contacts = [channel["loc"].copy() for channel in info["chs"]]
    info.set_montage(montage, on_missing="ignore", verbose="error")
    for channel, loc in zip(info["chs"], contacts):
        if channel["ch_name"] not in places:
            channel["loc"][:] = loc
    return info
