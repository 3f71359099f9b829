"""A tree of bounding boxes that can follow triangles as they are edited.

Node ``i`` has the children ``4i + 1`` to ``4i + 4``, and the last nodes are the
triangles in their order. So the tree is only tight if neighbours in space are
neighbours in the list.
"""

import numpy as np

from ..._core.geometry.vectors import Vector, row
from ..._core.runtime.jit import bare_kernel, inlined
from ..._core.runtime.threads import run_tasks, shares

Box = tuple[Vector, Vector]


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Sort points along a Z curve."""
    offsets = points - points.min(axis=0)
    cells = (offsets * (1023 / offsets.max())).astype(np.int64)
    spread = sum((np.arange(1024) >> bit & 1) << 3 * bit for bit in range(10))
    return np.argsort(np.take(spread, cells) @ [1, 2, 4], kind="stable")


@inlined
def widened(box: Box, point: Vector) -> Box:
    """Return the box that also holds a point."""
    low, high = box
    return (
        (min(low[0], point[0]), min(low[1], point[1]), min(low[2], point[2])),
        (max(high[0], point[0]), max(high[1], point[1]), max(high[2], point[2])),
    )


@inlined
def box_of(points: np.ndarray, triangles: np.ndarray, t: int) -> Box:
    """Return the box around a triangle."""
    first = row(points, triangles[t, 0])
    box = widened((first, first), row(points, triangles[t, 1]))
    return widened(box, row(points, triangles[t, 2]))


@inlined
def overlaps(boxes: np.ndarray, node: int, box: Box) -> bool:
    """Tell whether a node meets a box."""
    low, high = box
    return (
        (boxes[node, 0] <= high[0])
        & (boxes[node, 1] <= high[1])
        & (boxes[node, 2] <= high[2])
        & (boxes[node, 3] >= low[0])
        & (boxes[node, 4] >= low[1])
        & (boxes[node, 5] >= low[2])
    )


@bare_kernel
def enclose(boxes: np.ndarray, node: int, box: Box, margin: float) -> None:
    """Grow a node and its ancestors until they hold a box with a margin."""
    grown = True
    while grown and node >= 0:
        grown = False
        for x in range(3):
            low, high = np.float32(box[0][x] - margin), np.float32(box[1][x] + margin)
            if low < boxes[node, x]:
                boxes[node, x], grown = low, True
            if high > boxes[node, 3 + x]:
                boxes[node, 3 + x], grown = high, True
        node = (node - 1) // 4


@bare_kernel
def _fill_leaves(
    points: np.ndarray, triangles: np.ndarray, margin: float, leaves: np.ndarray
) -> None:
    for t in range(len(triangles)):
        low, high = box_of(points, triangles, t)
        for x in range(3):
            leaves[t, x], leaves[t, 3 + x] = low[x] - margin, high[x] + margin


@bare_kernel
def _fill_parents(boxes: np.ndarray) -> None:
    for node in range(len(boxes) - 1, 0, -1):
        parent = (node - 1) >> 2
        for x in range(3):
            boxes[parent, x] = min(boxes[parent, x], boxes[node, x])
            boxes[parent, 3 + x] = max(boxes[parent, 3 + x], boxes[node, 3 + x])


def build_boxes(points: np.ndarray, triangles: np.ndarray, margin: float) -> np.ndarray:
    """Return the low and the high corner of each node, as rows of six."""
    n_parents = (len(triangles) + 2) // 3
    boxes = np.empty((n_parents + len(triangles), 6), np.float32)
    boxes[:n_parents], leaves = np.repeat([np.inf, -np.inf], 3), boxes[n_parents:]
    run_tasks(
        lambda part: _fill_leaves(points, triangles[part], margin, leaves[part]),
        shares(len(triangles)),
    )
    _fill_parents(boxes)
    return boxes


@bare_kernel
def find_in_box(
    boxes: np.ndarray, n_triangles: int, box: Box, found: np.ndarray
) -> int:
    """List the triangles that may meet a box. ``found`` needs a slot for each node."""
    first_leaf = len(boxes) - n_triangles
    count, top = 0, len(found) - 1  # the stack grows down from the end
    found[top] = 0
    while top < len(found):
        parent = found[top]
        top += 1
        for node in range(4 * parent + 1, min(4 * parent + 5, len(boxes))):
            if overlaps(boxes, node, box):
                if node >= first_leaf:
                    found[count] = node - first_leaf
                    count += 1
                else:
                    top -= 1
                    found[top] = node
    return count
