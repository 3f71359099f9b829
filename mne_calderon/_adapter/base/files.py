"""Paths, atomic writes and the decoding of text files."""

import codecs
import glob
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .private_mne import validate_type

PathLike = str | os.PathLike[str]
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
# A writer on another machine cannot be asked, but none takes a day. In seconds.
_LONGEST_WRITE = 24 * 3600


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


def _is_abandoned(folder: Path) -> bool:
    """Tell a killed writer's draft from one that is being written, on any machine."""
    writer = re.search(rf"\.{_HOST}-(\d+)-\w+\.draft$", folder.name)
    if writer and not psutil.pid_exists(int(writer[1])):
        return True
    return time.time() - folder.stat().st_mtime > _LONGEST_WRITE


def _put_in_place(draft: Path, path: Path) -> None:
    for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
        with open(file, "rb+") as stream:
            os.fsync(stream.fileno())
    if not (draft.is_dir() and path.is_dir()):
        os.replace(draft, path)
        return
    old = path.rename(draft.with_name(f"{draft.name}.old"))  # no folder can be replaced
    try:
        draft.rename(path)
    except BaseException:
        old.rename(path)
        raise


@contextmanager
def atomic_write(path: Path, follow: bool = True) -> Iterator[Path]:
    """Give a draft of the same name, which replaces ``path`` only once it is whole.

    The caller makes the draft, as a file or as a folder.
    """
    path = path.resolve() if follow else path
    for other in path.parent.glob(f".{glob.escape(path.name)}.*.draft"):
        with suppress(OSError):
            if _is_abandoned(other):
                shutil.rmtree(other)
    writer = f"{_HOST}-{os.getpid()}-{secrets.token_hex(4)}"
    folder = path.with_name(f".{path.name}.{writer}.draft")
    try:
        # mkdtemp's folder is private, and on Windows so is all that was made in it.
        folder.mkdir()
        yield folder / path.name
        _put_in_place(folder / path.name, path)
    except OSError as error:
        if error.errno and folder.name in str(error.filename or folder):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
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
