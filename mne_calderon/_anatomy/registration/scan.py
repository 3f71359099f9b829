"""Intensities on a grid of cubes along the axes of a frame. Lengths are in mm."""

from typing import NamedTuple

import numpy as np

from ..._core.runtime.threads import fill_in_parts
from ..images.sampling import blurred, values_at
from ..images.voxels import PLANES_PER_TASK, at_voxels


def mapped(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a 4 by 4 map to points, which run along the last axis."""
    affine = affine.astype(np.result_type(points, np.float32))
    return points @ affine[:3, :3].T + affine[:3, 3]


class Scan(NamedTuple):
    """Values, the place of the first voxel's centre, and the edge of a voxel."""

    values: np.ndarray
    origin: np.ndarray
    voxel: float

    @property
    def affine(self) -> np.ndarray:
        """The map from indices to places."""
        affine = np.diag([self.voxel, self.voxel, self.voxel, 1.0])
        affine[:3, 3] = self.origin
        return affine

    def placed(self, indices: np.ndarray) -> np.ndarray:
        """Return the centres of the voxels with these indices."""
        return np.float32(self.voxel) * indices + self.origin.astype(np.float32)

    def places(self, mask: np.ndarray | None = None) -> np.ndarray:
        """Return the centres of some voxels, or of all in the shape of the grid."""
        if mask is not None:
            columns = at_voxels(mask, lambda indices: self.placed(indices).T)
            return np.ascontiguousarray(columns.T)
        shape = self.values.shape
        lines = self.placed(np.arange(max(shape), dtype=np.float32)[:, None])
        axes = np.ix_(*(lines[:size, axis] for axis, size in enumerate(shape)))
        return np.stack(np.broadcast_arrays(*axes), axis=-1)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Interpolate."""
        return values_at(self.values, places, self.origin, self.voxel)

    def holding(self, values: np.ndarray) -> "Scan":
        """Put other values on this grid."""
        return self._replace(values=values)

    def smoothed(self, width: float) -> "Scan":
        """Blur by a Gaussian with this standard deviation."""
        return self.holding(blurred(self.values, width / self.voxel))

    def halved(self) -> "Scan":
        """Average each eight voxels into one."""

        def mean(part: slice) -> np.ndarray:
            values = self.values[2 * part.start : 2 * part.stop].astype(np.float32)
            for axis in range(3):
                lines = np.moveaxis(values, axis, 0)
                values = np.moveaxis(lines[:-1:2] + lines[1::2], 0, axis)
            return values / 8

        shape = [size // 2 for size in self.values.shape]
        values = fill_in_parts(np.empty(shape, np.float32), mean, PLANES_PER_TASK // 2)
        return Scan(values, self.origin + self.voxel / 2, 2 * self.voxel)

    def around(self, places: np.ndarray, margin: float) -> "Scan":
        """Cut out the box that holds some places."""
        ends = np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])
        low, high = ((ends - self.origin) / self.voxel).astype(int).clip(0)
        values = np.ascontiguousarray(self.values[tuple(map(slice, low, high + 1))])
        return Scan(values, self.origin + self.voxel * low, self.voxel)
