"""Layer potentials of a surface, at points off it."""

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.vectors import corners_of, row
from ..runtime.jit import kernel
from ..runtime.threads import chunks
from .galerkin import inverse_distances
from .quadrature import DEGREE_2, rule_points
from .triangle import (
    BATCH_SIZE,
    DOUBLE,
    GREEN,
    LANES,
    POINT,
    SINGLE,
    evaluate_triangle,
    store,
)

#: Beyond this many radii from its centroid, a triangle is three point sources.
FAR = 7.0


@kernel
def _fill_potentials(
    corners: np.ndarray,
    triangles: np.ndarray,
    points: np.ndarray,
    single: np.ndarray,
    double: np.ndarray,
) -> None:
    batch = np.zeros(BATCH_SIZE)
    for i in range(len(points)):
        store(batch, POINT + i, row(points, i))
    for t in range(len(corners)):
        evaluate_triangle(corners_of(corners, t), batch, len(points))
        for i in range(len(points)):
            single[t, i] = batch[SINGLE + i]
        for k in range(3):
            values, target = batch[DOUBLE + k * LANES :], double[triangles[t, k]]
            for i in range(len(points)):
                target[i] += values[i]


def layer_potentials(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact single layer per triangle and double layer per vertex.

    Both have one column for each of at most ``LANES`` points.
    """
    single = np.empty((mesh.n_triangles, len(points)))
    double = np.zeros((mesh.n_vertices, len(points)))
    _fill_potentials(
        mesh.corners, mesh.triangles, np.array(points, order="C"), single, double
    )
    return single, double


@kernel
def _fill_far_singles(
    rule: np.ndarray, areas: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    for t in range(len(rule)):
        poles, weight, line = (
            corners_of(rule, t),
            np.float32(areas[t] * GREEN / 3),
            out[t],
        )
        for i in range(len(line)):
            a, b, c = inverse_distances(
                (points[0, i], points[1, i], points[2, i]), poles
            )
            line[i] = weight * (a + b + c)


class SingleLayers:
    """Each triangle's single layer, exact only close to it, and so much quicker."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._origin = mesh, mesh.vertices.mean(axis=0)
        self._rule = (rule_points(mesh, DEGREE_2) - self._origin).astype(np.float32)

    def at(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the values at up to ``LANES`` points, times ``weights``."""
        mesh, sums = self._mesh, []
        lanes = np.array((points - self._origin).T, np.float32, order="C")
        for part in chunks(mesh.n_triangles, 4096):
            areas, radii = mesh.areas[part], mesh.radii[part]
            single = np.empty((len(areas), len(points)), np.float32)
            _fill_far_singles(self._rule[part], areas, lanes, single)
            close = ~(single.max(axis=1) * FAR * radii < GREEN * areas)
            corners = mesh.corners[part][close].reshape(-1, 3)
            soup = Mesh(corners, np.arange(len(corners)).reshape(-1, 3))
            single[close] = layer_potentials(soup, points)[0]
            sums.append(single @ weights.astype(np.float32))
        return np.vstack(sums)
