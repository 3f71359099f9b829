"""The smooth shape of a scalp, on which the 10-20 rule is measured."""

from itertools import combinations_with_replacement

import numpy as np

from ..geometry.frame import head_frame
from ..geometry.mesh import Mesh, unit
from ..geometry.spheres import best_sphere

_DEGREE = 7
# What stands out from the smooth shape by more than this share of its size, about 2 mm, is
# taken for an ear or the nose. This and the degree are our own estimates.
_BUMP = 0.02


def _powers(directions: np.ndarray) -> np.ndarray:
    """On the sphere, the two highest degrees span the polynomials of all lower ones."""
    return np.column_stack(
        [
            directions[:, axes].prod(axis=1)
            for degree in (_DEGREE - 1, _DEGREE)
            for axes in map(list, combinations_with_replacement(range(3), degree))
        ]
    )


class Dome:
    """A scalp as a tape measure feels it: a smooth distance from its centre, with no ears."""

    def __init__(self, scalp: Mesh, fiducials: np.ndarray) -> None:
        frame = head_frame(fiducials)
        heights = (scalp.centroids - frame[:3, 3]) @ frame[:3, 2]
        self.center = best_sphere(scalp.centroids[heights > 0]).center
        upper = heights > -0.15 * heights.max()
        offsets, areas = scalp.centroids[upper] - self.center, scalp.areas[upper]
        reach, design = np.linalg.norm(offsets, axis=1), _powers(unit(offsets))
        weights = areas
        for _ in range(4):
            root = np.sqrt(weights)
            solved = np.linalg.lstsq(design * root[:, None], reach * root, 1e-5)
            self._factors = solved[0]
            bumps = design @ self._factors / reach - 1
            weights = areas / (1 + (bumps / _BUMP) ** 2) ** 2

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points onto the dome, along rays from its centre."""
        directions = unit(points - self.center)
        return self.center + directions * (_powers(directions) @ self._factors)[:, None]
