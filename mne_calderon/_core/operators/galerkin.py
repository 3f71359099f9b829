"""Dense pieces of the Galerkin matrix [[N, D*], [D, S]] on a closed boundary."""

from typing import NamedTuple

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.vectors import Vector, combine, corners_of, dot, row, scaled, sub
from ..runtime.jit import inlined, kernel
from .close_pairs import ClosePairs
from .quadrature import DEGREE_2, rule_points
from .triangle import GREEN, LANES, load, store

# Rows of lanes in a tile of column triangles. The seven values are S, then D tested
# on the row's triangle for the column's three hats, then the reverse.
_POINTS, _NORMAL, _AREA, _VALUES, _TILE_SIZE = (LANES * k for k in (0, 9, 12, 13, 20))
_NO_LANE = 255


class Elements(NamedTuple):
    """A mesh as the single-precision kernels read it."""

    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    curls: np.ndarray
    triangles: np.ndarray


class Selection(NamedTuple):
    """The triangles that carry some unknowns.

    For each one: the places of its three potentials and its current, or -1; its number
    among the close pairs; and whether its corners are reversed there.
    """

    support: np.ndarray
    slots: np.ndarray
    shared: np.ndarray
    flipped: np.ndarray


def make_elements(mesh: Mesh, origin: np.ndarray) -> Elements:
    """Round a mesh to single precision about a nearby origin."""
    fields = rule_points(mesh, DEGREE_2) - origin, mesh.normals, mesh.areas, mesh.curls
    points, normals, areas, curls = (np.array(f, np.float32, order="C") for f in fields)
    return Elements(points, normals, areas, curls, mesh.triangles)


@inlined
def inverse_distances(point: Vector, others: tuple[Vector, Vector, Vector]) -> Vector:
    """Return one over the distance to each of three points, in single precision."""
    a, b, c = sub(point, others[0]), sub(point, others[1]), sub(point, others[2])
    one = np.float32(1)
    return one / np.sqrt(dot(a, a)), one / np.sqrt(dot(b, b)), one / np.sqrt(dot(c, c))


@inlined
def _cubes(a: Vector) -> Vector:
    return a[0] * a[0] * a[0], a[1] * a[1] * a[1], a[2] * a[2] * a[2]


@inlined
def _heights(points: tuple[Vector, Vector, Vector], base: Vector, up: Vector) -> Vector:
    return (
        dot(sub(points[0], base), up),
        dot(sub(points[1], base), up),
        dot(sub(points[2], base), up),
    )


@inlined
def _on_hats(values: Vector, weight: float) -> Vector:
    """Weigh values at the three rule points with each hat: 2/3, 1/6 and 1/6."""
    shared = (values[0] + values[1] + values[2]) * np.float32(1 / 3)
    sums = values[0] + shared, values[1] + shared, values[2] + shared
    return scaled(sums, weight * np.float32(0.5))


@kernel
def _product_rule(rows: Elements, t: int, tile: np.ndarray) -> None:
    """Integrate one triangle against a tile, with three points on each side."""
    xs, normal = corners_of(rows.points, t), row(rows.normals, t)
    row_weight = rows.areas[t] * np.float32(GREEN / 9)
    for i in range(LANES):
        ys = (
            load(tile, _POINTS + i),
            load(tile, _POINTS + 3 * LANES + i),
            load(tile, _POINTS + 6 * LANES + i),
        )
        weight = row_weight * tile[_AREA + i]
        a = inverse_distances(xs[0], ys)
        b = inverse_distances(xs[1], ys)
        c = inverse_distances(xs[2], ys)
        total = a[0] + a[1] + a[2] + b[0] + b[1] + b[2] + c[0] + c[1] + c[2]
        tile[_VALUES + i] = weight * total
        a, b, c = _cubes(a), _cubes(b), _cubes(c)
        at_ys = combine(a, b, c, _heights(xs, ys[0], load(tile, _NORMAL + i)))
        store(tile, _VALUES + LANES + i, _on_hats(at_ys, weight))
        heights = _heights(ys, xs[0], normal)
        at_xs = dot(a, heights), dot(b, heights), dot(c, heights)
        store(tile, _VALUES + 4 * LANES + i, _on_hats(at_xs, weight))


@inlined
def _add_lanes(
    sums: np.ndarray, slot: int, k: int, tile: np.ndarray, at: int, factor: float
) -> None:
    source = np.uint64(at)  # unsigned indices need no wrapping, and so vectorise
    for i in range(np.uint64(LANES)):
        sums[slot, k, i] += factor * tile[source + i]


@inlined
def _put_hats(tile: np.ndarray, at: int, values: np.ndarray, flipped: bool) -> None:
    if flipped:
        store(tile, at, (-values[3], -values[2], -values[1]))
    else:
        store(tile, at, (values[1], values[2], values[3]))


@kernel
def fill_block(
    elements: Elements,
    close: ClosePairs,
    down: Selection,
    across: Selection,
    n_vertex_rows: int,
    out: np.ndarray,
) -> None:
    """Add the selected entries into ``out``, transposed. Vertex rows come first."""
    n_rows, one = out.shape[1], np.float32(1)
    tile = np.zeros(_TILE_SIZE, np.float32)
    tile[:_NORMAL] = 1  # spare lanes lie far away
    lane_of = np.empty(len(close.starts), np.uint8)
    lane_of[:] = _NO_LANE
    # Per row and lane: S times the row's curl and D* for a vertex, S and D else.
    sums = np.empty((n_rows, 4, LANES), np.float32)
    column = np.empty((4, n_rows), np.float32)
    for first in range(0, len(across.support), LANES):
        n_lanes = min(LANES, len(across.support) - first)
        for i in range(n_lanes):
            u = across.support[first + i]
            lane_of[across.shared[first + i]] = i
            for k in range(3):
                store(tile, _POINTS + 3 * k * LANES + i, row(elements.points[u], k))
            store(tile, _NORMAL + i, row(elements.normals, u))
            tile[_AREA + i] = elements.areas[u]
        sums[:] = 0
        for d, t in enumerate(down.support):
            _product_rule(elements, t, tile)
            shared = down.shared[d]
            for pair in range(close.starts[shared], close.starts[shared + 1]):
                i = lane_of[close.columns[pair]]
                if i != _NO_LANE:
                    mine, yours = close.values[pair], close.values[close.mirrors[pair]]
                    tile[_VALUES + i] = (mine[0] + yours[0]) / 2
                    _put_hats(
                        tile, _VALUES + LANES + i, yours, across.flipped[first + i]
                    )
                    _put_hats(tile, _VALUES + 4 * LANES + i, mine, down.flipped[d])
            slot = down.slots[d, 3]
            if slot >= 0:
                for k in range(3):
                    _add_lanes(sums, slot, k, tile, _VALUES + (1 + k) * LANES, one)
                _add_lanes(sums, slot, 3, tile, _VALUES, one)
            for k in range(3):
                slot = down.slots[d, k]
                if slot >= 0:
                    for x in range(3):
                        _add_lanes(
                            sums, slot, x, tile, _VALUES, elements.curls[t, k, x]
                        )
                    _add_lanes(sums, slot, 3, tile, _VALUES + (4 + k) * LANES, one)
        for i in range(n_lanes):
            lane_of[across.shared[first + i]] = _NO_LANE
            for r in range(n_rows):
                for k in range(4):
                    column[k, r] = sums[r, k, i]
            slots = across.slots[first + i]
            if slots[3] >= 0:
                target = out[slots[3]]
                for r in range(n_rows):
                    target[r] += column[3, r]
            for k in range(3):
                if slots[k] >= 0:
                    curl = row(elements.curls[across.support[first + i]], k)
                    target = out[slots[k]]
                    for r in range(n_rows):
                        current = column[0, r], column[1, r], column[2, r]
                        is_vertex = r < n_vertex_rows
                        target[r] += -dot(curl, current) if is_vertex else column[k, r]
