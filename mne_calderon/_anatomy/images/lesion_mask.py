"""Read the mask of a tumour, a stroke or a cavity."""

from typing import Any

import numpy as np

from ..._core.geometry.frame import Frame
from .reading import Image, open_image, read_image
from .sampling import resampled
from .voxels import dilated, distinct_values

# A tumour's mask may number its parts. More values than this are taken for intensities.
_MOST_PARTS = 10
# In m³. This is more than a hemisphere, so a larger mask is likely that of the whole brain.
_LARGEST = 8e-4


def read_lesion(given: Any, frame: Frame) -> Image:
    """Return true where labels are not 0, or where a probability is over a half."""
    image = read_image(open_image(given, "lesion"), frame)
    values = distinct_values(image.data).astype(float)
    are_labels = len(values) <= _MOST_PARTS and np.allclose(
        values, values.round(), atol=0.01
    )
    are_probabilities = values[-1] < 1.05
    if values[0] < -0.05 or not (are_labels or are_probabilities):
        raise ValueError(
            f"{image.name} has {len(values)} values from {values[0]:.4g} to {values[-1]:.4g}, "
            "so it is not the mask of a lesion. Give an image that is 1 in the lesion and 0 "
            "elsewhere."
        )
    mask = image.data > 0.5
    volume = np.count_nonzero(mask) * abs(np.linalg.det(image.affine))
    if volume == 0:
        raise ValueError(
            f"{image.name} marks no voxel. Give an image that is 1 in the lesion, or leave "
            "lesion out."
        )
    if volume > _LARGEST:
        raise ValueError(
            f"{image.name} marks {1e6 * volume:.0f} ml, which is more than a hemisphere. The "
            "mask must be 1 in the lesion and 0 elsewhere; give a mask of the brain as aseg."
        )
    return image._replace(data=mask)


def with_lesion_filled(image: Image, lesion: Image) -> Image:
    """Give a lesion the brightness of the tissue around it, so that it biases no estimate."""
    to_mask = np.linalg.inv(lesion.affine) @ image.affine
    marked = resampled(lesion.data, to_mask, image.data.shape, order=0, fill=False)
    if not marked.any():
        return image
    marked = dilated(marked, 1)  # its border is blurred into the next voxel
    around = image.data[dilated(marked, 2) & ~marked]
    # Beside a lesion on the brain's surface, up to half of those voxels are CSF and bone.
    level = np.float32(np.quantile(around, 0.6))
    return image._replace(data=np.where(marked, level, image.data))
