"""Symmetric quadrature rules on a triangle.

A rule has one row per point: three barycentric weights and the share of the area.
"""

import numpy as np

from ..geometry.mesh import Mesh


def _orbit(pair: float, share: float) -> np.ndarray:
    return np.column_stack([pair + (1 - 3 * pair) * np.eye(3), np.full(3, share)])


def edge_graded(n_across: int, n_along: int) -> np.ndarray:
    """Crowd Gauss points towards the edges, where neighbours are singular."""
    (s, ws), (t, wt) = map(np.polynomial.legendre.leggauss, (n_across, n_along))
    s, ws, t, wt = (s[:, None] + 1) / 2, ws[:, None] / 2, (t + 1) / 2, wt / 2
    inward, along = s**2, t**2 * (3 - 2 * t)
    share = 2 / 3 * (1 - inward) * (2 * s * ws) * (6 * t * (1 - t) * wt)
    weights = [0 * share, (1 - inward) * along, (1 - inward) * (1 - along)]
    third = (np.array(weights) + inward / 3).reshape(3, -1).T
    return np.vstack(
        [np.column_stack([np.roll(third, k, axis=1), share.ravel()]) for k in range(3)]
    )


DEGREE_2 = _orbit(1 / 6, 1 / 3)
DEGREE_4 = np.vstack(
    [
        _orbit(0.445948490915965, 0.223381589678011),
        _orbit(0.091576213509771, 0.109951743655322),
    ]
)


def rule_points(
    mesh: Mesh, rule: np.ndarray, triangles: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return positions indexed by triangle, point and axis."""
    return rule[:, :3] @ mesh.corners[triangles]
