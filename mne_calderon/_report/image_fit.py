"""Whether an image shows the head of a model, judged by where its tissue ends."""

from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates, minimum_filter1d

from .._anatomy.images.reading import Image
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import contains, nearest
from .._core.geometry.regions import has_scalp, margin_region

# Rays, in metres. Skin and fat are thicker than the run of bright samples that is asked for.
_N_RAYS, _STEP, _LONGEST, _RUN = 600, 1e-3, 0.16, 3
# Tissue is brighter than air by this share of what dim tissue is.
_FAINTEST = 0.2
# In m³: no brain is larger, nor any head with its neck. More is a background of noise.
_LARGEST_BRAIN, _LARGEST_HEAD = 0.0025, 0.01
# Where an image may end, in metres outside a surface. A scalp is drawn to a few mm. Scalp and
# skull are 5 to 23 mm thick together. A brain alone ends under the CSF, which age widens.
_AT_SCALP, _OVER_SKULL, _AT_BRAIN = (-0.005, 0.005), (0.004, 0.025), (-0.012, 0.003)


class ImageFit(NamedTuple):
    """The share of the upper head where an image ends elsewhere, and a typical place."""

    share: float
    gap: float
    place: np.ndarray
    surface: str


def _find_tissue(image: Image) -> tuple[float, float]:
    """Return the value that parts tissue from air, in any contrast, and its volume."""
    values = np.nan_to_num(image.data[::3, ::3, ::3].astype(float))
    is_bright = values > values.mean()
    if not is_bright.any():
        return np.inf, 0.0
    air, dim = np.median(values[~is_bright]), np.quantile(values[is_bright], 0.25)
    threshold = air + _FAINTEST * (dim - air)
    volume = 27 * np.sum(values > threshold) * abs(np.linalg.det(image.affine))
    return threshold, volume


def _edges(image: Image, threshold: float, center: np.ndarray) -> np.ndarray:
    """Find the last tissue on rays over the upper head, unless the image ends first."""
    height, angle = (
        np.linspace(0, 1, _N_RAYS),
        np.pi * (1 + 5**0.5) * np.arange(_N_RAYS),
    )
    width = np.sqrt(1 - height**2)
    rays = np.c_[width * np.cos(angle), width * np.sin(angle), height]
    points = center + rays[:, None] * np.arange(0, _LONGEST, _STEP)[:, None]
    voxels = np.moveaxis(apply_trans(np.linalg.inv(image.affine), points), -1, 0)
    values = map_coordinates(image.data, voxels, float, order=0, cval=np.nan)
    is_tissue = minimum_filter1d(values > threshold, _RUN, origin=_RUN // 2)
    last = np.where(is_tissue, np.arange(is_tissue.shape[1]), 0).max(axis=1)
    each = np.arange(_N_RAYS)
    after = values[each, np.minimum(last + 1, is_tissue.shape[1] - 1)]
    return points[each, last][(after <= threshold) | (last == 0)]


def _compare(
    edges: np.ndarray, name: str, surface: Mesh, usual: tuple[float, float]
) -> ImageFit:
    gaps = nearest(surface, edges).distances * np.where(contains(surface, edges), -1, 1)
    excess = abs(gaps - np.clip(gaps, *usual))
    worst = np.argsort(excess)[len(edges) * 9 // 10]
    return ImageFit(float(np.mean(excess > 0)), abs(gaps[worst]), edges[worst], name)


def fit_image(head: Head, image: Image) -> ImageFit | None:
    """Take the image as a whole head or a brain alone, whichever fits better.

    Return None if it does not show where either ends.
    """
    threshold, volume = _find_tissue(image)
    if not 0 < volume < _LARGEST_HEAD:
        return None
    skull = head.outline(margin_region(head, head.sources))
    edges = _edges(image, threshold, np.average(skull.centroids, 0, skull.areas))
    if len(edges) < _N_RAYS / 2:
        return None
    as_head = (
        ("scalp", head.scalp, _AT_SCALP)
        if has_scalp(head)
        else ("inner skull", skull, _OVER_SKULL)
    )
    fits = [_compare(edges, *as_head)]
    if volume < _LARGEST_BRAIN:
        fits.append(_compare(edges, "inner skull", skull, _AT_BRAIN))
    return min(fits, key=lambda fit: fit.share)
