"""The brain's outline without its sulci, as points from which rays go out."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import thread_count
from ..images.voxels import (
    closed,
    dilated,
    enlarged,
    eroded,
    filled,
    largest_piece,
    values_at,
)

# All lengths in this package are in mm.
#: The distances from the envelope at which its rays are sampled.
STEP = 0.5
HEIGHTS = np.arange(-4, 36, STEP)
#: The vault is where the upward part of the normal is over this.
VAULT = -0.1
# This ball bridges every sulcus, but not the ridges of the skull's base.
_BALL = 10.0
# No cortex is thicker than 4.5 mm (Fischl and Dale, 2000).
_CORTEX = 5.0
_SPACING, _BLUR, _NEIGHBOURS = 3.0, 4.0, 8


def without_dura(brain: np.ndarray, white: np.ndarray, voxel: float) -> np.ndarray:
    """Leave out what older asegs add over the cortex of the vault: dura and marrow."""
    middle = round(ndimage.center_of_mass(white[::2, ::2, ::2])[2] * 2)
    kept = brain.copy()
    kept[..., middle:] &= dilated(white[..., middle:], _CORTEX / voxel)
    kept = largest_piece(kept)
    # A thicker cortex is another kind of segmentation, which has no such fault.
    return kept if kept.sum() > 0.9 * brain.sum() else brain


def without_sulci(brain: np.ndarray, voxel: float) -> np.ndarray:
    """Fill the sulci and the ventricles."""
    return filled(closed(brain, _BALL / voxel))


class Envelope:
    """Points and normals in mm from the first voxel, and the mask that they outline."""

    def __init__(self, mask: np.ndarray, voxel: float) -> None:
        self.mask, self.voxel = mask, voxel
        self._step = max(round(_SPACING / voxel), 1)
        rim = np.argwhere(self.mask & ~eroded(self.mask, 1))
        cells = np.ravel_multi_index((rim // self._step).T, mask.shape)
        owners, counts = np.unique(cells, return_inverse=True, return_counts=True)[1:]
        sums = np.column_stack([np.bincount(owners, axis) for axis in rim.T])
        places = (sums / counts[:, None])[counts >= self._step]
        coarse = self.mask[::2, ::2, ::2].astype(np.float32)
        slopes = np.gradient(ndimage.gaussian_filter(coarse, _BLUR / voxel / 2))
        self.normals = -unit(
            np.column_stack([values_at(s, places / 2) for s in slopes])
        )
        # The outermost voxels' centres are about 0.4 of a voxel under the outline.
        self.points = voxel * (places + 0.4 * self.normals)
        self._tree = KDTree(self.points)
        pairs = self._tree.sparse_distance_matrix(
            self._tree, 2.5 * _BLUR, output_type="ndarray"
        )
        rows, columns = pairs["i"], pairs["j"]
        facing = (self.normals[rows] * self.normals[columns]).sum(axis=1).clip(0)
        weights = np.exp(-0.5 * (pairs["v"] / _BLUR) ** 2) * facing + 1e-9
        weights /= np.bincount(rows, weights)[rows]
        self._mean = sparse.csr_array((weights.astype(np.float32), (rows, columns)))
        #: The part that lies under the electrodes, and not over the base or the orbits.
        self.vault = self.normals[:, 2] > VAULT

    def smoothed(self, values: np.ndarray, times: int = 1) -> np.ndarray:
        """Average over neighbours, within about 4 mm times the root of ``times``."""
        for _ in range(times):
            values = self._mean @ values
        return values

    def filled_in(
        self, values: np.ndarray, weights: np.ndarray, times: int
    ) -> np.ndarray:
        """Average over neighbours, each by its weight."""
        return self.smoothed(values * weights, times) / self.smoothed(weights, times)

    def patches(self, marked: np.ndarray) -> list[np.ndarray]:
        """Split some points into the groups that hang together."""
        groups = np.full(len(marked), -1)
        links = self._mean[marked][:, marked]
        count, groups[marked] = connected_components(links, directed=False)
        return [groups == group for group in range(count)]

    def without_peaks(self, values: np.ndarray, times: int) -> np.ndarray:
        """Cut off the peaks that are narrower than about 20 mm times ``times``."""
        for pick in (np.minimum, np.maximum):
            for _ in range(times):
                values = pick.reduceat(
                    values[self._mean.indices], self._mean.indptr[:-1]
                )
        return values

    def profiles(self, data: np.ndarray) -> np.ndarray:
        """Sample a volume by point and height."""
        rays = self.points[:, None] + HEIGHTS[:, None] * self.normals[:, None]
        return values_at(data, rays / self.voxel)

    def under(self, *heights: np.ndarray) -> list[np.ndarray]:
        """Mark the voxels below each of some surfaces, given by a height at each point."""
        inside = self.mask[:: self._step, :: self._step, :: self._step]
        spacing, reach = self._step * self.voxel, min(np.max(heights), HEIGHTS[-1])
        band = dilated(inside, reach / spacing + 3) & ~eroded(inside, 3)
        nodes = spacing * np.argwhere(band)
        near = self._tree.query(nodes, _NEIGHBOURS, workers=thread_count())[1]
        levels = (self.points * self.normals).sum(axis=1)
        above = (self.normals[near].mean(axis=1) * nodes).sum(axis=1) - levels[
            near
        ].mean(axis=1)
        masks = []
        for height in heights:
            field = np.where(inside, np.float32(-HEIGHTS[-1]), np.float32(HEIGHTS[-1]))
            field[band] = above - height[near].mean(axis=1)
            masks.append(enlarged(field, self._step, self.mask.shape) < 0)
        return masks
