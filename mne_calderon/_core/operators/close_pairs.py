"""Galerkin integrals of triangle pairs too close for a product rule.

The inner integral is exact. The outer rule is graded where the triangles touch;
elsewhere it is subdivided until it resolves the gap, as thin layers require.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.head import AIR
from ..geometry.mesh import Mesh
from ..geometry.queries import neighbours
from ..geometry.topology import distinct_rows
from ..geometry.vectors import (
    Vector,
    add_scaled,
    combine,
    corners_of,
    dot,
    nearest_on_segment,
    row,
    scaled,
    sub,
)
from ..runtime.jit import inlined, kernel
from ..runtime.threads import chunks, run_tasks
from .fineness import EXACT, Fineness
from .quadrature import DEGREE_4, edge_graded
from .triangle import (
    BATCH_SIZE,
    DOUBLE,
    LANES,
    POINT,
    SINGLE,
    evaluate_triangle,
    load,
    store,
)

_RADIUS_PER_GAP = 0.6
_MAX_DEPTH = 6
Corners = tuple[Vector, Vector, Vector]


class ClosePairs(NamedTuple):
    """Integrals in compressed-row form, with rows t and columns u.

    The values are S, then D tested on u for the three hats of t. The pair (u, t) is
    at ``mirrors``.
    """

    starts: np.ndarray
    columns: np.ndarray
    mirrors: np.ndarray
    values: np.ndarray


@inlined
def _bounding_sphere(corners: Corners) -> tuple[Vector, float]:
    center, square = (
        combine(corners[0], corners[1], corners[2], (1 / 3, 1 / 3, 1 / 3)),
        0.0,
    )
    for k in range(3):
        spoke = sub(corners[k], center)
        square = max(square, dot(spoke, spoke))
    return center, np.sqrt(square)


@inlined
def _resolves_gap(piece: Corners, inner: Corners, around: tuple[Vector, float]) -> bool:
    """Off its edges, a triangle's potential is smooth on either side."""
    center, radius = _bounding_sphere(piece)
    needed, offset = radius / _RADIUS_PER_GAP, sub(center, around[0])
    if dot(offset, offset) > (needed + around[1]) ** 2:
        return True
    gap = np.inf
    for k in range(3):
        gap = min(gap, nearest_on_segment(center, inner[k], inner[(k + 1) % 3])[0])
    return needed * needed <= gap


@kernel
def _flush(
    inner: Corners,
    batch: np.ndarray,
    weights: np.ndarray,
    owners: np.ndarray,
    n_points: int,
    out: np.ndarray,
) -> None:
    evaluate_triangle(inner, batch, n_points)
    single, double = 0.0, (0.0, 0.0, 0.0)
    for i in range(n_points):
        single += weights[i] * batch[SINGLE + i]
        double = add_scaled(double, load(batch, DOUBLE + i), weights[i])
        if i + 1 == n_points or owners[i + 1] != owners[i]:
            out[owners[i], 0] += single
            for k in range(3):
                out[owners[i], 1 + k] += double[k]
            single, double = 0.0, (0.0, 0.0, 0.0)


@kernel
def _integrate(
    corners: np.ndarray,
    areas: np.ndarray,
    graded_rule: np.ndarray,
    first: int,
    stop: int,
    close: ClosePairs,
) -> None:
    starts, columns, _, out = close
    batch, weights = np.zeros(BATCH_SIZE), np.empty(LANES)
    owners = np.empty(LANES, np.int64)
    pieces = np.empty((3 * _MAX_DEPTH + 1, 3, 3))
    depths = np.empty(len(pieces), np.int64)
    smooth_rule = DEGREE_4.copy()
    for t in range(first, stop):
        inner = corners_of(corners, t)
        around, n_points = _bounding_sphere(inner), np.int64(0)
        for pair in range(starts[t], starts[t + 1]):
            piece = corners_of(corners, columns[pair])
            touching = False
            for j in range(3):
                for k in range(3):
                    offset = sub(piece[j], inner[k])
                    touching |= dot(offset, offset) == 0
            rule = graded_rule if touching else smooth_rule
            depth, top = 0, 0
            while True:
                if (
                    touching
                    or depth == _MAX_DEPTH
                    or _resolves_gap(piece, inner, around)
                ):
                    if n_points + len(rule) > LANES:
                        _flush(inner, batch, weights, owners, n_points, out)
                        n_points = np.int64(0)
                    area = areas[columns[pair]] / (1 << 2 * depth)
                    for q in range(len(rule)):
                        point = combine(piece[0], piece[1], piece[2], row(rule, q))
                        store(batch, POINT + n_points, point)
                        weights[n_points], owners[n_points] = area * rule[q, 3], pair
                        n_points += 1
                    if top == 0:
                        break
                    top -= 1
                    piece, depth = corners_of(pieces, top), depths[top]
                    continue
                # Put three corner quarters aside and go on with the middle one.
                depth += 1
                for j in range(3):
                    for k in range(3):
                        for x in range(3):
                            pieces[top, k, x] = (piece[j][x] + piece[k][x]) / 2
                    depths[top] = depth
                    top += 1
                piece = (
                    add_scaled(scaled(piece[0], 0.5), piece[1], 0.5),
                    add_scaled(scaled(piece[1], 0.5), piece[2], 0.5),
                    add_scaled(scaled(piece[2], 0.5), piece[0], 0.5),
                )
        _flush(inner, batch, weights, owners, n_points, out)


def _close_pattern(mesh: Mesh, sides: np.ndarray, reach: float) -> sparse.csr_array:
    rows, columns = neighbours(mesh, mesh, reach)
    pairs, kinds = distinct_rows(sides)
    meet = (pairs[:, None, :, None] == pairs[None, :, None]) & (
        pairs[:, None, :, None] != AIR
    )
    kinds = kinds.astype(np.int32)
    share = meet.any(axis=(2, 3))[kinds[rows], kinds[columns]]
    entries = share[share], (rows[share], columns[share])
    half = sparse.csr_array(entries, (mesh.n_triangles,) * 2)
    pattern = half + half.T
    pattern.sort_indices()
    return pattern


def integrate_close_pairs(
    mesh: Mesh, sides: np.ndarray, fineness: Fineness = EXACT
) -> ClosePairs:
    """Integrate every close pair of triangles that have one of their sides in common."""
    pattern = _close_pattern(mesh, sides, fineness.close)
    pattern.data = np.arange(pattern.nnz, dtype=np.uint32)
    close = ClosePairs(
        pattern.indptr.astype(np.int64),
        pattern.indices.astype(np.uint32),
        pattern.tocsc().data,
        np.zeros((pattern.nnz, 4), np.float32),
    )
    corners, areas, rule = mesh.corners, mesh.areas, edge_graded(*fineness.graded)
    run_tasks(
        lambda part: _integrate(corners, areas, rule, part.start, part.stop, close),
        chunks(mesh.n_triangles, 256),
        "Integrating",
    )
    close.values[close.mirrors == pattern.data, 1:] = 0  # the principal value
    return close
