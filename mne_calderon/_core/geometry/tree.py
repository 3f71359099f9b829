"""A balanced binary tree of bounding spheres."""

from typing import NamedTuple

import numpy as np


class Tree(NamedTuple):
    """Node ``i`` holds ``order[start[i]:stop[i]]``; its children are 2i+1 and 2i+2."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    centers: np.ndarray
    radii: np.ndarray


def tree_depth(n_items: int, leaf_size: int) -> int:
    """Count the halvings after which no leaf exceeds ``leaf_size``."""
    return max(0, int(np.ceil(np.log2(n_items / leaf_size))))


def build_tree(centers: np.ndarray, radii: np.ndarray, leaf_size: int) -> Tree:
    """Halve a set of spheres along its principal axis, level by level."""
    n_items, depth = len(centers), tree_depth(len(centers), leaf_size)
    order = np.arange(n_items)
    levels = []
    for level in range(depth + 1):
        edges = np.arange(2**level + 1) * n_items // 2**level
        start, sizes = edges[:-1], np.diff(edges)
        node = np.repeat(np.arange(2**level), sizes)
        middle = np.add.reduceat(centers[order], start) / sizes[:, None]
        offsets = centers[order] - middle[node]
        reach = np.linalg.norm(offsets, axis=1) + radii[order]
        levels.append((start, edges[1:], middle, np.maximum.reduceat(reach, start)))
        if level < depth:
            moments = np.add.reduceat(offsets[:, :, None] * offsets[:, None], start)
            axes = np.linalg.eigh(moments)[1][:, :, -1]
            order = order[
                np.lexsort((np.einsum("ij,ij->i", offsets, axes[node]), node))
            ]
    return Tree(order, *(np.concatenate(field) for field in zip(*levels)))
