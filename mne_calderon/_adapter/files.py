"""Paths, atomic writes and the decoding of text files."""

import codecs
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .private_mne import validate_type

PathLike = str | os.PathLike[str]


def existing_file(fname: PathLike, name: str) -> Path:
    """Return the path of a file to read."""
    validate_type(fname, "path-like", name)
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{name}: there is no file {path}")
    return path


def writable_file(
    fname: PathLike, overwrite: bool, endings: tuple[str, ...] = ("",)
) -> Path:
    """Check, ahead of any long work, that a file can be written."""
    validate_type(fname, "path-like", "fname")
    path = Path(fname).expanduser()
    if not path.name.endswith(endings):
        raise ValueError(f"The name of {path} must end in {' or '.join(endings)}")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Use overwrite=True (--overwrite) to replace it."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist; create it")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable")
    return path


@contextmanager
def atomic_write(path: Path, follow: bool = True) -> Iterator[Path]:
    """Give a draft of the same name, which replaces ``path`` only once it is whole."""
    path = path.resolve() if follow else path
    folder = Path(tempfile.mkdtemp(".draft", f".{path.name}.", path.parent))
    try:
        yield folder / path.name
        with open(folder / path.name, "rb+") as draft:
            os.fsync(draft.fileno())
        os.replace(folder / path.name, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_drafts(path: Path) -> None:
    """Clear away what a killed writer of ``path`` left behind."""
    for folder in path.resolve().parent.glob(f".{glob.escape(path.name)}.*.draft"):
        shutil.rmtree(folder, ignore_errors=True)


def decode_text(data: bytes, fallback: str | None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else ``fallback``; unify the line ends."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            if fallback is None:
                raise
            text = data.decode(fallback)
    return (
        text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    )
