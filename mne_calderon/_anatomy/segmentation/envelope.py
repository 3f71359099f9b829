"""The brain's outline without its sulci, as points from which rays go out."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import chunks, fill_in_parts, run_tasks
from ..images.sampling import blurred, values_at, where_below
from ..images.voxels import closed, dilated, eroded, filled, largest_piece

#: The heights over the envelope at which its rays are sampled. They begin so deep because
#: what was taken for brain may hold the whole skull.
STEP = 0.5
HEIGHTS = np.arange(-12, 36, STEP)
#: So many rays make a task whose temporaries stay in the cache.
RAYS_PER_TASK = 1000
#: The vault is where the upward part of the normal is over this.
VAULT = -0.1
# This ball bridges every sulcus, but not the ridges of the skull's base (a guess).
_BALL = 10.0
# No cortex is thicker than 4.5 mm (Fischl and Dale, 2000).
_CORTEX = 5.0
# The spacing of the rays, the width of a step of smoothing, and how many rays place a voxel.
_SPACING, _BLUR, _NEIGHBOURS = 3.0, 4.0, 8
# In the MNI's average brain, the long axis rises to the front by this angle, and the variance
# along it is 1.7 times that along the upright. Under the second ratio there is no such axis.
_PITCH_OF_AXIS, _LEAST_ELONGATION = np.radians(10), 1.2


def without_dura(brain: np.ndarray, white: np.ndarray, voxel: float) -> np.ndarray:
    """Leave out what older asegs add over the cortex of the vault: dura and marrow."""
    level = round(ndimage.center_of_mass(white[::2, ::2, ::2])[2] * 2)
    kept = brain.copy()
    kept[..., level:] &= dilated(white[..., level:], _CORTEX / voxel)
    kept = largest_piece(kept)
    # A thicker cortex is another kind of segmentation, which has no such fault.
    return kept if kept.sum() > 0.9 * brain.sum() else brain


def without_sulci(brain: np.ndarray, voxel: float) -> np.ndarray:
    """Fill the sulci and the ventricles."""
    return filled(closed(brain, _BALL / voxel))


def _pitch(mask: np.ndarray) -> float:
    """Return the angle by which a brain's front is raised, against the MNI's average."""
    sagittal = np.argwhere(mask[::4, ::4, ::4])[:, 1:]
    (short, long), axes = np.linalg.eigh(np.cov(sagittal.T))
    if long < _LEAST_ELONGATION * short:
        return 0.0
    forward, upward = axes[:, 1] * np.copysign(1, axes[0, 1])
    return float(np.arctan2(upward, forward) - _PITCH_OF_AXIS)


class Envelope:
    """Points and normals in mm from the first voxel, and the mask that they outline."""

    def __init__(self, mask: np.ndarray, voxel: float) -> None:
        self.mask, self.voxel = mask, voxel
        self._step = max(round(_SPACING / voxel), 1)
        on_rim = np.flatnonzero(mask & ~eroded(mask, 1))
        rim = np.column_stack(np.unravel_index(on_rim, mask.shape))
        cells = np.ravel_multi_index((rim // self._step).T, mask.shape)
        owners, counts = np.unique(cells, return_inverse=True, return_counts=True)[1:]
        sums = np.column_stack([np.bincount(owners, axis) for axis in rim.T])
        places = (sums / counts[:, None])[counts >= self._step]
        slopes = np.gradient(blurred(mask[::2, ::2, ::2], _BLUR / voxel / 2, reach=4))
        self.normals = -unit(
            np.column_stack([values_at(s, places / 2) for s in slopes])
        )
        # The outermost voxels' centres are about 0.4 of a voxel under the outline.
        self.points = voxel * (places + 0.4 * self.normals)
        self._tree = KDTree(self.points, leafsize=24, balanced_tree=False)
        pairs = self._tree.sparse_distance_matrix(
            self._tree, 2.5 * _BLUR, output_type="ndarray"
        )
        rows, columns = pairs["i"], pairs["j"]
        alike = sum(axis[rows] * axis[columns] for axis in self.normals.T.copy())
        weights = np.exp(-0.5 * (pairs["v"] / _BLUR) ** 2) * np.maximum(alike, 0) + 1e-9
        weights /= np.bincount(rows, weights)[rows]
        self._mean = sparse.csr_array((weights.astype(np.float32), (rows, columns)))
        #: The way that each part of the head faces, to its own right, front and top.
        self.facing = Rotation.from_euler("x", -_pitch(mask)).apply(
            unit(self.smoothed(self.normals, 4))
        )
        #: The part that lies under the electrodes, and not over the base or the orbits.
        self.vault = self.facing[:, 2] > VAULT
        # For each node of a coarser grid: its nearest rays, and its height once it is needed.
        self._inside = mask[:: self._step, :: self._step, :: self._step].copy()
        self._nearest = np.zeros((self._inside.size, _NEIGHBOURS), np.int32)
        self._above = np.full(self._inside.size, np.nan)

    def ends(self, heights: np.ndarray) -> np.ndarray:
        """Return the place at some height on each ray."""
        return self.points + heights[:, None] * self.normals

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

        def sample(part: slice) -> np.ndarray:
            rays = [
                start[:, None] + way[:, None] * HEIGHTS
                for start, way in zip(self.points[part].T, self.normals[part].T)
            ]
            places = np.stack(rays, axis=-1, dtype=np.float32)
            return values_at(data, places, voxel=self.voxel)

        data, shape = np.ascontiguousarray(data), (len(self.points), len(HEIGHTS))
        return fill_in_parts(np.empty(shape, np.float32), sample, RAYS_PER_TASK)

    def _measure(self, nodes: np.ndarray) -> None:
        indices = np.column_stack(np.unravel_index(nodes, self._inside.shape))
        places = self._step * self.voxel * indices
        self._nearest[nodes] = near = self._tree.query(places, _NEIGHBOURS)[1]
        # On a convex surface the tangent planes nearby lie too high, and the plane through
        # their points too low by as much.
        offsets = (self.points * self.normals).sum(axis=1)[near].mean(axis=1)
        normals, middles = (
            values.take(near.T, axis=0).mean(axis=0)
            for values in (self.normals, self.points)
        )
        over_tangents = (normals * places).sum(axis=1) - offsets
        over_chord = (unit(normals) * (places - middles)).sum(axis=1)
        self._above[nodes] = (over_tangents + over_chord) / 2

    def under(
        self, *heights: np.ndarray, within: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Mark the voxels below each of some surfaces, given by a height at each point.

        With a mask ``within``, the result holds only there.
        """
        inside, spacing = self._inside, self._step * self.voxel
        depth, reach = max(-np.min(heights), 0), min(np.max(heights), HEIGHTS[-1])
        band = dilated(inside, max(reach, 0) / spacing + 3)
        band &= ~eroded(inside, depth / spacing + 3)
        if within is not None:
            step = self._step
            band &= dilated(within, np.sqrt(3) * step)[::step, ::step, ::step]
        nodes = np.flatnonzero(band)
        new = nodes[np.isnan(self._above[nodes])]
        run_tasks(lambda part: self._measure(new[part]), chunks(len(new), 8000))
        near, masks = self._nearest[nodes], []
        for height in heights:
            field = np.where(inside, np.float32(-HEIGHTS[-1]), np.float32(HEIGHTS[-1]))
            field[band] = self._above[nodes] - height[near].mean(axis=1)
            masks.append(where_below(field, self._step, self.mask.shape, 0))
        return masks
