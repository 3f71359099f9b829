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
from ..._core.caps.shapes import head_frame
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..files import PathLike, existing_file
from .folder import TEMPLATE, subject_folder, template_file, template_scalp

#: In the order of MNE's numbers for them.
NAMES = "lpa", "nasion", "rpa"
_CURE = (
    "Give this head's own as fiducials: a -fiducials.fif file, a dict in metres and the "
    "model's frame, or the name of a subject that has a Talairach transform."
)
# In metres. Estimates from a Talairach transform are off the skin by up to the first.
_DOUBTFUL, _WRONG = 0.015, 0.035
# The template's own models, however coarse, have its scalp to within this.
_SAME_SCALP = 0.002


def cardinal_points(dig: Any) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all are there."""
    kind = FIFF.FIFFV_POINT_CARDINAL
    found = {point["ident"]: point["r"] for point in dig or () if point["kind"] == kind}
    points = np.array([found.get(i, [np.nan] * 3) for i in (1, 2, 3)], float)
    return points if np.linalg.norm(np.cross(*np.diff(points, axis=0))) > 0 else None


def fiducials_file(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return the file that a subject's fiducials come from. Marked ones go first."""
    if subject == TEMPLATE:
        return template_file("fiducials")
    folder = subject_folder(subject, subjects_dir)
    paths = (
        folder / "bem" / f"{folder.name}-fiducials.fif",
        folder / "mri" / "transforms" / "talairach.xfm",
    )
    if not any(path.is_file() for path in paths):
        raise FileNotFoundError(
            f"Subject {subject!r} has neither {paths[0]} nor {paths[1]}. Mark the fiducials "
            "with mne coreg, or give them as a dict."
        )
    return next(filter(Path.is_file, paths))


def is_file_name(text: Any) -> bool:
    """Tell a file of fiducials from the name of a subject."""
    return isinstance(text, os.PathLike) or text.endswith((".fif", ".gz", ".xfm"))


def _from_dict(given: Mapping[str, Any]) -> np.ndarray:
    points = {str(key).lower(): value for key, value in given.items()}
    if missing := [name for name in NAMES if points.get(name) is None]:
        raise ValueError(f"fiducials lacks {missing}; its keys are {list(given)}")
    rows = [np.ravel(points[name]) for name in (*NAMES, "inion") if name in points]
    if any(row.shape != (3,) or not np.isfinite(row).all() for row in rows):
        raise ValueError("Each of fiducials must be three finite numbers, in metres")
    return np.array(rows, float)


def _read(given: Any, subjects_dir: PathLike | None) -> np.ndarray:
    if isinstance(given, Mapping):
        return _from_dict(given)
    if isinstance(given, str | os.PathLike):
        path = (
            given if is_file_name(given) else fiducials_file(str(given), subjects_dir)
        )
        if (path := existing_file(path, "fiducials")).suffix == ".xfm":
            logger.info(f"Estimating the fiducials from {path}")
            given = mne.coreg.get_mni_fiducials(path.parents[2].name, path.parents[3])
        else:
            given = mne.io.read_fiducials(path, verbose="error")[0]
    if not isinstance(given, list):
        raise TypeError(f"fiducials must be a subject, a file or a dict, got {given!r}")
    if any(point.get("coord_frame") == FIFF.FIFFV_COORD_HEAD for point in given):
        raise ValueError(
            f"These fiducials are a recording's, in head coordinates. {_CURE}"
        )
    if (points := cardinal_points(given)) is None:
        raise ValueError(f"fiducials must hold the nasion and both ears. {_CURE}")
    return points


def _is_template(scalp: Mesh) -> bool:
    points = template_scalp().mesh.vertices
    return bool(
        np.median(nearest(scalp, points[points[:, 2] > 0]).distances) < _SAME_SCALP
    )


def read_target(given: Any, subjects_dir: PathLike | None, scalp: Mesh) -> Target:
    """Read the argument ``fiducials``."""
    points = _read(given, subjects_dir)
    gaps = nearest(scalp, points).distances
    worst = (*NAMES, "inion")[gaps.argmax()]
    text = (
        f"The fiducial {worst!r} is {1e3 * gaps.max():.0f} mm from the model's scalp."
    )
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
            "The fiducials are the template's, but the head is not, so the cap may sit "
            f"centimetres off. {_CURE}"
        )
    elif gaps.max() > _DOUBTFUL:
        warn(f"{text} {_CURE}")
    return Target(scalp, points)
