"""Smooth the staircase of a net, keeping volumes and thin sheets.

Smoothing alternates with giving back, along the normals, the volume that it took from
each neighbourhood. No vertex leaves the cube of voxel centres around it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._core.geometry.mesh import Mesh
from ..._core.geometry.topology import renumbered
from ..._core.runtime.jit import exact_kernel
from ..._core.runtime.threads import fill_in_parts, in_background, run_tasks, shares
from .boxes import spatial_order
from .net import Net

# The counts of steps are guesses. benchmarks/anatomy.py measures their result on spheres.
# Two more rounds follow these, which only give volume back.
_ROUNDS = 4
_SMOOTHING_STEPS = 3
# Volume is given back over about the root of this many voxels.
_SPREADING_STEPS = 12
# In voxels. A vertex that moved farther could pass the centre of a voxel.
_REACH = 0.5
_ROWS_PER_TASK = 30_000


def _incidence(rows: np.ndarray, n_items: int, weight: float) -> sparse.csr_array:
    starts = np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int32)
    entries = np.full(rows.size, weight, np.float32), rows.ravel().astype(np.int32)
    return sparse.csr_array((*entries, starts), (len(rows), n_items))


def _averaging(quads: np.ndarray, n_items: int, share: float) -> sparse.csr_array:
    """Return a step towards the mean of each item's neighbours, by the sides of the quads."""
    ends = tuple(a.ravel().astype(np.int32) for a in (quads, np.roll(quads, 1, axis=1)))
    links = sparse.csr_array((np.ones(quads.size, np.float32), ends), (n_items,) * 2)
    links = links + links.T
    links.data *= share / np.repeat(links.sum(axis=1), np.diff(links.indptr))
    return links + (1 - share) * sparse.eye_array(n_items, dtype=np.float32)


@exact_kernel
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Take up to three columns in registers, where SciPy would loop over them."""
    # With fewer than three columns, some are computed twice.
    second, last = x.shape[1] // 2, x.shape[1] - 1
    for i in range(len(out)):
        a = b = c = out.dtype.type(0)
        for k in range(starts[i], starts[i + 1]):
            j, value = columns[k], values[k]
            a += value * x[j, 0]
            b += value * x[j, second]
            c += value * x[j, last]
        out[i, 0], out[i, second], out[i, last] = a, b, c


def _by_rows(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with a matrix, shared between the threads."""
    rows = matrix.tocsr()
    starts, columns = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
    values = rows.data

    def product(x: np.ndarray) -> np.ndarray:
        out = np.empty((len(starts) - 1, x.shape[1]), np.result_type(values, x))
        run_tasks(
            lambda band: _multiply(starts[band.start :], columns, values, x, out[band]),
            shares(len(out)),
        )
        return out

    return product


@exact_kernel
def _cross_diagonals(points: np.ndarray, quads: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(quads)):
        a, b, c, d = quads[i, 0], quads[i, 1], quads[i, 2], quads[i, 3]
        for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            out[i, x] = (points[c, y] - points[a, y]) * (points[d, z] - points[b, z])
            out[i, x] -= (points[c, z] - points[a, z]) * (points[d, y] - points[b, y])


@exact_kernel
def _measure_nodes(
    areas: tuple[np.ndarray, np.ndarray, np.ndarray],
    moves: np.ndarray,
    vertex: np.ndarray,
    part: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Write the volume that each node has swept, by Simpson's rule, and its area."""
    first, halfway, last = areas
    for i in range(part[0], part[1]):
        swept = square = 0.0
        for x in range(3):
            swept += (first[i, x] + 4 * halfway[i, x] + last[i, x]) * moves[
                vertex[i], x
            ]
            square += last[i, x] * last[i, x]
        out[i, 0], out[i, 1] = swept / 6, np.sqrt(square) + 1e-3


def _swept_and_sizes(
    areas: tuple[np.ndarray, np.ndarray, np.ndarray],
    moves: np.ndarray,
    vertex: np.ndarray,
) -> np.ndarray:
    out = np.empty((len(vertex), 2), np.float32)
    run_tasks(
        lambda part: _measure_nodes(areas, moves, vertex, (part.start, part.stop), out),
        shares(len(out)),
    )
    return out


def _smooth(net: Net) -> np.ndarray:
    """Return the faired points, in voxel indices."""
    quads, n_points = net.quads, len(net.points)
    # A node is a vertex on one patch, so that no volume passes between patches.
    pairs, patch = renumbered(256 * net.sides[:, 0].astype(int) + net.sides[:, 1])
    keys, nodes = renumbered(quads * len(pairs) + patch[:, None])
    vertex = keys // len(pairs)
    smooth, spread, to_nodes, to_vertices = run_tasks(
        lambda make: _by_rows(make()),
        [
            lambda: _averaging(quads, n_points, 0.6),
            lambda: _averaging(nodes, len(keys), 0.75).T,
            lambda: _incidence(nodes, len(keys), 1 / 8).T,
            lambda: _incidence(vertex[:, None], n_points, 1).T,
        ],
    )

    def area_vectors(points: np.ndarray) -> np.ndarray:
        out = np.empty((len(quads), 3), np.float32)
        run_tasks(
            lambda part: _cross_diagonals(points, quads[part], out[part]),
            shares(len(quads)),
        )
        return to_nodes(out)

    start = net.corners.astype(np.float32)
    points, first = net.points.astype(np.float32), area_vectors(start)
    for round_ in range(_ROUNDS + 2):
        if round_ < _ROUNDS:
            for _ in range(_SMOOTHING_STEPS):
                points = smooth(points)
        points = np.clip(points, start - _REACH, start + _REACH)
        areas, halfway = area_vectors(points), area_vectors((start + points) / 2)
        both = _swept_and_sizes((first, halfway, areas), points - start, vertex)
        sizes = both[:, 1].copy()
        for _ in range(_SPREADING_STEPS):
            both = spread(both)
        push = to_vertices(areas * (both[:, 0] / both[:, 1])[:, None])
        points -= push / to_vertices(sizes[:, None])
    return np.clip(points, start - _REACH, start + _REACH).astype(float)


def fair(
    net: Net, affine: np.ndarray, walls: Mesh
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """Return smooth triangles, their vertices on the staircase, and the sides of each.

    Only the staircase is sure to be sound. The triangles and vertices of ``walls`` follow
    the others in the mesh.
    """
    with in_background(lambda: spatial_order(net.corners[net.quads[:, 0]])) as result:
        safe, points = run_tasks(
            lambda p: p @ affine[:3, :3].T + affine[:3, 3], (net.points, _smooth(net))
        )
    order = result()

    def cut(part: slice) -> np.ndarray:
        """Cut each quad along its shorter diagonal."""
        quads = net.quads.take(order[part], axis=0)
        if np.linalg.det(affine) < 0:  # a mirror turns the normals over
            quads = quads[:, ::-1]
        corners = points.take(quads, axis=0)
        first, second = np.linalg.norm(corners[:, :2] - corners[:, 2:], axis=2).T
        quads = np.where((first <= second)[:, None], quads, np.roll(quads, 1, axis=1))
        return quads[:, [0, 1, 2, 0, 2, 3]]

    pairs = fill_in_parts(np.empty((len(order), 6), np.int64), cut, _ROWS_PER_TASK)
    halves = pairs.reshape(-1, 3)
    triangles = np.ascontiguousarray(np.vstack([halves, walls.triangles + len(points)]))
    points, safe = (np.vstack([p, walls.vertices]) for p in (points, safe))
    return Mesh(points, triangles), safe, np.repeat(net.sides[order], 2, axis=0)
