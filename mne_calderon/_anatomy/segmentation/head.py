"""Trace a head in a bias-corrected T1: first the skin, and then the skull under it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..images.contrast import Contrast
from ..images.voxels import dilated
from .cuts import AT_THE_SKIN, missing_skin
from .envelope import HEIGHTS, Envelope
from .scalp import Skin, find_skin
from .skull import THINNEST_BONE, THINNEST_SCALP, Skull, trace_skull

# An image with no room for bone and scalp over this share of the vault is skull-stripped.
_STRIPPED = 0.7
# So is one that ends within the first distance of the brain over the vault, and has under
# so many ml beyond the second, where a head has its face and neck. All are guesses.
_LOOSE_MARGIN, _FAR, _LEAST_FACE = 17.0, 20.0, 10.0


class Tracing(NamedTuple):
    """The layers on the rays of an envelope.

    The skin is continued over the rays that are ``cut``, on which ``lost`` is missing of it.
    Zeros begin ``margins`` beyond the skin, if at all. ``shown`` marks the voxels of the head
    before it was continued.
    """

    envelope: Envelope
    skin: Skin
    skull: Skull
    cut: np.ndarray
    lost: np.ndarray
    margins: np.ndarray
    shown: np.ndarray


def _end_of_data(image: np.ndarray, envelope: Envelope, skin: np.ndarray) -> np.ndarray:
    """Return the height beyond the skin from which each ray meets only zeros."""
    has_data = (envelope.profiles(image) > 0) | (skin[:, None] > HEIGHTS)
    return HEIGHTS[-1 - has_data[:, ::-1].argmax(axis=1)]


def _is_stripped(
    image: np.ndarray, envelope: Envelope, skin: np.ndarray, data_end: np.ndarray
) -> bool:
    vault, voxel = envelope.vault, envelope.voxel
    if np.mean(skin[vault] < THINNEST_BONE + THINNEST_SCALP) > _STRIPPED:
        return True
    if np.median(data_end[vault]) > _LOOSE_MARGIN:
        return False
    face = (image > 0) & ~dilated(envelope.mask, _FAR / voxel)
    return bool(face.sum() * voxel**3 / 1e3 < _LEAST_FACE)


def trace_head(
    image: np.ndarray,
    envelope: Envelope,
    contrast: Contrast,
    is_beyond_view: Callable[[np.ndarray], np.ndarray],
) -> Tracing | None:
    """Return None if the image is skull-stripped."""
    skin = find_skin(image, envelope)
    found, data_end = skin.heights, _end_of_data(image, envelope, skin.heights)
    if _is_stripped(image, envelope, found, data_end):
        return None
    margins = np.where(data_end < HEIGHTS[-1], data_end - found, np.inf)
    at_edge = is_beyond_view(envelope.ends(found))
    cut, expected = missing_skin(envelope, found, at_edge, margins)
    shown = skin.head
    if cut.any():
        near = envelope.smoothed(1.0 * cut) > 0.1
        # Elsewhere the surface stays just under the skin that was found, and adds nothing.
        hidden = np.minimum(found - AT_THE_SKIN, expected) * envelope.vault
        (added,) = envelope.under(np.where(near, expected, hidden))
        heights = np.where(cut, expected, found)
        skin = skin._replace(head=skin.head | added, heights=heights)
    skull = trace_skull(image, envelope, skin.heights, contrast, cut)
    return Tracing(envelope, skin, skull, cut, skin.heights - found, margins, shown)
