"""A model's frame, with its subject and fiducials, in dicts and files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.geometry.frame import (
    FIDUCIALS,
    IMAGE,
    SAME_PLACE,
    SURFACE_RAS,
    UNRECORDED,
    Frame,
    shift_between,
)
from .growth import check_age


def fiducials_from_dict(given: Mapping[str, Any]) -> np.ndarray:
    """Return the left ear, the nasion, the right ear and perhaps the inion."""
    points = {str(key).lower(): value for key, value in given.items()}
    if missing := [name for name in FIDUCIALS[:3] if points.get(name) is None]:
        raise ValueError(f"fiducials lacks {missing}; its keys are {list(given)}")
    rows = [np.ravel(points[name]) for name in FIDUCIALS if name in points]
    if any(row.shape != (3,) or not np.isfinite(row).all() for row in rows):
        raise ValueError("Each of fiducials must be three finite numbers, in metres")
    return np.array(rows, float)


def frame_to_dict(frame: Frame) -> dict[str, Any]:
    """Describe a frame in plain types."""
    matrix, points = frame.to_scanner, frame.fiducials
    return dict(
        kind=frame.kind,
        to_scanner=None if matrix is None else matrix.tolist(),
        subject=frame.subject,
        fiducials=None if points is None else dict(zip(FIDUCIALS, points.tolist())),
        **({} if frame.age is None else dict(age=frame.age)),
        **(dict(average=True) if frame.is_average else {}),
    )


def frame_from_dict(given: Any) -> Frame:
    """Read what ``frame_to_dict`` wrote."""
    kinds = SURFACE_RAS, IMAGE, UNRECORDED
    if not isinstance(given, Mapping) or given.get("kind") not in kinds:
        raise ValueError(
            f"A head model's 'frame' needs a 'kind' among {kinds}, got {given}"
        )
    matrix = np.eye(4) if given["kind"] == IMAGE else None
    if given.get("to_scanner") is not None:
        matrix = np.array(given["to_scanner"], float)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise ValueError("A frame's 'to_scanner' must be a 4 by 4 matrix, or None")
    marks = given.get("fiducials")
    points = fiducials_from_dict(marks) if marks else None
    age, is_average = check_age(given.get("age")), bool(given.get("average"))
    return Frame(given["kind"], matrix, given.get("subject"), points, age, is_average)


def common_frame(frames: Sequence[Frame]) -> Frame:
    """Return the frame that several surfaces share, from the one that knows most of it."""
    maps = [frame.to_scanner for frame in frames if frame.to_scanner is not None]
    shift = max((shift_between(m, maps[0]) for m in maps), default=0)
    if shift > SAME_PLACE:
        raise ValueError(
            f"The surfaces record coordinate frames that are {1e3 * shift:.0f} mm apart. "
            "Mesh all parts of a head model with the same t1."
        )
    # False sorts first, so a frame with a map goes first, and then one with fiducials.
    return min(
        frames,
        key=lambda f: (f.to_scanner is None, f.fiducials is None),
        default=Frame(),
    )
