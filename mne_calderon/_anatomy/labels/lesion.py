"""Give a lesion a compartment of its own, inside the skull."""

import numpy as np
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.model.roles import LESION
from ..images.reading import Image
from ..images.sampling import resampled, values_at
from ..images.volume import Volume
from ..images.voxels import dilated, eroded
from ..segmentation.layers import CSF
from .checks import place_of
from .tissues import Tissues

# A drawn mask and the inner skull are each uncertain by about a voxel.
_TOLERANCE = 2e-3
# Shares of a mask beyond that which draw a warning, and an error. Both are guesses.
_MUCH_OUTSIDE, _MOSTLY_OUTSIDE = 0.05, 0.5


def lesion_voxels(lesion: Image, grid: Volume) -> np.ndarray:
    """Mark the voxels of a grid whose centres lie in a lesion."""
    to_mask = np.linalg.inv(lesion.affine) @ grid.affine
    return resampled(lesion.data, to_mask, grid.labels.shape, order=0, fill=False)


def _check_place(lesion: Image, cavity: np.ndarray, grid: Volume) -> None:
    places = apply_affine(lesion.affine, np.argwhere(lesion.data))
    indices = apply_affine(np.linalg.inv(grid.affine), places)
    outside = values_at(dilated(cavity, _TOLERANCE / grid.voxel), indices) < 0.5
    if outside.mean() <= _MUCH_OUTSIDE:
        return
    text = (
        f"{100 * outside.mean():.0f} % of the lesion in {lesion.name} lies outside the inner "
        f"skull, around {place_of(places[outside].mean(axis=0))}"
    )
    cure = (
        "Check that the mask was drawn on this T1. If the skull is wrong there, give the "
        "mask to make_subject, or correct the subject's mri/head.mgz."
    )
    if outside.mean() > _MOSTLY_OUTSIDE:
        raise ValueError(f"{text}. {cure}")
    warn(f"{text}, and is cut off. {cure}")


def with_lesion(tissues: Tissues, lesion: Image) -> Tissues:
    """Relabel the brain and the CSF in a mask. Like the brain, it stays a voxel off bone."""
    volume, names, frame = tissues
    cavity = volume.labels >= CSF
    _check_place(lesion, cavity, volume)
    marked = lesion_voxels(lesion, volume) & eroded(cavity, 1)
    if not marked.any():
        raise ValueError(
            f"The lesion in {lesion.name} fills no voxel of {1e3 * volume.voxel:.0f} mm "
            "inside the skull, so it is too small to model. Leave lesion out."
        )
    if LESION not in names:
        names = [*names, LESION]
    labels = volume.labels.copy()
    labels[marked] = names.index(LESION)
    logger.info(f"Labelled {1e6 * marked.sum() * volume.voxel**3:.1f} ml as {LESION!r}")
    return Tissues(volume._replace(labels=labels), names, frame)
