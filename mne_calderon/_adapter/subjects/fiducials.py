"""The nasion and the ears of a head model, checked against its scalp."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._core.caps.placement import Target
from ..._core.caps.shapes import head_frame, moved
from ..._core.geometry.frame import FIDUCIALS, IMAGE, Frame
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..._core.inspection.heads import outer_surface
from ..files import PathLike, existing_file
from ..model.frames import fiducials_from_dict
from .folder import (
    TEMPLATE,
    folder_frame,
    folder_of,
    subject_folder,
    template_file,
    template_scalp,
)
from .talairach import read_talairach

_CURE = (
    "Give the head model's own as fiducials: a -fiducials.fif file, a dict in metres and "
    "the head model's frame, or the name of a subject that has a Talairach transform."
)
# In metres. Estimates from a Talairach transform are off the skin by up to the first.
_DOUBTFUL, _WRONG = 0.015, 0.035
#: In the order of MNE's numbers for them.
NAMES = FIDUCIALS[:3]
# A point that was marked on the skin lies this close to a model's scalp.
_ON_THE_SKIN = 0.005
# The template's own models, however coarse, have its scalp to within this.
_SAME_SCALP = 0.002


def cardinal_points(dig: Any) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all are there."""
    kind = FIFF.FIFFV_POINT_CARDINAL
    found = {point["ident"]: point["r"] for point in dig or () if point["kind"] == kind}
    points = np.array([found.get(i, [np.nan] * 3) for i in (1, 2, 3)], float)
    return points if np.linalg.norm(np.cross(*np.diff(points, axis=0))) > 0 else None


def own_files(folder: Path) -> tuple[Path, Path]:
    """List where a subject's fiducials may come from. Marked ones go first."""
    return (
        folder / "bem" / f"{folder.name}-fiducials.fif",
        folder / "mri" / "transforms" / "talairach.xfm",
    )


def fiducials_file(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return the file that a subject's fiducials come from."""
    if subject == TEMPLATE:
        return template_file("fiducials")
    paths = own_files(subject_folder(subject, subjects_dir))
    if not any(path.is_file() for path in paths):
        raise FileNotFoundError(
            f"Subject {subject!r} has neither {paths[0]} nor {paths[1]}. Mark the fiducials "
            "with mne coreg, or give them as a dict."
        )
    return next(filter(Path.is_file, paths))


def is_file_name(text: Any) -> bool:
    """Tell a file of fiducials from the name of a subject."""
    return isinstance(text, os.PathLike) or text.endswith((".fif", ".gz", ".xfm"))


def _from_dig(given: Any) -> np.ndarray:
    if not isinstance(given, list):
        raise TypeError(f"fiducials must be a subject, a file or a dict, got {given!r}")
    if any(point.get("coord_frame") == FIFF.FIFFV_COORD_HEAD for point in given):
        raise ValueError(
            f"These fiducials are a recording's, in head coordinates. {_CURE}"
        )
    if (points := cardinal_points(given)) is None:
        raise ValueError(f"fiducials must hold the nasion and both ears. {_CURE}")
    return points


def template_fiducials() -> np.ndarray:
    """Return the fiducials of fsaverage, in MNI305 coordinates."""
    return _from_dig(
        mne.io.read_fiducials(template_file("fiducials"), verbose="error")[0]
    )


def _from_file(path: Path, frame: Frame) -> np.ndarray:
    """Read fiducials, and convert those of a subject's folder into a model's frame."""
    folder = folder_of(path)
    own = None if folder is None else folder_frame(folder)
    if path.suffix != ".xfm":
        points = _from_dig(mne.io.read_fiducials(path, verbose="error")[0])
    elif own is None or own.to_scanner is None:
        raise ValueError(
            f"{path} needs the mri/T1.mgz of its subject to give fiducials. {_CURE}"
        )
    else:
        logger.info(f"Estimating the fiducials from {path}")
        to_mni = read_talairach(path) @ own.to_scanner
        points = moved(np.linalg.inv(to_mni), template_fiducials())
    if own is None or own.to_scanner is None or frame.to_scanner is None:
        return points
    return moved(np.linalg.inv(frame.to_scanner) @ own.to_scanner, points)


def identified(frame: Frame, folder: Path | None) -> Frame:
    """Record a subject's name in a frame, and its fiducials if it has any."""
    if folder is None:
        return frame
    frame = frame._replace(subject=folder.name)
    if folder.name == TEMPLATE:
        return frame._replace(fiducials=template_fiducials())
    for path in filter(Path.is_file, own_files(folder)):
        try:
            return frame._replace(fiducials=_from_file(path, frame))
        except Exception as error:  # the head model itself does not need them
            warn(f"Could not read the subject's fiducials from {path}: {error}")
    return frame


def _read(given: Any, subjects_dir: PathLike | None, frame: Frame) -> np.ndarray:
    if isinstance(given, Mapping):
        return fiducials_from_dict(given)
    if isinstance(given, str | os.PathLike):
        path = (
            given if is_file_name(given) else fiducials_file(str(given), subjects_dir)
        )
        return _from_file(existing_file(path, "fiducials"), frame)
    return _from_dig(given)


def _may_be_in_surface_ras(given: Any, frame: Frame) -> bool:
    """Tell MNE's fiducials that could not be converted into the frame of an image."""
    if frame.kind != IMAGE or given is None or isinstance(given, Mapping):
        return False
    if isinstance(given, str) and not is_file_name(given):
        return False
    return folder_of(given) is None


def _is_template(scalp: Mesh) -> bool:
    points = template_scalp().mesh.vertices
    return bool(
        np.median(nearest(scalp, points[points[:, 2] > 0]).distances) < _SAME_SCALP
    )


def read_target(given: Any, subjects_dir: PathLike | None, head: Head) -> Target:
    """Read the argument ``fiducials``, which by default are the model's or the template's."""
    scalp, points = outer_surface(head), head.fiducials
    if given is not None or points is None:
        given = TEMPLATE if given is None else given
        points = _read(given, subjects_dir, head.frame)
    gaps = nearest(scalp, points).distances
    worst = FIDUCIALS[gaps.argmax()]
    text = f"The fiducial {worst!r} is {1e3 * gaps.max():.0f} mm from the head model's scalp."
    if gaps.max() > _WRONG:
        raise ValueError(f"{text} {_CURE}")
    sides = np.linalg.norm(points[:3] - np.roll(points[:3], 1, axis=0), axis=1)
    if sides.min() < scalp.radius / 2:
        raise ValueError(
            f"Two fiducials are only {1e3 * sides.min():.0f} mm apart. {_CURE}"
        )
    if (
        head_frame(points)[2, 2] < 0
    ):  # every frame of a model has its third axis upwards
        raise ValueError(
            "The fiducials have left and right swapped. Exchange lpa and rpa."
        )
    if isinstance(given, str) and given == TEMPLATE and not _is_template(scalp):
        warn(
            "The fiducials are the template's, but the head model is not the template, "
            f"so the cap may be misplaced by centimetres. {_CURE}"
        )
    elif gaps.max() > _ON_THE_SKIN and _may_be_in_surface_ras(given, head.frame):
        warn(
            f"{text} The head model is in the frame of its image, but MNE marks fiducials in "
            "a subject's surface RAS. Give the subject's name, so that they are converted."
        )
    elif gaps.max() > _DOUBTFUL:
        warn(f"{text} {_CURE}")
    return Target(scalp, points)
