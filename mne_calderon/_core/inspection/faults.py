"""What can be wrong with a head, and where."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry import topology
from ..geometry.head import Head
from ..geometry.mesh import Mesh

#: A triangle is a sliver below this ``Mesh.quality``, which is 1 if it is equilateral.
SLIVER = 0.02
_DESCRIPTIONS = {
    "hole": "has a hole {size} across",
    "dangling": "has dangling or repeated triangles, {size} across,",
    "degenerate": "has triangles of zero area, {size} long,",
    "non-manifold": "branches, pinches or twists over {size}",
    "pieces": "has a separate piece, which must be a surface of its own, {size} across,",
    "fold": "folds through itself over {size}",
    "crossing": "cross to a depth of {size}",
    "touching": "touch or share edges over {size}",
    "outside": "lie side by side with no surface around both; the first is {size} across,",
    "open": "is not closed: its surfaces leave a gap or do not share their edge, over "
    "{size}",
    "overlap": "cross or touch without sharing an edge, over {size}",
    "sides": "does not lie between the two compartments that it names, over {size}",
    "handle": "has a handle (a tunnel through it), which is usually a segmentation "
    "error but is solved as given; a loop around it is {size} across,",
    "sliver": "has very thin triangles, which slow the solvers, over {size}",
    "thin": "are only {size} apart, too little for their triangles,",
}
_WARNINGS = ("handle", "sliver", "thin")


@dataclass(frozen=True)
class Fault:
    """One defect. Those that are not ``fatal`` only draw a warning."""

    kind: str
    surfaces: tuple[str, ...]
    position_mm: tuple[float, ...]
    size_mm: float

    @property
    def fatal(self) -> bool:
        """Whether the surfaces cannot be solved."""
        return self.kind not in _WARNINGS

    def __str__(self) -> str:
        names = " and ".join(map(repr, self.surfaces))
        what = _DESCRIPTIONS[self.kind].format(size=f"{self.size_mm:.2f} mm")
        place = ", ".join(f"{round(x, 1) + 0.0:.1f}" for x in self.position_mm)
        return f"{names} {what} at ({place}) mm"


class Inspection(NamedTuple):
    """A head, welded and wound as far as its faults allow, and those faults."""

    head: Head
    faults: list[Fault]


#: A fault's kind, place and size, in metres.
#: The kind of a fault, its place and its size.
FaultSite = tuple[str, np.ndarray, float]


def spanning(kind: str, points: np.ndarray) -> FaultSite:
    """Place a fault amid its points, and size it by their extent."""
    points = points.reshape(-1, 3)
    center = points.mean(axis=0)
    tip = points[np.argmax(np.linalg.norm(points - center, axis=1))]
    return kind, center, float(np.linalg.norm(points - tip, axis=1).max())


def in_groups(kind: str, mesh: Mesh, triangles: np.ndarray) -> list[FaultSite]:
    """Make one finding of each group of touching triangles."""
    groups = topology.touching_groups(mesh, triangles)
    return [spanning(kind, mesh.corners[group]) for group in groups]


def blame(surfaces: Sequence[str], finding: FaultSite) -> Fault:
    """Turn a finding into a fault of the named surfaces."""
    kind, place, size = finding
    return Fault(
        kind, tuple(surfaces), tuple((1e3 * place).tolist()), 1e3 * float(size)
    )
