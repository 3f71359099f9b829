"""The images that a subject's head is built from, and the frame that they define."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mne.utils import warn

from ..._adapter.base.files import PathLike
from ..._core.geometry.frame import IMAGE, Frame
from ..images.frames import own_frame, surface_ras
from ..images.reading import Header, open_image
from .fiducials import identified
from .folder import (
    ASEGS,
    folder_frame,
    folder_of,
    subject_aseg,
    subject_folder,
    subject_t1,
    template_scale,
)


class SubjectFiles(NamedTuple):
    """What a head is built from. The template, or a scaled copy of it, has a scale."""

    t1: Header | None
    aseg: Header | None
    frame: Frame
    folder: Path | None = None
    template_scale: np.ndarray | None = None


def _open_in(folder: Path, image: Any, argument: str) -> Header:
    """As in MNE, a bare name may be that of a file in the subject's mri folder."""
    if isinstance(image, str) and not Path(image).is_file():
        image = own if (own := folder / "mri" / image).is_file() else image
    return open_image(image, argument)


def _frame_for(folder: Path, given: list[Header]) -> Frame:
    if frame := folder_frame(folder) or next(
        filter(None, map(surface_ras, given)), None
    ):
        return frame
    warn(
        f"{folder / 'mri'} has no T1.mgz or orig.mgz to define the subject's surface RAS, so "
        "the head model is in the scanner's coordinates. A trans file or a source space "
        "made with FreeSurfer will not fit it. Put the subject's T1.mgz there."
    )
    return Frame(IMAGE, np.eye(4))


def find_subject(
    subject: str | None, subjects_dir: PathLike | None, t1: Any, aseg: Any
) -> SubjectFiles:
    """Open the images that are given, and else the subject's."""
    if subject is None:
        if t1 is None:
            raise ValueError("Give a subject, or a T1-weighted image as t1")
        header, labels = (
            open_image(t1, "t1"),
            None if aseg is None else open_image(aseg, "aseg"),
        )
        return SubjectFiles(
            header, labels, identified(own_frame(header), folder_of(t1))
        )
    folder = subject_folder(subject, subjects_dir)
    scale = template_scale(folder) if t1 is None else None
    # The template's T1 is an average too blurred to show its skull.
    if t1 is None and scale is None and subject_t1(folder).is_file():
        t1 = subject_t1(folder)
    if aseg is None and subject_aseg(folder).is_file():
        aseg = subject_aseg(folder)
    if t1 is None and aseg is None:
        raise FileNotFoundError(
            f"{folder / 'mri'} has none of {', '.join(ASEGS)}, and no T1 of a person in "
            "which to find the brain. Name the file as aseg or t1."
        )
    image = None if t1 is None else _open_in(folder, t1, "t1")
    labels = None if aseg is None else _open_in(folder, aseg, "aseg")
    frame = _frame_for(folder, [h for h in (image, labels) if h is not None])
    return SubjectFiles(image, labels, identified(frame, folder), folder, scale)
