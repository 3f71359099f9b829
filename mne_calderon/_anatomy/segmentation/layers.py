"""Nest scalp, bone and CSF around a brain, so that each covers what is under it."""

import numpy as np

from ..._core.geometry.head import AIR
from ..images.voxels import dilated, eroded, filled, largest_piece
from .envelope import Envelope
from .skull import THINNEST_BONE, THINNEST_SCALP, Skull

#: The labels, from the outside in. Those of the brain follow them.
SCALP, BONE, CSF, FIRST_OF_BRAIN = range(4)


def nested_labels(
    brain: np.ndarray, envelope: Envelope, skull: Skull, head: np.ndarray
) -> np.ndarray:
    """Take the brain's labels, which are -1 outside it."""
    voxel = envelope.voxel
    inner = np.minimum(skull.inner, skull.outer - THINNEST_BONE).clip(0)
    cavity, cranium = envelope.under(inner, skull.outer)
    cavity = filled(largest_piece(cavity | dilated(envelope.mask & (brain != AIR), 1)))
    cranium |= skull.cavities
    # A layer under √3 voxels thick would leak at the corners.
    cranium = filled(
        largest_piece(cranium | dilated(cavity, max(THINNEST_BONE / voxel, 1.8)))
    )
    head = filled(head | dilated(cranium, max(THINNEST_SCALP / voxel, 1.8)))
    labels = np.full(brain.shape, AIR, np.int8)
    labels[head], labels[cranium], labels[cavity] = SCALP, BONE, CSF
    kept = eroded(cavity, 1) & (brain != AIR)
    labels[kept] = FIRST_OF_BRAIN + brain[kept]
    return labels
