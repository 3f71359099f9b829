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


#: Given surfaces are exact, so the solve adds a few thousandths of a per cent.
EXACT = Fineness(1e-5, 3e-5, 6e-6, np.float32)
#: Surfaces from voxels are good to 1 % at best, so the solve may add a tenth of that.
#: Coarser skeletons would save little, and cost sources beside thin CSF the most.
ROUGH = Fineness(1e-4, 3e-5, 4e-5, np.int16)


def choose_fineness(head: Head, tol: float | None = None) -> Fineness:
    """Follow the head, unless ``tol`` asks for more than rough settings can give."""
    is_rough = any(patch.voxel for patch in head.patches)
    fineness = ROUGH if is_rough and (tol is None or tol >= ROUGH.tol) else EXACT
    return fineness._replace(tol=tol or fineness.tol)
