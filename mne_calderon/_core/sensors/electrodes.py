"""How a point of the scalp reads the potentials on the vertices."""

import numpy as np
from scipy import sparse

from ..formulation.conductor import Conductor
from ..geometry.mesh import Mesh, unit
from ..geometry.queries import nearest
from ..operators.quadrature import DEGREE_4, rule_points
from ..operators.surface_matrices import gram

_N_MOMENTS, _DEGREE = 24, 4
_POWERS = np.array([(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)])
# A fit needs a piece of surface that is nearly a graph, and must not magnify much.
_STEEPEST, _LARGEST_GAIN = np.cos(np.radians(55)), 6.0


def _fit_to_moments(
    mesh: Mesh,
    masses: sparse.csr_array,
    stars: sparse.csr_array,
    point: np.ndarray,
    corners: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return vertices and weights that read a polynomial fitted to nearby moments.

    The integrals of a Galerkin solution against the hats are far more accurate than
    its values, and linear interpolation would blunt a peak.
    """
    vertices = corners
    for _ in range(3):
        vertices = np.unique(masses[vertices].indices)
    distances = np.linalg.norm(mesh.vertices[vertices] - point, axis=1)
    vertices = vertices[np.argsort(distances, kind="stable")[:_N_MOMENTS]]
    triangles = np.unique(stars[vertices].indices)
    normal = unit(mesh.areas[triangles] @ mesh.normals[triangles])
    if (
        len(vertices) < _N_MOMENTS
        or (mesh.normals[triangles] @ normal).min() < _STEEPEST
    ):
        return None
    plane = np.linalg.svd(normal[None])[2][1:]
    flat = (rule_points(mesh, DEGREE_4, triangles) - point) @ plane.T
    monomials = ((flat / abs(flat).max())[:, :, None] ** _POWERS).prod(axis=3)
    hats = (mesh.triangles[triangles] == vertices[:, None, None]) @ DEGREE_4[:, :3].T
    hats *= np.outer(mesh.areas[triangles], DEGREE_4[:, 3])
    areas = mesh.vertex_areas[vertices]
    weights = np.linalg.pinv(np.tensordot(hats, monomials) / areas[:, None])[0]
    if abs(weights).sum() > _LARGEST_GAIN:
        return None
    moments = masses[vertices]
    values = moments.data * np.repeat(weights / areas, np.diff(moments.indptr))
    return moments.indices, values


def scalp_readings(conductor: Conductor, points: np.ndarray) -> sparse.csr_array:
    """Return a row for each point, which reads the closest potential of the scalp."""
    head, scalp = conductor.head, conductor.head.scalp
    found = nearest(scalp, points)
    rows = list(zip(scalp.triangles[found.triangles], found.weights))
    if head.on_triangles("straddles")[head.skin.triangles].all():
        masses, cells = gram(scalp), np.arange(scalp.triangles.size) // 3
        stars = sparse.csr_array(
            (np.ones(len(cells)), (scalp.triangles.ravel(), cells))
        )
        tissues = head.sides[head.skin.triangles].max(axis=1)
        for i, foot in enumerate(scalp.points_at(found.triangles, found.weights)):
            fit = _fit_to_moments(scalp, masses, stars, foot, rows[i][0])
            # Where two tissues meet, the potential has a kink.
            if fit is not None and np.ptp(tissues[stars[fit[0]].indices]) == 0:
                rows[i] = fit
    vertices, weights = (np.concatenate(part) for part in zip(*rows))
    starts = np.cumsum([0, *(len(row[0]) for row in rows)])
    shape = len(points), conductor.unknowns.size
    return sparse.csr_array((weights, conductor.on_scalp[vertices], starts), shape)
