"""Regions of the plane: what they enclose, and triangles that fill them."""

from collections import deque

import numpy as np
from scipy.spatial import Delaunay


def polygon_encloses(outline: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell which points a counter-clockwise outline winds around. Both are complex."""
    offsets = points[:, None] - outline
    return np.angle(np.roll(offsets, -1, axis=1) * offsets.conj()).sum(axis=1) > np.pi


class _Triangulation:
    """For each directed edge, the corner on its left."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.apex = points, dict[tuple[int, int], int]()
        for a, b, c in Delaunay(points).simplices.tolist():
            self.add(*((a, b, c) if self.turn(a, b, c) >= 0 else (a, c, b)))

    def add(self, a: int, b: int, c: int) -> None:
        self.apex.update({(a, b): c, (b, c): a, (c, a): b})

    def turn(self, a: int, b: int, c: int) -> float:
        (ux, uy), (vx, vy) = self.points[[b, c]] - self.points[a]
        return ux * vy - uy * vx

    def cross(self, a: int, b: int, c: int, d: int) -> bool:
        """Tell whether the segments ab and cd meet away from their ends."""
        turn = self.turn
        return turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0

    def recover(self, a: int, b: int) -> None:
        """Flip the edges that cross ab until none does."""
        if (a, b) in self.apex or (b, a) in self.apex:
            return
        queue = deque(e for e in self.apex if e[0] < e[1] and self.cross(a, b, *e))
        for _ in range(10 * len(queue) ** 2):
            if not queue:
                break
            u, v = queue.popleft()
            left, right = self.apex[u, v], self.apex[v, u]
            if self.cross(u, v, left, right):
                del self.apex[u, v], self.apex[v, u]
                self.add(left, u, right)
                self.add(right, v, left)
                u, v = left, right
            if self.cross(a, b, u, v):
                queue.append((u, v))


def fill_regions(
    points: np.ndarray, borders: dict[tuple[int, int], int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return counter-clockwise triangles and their labels.

    ``borders`` gives the label to the left of each directed edge around the regions.
    If they cross each other, the regions come out incomplete.
    """
    plane = _Triangulation(points)
    for edge in borders:
        plane.recover(*edge)
    labels, pending = {}, list(borders.items())
    while pending:
        (a, b), label = pending.pop()
        if (c := plane.apex.get((a, b))) is None:
            continue
        if (triangle := min((a, b, c), (b, c, a), (c, a, b))) not in labels:
            labels[triangle] = label
            sides = [(u, v) for u, v in ((b, c), (c, a)) if (u, v) not in borders]
            pending += [((v, u), label) for u, v in sides]
    triangles = np.array(list(labels), np.int64).reshape(-1, 3)
    return triangles, np.array(list(labels.values()), np.int64)
