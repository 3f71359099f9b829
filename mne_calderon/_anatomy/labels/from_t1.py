"""Find the brain in a T1, and refuse an image in which that fails."""

from itertools import product

import numpy as np
from mne.utils import logger, warn
from scipy import ndimage

from ..._core.geometry.frame import Frame
from ..._core.geometry.head import AIR
from ..._core.runtime.threads import progress_meter
from ..images.background import without_bright_noise
from ..images.lesion_mask import with_lesion_filled
from ..images.reading import Header, Image, read_image
from ..images.resolution import check_resolution
from ..images.sampling import resampled
from ..images.volume import Volume
from ..images.voxels import closed, dilated, distinct_values, filled
from ..registration.affine import AffineFit, fit_affine
from ..registration.atlas import Atlas
from ..registration.scan import Scan, mapped
from ..registration.template import load_atlas
from ..registration.warp import Warp
from ..segmentation.brain import (
    IN_GREY,
    IN_WHITE,
    bend_atlas,
    label_by_atlas,
    label_in_mask,
)
from .tracing import beyond_view

MM = np.diag([1e3, 1e3, 1e3, 1.0])
# In metres. Telling noise from tissue takes about five voxels across the scalp.
_COARSEST_NOISY = 1.4e-3
# As shares of the atlas's 1.8 litres, from a few months of age to the largest adults.
_SMALLEST, _LARGEST = 0.35, 1.25
# The ratio of the longest to the shortest scale. Long and round heads reach about 1.25.
_MOST_STRETCH = 1.45
# Inside the brain, right fits correlate with the atlas at 0.5 or more and wrong ones at
# about 0.3 or less, on the images of the benchmarks.
_LEAST_CORRELATION = 0.4
# In a T1, grey matter has 0.6 to 0.85 of white matter's brightness, and up to 0.9 where an
# affine map mixes the two. In the other contrasts it has 1 or more.
_BRIGHTEST_GREY = 0.95
# What is under this share of the brain's median brightness is mostly CSF.
_DARKEST_TISSUE = 0.7
# In a T2, CSF is over twice as bright as the brain. In a T1, nothing in it is near that.
# This limit and those below are guesses.
_FLUID_OF_T2 = 1.7
# Shares of the brain outside the image that draw a warning, and an error.
_CLIPPED, _MISSING = 0.02, 0.25
# In m³, with its CSF.
_SMALLEST_BRAIN, _LARGEST_BRAIN = 3e-4, 2.4e-3
_CURE = (
    "Give a T1-weighted image of the whole head. If this is one, add a brain mask or "
    "an aseg."
)


def read_t1(header: Header, frame: Frame) -> Image:
    """Read a T1, with a dark background."""
    check_resolution(header)
    image = read_image(header, frame)
    if (quiet := without_bright_noise(image.data)) is None:
        return image
    text = f"{image.name} has the bright, noisy background of an MP2RAGE image"
    if np.linalg.norm(image.affine[:3, :3], axis=0).max() > _COARSEST_NOISY:
        warn(
            f"{text}. Its voxels are too large to tell that noise from the scalp, so the scalp "
            "may be wrong. Give the image with its background removed (UNI-DEN)."
        )
    else:
        logger.info(f"{text}. That background is ignored.")
    return image._replace(data=quiet)


def to_scan(image: Image) -> Scan:
    """Resample onto cubes of 1 mm along the frame's axes."""
    affine, ends = MM @ image.affine, [(0, n - 1) for n in image.data.shape]
    corners = mapped(affine, np.array(list(product(*ends)), float))
    low = np.round(corners.min(axis=0))
    shape = tuple(np.round(corners.max(axis=0) - low + 1).astype(int))
    grid = Scan(np.empty(0), low, 1.0)
    values = resampled(image.data, np.linalg.inv(affine) @ grid.affine, shape, 1, 0)
    np.maximum(values, 0, out=values)
    if (top := np.quantile(values[::3, ::3, ::3], 0.99)) <= 0:
        raise ValueError(f"{image.name} is empty. {_CURE}")
    values /= np.float32(top)
    return grid.holding(values)


def to_volume(labels: Scan) -> Volume:
    """Place labels in metres."""
    return Volume(labels.values, np.linalg.inv(MM) @ labels.affine)


def _levels(scan: Scan, atlas: Atlas, fit: AffineFit) -> tuple[float, float]:
    """Return the brightness of the ventricles and of grey matter, against white matter."""
    values = scan.at(mapped(fit.affine, atlas.grey.places(atlas.deep)))
    grey, white = atlas.grey.values[atlas.deep], atlas.white.values[atlas.deep]
    # Wide ventricles and sulci take the place of the atlas's tissue, and are left out.
    is_tissue = values >= _DARKEST_TISSUE * np.median(values)
    csf_level = np.median(values[grey + white < 0.2])
    grey_level = np.median(values[is_tissue & (grey > 0.8)])
    white_level = max(np.median(values[is_tissue & (white > 0.8)]), 1e-9)
    return csf_level / white_level, grey_level / white_level


def _has_bright_fluid(scan: Scan) -> bool:
    """Compare the brightest voxels in the middle of a head with the usual ones there."""
    values = scan.values
    head = filled(closed(values > np.average(values, weights=values) / 4, 5))
    depths = ndimage.distance_transform_edt(np.pad(head, 1))[1:-1, 1:-1, 1:-1]
    bright = np.quantile(values[depths >= 0.5 * depths.max()], 0.98)
    # Over a wider part, since large ventricles can fill most of the middle.
    usual = np.median(values[depths >= 0.25 * depths.max()])
    return bool(bright > _FLUID_OF_T2 * usual)


def _check_fit(scan: Scan, atlas: Atlas, fit: AffineFit, name: str) -> None:
    scales = np.linalg.svd(fit.affine[:3, :3], compute_uv=False)
    size, (csf, grey) = np.linalg.det(fit.affine), _levels(scan, atlas, fit)
    has_shape = _SMALLEST < size < _LARGEST and scales[0] < _MOST_STRETCH * scales[2]
    if has_shape and fit.inside > _LEAST_CORRELATION and grey < _BRIGHTEST_GREY:
        return
    if _has_bright_fluid(scan):
        raise ValueError(
            f"{name} is not a T1: the registration to the template failed, and the CSF is "
            f"far brighter than the brain, as in a T2. {_CURE}"
        )
    if has_shape and csf < 0.8 * grey and grey >= _BRIGHTEST_GREY:
        raise ValueError(
            f"The grey matter in {name} has {100 * grey:.0f} % of the white matter's "
            "brightness, where a T1 has 60 to 85 %. That is the contrast of a newborn or an "
            "infant, or of a FLAIR image, in which the brain cannot be segmented here. Give "
            "labels of the whole head to mesh_segmentation, or else a T1."
        )
    how = f"the inside of the brain correlates with the template at only r = {fit.inside:.2f}"
    if not has_shape:
        how = "the best fit has a size or a shape that is implausible for a brain"
    raise ValueError(
        f"The registration of {name} to the template failed: {how}. The usual causes are a "
        "wrong affine, a head that is turned by over 45°, a very large lesion, and a "
        f"contrast other than a T1's, such as T2, FLAIR or proton density. {_CURE}"
    )


def _check_view(image: Image, atlas: Atlas, fit: AffineFit) -> None:
    places = mapped(fit.affine, atlas.grey.places(atlas.mask)[::10])
    share = beyond_view(image, places / 1e3).mean()
    text = (
        f"The field of view of {image.name} leaves out {100 * share:.0f} % of the brain"
    )
    if share > _MISSING:
        raise ValueError(f"{text}. Give an image of the whole head.")
    if share > _CLIPPED:
        warn(f"{text}, so the lead field is wrong for sources near the cut.")


def _outside_lesion(lesion: Image | None, grid: Scan) -> Scan:
    """Mark the voxels that are more than one voxel from a lesion."""
    if lesion is None:
        return grid.holding(np.ones(grid.values.shape, bool))
    to_lesion = np.linalg.inv(MM @ lesion.affine) @ grid.affine
    marked = resampled(lesion.data != 0, to_lesion, grid.values.shape, 0, False)
    return grid.holding(~dilated(marked, 1))


def register_t1(image: Image, scan: Scan, lesion: Image | None) -> Warp:
    """Map the atlas onto an image, which ``to_scan`` has resampled.

    The voxels in which ``lesion`` is not 0 take no part.
    """
    atlas, coarse = load_atlas(), scan.halved()
    healthy = _outside_lesion(lesion, coarse)
    fit = fit_affine(coarse, atlas, healthy)
    _check_fit(coarse, atlas, fit, image.name)
    _check_view(image, atlas, fit)
    return bend_atlas(scan, healthy, atlas, fit.affine)


def find_brain(image: Image, lesion: Image | None = None) -> tuple[Volume, Warp]:
    """Label grey and white matter. Also return the map to the atlas, in mm.

    The labels may reach into bright marrow, which only tracing the skull can tell from brain.
    """
    if lesion is not None:
        image = with_lesion_filled(image, lesion)
    scan = to_scan(image)
    with progress_meter("Finding the brain") as advance:
        warp = register_t1(image, scan, lesion)
        advance(0.8)
        return to_volume(label_by_atlas(scan, load_atlas(), warp)), warp


def _by_brightness(scan: Scan, given: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Take each label for the tissue that most of its voxels have in the T1."""
    found, votes = (
        label_in_mask(scan, given > 0).values,
        np.full(given.max() + 1, AIR, np.int8),
    )
    for label in labels:
        votes[label] = np.bincount(found[given == label] + 1).argmax() - 1
    # Labels that do not tell grey matter from white are only a mask.
    return votes[given] if {IN_GREY, IN_WHITE} <= set(votes) else found


def brain_within(image: Image, labels: Image, lesion: Image | None) -> Volume:
    """Take a brain mask, or a few tissues in any order, that another program made."""
    scan, data = to_scan(image), labels.data
    if data.max() <= 1 or data.max() > 127:
        data = data > data.max() / 2
    elif (abs(data - np.round(data)) > 0.01).any():
        raise ValueError(
            f"{labels.name} holds fractions, so it is neither a mask nor labels. Resample "
            "labels only by nearest neighbours."
        )
    data = np.round(data).astype(np.uint8)
    volume = data.astype(bool).sum() * abs(np.linalg.det(labels.affine))
    if not _SMALLEST_BRAIN < volume < _LARGEST_BRAIN:
        raise ValueError(
            f"{labels.name} marks {1e6 * volume:.0f} ml, which is not the size of a brain. "
            "Give a brain mask, or use mesh_segmentation for labels of the whole head."
        )
    to_places = MM @ labels.affine
    scan = scan.around(mapped(to_places, 2.0 * np.argwhere(data[::2, ::2, ::2])), 6)
    given = resampled(
        data, np.linalg.inv(to_places) @ scan.affine, scan.values.shape, 0, 0
    )
    if not given.any() or np.median(scan.values[given > 0]) < 0.1:
        raise ValueError(
            f"{labels.name} does not lie over the brain in {image.name}. Give the mask "
            "or labels that were made from this image."
        )
    given[~_outside_lesion(lesion, scan).values] = 0
    return to_volume(
        scan.holding(_by_brightness(scan, given, distinct_values(given)[1:]))
    )
