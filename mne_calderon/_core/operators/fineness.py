"""How exactly a head is solved, by one rule: well within the error of its surfaces."""

from typing import NamedTuple

import numpy as np

from ..geometry.head import Head


class Fineness(NamedTuple):
    """The settings that trade a solve's error against its cost."""

    #: The relative residual of each sensor.
    tol: float
    #: The relative accuracy of skeletons. With 0, nothing is compressed.
    accuracy: float
    #: The norm of what a band of a block may lose, beside diagonal entries of about one.
    crop: float
    #: The type in which blocks are stored.
    storage: type
    #: Triangles within this many summed radii are integrated with care.
    close: float = 2.5
    #: The points across and along each edge, in the rule for triangles that touch.
    graded: tuple[int, int] = 5, 7
    #: The places at which the far field of a leaf is matched. Wider clusters get more.
    probes: int = 96
    #: Sources share the field of all that lies beyond this many radii of their cluster.
    reach: float = 2.7
    #: The estimated median error up to which moved coils are derived and not solved.
    derived: float = 0.005


#: Given surfaces are exact, so the solve adds a few thousandths of a per cent.
EXACT = Fineness(1e-5, 3e-5, 6e-6, np.float32)
#: Even a fine mesh of voxels is 0.4 % off or more, so the solve may add a tenth of that.
#: Coarser skeletons would save little, and cost sources beside thin CSF the most.
ROUGH = Fineness(1e-4, 3e-5, 4e-5, np.int16)
#: A mesh of the default size is good to about 3 %, and the solve may add a tenth of that.
QUICK = Fineness(1e-3, 1e-4, 1e-4, np.int16, 1.6, (4, 5), 80, 1.9, 0.008)


def choose_fineness(head: Head, tol: float | None = None) -> Fineness:
    """Follow the head, unless ``tol`` asks for more than rough settings can give."""
    if (
        tol is None
        and not head.refinements
        and any(p.default_size for p in head.patches)
    ):
        return QUICK
    is_rough = any(patch.voxel for patch in head.patches)
    fineness = ROUGH if is_rough and (tol is None or tol >= ROUGH.tol) else EXACT
    return fineness._replace(tol=tol or fineness.tol)
