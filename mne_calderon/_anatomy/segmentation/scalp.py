"""The skin, which is found before any layer under it.

Figures without a source are guesses from textbook anatomy and from looking at images.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core.runtime.threads import run_batched
from ..images.sampling import filtered
from ..images.voxels import closed, filled, largest_piece, opened
from .envelope import HEIGHTS, STEP, Envelope

# Skin is over a third as bright as white matter, and its edge is at half of that.
_EDGE = 0.2
# Nostrils, ear canals and the cut through a removed face's airways are narrower than
# twice the first, and a vitamin capsule or an artefact joins by less than twice the second.
_CANAL, _NECK_OF_BLOB = 5.0, 2.5
# The scalp swells by less than this over 40 mm. Ears and pads stand out by more.
_SWELLING = 4.0
# The skin over the fat of the vault is at most this thick, with the blur of its edge. Colin27
# and old heads with voxels of 2 mm reach 6 mm.
_DERMIS = 7.0
# A ghost has under this share of the brightness of the scalp that it repeats.
_GHOST = 0.5
# Noise stays under its median plus this many times the distance to its upper quartile,
# which is four standard deviations.
_NOISE_SPREAD = 6


class Skin(NamedTuple):
    """A mask of the head, its height on each ray, and the brightest that the air gets."""

    head: np.ndarray
    heights: np.ndarray
    background: float


def _bright_scalp(profiles: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Return the height at which each ray is last too bright to be a ghost or noise."""
    peaks = profiles[:, HEIGHTS > 0].max(axis=1)
    level = envelope.filled_in(peaks, envelope.vault + 1e-6, 9)
    bright = (profiles > _GHOST * level[:, None]) | (HEIGHTS <= 0)
    return HEIGHTS[-1 - bright[:, ::-1].argmax(axis=1)]


def _background(profiles: np.ndarray, envelope: Envelope, scalp: np.ndarray) -> float:
    """Measure the air over the vault. Zeros are no measurement, but padding or a mask."""
    air = profiles[envelope.vault[:, None] & ((scalp + _DERMIS + 2)[:, None] < HEIGHTS)]
    measured = air[air > 0]
    if len(measured) <= 0.1 * len(air):
        return 0.0
    median, upper = np.quantile(measured, (0.5, 0.75))
    return float(median + min(_NOISE_SPREAD * (upper - median), median))


def _outline(bright: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Make one solid head of the voxels that are brighter than air."""
    voxel = envelope.voxel
    head = closed(bright | envelope.mask, _CANAL / voxel)
    lowest = np.flatnonzero(head.any(axis=(0, 1)))[0]
    # The airways are open below, so each level is filled by itself.
    levels = np.ascontiguousarray(np.moveaxis(head[..., lowest:], 2, 0))

    def fill(level: np.ndarray) -> None:
        pieces, count = ndimage.label(~level)
        is_inside = np.ones(count + 1, bool)
        is_inside[pieces[[0, -1]]] = False
        level |= is_inside[pieces]

    run_batched(fill, list(levels))
    head[..., lowest:] = np.moveaxis(levels, 0, 2)
    return largest_piece(opened(filled(head), _NECK_OF_BLOB / voxel))


def skin_heights(head: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Return where each ray first leaves the head, or the end of the ray."""
    inside = np.where(HEIGHTS < 0, 1, envelope.profiles(head.view(np.uint8)))
    has_left = np.logical_or.accumulate(inside == 0, axis=1)
    return HEIGHTS[0] + STEP * ((inside * ~has_left).sum(axis=1) - 0.5)


def _trimmed(head: np.ndarray, envelope: Envelope, scalp: np.ndarray) -> np.ndarray:
    """Cut off ghosts, which are dim, and pads and ears, which stand out."""
    skin = skin_heights(head, envelope)
    dermis = skin - scalp
    has_ghost = envelope.vault & (envelope.smoothed(1.0 * (dermis > _DERMIS)) > 0.5)
    is_clear = envelope.vault & (dermis <= _DERMIS)
    usual = np.median(dermis[is_clear]) if is_clear.any() else _DERMIS / 2
    has_ghost = envelope.vault & (envelope.smoothed(1.0 * has_ghost) > 0)
    trimmed = np.where(has_ghost, np.minimum(skin, scalp + usual), skin)

    highest = envelope.smoothed(envelope.without_peaks(trimmed, 2)) + _SWELLING
    sideways = envelope.vault | (abs(envelope.normals[:, 0]) > 0.9)
    has_pad = sideways & (trimmed > highest)
    has_pad = sideways & (envelope.smoothed(1.0 * has_pad) > 0)
    if not (has_ghost | has_pad).any():
        return head
    far = np.full(len(skin), HEIGHTS[-1] - 1)
    limit = np.where(has_ghost | has_pad, highest, np.where(sideways, skin + 2, far))
    limit = np.where(has_ghost, np.minimum(limit, trimmed), limit).clip(max=far)
    kept, reached = envelope.under(limit, far, within=head)
    # What lies beyond the rays is kept only below the brain's centroid, as face or neck.
    reached[..., round(envelope.points[:, 2].mean() / envelope.voxel) :] = True
    return largest_piece(head & (kept | ~reached))


def find_skin(image: np.ndarray, envelope: Envelope) -> Skin:
    """Mark the head in a bias-corrected image."""
    smooth = filtered(image, np.ones(3)) if envelope.voxel < 1.5 else image
    profiles = envelope.profiles(smooth)
    scalp = _bright_scalp(profiles, envelope)
    background = _background(profiles, envelope, scalp)
    head = _outline(smooth > max(_EDGE, background), envelope)
    head = _trimmed(head, envelope, scalp)
    return Skin(head, skin_heights(head, envelope), background)
