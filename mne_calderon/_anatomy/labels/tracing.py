"""Put a T1 and its brain on one grid, on which the layers of the head are traced."""

from typing import NamedTuple

import numpy as np

from ..._core.geometry.head import AIR
from ..images.contrast import Contrast, bias_corrected, measure_contrast
from ..images.reading import Image
from ..images.sampling import resampled
from ..images.volume import Volume, on_cubes
from ..images.voxels import bounding_box
from ..registration.scan import mapped
from ..segmentation.brain import IN_GREY, IN_WHITE
from ..segmentation.cuts import FLOOR
from ..segmentation.envelope import Envelope
from ..segmentation.head import Tracing, trace_head

# The room that a head takes around its brain, with its nose and neck (a guess).
_BEHIND, _AHEAD = (0.038, 0.038, 1e-3 * FLOOR), (0.038, 0.055, 0.035)


class Corrected(NamedTuple):
    """A T1 without its bias, on the grid of a brain, and its levels inside that brain."""

    values: np.ndarray
    contrast: Contrast


def voxel_mm(grid: Volume) -> int:
    """Return the edge of the voxels of ``on_head_grid``."""
    return round(1e3 * grid.voxel)


def on_head_grid(brain: Volume) -> Volume:
    """Resample a brain onto cubes, with room for the head around it."""
    return on_cubes(brain, _BEHIND, _AHEAD)


def beyond_view(t1: Image, places: np.ndarray) -> np.ndarray:
    """Mark the places at or beyond the last slices that hold anything."""
    box = bounding_box(t1.data != 0)
    indices = mapped(np.linalg.inv(t1.affine), places)
    low, high = np.array([(part.start, part.stop - 1) for part in box]).T
    return ((indices < low + 0.5) | (indices > high - 0.5)).any(axis=1)


def corrected_t1(t1: Image, brain: Volume, outline: np.ndarray) -> Corrected:
    """Resample a T1 around a brain, of which ``outline`` has the sulci filled."""
    to_t1 = np.linalg.inv(t1.affine) @ brain.affine
    image = resampled(t1.data, to_t1, brain.labels.shape, 1, 0)
    image = bias_corrected(image, brain.labels == IN_WHITE)
    masks = [outline & (brain.labels == kind) for kind in (AIR, IN_GREY, IN_WHITE)]
    return Corrected(image, measure_contrast(image, masks, voxel_mm(brain)))


def trace_t1(
    t1: Image, corrected: Corrected, brain: Volume, outline: np.ndarray
) -> Tracing | None:
    """Find the skin and the skull, or return None if the image is skull-stripped."""
    voxel = voxel_mm(brain)
    return trace_head(
        corrected.values,
        Envelope(outline, voxel),
        corrected.contrast,
        lambda places: beyond_view(t1, brain.places(places / voxel)),
    )
