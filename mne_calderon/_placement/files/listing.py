"""What a file lists, before its unit, its axes and its landmarks are settled."""

from typing import NamedTuple

import numpy as np

#: The two usual sets of axes, by where x, y and z point: right, anterior, left, superior.
RAS, ALS = "RAS", "ALS"
UNITS = dict(m=1.0, cm=1e-2, mm=1e-3)


class Row(NamedTuple):
    """A point, which is NaN if it has no position, and what the file says that it is."""

    name: str
    point: np.ndarray
    kind: str = ""


class Listing(NamedTuple):
    """The rows of a file, and the axes and unit that it or its format states."""

    rows: list[Row]
    axes: str | None = None
    unit: str | None = None


def from_angles(theta: float, phi: float, radius: float = 1.0) -> np.ndarray:
    """Place a point by BESA's degrees: from the vertex, and from the right to the nose."""
    theta, phi = np.radians([theta, phi])
    across = np.sin(theta)
    return radius * np.array(
        [across * np.cos(phi), across * np.sin(phi), np.cos(theta)]
    )
