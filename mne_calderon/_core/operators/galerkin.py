"""Dense pieces of the Galerkin matrix [[N, D*], [D, S]] between two surfaces."""

from typing import NamedTuple

import numpy as np

from ..geometry.mesh import Mesh
from ..geometry.vectors import Vector, combine, corners_of, dot, row, scaled, sub
from ..runtime.jit import inlined, kernel
from .close_pairs import ClosePairs
from .quadrature import DEGREE_2, rule_points
from .triangle import GREEN, LANES, load, store

# Rows of lanes in a tile of column triangles. The last seven follow ClosePairs.
_POINTS, _NORMAL, _AREA, _VALUES, _TILE_SIZE = (LANES * k for k in (0, 9, 12, 13, 20))


class Elements(NamedTuple):
    """A mesh as the single-precision kernels read it."""

    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    curls: np.ndarray
    triangles: np.ndarray


class Selection(NamedTuple):
    """The triangles that carry some unknowns, and each unknown's place or -1."""

    support: np.ndarray
    vertex_slots: np.ndarray
    triangle_slots: np.ndarray


def make_elements(mesh: Mesh, origin: np.ndarray) -> Elements:
    """Round a mesh to single precision about a nearby origin."""
    fields = rule_points(mesh, DEGREE_2) - origin, mesh.normals, mesh.areas, mesh.curls
    points, normals, areas, curls = (np.array(f, np.float32, order="C") for f in fields)
    return Elements(points, normals, areas, curls, mesh.triangles)


@inlined
def _inverse_distances(point: Vector, others: tuple[Vector, Vector, Vector]) -> Vector:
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
        a = _inverse_distances(xs[0], ys)
        b = _inverse_distances(xs[1], ys)
        c = _inverse_distances(xs[2], ys)
        total = a[0] + a[1] + a[2] + b[0] + b[1] + b[2] + c[0] + c[1] + c[2]
        tile[_VALUES + i] = weight * total
        a, b, c = _cubes(a), _cubes(b), _cubes(c)
        at_ys = combine(a, b, c, _heights(xs, ys[0], load(tile, _NORMAL + i)))
        store(tile, _VALUES + LANES + i, _on_hats(at_ys, weight))
        heights = _heights(ys, xs[0], normal)
        at_xs = dot(a, heights), dot(b, heights), dot(c, heights)
        store(tile, _VALUES + 4 * LANES + i, _on_hats(at_xs, weight))


@inlined
def _add_lanes(target: np.ndarray, tile: np.ndarray, at: int, factor: float) -> None:
    source = tile[at : at + LANES]
    for i in range(LANES):
        target[i] += factor * source[i]


@kernel
def fill_block(
    rows: Elements,
    columns: Elements,
    close: ClosePairs,
    down: Selection,
    across: Selection,
    out: np.ndarray,
) -> None:
    """Add the selected entries into ``out``, whose vertex rows come first."""
    tile = np.ones(_TILE_SIZE, np.float32)
    lane_of = np.full(len(columns.areas), -1, np.int32)
    # Per row and lane: S times the row's curl and D* for a vertex, S and D else.
    sums = np.empty((len(out), 4, LANES), np.float32)
    n_vertex_rows = 0
    for t in down.support:
        for k in range(3):
            n_vertex_rows = max(
                n_vertex_rows, down.vertex_slots[rows.triangles[t, k]] + 1
            )
    one = np.float32(1)
    for first in range(0, len(across.support), LANES):
        members = across.support[first : first + LANES]
        for i, u in enumerate(members):
            lane_of[u] = i
            for k in range(3):
                store(tile, _POINTS + 3 * k * LANES + i, row(columns.points[u], k))
            store(tile, _NORMAL + i, row(columns.normals, u))
            tile[_AREA + i] = columns.areas[u]
        sums.fill(0)
        for t in down.support:
            _product_rule(rows, t, tile)
            for pair in range(close.starts[t], close.starts[t + 1]):
                i = lane_of[close.columns[pair]]
                if i >= 0:
                    for k in range(7):
                        tile[_VALUES + k * LANES + i] = close.values[pair, k]
            slot = down.triangle_slots[t]
            if slot >= 0:
                for k in range(3):
                    _add_lanes(sums[slot, k], tile, _VALUES + (1 + k) * LANES, one)
                _add_lanes(sums[slot, 3], tile, _VALUES, one)
            for k in range(3):
                slot = down.vertex_slots[rows.triangles[t, k]]
                if slot >= 0:
                    for x in range(3):
                        _add_lanes(sums[slot, x], tile, _VALUES, rows.curls[t, k, x])
                    _add_lanes(sums[slot, 3], tile, _VALUES + (4 + k) * LANES, one)
        for i, u in enumerate(members):
            lane_of[u] = -1
            slot = across.triangle_slots[u]
            if slot >= 0:
                for r in range(len(out)):
                    out[r, slot] += sums[r, 3, i]
            for k in range(3):
                slot = across.vertex_slots[columns.triangles[u, k]]
                if slot >= 0:
                    curl = row(columns.curls[u], k)
                    for r in range(n_vertex_rows):
                        current = sums[r, 0, i], sums[r, 1, i], sums[r, 2, i]
                        out[r, slot] -= dot(curl, current)
                    for r in range(n_vertex_rows, len(out)):
                        out[r, slot] += sums[r, k, i]
