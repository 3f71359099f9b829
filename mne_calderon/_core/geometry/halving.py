"""Cut points into any number of compact groups of equal size."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel
from .vectors import Vector, add_scaled, combine, dot, row, scaled, sub

# Each squares the matrix of second moments, which leaves its leading direction.
_SQUARINGS = 8


class Halves(NamedTuple):
    """Node ``i`` holds ``order[start[i]:stop[i]]``, whose mean is ``centers[i]``."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    centers: np.ndarray


@bare_kernel
def _principal_axis(x: Vector, y: Vector, z: Vector) -> Vector:
    for _ in range(_SQUARINGS):
        scale = 1 / max(x[0] + y[1] + z[2], 1e-300)
        x, y, z = scaled(x, scale), scaled(y, scale), scaled(z, scale)
        x, y, z = combine(x, y, z, x), combine(x, y, z, y), combine(x, y, z, z)
    return x if x[0] >= max(y[1], z[2]) else y if y[1] >= z[2] else z


@bare_kernel
def _select(keys: np.ndarray, order: np.ndarray, low: int, cut: int, high: int) -> None:
    """Put the smallest keys before ``cut``, by Hoare's method. ``high`` is the last."""
    while low < high:
        i, j, pivot = low, high, keys[cut]
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        low, high = i if j < cut else low, j if cut < i else high


@bare_kernel
def _fill(points: np.ndarray, cuts: np.ndarray, keys: np.ndarray, tree: Halves) -> None:
    order = tree.order
    for node, cut in enumerate(cuts):
        start, stop = tree.start[node], tree.stop[node]
        x = y = z = center = 0.0, 0.0, 0.0
        for i in range(start, stop):
            center = add_scaled(center, row(points, order[i]), 1 / (stop - start))
        tree.centers[node, 0], tree.centers[node, 1], tree.centers[node, 2] = center
        for i in range(start, stop):
            d = sub(row(points, order[i]), center)
            x, y, z = (
                add_scaled(x, d, d[0]),
                add_scaled(y, d, d[1]),
                add_scaled(z, d, d[2]),
            )
        if cut < stop:
            axis = _principal_axis(x, y, z)
            for i in range(start, stop):
                keys[i] = dot(sub(row(points, order[i]), center), axis)
            _select(keys, order, start, cut, stop - 1)


def halve(points: np.ndarray, n_leaves: int) -> Halves:
    """Cut along principal axes. Children follow in the order of their parents."""
    start, stop, shares = np.array([[0], [len(points)], [n_leaves]], np.int64)
    levels = []
    while len(shares):
        halves = shares // 2
        cuts = np.where(halves, start + (stop - start) * halves // shares, stop)
        levels.append((start, cuts, stop))
        start, stop, shares = (
            np.column_stack(pair)[halves > 0].ravel()
            for pair in ((start, cuts), (cuts, stop), (halves, shares - halves))
        )
    start, cuts, stop = map(np.concatenate, zip(*levels))
    order = np.arange(len(points), dtype=np.int64)
    tree = Halves(order, start, stop, np.empty((len(cuts), 3)))
    _fill(np.array(points, float, order="C"), cuts, np.empty(len(points)), tree)
    return tree
