"""Layer potentials of a surface, and their gradients, at points off it."""

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.vectors import Vector, add_scaled, corners_of, dot, row, scaled, sub
from ..runtime.jit import inlined, kernel
from ..runtime.threads import chunks
from .galerkin import Elements, inverse_distances, make_elements
from .quadrature import DEGREE_2, rule_points
from .triangle import (
    BATCH_SIZE,
    DOUBLE,
    GRADIENT,
    GREEN,
    LANES,
    POINT,
    SINGLE,
    evaluate_triangle,
    load,
    store,
)

# Beyond this many radii from its centroid, a triangle is three point sources.
_FAR = 7.0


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
            close = ~(single.max(axis=1) * _FAR * radii < GREEN * areas)
            corners = mesh.corners[part][close].reshape(-1, 3)
            soup = Mesh(corners, np.arange(len(corners)).reshape(-1, 3))
            single[close] = layer_potentials(soup, points)[0]
            sums.append(single @ weights.astype(np.float32))
        return np.vstack(sums)


@inlined
def _add_pole(total: Vector, pole: Vector, point: Vector) -> Vector:
    offset = sub(pole, point)
    inverse = np.float32(1) / np.sqrt(dot(offset, offset))
    return add_scaled(total, offset, inverse * inverse * inverse)


@kernel
def _fill_gradients(
    elements: Elements,
    corners: np.ndarray,
    spheres: np.ndarray,
    points: np.ndarray,
    single: np.ndarray,
    double: np.ndarray,
) -> None:
    n_points, zero = len(points), np.float32(0)
    width = min((n_points + 15) // 16 * 16, LANES)
    tile, batch = np.zeros(BATCH_SIZE, np.float32), np.zeros(BATCH_SIZE)
    close = np.empty(LANES, np.int64)
    center, spread = row(points, 0), 0.0
    for i in range(n_points):
        for x in range(3):
            tile[POINT + x * LANES + i] = points[i, x]
        offset = sub(row(points, i), center)
        spread = max(spread, np.sqrt(dot(offset, offset)))
    for t in range(len(corners)):
        a, b, c = corners_of(elements.points, t)
        weight = elements.areas[t] * np.float32(GREEN / 3)
        for i in range(width):
            point = load(tile, POINT + i)
            total = _add_pole(_add_pole((zero, zero, zero), a, point), b, point)
            store(tile, GRADIENT + i, scaled(_add_pole(total, c, point), weight))

        middle, reach = row(spheres, t), spheres[t, 3]
        offset = sub(middle, center)
        if dot(offset, offset) < (reach + spread) ** 2:
            n_close = np.int64(0)
            for i in range(n_points):
                offset = sub(row(points, i), middle)
                if dot(offset, offset) < reach * reach:
                    store(batch, POINT + n_close, row(points, i))
                    close[n_close] = i
                    n_close += 1
            if n_close:
                evaluate_triangle(corners_of(corners, t), batch, n_close)
            for j in range(n_close):
                for x in range(3):
                    tile[GRADIENT + x * LANES + close[j]] = batch[
                        GRADIENT + x * LANES + j
                    ]

        for x in range(3):
            at = np.uint64(GRADIENT + x * LANES)
            for i in range(np.uint64(n_points)):
                single[t, x, i] = tile[at + i]
        for k in range(3):
            curl, vertex = row(elements.curls[t], k), elements.triangles[t, k]
            for x in range(3):
                y, z = (x + 1) % 3, (x + 2) % 3
                at_y, at_z = (
                    np.uint64(GRADIENT + y * LANES),
                    np.uint64(GRADIENT + z * LANES),
                )
                for i in range(np.uint64(n_points)):
                    double[vertex, x, i] += (
                        tile[at_y + i] * curl[z] - tile[at_z + i] * curl[y]
                    )


class LayerGradients:
    """Gradients of a surface's layer potentials, exact close to it."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._origin = mesh.vertices.mean(axis=0)
        self._elements = make_elements(mesh, self._origin)
        self._corners = mesh.corners - self._origin
        self._spheres = np.column_stack(
            [mesh.centroids - self._origin, _FAR * mesh.radii]
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the double layer of each vertex, then the single one of each triangle.

        The other indices are the axis and up to ``LANES`` points.
        """
        n_vertices = self._mesh.n_vertices
        out = np.empty(
            (n_vertices + self._mesh.n_triangles, 3, len(points)), np.float32
        )
        double, single = out[:n_vertices], out[n_vertices:]
        double.fill(0)
        shifted = np.ascontiguousarray(points - self._origin)
        _fill_gradients(
            self._elements, self._corners, self._spheres, shifted, single, double
        )
        return out
