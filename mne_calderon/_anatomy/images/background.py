"""Darken the noise that an MP2RAGE image has wherever there is no signal."""

import numpy as np
from scipy import ndimage

from .voxels import dilated, largest_piece, opened

# An MP2RAGE image is a ratio of two images, so where there is no signal its noise covers the
# whole range (Marques et al., 2010). The limits that tell this are guesses, which were
# tried only on the sample subject's T1 with such noise added.
# In an ordinary image, air is darker than this share of the brain's level.
_DARK = 0.3
# A background is bright if this share of it is brighter than that.
_MUCH_BRIGHT = 0.4
# It is noise if it is this many times as rough as the brain.
_NOISY = 2.5


def _roughness(values: np.ndarray) -> np.ndarray:
    """Take the smoothest axis, since an edge between tissues is smooth along itself."""
    bends = (abs(ndimage.correlate1d(values, [1, -2, 1], axis)) for axis in range(3))
    return np.minimum.reduce([ndimage.uniform_filter(bend, 3) for bend in bends])


def without_bright_noise(data: np.ndarray) -> np.ndarray | None:
    """Return a copy whose air and bone are dark, or None if they already are."""
    some = data[::3, ::3, ::3]
    low, high = np.quantile(some, (0.01, 0.99))
    floor = low if low < -high / 2 else 0  # some scanners store it from -0.5 to 0.5
    if not (boxes := ndimage.find_objects((some != 0).view(np.uint8))):
        return None
    box = tuple(slice(3 * part.start, 3 * part.stop) for part in boxes[0])
    some = some[boxes[0]].astype(np.float32) - floor
    x, y, z = np.ix_(*(abs(np.linspace(-1, 1, n)) for n in some.shape))
    # A head reaches the faces of its box, but hardly the edges.
    far_x, far_y, far_z = x > 0.75, y > 0.75, z > 0.75
    edges = (far_x & far_y) | (far_y & far_z) | (far_z & far_x)
    center = np.maximum(np.maximum(x, y), z) < 0.3
    bright = edges & (some > _DARK * np.median(some[center]))
    if not center.any() or bright.sum() < _MUCH_BRIGHT * edges.sum():
        return None
    values = data.astype(np.float32) - floor
    rough = _roughness(values)
    noise, tissue = (
        np.median(rough[box][::3, ::3, ::3][part]) for part in (bright, center)
    )
    if noise <= _NOISY * tissue:
        return None
    smooth = (rough < noise / 2) & (data != 0)
    return values * (smooth & dilated(largest_piece(opened(smooth, 1.5)), 4))
