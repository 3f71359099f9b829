"""Tell a flat drawing of a cap from positions on a head."""

from ..._adapter.channels.layouts import drawing_error, is_bunched, is_flat
from ..._core.scalp.ten_twenty import ideal_places
from .builtin import recognise
from .placement import Cap, named_anchors


def refuse_drawing(cap: Cap) -> None:
    """Let a part of a known cap pass, and a layout that its 10-20 names can unfold."""
    if is_flat(cap.points):
        raise drawing_error(cap.points)
    if not is_bunched(cap.points):
        return
    if not (named_anchors(cap, ideal_places(), 1.0) or recognise(cap)):
        raise drawing_error(cap.points)
