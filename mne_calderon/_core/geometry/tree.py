"""A balanced binary tree of bounding spheres."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel
from .halving import halve
from .vectors import norm, row, sub


class Tree(NamedTuple):
    """Node ``i`` holds ``order[start[i]:stop[i]]``; its children are 2i+1 and 2i+2."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    centers: np.ndarray
    radii: np.ndarray


@bare_kernel
def _fill_radii(centers: np.ndarray, radii: np.ndarray, tree: Tree) -> None:
    for node in range(len(tree.radii)):
        middle, reach = row(tree.centers, node), 0.0
        for item in tree.order[tree.start[node] : tree.stop[node]]:
            reach = max(reach, norm(sub(row(centers, item), middle)) + radii[item])
        tree.radii[node] = reach


def build_tree(centers: np.ndarray, radii: np.ndarray, leaf_size: int) -> Tree:
    """Halve a set of spheres until no leaf exceeds ``leaf_size``, all to one depth."""
    depth = max(0, int(np.ceil(np.log2(len(centers) / leaf_size))))
    halves = halve(centers, 2**depth)
    tree = Tree(*halves, np.empty(len(halves.start)))
    _fill_radii(centers, radii, tree)
    return tree
