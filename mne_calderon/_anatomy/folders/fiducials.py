"""The nasion and the ears of a subject, from its folder or from the template."""

import os
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.base.files import PathLike
from ..._adapter.channels.info import cardinal_points
from ..._core.geometry.frame import FIDUCIALS, Frame
from .folder import (
    TEMPLATE,
    folder_frame,
    folder_of,
    subject_folder,
    template_file,
)
from .subject import read_subject
from .talairach import read_talairach

GIVE_FIDUCIALS = (
    "Give the head model's own as fiducials: a -fiducials.fif file, a dict in metres and "
    "the head model's frame, or the name of a subject that has a Talairach transform."
)
#: In the order of MNE's numbers for them.
NAMES = FIDUCIALS[:3]


def own_files(folder: Path) -> tuple[Path, Path]:
    """List where a subject's fiducials may come from. Marked ones go first."""
    return (
        folder / "bem" / f"{folder.name}-fiducials.fif",
        folder / "mri" / "transforms" / "talairach.xfm",
    )


def _existing_files(folder: Path) -> list[Path]:
    """List the files that give a subject's fiducials. The template's ship with MNE."""
    marked, talairach = own_files(folder)
    size = read_subject(folder).template
    is_unscaled_template = size is not None and not size.is_scaled
    default = template_file("fiducials") if is_unscaled_template else talairach
    return [path for path in (marked, default) if path.is_file()]


def fiducials_file(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return the file that a subject's fiducials come from."""
    if subject == TEMPLATE:
        return template_file("fiducials")
    folder = subject_folder(subject, subjects_dir)
    if found := _existing_files(folder):
        return found[0]
    marked, talairach = own_files(folder)
    raise FileNotFoundError(
        f"Subject {subject!r} has neither {marked} nor {talairach}. Mark the fiducials "
        "with mne coreg, or give them as a dict."
    )


def is_file_name(text: Any) -> bool:
    """Tell a file of fiducials from the name of a subject."""
    return isinstance(text, os.PathLike) or text.endswith((".fif", ".gz", ".xfm"))


def fiducials_from_dig(given: Any) -> np.ndarray:
    if not isinstance(given, list):
        raise TypeError(f"fiducials must be a subject, a file or a dict, got {given!r}")
    if any(point.get("coord_frame") == FIFF.FIFFV_COORD_HEAD for point in given):
        raise ValueError(
            f"These fiducials are a recording's, in head coordinates. {GIVE_FIDUCIALS}"
        )
    if (points := cardinal_points(given)) is None:
        raise ValueError(
            f"fiducials must hold the nasion and both ears. {GIVE_FIDUCIALS}"
        )
    return points


def template_fiducials() -> np.ndarray:
    """Return the fiducials of fsaverage, in MNI305 coordinates."""
    return fiducials_from_dig(
        mne.io.read_fiducials(template_file("fiducials"), verbose="error")[0]
    )


def fiducials_from_file(path: Path, frame: Frame) -> np.ndarray:
    """Read fiducials, and convert those of a subject's folder into a model's frame."""
    folder = folder_of(path)
    own = None if folder is None else folder_frame(folder)
    if path.suffix != ".xfm":
        points = fiducials_from_dig(mne.io.read_fiducials(path, verbose="error")[0])
    elif own is None or own.to_scanner is None:
        raise ValueError(
            f"{path} needs the mri/T1.mgz of its subject to give fiducials. {GIVE_FIDUCIALS}"
        )
    else:
        logger.info(f"Estimating the fiducials from {path}")
        to_mni = read_talairach(path) @ own.to_scanner
        points = apply_affine(np.linalg.inv(to_mni), template_fiducials())
    if own is None or own.to_scanner is None or frame.to_scanner is None:
        return points
    return apply_affine(np.linalg.inv(frame.to_scanner) @ own.to_scanner, points)


def identified(frame: Frame, folder: Path | None) -> Frame:
    """Record a subject's name in a frame, and its fiducials if it has any."""
    if folder is None:
        return frame
    frame = frame._replace(subject=folder.name)
    for path in _existing_files(folder):
        try:
            return frame._replace(fiducials=fiducials_from_file(path, frame))
        except Exception as error:  # the head model itself does not need them
            warn(f"Could not read the subject's fiducials from {path}: {error}")
    return frame
