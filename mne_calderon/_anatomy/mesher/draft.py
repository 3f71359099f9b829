"""A mesh under edit, and the one guarded way to change it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.geometry.vectors import Vector, combine, dot, norm, row, sub
from ..._core.runtime.jit import bare_kernel
from .boxes import box_of, build_boxes, enclose, find_in_box, overlaps, widened
from .clashes import clash, normal_of, triangle_at
from .slabs import Slab

#: The first vertex of a triangle that is gone.
GONE = -1
# Even a flat surface carries a varying field. It is meshed as if its radius of
# curvature were this share of the head's length, which is about 3 cm. The value is a guess.
_FLATTEST = 0.14


class Draft(NamedTuple):
    """The state of one pass of edits.

    ``around[starts[v]:starts[v + 1]]`` were the triangles at vertex ``v`` when the pass
    began. An edit that outdates such a list sets ``locked[v]``. No surface is
    taken to be flatter than ``curvature``, in 1/m. No vertex may leave the ``slab``.
    """

    points: np.ndarray
    triangles: np.ndarray
    sides: np.ndarray
    locked: np.ndarray
    starts: np.ndarray
    around: np.ndarray
    boxes: np.ndarray
    gap: float
    curvature: float
    slab: Slab


class Scratch(NamedTuple):
    """Room for one edit: triangle ``slots[i]`` is to become ``rows[i]``."""

    slots: np.ndarray
    rows: np.ndarray
    planes: np.ndarray
    found: np.ndarray


def flattest_curvature(points: np.ndarray) -> float:
    """Return the least curvature, in 1/m, that a surface is meshed for."""
    return 1 / (_FLATTEST * max(np.ptp(x) for x in points.T))


def triangles_around(
    triangles: np.ndarray, n_points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``starts`` and ``around`` of a draft."""
    pattern = np.ones(triangles.size, bool), triangles.ravel()
    incidence = sparse.csr_array(
        (*pattern, np.arange(0, triangles.size + 1, 3)), (len(triangles), n_points)
    ).tocsc()
    return incidence.indptr.astype(int), incidence.indices.astype(int)


def open_draft(
    points: np.ndarray,
    triangles: np.ndarray,
    sides: np.ndarray,
    frozen: np.ndarray,
    gap: float,
    curvature: float,
    slab: Slab,
) -> Draft:
    """Start a pass that edits ``points`` and ``triangles`` in place."""
    starts, around = triangles_around(triangles, len(points))
    boxes = build_boxes(points, triangles, gap)
    return Draft(
        points, triangles, sides, frozen, starts, around, boxes, gap, curvature, slab
    )


def make_scratch(draft: Draft) -> Scratch:
    """Make room for the triangles around any two vertices."""
    size = 2 * np.diff(draft.starts).max()
    return Scratch(
        np.empty(size, np.int64),
        np.empty((size, 3), np.int64),
        np.empty((size, 4)),
        np.empty(len(draft.boxes), np.int64),
    )


@bare_kernel
def _sweeps_over(
    points: np.ndarray,
    triangles: np.ndarray,
    scratch: Scratch,
    n_slots: int,
    n_found: int,
    tip: Vector,
    gap: float,
) -> bool:
    """Tell whether the cone from the old triangles to ``tip`` holds another triangle.

    A small piece that is swept over whole crosses nothing, but ends in the wrong
    compartment.
    """
    for i in range(n_slots):
        a, b, c = triangle_at(points, triangles, scratch.slots[i])
        normal = normal_of(a, b, c)
        height = dot(normal, sub(tip, a))
        if abs(height) <= 0.01 * gap * norm(normal):
            continue
        for j in range(n_found):
            d, e, f = triangle_at(points, triangles, scratch.found[j])
            centroid = combine(d, e, f, (1 / 3, 1 / 3, 1 / 3))
            if 0 < dot(normal, sub(centroid, a)) / height < 1:
                ray = sub(centroid, tip)
                if (
                    dot(normal_of(tip, a, b), ray) * height <= 0
                    and dot(normal_of(tip, b, c), ray) * height <= 0
                    and dot(normal_of(tip, c, a), ray) * height <= 0
                ):
                    return True
    return False


@bare_kernel
def _swap_rows(triangles: np.ndarray, scratch: Scratch, n_slots: int) -> None:
    for i in range(n_slots):
        t = scratch.slots[i]
        for k in range(3):
            triangles[t, k], scratch.rows[i, k] = scratch.rows[i, k], triangles[t, k]


@bare_kernel
def try_edit(
    draft: Draft, scratch: Scratch, n_slots: int, apex: int, place: Vector
) -> bool:
    """Replace triangles by a fan around ``apex`` at ``place``, if that stays sound."""
    points, triangles, boxes = draft.points, draft.triangles, draft.boxes
    slots, found, first_leaf = scratch.slots, scratch.found, len(boxes) - len(triangles)
    if not draft.slab.low < place[draft.slab.axis] < draft.slab.high:
        return False
    box = place, place
    for i in range(n_slots):
        for k in range(3):
            box = widened(box, row(points, triangles[slots[i], k]))
    n_found = np.int64(0)  # a literal would compile its callees twice
    for j in range(find_in_box(boxes, len(triangles), box, found)):
        stays = triangles[found[j], 0] != GONE
        for i in range(n_slots):
            stays &= found[j] != slots[i]
        if stays:
            found[n_found] = found[j]
            n_found += 1
    if _sweeps_over(points, triangles, scratch, n_slots, n_found, place, draft.gap):
        return False
    before, sound = row(points, apex), True
    points[apex, 0], points[apex, 1], points[apex, 2] = place
    _swap_rows(triangles, scratch, n_slots)
    n_old = n_found
    for i in range(n_slots):
        t = slots[i]
        if sound and triangles[t, 0] != GONE:
            box = box_of(points, triangles, t)
            for j in range(n_found):
                near = j >= n_old or overlaps(boxes, first_leaf + found[j], box)
                if near and clash(points, triangles, t, found[j], draft.gap):
                    sound = False
                    break
            found[n_found] = t
            n_found += 1
    if sound:
        for j in range(n_old, n_found):
            box = box_of(points, triangles, found[j])
            enclose(boxes, first_leaf + found[j], box, draft.gap)
    else:
        points[apex, 0], points[apex, 1], points[apex, 2] = before
        _swap_rows(triangles, scratch, n_slots)
    return sound
