"""Recognise DICOM, which is not read here, in order to say how to convert it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

_ENDINGS = ".dcm", ".dicom", ".ima"
# A DICOM file has these four bytes after a preamble of 128 (DICOM PS3.10, section 7.1).
_PREAMBLE, _PREFIX = 128, b"DICM"
# A scanner's export is nearly all DICOM, so its first files tell.
_MOST_FILES = 200


def _is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.suffix.lower() in _ENDINGS:
        return True
    with suppress(OSError), open(path, "rb") as file:
        return file.read(_PREAMBLE + len(_PREFIX))[_PREAMBLE:] == _PREFIX
    return False


def _files_at(path: Path) -> Iterator[Path]:
    yield path
    for folder, _, names in os.walk(path):
        yield from (Path(folder, name) for name in names)


def refuse_dicom(path: Path) -> None:
    """Raise an error for a DICOM file, or for a folder that holds some at any depth."""
    if not any(map(_is_dicom, islice(_files_at(path), _MOST_FILES))):
        return
    what, folder = "holds DICOM files", path
    if path.is_file():
        what, folder = "is a DICOM file", path.parent
    raise ValueError(
        f"{path} {what}, and DICOM is not read here. Convert the series to NIfTI, as with "
        f'dcm2niix -z y -o . "{folder}", and give the .nii.gz file.'
    )
