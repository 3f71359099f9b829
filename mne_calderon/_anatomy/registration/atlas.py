"""The average brain that images are registered to."""

from functools import cached_property

import numpy as np

from ..images.voxels import closed, dilated, eroded, filled
from .scan import Scan

#: The brightness of CSF, grey and white matter in a typical T1. Like the next two,
#: these are guesses from looking at images.
LEVELS = 0.15, 0.55, 1.0
#: Nothing in a brain is this much brighter than its white matter.
FAT = 1.35
# Around a brain, CSF and the skull's inner table are dark for about this far.
_RIM = 4.0


class Atlas:
    """The probabilities of grey and white matter on voxels of 2 mm, and what follows."""

    def __init__(self, grey: Scan, white: Scan) -> None:
        self.grey, self.white = grey, white

    @cached_property
    def mask(self) -> np.ndarray:
        """The brain with its sulci and ventricles."""
        tissue = self.grey.values + self.white.values > 0.5
        return filled(closed(tissue, 6 / self.grey.voxel))

    @cached_property
    def with_rim(self) -> np.ndarray:
        """Where any T1 looks like ``picture``."""
        return dilated(self.mask, _RIM / self.grey.voxel)

    @cached_property
    def picture(self) -> Scan:
        """A T1 drawn from the maps. A stripped T1's hard edge would pull a fit inwards."""
        grey, white = self.grey.values, self.white.values
        csf = (1 - grey - white).clip(0)
        return self.grey.holding(LEVELS[0] * csf + LEVELS[1] * grey + LEVELS[2] * white)

    @cached_property
    def deep(self) -> np.ndarray:
        """The part that an affine map alone keeps inside any brain."""
        return eroded(self.mask, 2 * _RIM / self.grey.voxel)

    @cached_property
    def core(self) -> np.ndarray:
        """The part that is deeper than the sulci, where wide CSF is a ventricle's."""
        return eroded(self.mask, 4 * _RIM / self.grey.voxel)

    @cached_property
    def centroid(self) -> np.ndarray:
        """The centroid of the brain."""
        return self.grey.places(self.mask).mean(axis=0)
