"""The results that releases have corrected, so that outputs from before are made again."""

from collections.abc import Collection
from enum import Enum

#: Raise this with each release that corrects a result or adds a check. Records that state
#: no revision are of revision 1.
REVISION = 2


class Stage(Enum):
    """A part of the work whose result has been corrected, in a message's words."""

    HEAD_FROM_IMAGE = "the skull that is found in an image"
    PLACEMENT = "the places and references of the sensors"


_LAST_CORRECTED = {Stage.HEAD_FROM_IMAGE: 2, Stage.PLACEMENT: 2}


def corrected_since(revision: int, stages: Collection[Stage]) -> list[str]:
    """Name those of an output's stages that were corrected after it was made."""
    return [
        stage.value
        for stage, last in _LAST_CORRECTED.items()
        if stage in stages and revision < last
    ]
