"""Labelled voxels, and where they lie."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

#: The mesher gives each compartment one bit of an integer.
MAX_COMPARTMENTS = 60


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
