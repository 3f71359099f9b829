"""The coordinates that a head is in."""

from typing import NamedTuple

import numpy as np

#: A FreeSurfer subject's surface RAS, which is MNE's MRI frame; the frame of an image's
#: own affine; or not recorded, as in a segmented model from an earlier release.
SURFACE_RAS, IMAGE, UNRECORDED = "surface_ras", "image", "unrecorded"


class Frame(NamedTuple):
    """A kind of frame, and its map to scanner RAS in metres where that is known."""

    kind: str = SURFACE_RAS
    to_scanner: np.ndarray | None = None

    def __str__(self) -> str:
        return {
            SURFACE_RAS: "the subject's surface RAS",
            IMAGE: "the frame of its image",
            UNRECORDED: "a frame that was not recorded",
        }[self.kind]
