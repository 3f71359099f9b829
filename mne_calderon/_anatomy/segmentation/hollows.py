"""The hollows that surgery or a stroke leave in a brain's outline, which hold CSF."""

from itertools import product

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import ConvexHull

from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import fill_in_parts, run_tasks
from ..images.sampling import where_below
from ..images.voxels import dilated, opened
from ..registration.scan import Scan
from .envelope import HEIGHTS, VAULT

# Healthy hemispheres mirror each other to within twice this, and so do their skulls
# (a guess).
_ASYMMETRY = 4.0
_SPACING = 3.0


def _reflected(
    points: np.ndarray, plane: np.ndarray, centroid: np.ndarray
) -> np.ndarray:
    """Mirror in a plane: the slopes of its normal, times 100, and its offset."""
    normal = unit(np.r_[100, plane[:2]])
    return points - 2 * ((points - centroid) @ normal - plane[2])[:, None] * normal


def _mirror_image(signed: Scan, rim: np.ndarray) -> np.ndarray:
    """Reflect distances from an outline, in the plane that best maps it onto itself."""
    points, centroid = rim[:: len(rim) // 800 + 1], rim.mean(axis=0)

    def misfit(plane: np.ndarray) -> float:
        gaps = signed.at(_reflected(points, plane, centroid))
        return float(np.log1p((gaps / 2) ** 2).mean())  # a lesion hardly counts

    starts = np.array(list(product(*[range(-50, 51, 10)] * 2, (-5, 0, 5))), float)
    start = min(starts, key=lambda plane: misfit(plane) + 1e-4 * abs(plane).sum())
    simplex = start + np.r_[np.zeros((1, 3)), 3 * np.eye(3)]
    options = dict(initial_simplex=simplex, xatol=0.1)
    plane = optimize.minimize(misfit, start, method="Nelder-Mead", options=options).x
    places = _reflected(signed.places().reshape(-1, 3), plane, centroid)
    return signed.at(places).reshape(signed.values.shape)


def _expected_depths(inside: Scan) -> np.ndarray:
    """Be negative in the brain's mirror image, and in what the convex vault spans."""
    mask = inside.values
    inwards, outwards = run_tasks(ndimage.distance_transform_edt, [mask, ~mask])
    distances = np.where(mask, 0.5 - inwards, outwards - 0.5)
    signed = inside.holding((inside.voxel * distances).astype(np.float32))
    rim = signed.places(distances == -0.5)
    depths, near = _mirror_image(signed, rim), abs(signed.values) < HEIGHTS[-1]
    faces = np.unique(ConvexHull(rim).equations.astype(np.float32), axis=0)
    places = signed.places(near)

    def spanned(part: slice) -> np.ndarray:
        heights = places[part] @ faces[:, :3].T + faces[:, 3]
        nearest = heights.argmax(axis=1)
        height = heights[np.arange(len(heights)), nearest]
        return np.where(faces[nearest, 2] > VAULT, height, np.inf)

    heights = fill_in_parts(np.empty(len(places), np.float32), spanned, 500)
    depths[near] = np.minimum(depths[near], heights)
    return depths


def find_hollows(
    outline: np.ndarray, voxel: float, image: np.ndarray, brightest: float
) -> np.ndarray:
    """Mark the dents in a brain's outline that are thick, and darker than brain."""
    step = max(round(_SPACING / voxel), 1)
    inside = Scan(outline[::step, ::step, ::step], np.zeros(3), step * voxel)
    dents = where_below(_expected_depths(inside), step, outline.shape, 0) & ~outline
    cores = opened(dents, _ASYMMETRY / voxel)
    if not cores.any():
        return cores
    pieces, count = ndimage.label(cores)
    levels = ndimage.median(image[cores], pieces[cores], np.arange(count) + 1)
    is_fluid = np.r_[False, levels < brightest]
    return dents & dilated(is_fluid[pieces], 2 * _ASYMMETRY / voxel)
