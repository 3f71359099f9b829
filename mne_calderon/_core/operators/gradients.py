"""The gradients of layer potentials on a surface, at points off it."""

from typing import NamedTuple

import numpy as np

from ..geometry.halving import halve
from ..geometry.mesh import Mesh
from ..geometry.vectors import Vector, add_scaled, corners_of, dot, row, scaled, sub
from ..runtime.jit import bare_kernel, inlined, kernel
from ..runtime.scratch import scratch_zeros
from ..runtime.simd import (
    SLAB,
    add_multiple,
    address_of,
    aligned_zeros,
    load_run,
    store_run,
)
from ..runtime.small_products import add_product
from .potentials import FAR
from .quadrature import DEGREE_2, rule_points
from .triangle import (
    BATCH_SIZE,
    GRADIENT,
    GREEN,
    LANES,
    POINT,
    evaluate_triangle,
    store,
)

#: The most points of one evaluation.
WIDTH = 4 * SLAB
# These many rows go into one product, and these many triangles are kept for their other
# rows. Both then stay in the cache.
_ROWS, _KEPT = 192, 256


class _Surface(NamedTuple):
    """Row i is carried by the corners ``carriers[starts[i]:starts[i + 1]]``, 3 t + k.

    ``curls`` has that of each corner's hat, and then its opposite.
    """

    corners: np.ndarray
    rule: np.ndarray
    spheres: np.ndarray
    weights: np.ndarray
    curls: np.ndarray
    starts: np.ndarray
    carriers: np.ndarray
    n_vertices: int


@inlined
def _add_pole(total: Vector, pole: Vector, point: Vector) -> Vector:
    offset = sub(pole, point)
    inverse = np.float32(1) / np.sqrt(dot(offset, offset))
    return add_scaled(total, offset, inverse * inverse * inverse)


@bare_kernel
def _fill_from_afar(
    rule: np.ndarray, t: int, weight: float, width: int, tile: np.ndarray
) -> None:
    """Take a triangle as three poles. The tile has the points, then room for the result."""
    (a, b, c), zero = corners_of(rule, t), np.float32(0)
    for first in range(0, width, SLAB):
        lanes = tile[first:]
        for i in range(SLAB):
            point = lanes[i], lanes[WIDTH + i], lanes[2 * WIDTH + i]
            total = _add_pole(_add_pole((zero, zero, zero), a, point), b, point)
            x, y, z = scaled(_add_pole(total, c, point), weight)
            lanes[3 * WIDTH + i], lanes[4 * WIDTH + i], lanes[5 * WIDTH + i] = x, y, z


@bare_kernel
def _mend_close_points(
    corners: np.ndarray,
    sphere: np.ndarray,
    t: int,
    points: np.ndarray,
    work: tuple[np.ndarray, np.ndarray],
    tile: np.ndarray,
) -> None:
    (batch, close), n_close = work, np.int64(0)
    for i in range(len(points)):
        offset = sub(row(points, i), (sphere[0], sphere[1], sphere[2]))
        if dot(offset, offset) < sphere[3] ** 2:
            store(batch, POINT + n_close, row(points, i))
            close[n_close] = i
            n_close += 1
    if n_close:
        evaluate_triangle(corners_of(corners, t), batch, n_close)
    for j in range(n_close):
        for x in range(3):
            tile[(3 + x) * WIDTH + close[j]] = batch[GRADIENT + x * LANES + j]


@kernel
def _sum_rows(
    surface: _Surface,
    rows: np.ndarray,
    densities: np.ndarray,
    points: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    total: np.ndarray,
) -> None:
    """Add to ``total``, by slab of densities, axis and point, and density in the slab."""
    corners, rule, spheres, weights, curls, starts, carriers, n_vertices = surface
    width, (ring, lines, factors) = total.shape[1] // 3, room
    tile, zeros = np.zeros(6 * WIDTH, np.float32), np.zeros(SLAB, np.float32)
    work = np.zeros(BATCH_SIZE), np.empty(WIDTH, np.int64)
    center, spread = (0.0, 0.0, 0.0), 0.0
    for i in range(len(points)):
        center = add_scaled(center, row(points, i), 1 / len(points))
    for i in range(width):
        point = row(points, min(i, len(points) - 1))
        tile[i], tile[WIDTH + i], tile[2 * WIDTH + i] = point
        spread = max(spread, np.sqrt(dot(sub(point, center), sub(point, center))))
    # The single layers' gradients go round a ring, in the order in which they are needed.
    turn_of, n_turns = np.zeros(len(corners), np.int32), _KEPT
    n_slabs, zero = densities.shape[1] // SLAB, np.int64(0)
    for first in range(0, len(rows), _ROWS):
        some = rows[first : first + _ROWS]
        for line, index in enumerate(some):
            for slab in range(n_slabs):
                run = load_run(densities, SLAB * (index * n_slabs + slab))
                store_run(factors, SLAB * (slab * _ROWS + line), run)
            for entry in range(starts[index], starts[index + 1]):
                t, at = carriers[entry] // 3, 6 * carriers[entry]
                if n_turns - turn_of[t] >= _KEPT:
                    _fill_from_afar(rule, t, weights[t], width, tile)
                    offset = sub(row(spheres, t), center)
                    if dot(offset, offset) < (spheres[t, 3] + spread) ** 2:
                        _mend_close_points(corners, spheres[t], t, points, work, tile)
                    n_turns += 1
                    turn_of[t] = n_turns
                    for x in range(3):
                        target = (n_turns % _KEPT * 3 + x) * width
                        for i in range(0, width, SLAB):
                            run = load_run(tile, (3 + x) * WIDTH + i)
                            store_run(ring, target + i, run)
                source = turn_of[t] % _KEPT * 3 * width
                for x in range(3):
                    y, z, target = (x + 1) % 3, (x + 2) % 3, (3 * line + x) * width
                    for i in range(0, width, SLAB):
                        if index >= n_vertices:
                            run = load_run(ring, source + x * width + i)
                        else:  # the cross product with the hat's curl
                            run = load_run(zeros, 0)
                            if entry > starts[index]:
                                run = load_run(lines, target + i)
                            along_y = load_run(ring, source + y * width + i)
                            along_z = load_run(ring, source + z * width + i)
                            run = add_multiple(run, curls, at + z, along_y)
                            run = add_multiple(run, curls, at + 3 + y, along_z)
                        store_run(lines, target + i, run)
        steps, used = (np.int64(1), 3 * width), (zero, len(some))
        everywhere, own = (zero, 3 * width), address_of(lines, 0)
        add_product(lines, zero, steps, factors, used, total, everywhere, own)


class LayerGradients:
    """Layers with several densities on one surface, exact close to each triangle.

    A row is the double layer of a vertex, or else the single layer of a triangle.
    """

    def __init__(self, mesh: Mesh, densities: np.ndarray) -> None:
        """Take a column for each density, with or without the rows of the triangles."""
        n_rows, self._count = densities.shape
        whole_slabs = -(-self._count // SLAB) * SLAB
        self._densities = aligned_zeros((n_rows, whole_slabs), np.float32)
        self._densities[:, : self._count] = densities
        self._origin = origin = mesh.vertices.mean(axis=0)
        counts = np.r_[
            np.bincount(mesh.triangles.ravel()), np.ones_like(mesh.areas, int)
        ]
        stars = np.argsort(mesh.triangles.ravel(), kind="stable")
        curls = mesh.curls.astype(np.float32)
        self._surface = _Surface(
            mesh.corners - origin,
            (rule_points(mesh, DEGREE_2) - origin).astype(np.float32),
            np.column_stack([mesh.centroids - origin, FAR * mesh.radii]),
            (mesh.areas * (GREEN / 3)).astype(np.float32),
            np.concatenate([curls, -curls], axis=2),
            np.r_[0, np.cumsum(counts)],
            np.r_[stars, 3 * np.arange(mesh.n_triangles)],
            mesh.n_vertices,
        )
        # A hat counts as reaching about half way out, beyond which little of it is left.
        reaches = np.zeros(mesh.n_vertices)
        np.maximum.at(reaches, mesh.triangles.ravel(), np.repeat(mesh.radii, 3))
        #: The centre and the radius of each row.
        self.spheres = np.r_[
            np.c_[mesh.vertices, reaches], np.c_[mesh.centroids, mesh.radii]
        ][: len(densities)]
        #: All rows, with neighbours together.
        self.rows = halve(self.spheres[:, :3], -(-len(densities) // SLAB)).order

    def of(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the sum over some rows, by axis, up to ``WIDTH`` points, and density."""
        shifted = np.ascontiguousarray(points - self._origin)
        height, n_slabs = (
            3 * -(-len(points) // SLAB) * SLAB,
            self._densities.shape[1] // SLAB,
        )
        space = scratch_zeros(
            ((_KEPT + _ROWS) * height + n_slabs * _ROWS * SLAB,), np.float32
        )
        ring, lines, factors = np.split(
            space, [_KEPT * height, (_KEPT + _ROWS) * height]
        )
        room = ring, lines, factors.reshape(n_slabs, _ROWS, SLAB)
        total = aligned_zeros((n_slabs, height, SLAB), np.float32)
        _sum_rows(self._surface, rows, self._densities, shifted, room, total)
        sums = total.transpose(1, 0, 2).reshape(3, height // 3, -1)
        return sums[:, : len(points), : self._count]
