"""The coordinates that a head is in."""

from itertools import product
from typing import NamedTuple

import numpy as np

from .mesh import unit

#: A FreeSurfer subject's surface RAS, which is MNE's MRI frame; the frame of an image's
#: own affine; or not recorded, as in a segmented model from an earlier release.
SURFACE_RAS, IMAGE, UNRECORDED = "surface_ras", "image", "unrecorded"
#: The first three are in the order of MNE's numbers for them. The last is optional.
FIDUCIALS = "lpa", "nasion", "rpa", "inion"
#: Frames that differ by less than this over a head, in metres, are the same.
SAME_PLACE = 2.5e-4


class Frame(NamedTuple):
    """A kind of frame, and what is known of it.

    That is its map to scanner RAS, its subject and the fiducials in it, all in metres, and
    the subject's age in years.
    """

    kind: str = SURFACE_RAS
    to_scanner: np.ndarray | None = None
    subject: str | None = None
    fiducials: np.ndarray | None = None
    age: float | None = None
    #: Whether it is the template at the usual size for that age, and so nobody's own.
    is_average: bool = False

    def __str__(self) -> str:
        return {
            SURFACE_RAS: "the subject's surface RAS",
            IMAGE: "the frame of its image",
            UNRECORDED: "a frame that was not recorded",
        }[self.kind]


def shift_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return how far two maps to scanner RAS put a point of a head apart, at most."""
    corners = np.array([(*corner, 1) for corner in product((-0.1, 0.1), repeat=3)])
    return float(np.linalg.norm(corners @ (first - second).T, axis=1).max())


def is_triangle(points: np.ndarray) -> bool:
    """Say whether three points are finite, and not on one line."""
    return bool(np.linalg.norm(np.cross(*np.diff(points, axis=0))) > 0)


def head_frame(fiducials: np.ndarray) -> np.ndarray:
    """Map MNE's head frame to that of the left ear, the nasion and the right ear."""
    left, nasion, right = fiducials[:3]
    x = unit(right - left)
    origin = left + x * (x @ (nasion - left))
    y, frame = unit(nasion - origin), np.eye(4)
    frame[:3] = np.column_stack([x, y, np.cross(x, y), origin])
    return frame
