"""Regions as numbers on vertices or in voxels, and the search for the nearest one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.geometry.mesh import Mesh
from ..folders.folder import ico_sphere
from ..images.sampling import resampled
from ..images.voxels import at_voxels
from ..registration.scan import mapped

#: FreeSurfer's names of the left and the right hemisphere.
HEMISPHERES = "lh", "rh"
#: From the number of vertices of fsaverage3 to fsaverage itself, to the icosahedron's grade.
GRADES = {10 * 4**grade + 2: grade for grade in range(3, 8)}


def fsaverage_sphere(n_vertices: int) -> Mesh:
    """Return the sphere of either hemisphere, whose vertices are in MNE's order too."""
    return ico_sphere(GRADES[n_vertices])


def whole_numbers(data: np.ndarray) -> np.ndarray:
    """Return an image's labels as integers, however they were stored."""
    if data.dtype != np.uint8:
        data = (np.rint(data) if data.dtype.kind == "f" else data).astype(np.int32)
    return resampled(data, np.eye(4), data.shape, 0, 0)  # the quick way into C order


class Parcels(NamedTuple):
    """For each vertex of a hemisphere, an index into the names and RGB colours, or -1."""

    indices: np.ndarray
    names: list[str]
    colours: np.ndarray


#: The parcels of both hemispheres.
SurfaceAtlas = dict[str, Parcels]


class RegionGrid(NamedTuple):
    """The number of each voxel's region, or 0, and the map from indices to places."""

    numbers: np.ndarray
    affine: np.ndarray

    def places(self, mask: np.ndarray) -> np.ndarray:
        """Return the middles of some voxels."""
        return mapped(self.affine, np.argwhere(mask).astype(np.float32))

    def at_places(
        self, mask: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Apply a function to the middles of some voxels, in threads."""
        return at_voxels(mask, lambda indices: function(mapped(self.affine, indices)))

    def _of_voxels(self, voxels: np.ndarray) -> np.ndarray:
        inside = ((voxels >= 0) & (voxels < self.numbers.shape)).all(axis=1)
        flat = np.ravel_multi_index(tuple(voxels.T), self.numbers.shape, mode="clip")
        return np.where(inside, self.numbers.ravel()[flat], 0)

    def _steps(self, reach: float) -> np.ndarray:
        """List the steps from a voxel to the others within a reach, the shortest first."""
        axes = self.affine[:3, :3]
        most = int(np.ceil(reach / np.linalg.norm(axes, axis=0).min()))
        steps = np.argwhere(np.ones((2 * most + 1,) * 3)) - most
        lengths = np.linalg.norm(steps @ axes.T, axis=1)
        order = np.argsort(lengths, kind="stable")
        return steps[order[lengths[order] <= reach + 1e-3]][1:]

    def at(self, places: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Return the number at each place, or if that is 0, the nearest within a reach."""
        grid = self._replace(numbers=np.ascontiguousarray(self.numbers))
        voxels = np.round(mapped(np.linalg.inv(self.affine), places)).astype(np.int32)
        found = grid._of_voxels(voxels)
        open_ = np.flatnonzero(found == 0)
        for step in self._steps(reach):
            found[open_] = grid._of_voxels(voxels[open_] + step)
            open_ = open_[found[open_] == 0]
        return found


class VolumeAtlas(NamedTuple):
    """Regions in MNI space, and the name of each number, in ascending order."""

    grid: RegionGrid
    names: dict[int, str]


def distinct_colours(count: int) -> np.ndarray:
    """Return RGB colours, none black and no two alike, as an annotation needs them."""
    # An odd factor permutes the 24-bit numbers, and the golden ratio's parts neighbours.
    codes = np.arange(1, count + 1, dtype=np.int64) * 0x9E3779
    return (codes[:, None] >> [0, 8, 16]) & 255
