"""The coordinates that a head is in."""

from typing import NamedTuple

import numpy as np

#: A FreeSurfer subject's surface RAS, which is MNE's MRI frame; the frame of an image's
#: own affine; or not recorded, as in a segmented model from an earlier release.
SURFACE_RAS, IMAGE, UNRECORDED = "surface_ras", "image", "unrecorded"
#: The first three are in the order of MNE's numbers for them. The last is optional.
FIDUCIALS = "lpa", "nasion", "rpa", "inion"


class Frame(NamedTuple):
    """A kind of frame, and what is known of it.

    That is its map to scanner RAS, its subject and the fiducials in it, all in metres.
    """

    kind: str = SURFACE_RAS
    to_scanner: np.ndarray | None = None
    subject: str | None = None
    fiducials: np.ndarray | None = None

    def __str__(self) -> str:
        return {
            SURFACE_RAS: "the subject's surface RAS",
            IMAGE: "the frame of its image",
            UNRECORDED: "a frame that was not recorded",
        }[self.kind]
