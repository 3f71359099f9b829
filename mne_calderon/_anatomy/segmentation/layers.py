"""Nest scalp, bone and CSF around a brain, so that each covers what is under it."""

import numpy as np

from ..._core.geometry.head import AIR
from ..images.voxels import dilated, eroded, filled, largest_piece
from .envelope import Envelope
from .skull import THINNEST_BONE, THINNEST_SCALP, Skull

#: The labels, from the outside in. Those of the brain follow them.
SCALP, BONE, CSF, FIRST_OF_BRAIN = range(4)
# A layer under √3 voxels thick would leak at the corners.
_FEWEST_VOXELS = 1.8
# The blur of the cortex's edge can put the inner skull this far under it.
_BLUR = 1.0
# A height that clears every gyrus between the rays.
_CLEAR = 3.0


def beyond_skull(envelope: Envelope, skull: Skull) -> np.ndarray:
    """Mark what lies within the envelope, but outside the inner skull."""
    cuts_in = skull.inner < -_BLUR
    if not cuts_in.any():
        return np.zeros_like(envelope.mask)
    near = envelope.smoothed(1.0 * cuts_in) > 0.1
    return envelope.mask & ~envelope.under(np.where(near, skull.inner, _CLEAR))[0]


def nested_labels(
    brain: np.ndarray,
    envelope: Envelope,
    skull: Skull,
    head: np.ndarray,
    sinuses: np.ndarray | None,
) -> np.ndarray:
    """Take the brain's labels, which are -1 outside it. The sinuses count as bone."""
    voxel = envelope.voxel
    inner = np.minimum(skull.inner, skull.outer - THINNEST_BONE)
    cavity, cranium = envelope.under(inner, skull.outer)
    cavity = filled(largest_piece(cavity | dilated(envelope.mask & (brain != AIR), 1)))
    if sinuses is not None:
        cranium |= sinuses
    cranium |= dilated(cavity, max(THINNEST_BONE / voxel, _FEWEST_VOXELS))
    cranium = filled(largest_piece(cranium))
    head = filled(head | dilated(cranium, max(THINNEST_SCALP / voxel, _FEWEST_VOXELS)))
    labels = np.full(brain.shape, AIR, np.int8)
    labels[head], labels[cranium], labels[cavity] = SCALP, BONE, CSF
    kept = eroded(cavity, 1) & (brain != AIR)
    labels[kept] = FIRST_OF_BRAIN + brain[kept]
    return labels
