"""Galerkin integrals of triangle pairs too close for a product rule.

The inner integral is exact. The outer rule is graded where the triangles touch;
elsewhere it is subdivided until it resolves the gap, as thin layers require.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.mesh import Mesh
from ..geometry.queries import neighbours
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
from .quadrature import DEGREE_4, EDGE_GRADED
from .triangle import BATCH_SIZE, LANES, POINT, SINGLE, evaluate_triangle, store

#: Pairs are close if their centroids are within this many summed radii.
CLOSE = 2.5
_RADIUS_PER_GAP = 0.6
_MAX_DEPTH = 6
Corners = tuple[Vector, Vector, Vector]


class ClosePairs(NamedTuple):
    """Integrals in compressed-row form, with rows t and columns u.

    The seven values are S, then D tested on t for the three hats of u, then D
    tested on u for the three hats of t.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@inlined
def _resolves_gap(piece: Corners, inner: Corners) -> bool:
    """Off its edges, a triangle's potential is smooth on either side."""
    center = combine(piece[0], piece[1], piece[2], (1 / 3, 1 / 3, 1 / 3))
    radius, gap = 0.0, np.inf
    for k in range(3):
        spoke = sub(piece[k], center)
        radius = max(radius, dot(spoke, spoke))
        gap = min(gap, nearest_on_segment(center, inner[k], inner[(k + 1) % 3])[0])
    return radius <= _RADIUS_PER_GAP**2 * gap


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
    for i in range(n_points):
        for k in range(4):
            out[owners[i], k] += weights[i] * batch[SINGLE + k * LANES + i]


@kernel
def _integrate(
    inner_corners: np.ndarray,
    outer_corners: np.ndarray,
    outer_areas: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    batch, weights = np.zeros(BATCH_SIZE), np.empty(LANES)
    owners = np.empty(LANES, np.int64)
    pieces = np.empty((3 * _MAX_DEPTH + 1, 3, 3))
    depths = np.empty(len(pieces), np.int64)
    smooth_rule, graded_rule = DEGREE_4.copy(), EDGE_GRADED.copy()
    for t in range(len(inner_corners)):
        inner = corners_of(inner_corners, t)
        n_points = np.int64(0)
        for pair in range(starts[t], starts[t + 1]):
            piece = corners_of(outer_corners, columns[pair])
            touching = False
            for j in range(3):
                for k in range(3):
                    offset = sub(piece[j], inner[k])
                    touching |= dot(offset, offset) == 0
            rule = graded_rule if touching else smooth_rule
            depth, top = 0, 0
            while True:
                if touching or depth == _MAX_DEPTH or _resolves_gap(piece, inner):
                    if n_points + len(rule) > LANES:
                        _flush(inner, batch, weights, owners, n_points, out)
                        n_points = np.int64(0)
                    area = outer_areas[columns[pair]] / (1 << 2 * depth)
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


def _one_way(inner: Mesh, outer: Mesh, pattern: sparse.sparray) -> np.ndarray:
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    out = np.zeros((len(columns), 4))
    corners, others = inner.corners, (outer.corners, outer.areas)

    def integrate(part: slice) -> None:
        bounds = starts[part.start : part.stop + 1]
        _integrate(corners[part], *others, bounds, columns, out)

    run_tasks(integrate, chunks(inner.n_triangles, 256))
    return out


def integrate_close_pairs(first: Mesh, second: Mesh) -> ClosePairs:
    """Integrate every close pair, with t on ``first`` and u on ``second``."""
    rows, columns = neighbours(first, second, CLOSE)
    shape = first.n_triangles, second.n_triangles
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    if first is second:
        pattern = pattern + pattern.T  # rounding may have split a borderline pair
    pattern.sort_indices()
    pattern.data = np.arange(pattern.nnz)
    flipped = pattern.tocsc()
    from_first = _one_way(first, second, pattern)
    if first is second:
        rows = np.repeat(np.arange(shape[0]), np.diff(pattern.indptr))
        from_first[rows == pattern.indices, 1:] = 0  # the principal value
    from_second = np.empty_like(from_first)
    from_second[flipped.data] = (
        from_first if first is second else _one_way(second, first, flipped)
    )
    values = np.empty((pattern.nnz, 7), np.float32)
    values[:, 0] = (from_first[:, 0] + from_second[:, 0]) / 2
    values[:, 1:4], values[:, 4:] = from_second[:, 1:], from_first[:, 1:]
    return ClosePairs(
        pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64), values
    )
