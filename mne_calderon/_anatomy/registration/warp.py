"""Bend the atlas smoothly onto a brain, by Thirion's demons (1998)."""

from typing import NamedTuple

import numpy as np

from ..._core.runtime.threads import chunks, run_tasks
from ..images.sampling import blurred
from ..images.voxels import PLANES_PER_TASK, dilated
from .atlas import Atlas
from .scan import Scan, mapped

# The smoothing of each step and of their sum (a guess). The warp then follows the outline
# and the ventricles, but not the folds, which an average brain does not have.
_FLUID_VOXELS, _ELASTIC_VOXELS, _STEPS = 1.5, 1.0, 15
# A slope of less than this per voxel, as a share of white matter's level, is noise.
_FLAT = 0.08


class Warp(NamedTuple):
    """An affine map from the atlas into an image, and shifts in the atlas that mend it."""

    affine: np.ndarray
    shifts: list[Scan]

    def _shifts_at(self, places: np.ndarray) -> np.ndarray:
        return np.stack([shift.at(places) for shift in self.shifts], axis=-1)

    def to_atlas(self, places: np.ndarray) -> np.ndarray:
        """Map places in the image."""
        places = mapped(np.linalg.inv(self.affine), places)
        return places + self._shifts_at(places) if self.shifts else places

    def from_atlas(self, places: np.ndarray) -> np.ndarray:
        """Map places in the atlas, by iteration."""
        found = places.copy()
        for _ in range(40 if self.shifts else 0):
            found += (places - self._shifts_at(found) - found) / 2
        return mapped(self.affine, found)


def _demons(
    image: Scan, healthy: Scan, picture: Scan, region: Scan, shifts: list[Scan]
) -> list[Scan]:
    places, voxel = image.places(), image.voxel
    field = [shift.at(places) for shift in shifts]
    drawn, weights, *forces = np.empty((5, *image.values.shape), np.float32)
    parts = chunks(len(places), PLANES_PER_TASK)

    def draw(part: slice) -> None:
        moved = np.stack([shift[part] for shift in field], axis=-1)
        moved += places[part]
        drawn[part] = picture.at(moved)
        weights[part] = region.at(moved) * healthy.values[part]

    def pull(part: slice) -> None:
        first = max(part.start - 1, 0)  # the slopes need a plane more on each side
        own = slice(part.start - first, part.stop - first)
        slopes = [slope[own] for slope in np.gradient(drawn[first : part.stop + 1])]
        misfit = image.values[part] - drawn[part]
        strength = misfit * weights[part]
        strength *= 2 * voxel / (sum(s * s for s in slopes) + misfit**2 + _FLAT**2)
        for force, slope in zip(forces, slopes):
            np.multiply(strength, slope, out=force[part])

    for _ in range(_STEPS):
        run_tasks(draw, parts)
        run_tasks(pull, parts)
        for axis, force in enumerate(forces):
            field[axis] += blurred(force, _FLUID_VOXELS)
            field[axis] = blurred(field[axis], _ELASTIC_VOXELS)
    return [image.holding(shift) for shift in field]


def fit_warp(image: Scan, healthy: Scan, atlas: Atlas, affine: np.ndarray) -> Warp:
    """Take an image on the atlas's grid, with the levels of its picture.

    Where ``healthy`` is 0, the warp only follows its surroundings.
    """
    picture = atlas.picture
    region = picture.holding(dilated(atlas.mask, 1)).smoothed(picture.voxel / 2)
    shifts = [picture.holding(np.zeros_like(picture.values))] * 3
    shifts = _demons(
        image.halved(), healthy.halved(), picture.halved(), region.halved(), shifts
    )
    return Warp(affine, _demons(image, healthy, picture, region, shifts))
