"""Match fsaverage's right hemisphere to its left, as MNE needs to morph between them."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from ..._core.geometry.mesh import Mesh, unit
from ..registration.template import template_cortex

# The match is a polynomial on the sphere. At this degree it follows the lobes and the main
# sulci, and is too smooth to fold over.
_DEGREE = 8
# In mm. Opposite normals then count as 10 mm, so the two banks of a sulcus are told apart.
_NORMAL_WEIGHT = 5.0


def _monomials(directions: np.ndarray) -> np.ndarray:
    """Span the polynomials on the unit sphere, on which z² follows from x and y."""
    x, y, z = (np.vander(axis, _DEGREE + 1, increasing=True).T for axis in directions.T)
    return np.transpose(
        [
            x[i] * y[j] * z[k]
            for k in (0, 1)
            for i in range(_DEGREE + 1 - k)
            for j in range(_DEGREE + 1 - k - i)
        ]
    )


def _folds(side: str) -> np.ndarray:
    """Return each vertex's place and normal, as if it were on the left."""
    (white, triangles), (pial, _) = (
        template_cortex(side, x) for x in ("white", "pial")
    )
    middle = Mesh((white + pial.astype(float)) / 2, triangles)
    mirror = [1 if side == "lh" else -1, 1, 1]
    return np.c_[
        middle.vertices * mirror, _NORMAL_WEIGHT * middle.vertex_normals * mirror
    ]


@cache
def _coefficients() -> np.ndarray:
    """Fit a smooth map to each right vertex's likest vertex on the left."""
    likest = KDTree(_folds("lh")).query(_folds("rh"))[1]
    sphere = unit(
        template_cortex("lh", "sphere")[0].astype(float)
    )  # that of both sides
    return np.linalg.lstsq(_monomials(sphere), sphere[likest], rcond=None)[0]


def on_left_sphere(right: np.ndarray) -> np.ndarray:
    """Take points of the right ``sphere.reg`` to their counterparts on the left one."""
    radius = np.linalg.norm(right, axis=1).mean()
    return radius * unit(_monomials(unit(right)) @ _coefficients())
