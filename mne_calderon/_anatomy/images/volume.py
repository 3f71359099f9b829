"""Labelled voxels, and where they lie."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from ..._core.geometry.head import AIR
from .sampling import resampled
from .voxels import bounding_box

#: The mesher gives each compartment one bit of an integer.
MAX_COMPARTMENTS = 60
# The edges of the cubes on which a head is labelled: FreeSurfer's, and half a skull.
_FINEST, _COARSEST = 1e-3, 3e-3


class Volume(NamedTuple):
    """The tissue of each voxel, or -1 for air, and the map from indices to metres."""

    labels: np.ndarray
    affine: np.ndarray

    @property
    def voxel(self) -> float:
        """The edge of a cube as large as a voxel."""
        return float(np.cbrt(abs(np.linalg.det(self.affine))))

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Return the positions of some voxels."""
        return apply_affine(self.affine, indices)


def on_cubes(volume: Volume, behind: Any, ahead: Any) -> Volume:
    """Resample onto cubes along the frame's axes, with margins around the tissue.

    FreeSurfer's voxels stay as they are.
    """
    box = bounding_box(volume.labels != AIR)
    ends = [(part.start, part.stop - 1) for part in box]
    corners = volume.places(np.array(list(product(*ends))))
    voxel = float(np.clip(round(volume.voxel, 3), _FINEST, _COARSEST))
    low = np.round((corners.min(axis=0) - behind) / voxel)
    shape = np.round((corners.max(axis=0) + ahead) / voxel - low).astype(int)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = voxel * low
    to_given = np.linalg.inv(volume.affine) @ affine
    return Volume(resampled(volume.labels, to_given, tuple(shape), 0, AIR), affine)
