"""The faces between voxels of different tissue, joined into a net of quadrilaterals.

Where two voxels of one tissue meet only along an edge, the net parts there to let that
tissue through. If two tissues ask for it, the lower label wins. Where voxels meet only
at a corner, the net parts between them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.geometry.topology import label_groups, renumbered
from ..._core.runtime.threads import fill_in_parts, run_tasks

#: The eight voxels around a corner, from the one with the lowest indices.
OCTANTS = np.array(list(product((0, 1), repeat=3)))
# Steps along the two other axes, counter-clockwise around an axis.
_RING = ((0, 0), (1, 0), (1, 1), (0, 1))
# The copies of a corner start this far towards the centroid of their faces. Any share
# between 0 and 1 parts them.
_PARTING = 0.5


class Net(NamedTuple):
    """Positions in voxel indices. Normals point from ``sides[:, 0]``, the lower label."""

    corners: np.ndarray
    points: np.ndarray
    quads: np.ndarray
    sides: np.ndarray


def _octant(axis: int, along: int, across: tuple[int, int]) -> int:
    return int(np.roll([along, *across], axis) @ [4, 2, 1])


# The two octants on either side of each of the twelve faces at a corner.
_FACES = [
    (_octant(x, 0, step), _octant(x, 1, step)) for x in range(3) for step in _RING
]


def passes(first: np.ndarray, second: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Tell where two diagonal voxels are joined between the two ``others``."""
    apart = (first == second) & (first != others[0]) & (first != others[1])
    return apart & ((others[0] != others[1]) | (first < others[0]))


def _group_faces(cells: np.ndarray) -> np.ndarray:
    """Label the sheets that the twelve faces form, for each row of eight labels."""
    links = []
    for axis, along in product(range(3), range(2)):
        ring = [_octant(axis, along, step) for step in _RING]
        faces = [_FACES.index((min(p), max(p))) for p in zip(ring, ring[1:] + ring[:1])]
        a, b, c, d = cells[:, ring].T
        present = a != b, b != c, c != d, d != a
        through_ac, through_bd = passes(a, c, b, d), passes(b, d, a, c)
        for i, j in ((0, 1), (2, 3), (1, 2), (0, 3), (0, 2), (1, 3)):
            # Face i lies after voxel i of the ring. A passage through a and c leaves the
            # faces of b together, and those of d. One through b and d does so for a and c.
            around_b_or_d, around_a_or_c = i // 2 == j // 2, i + j == 3
            parted = through_ac & (not around_b_or_d) | through_bd & (not around_a_or_c)
            rows = 12 * np.flatnonzero(present[i] & present[j] & ~parted)
            links.append([rows + faces[i], rows + faces[j]])
    groups = label_groups(12 * len(cells), *np.hstack(links)).reshape(-1, 12)
    return (groups[:, :, None] == groups[:, None]).argmax(axis=2)


def extract_net(labels: np.ndarray) -> Net:
    """Return the net of a C-ordered volume of bytes whose border is all one label."""
    flat, strides = labels.ravel(), np.array(labels.strides)

    def faces_across(axis: int) -> tuple[np.ndarray, np.ndarray]:
        step, u, v = np.roll(strides, -axis)
        below = np.flatnonzero(flat[:-step] != flat[step:])
        # A corner is named by its first octant.
        cells = below[:, None] + (np.array(_RING) - 1) @ [u, v]
        return cells, np.column_stack([flat[below], flat[below + step]])

    def octants(part: slice) -> np.ndarray:
        return flat[used[part, None] + OCTANTS @ strides]

    cells, sides = zip(*run_tasks(faces_across, range(3)))
    used, cell = renumbered(np.vstack(cells))
    around = fill_in_parts(np.empty((len(used), 8), np.uint8), octants, 20_000)
    kinds, kind = np.unique(around.view(np.uint64).ravel(), return_inverse=True)
    of_axes = 4 * np.arange(3)[:, None] + [2, 3, 0, 1]
    faces = np.repeat(of_axes, [len(some) for some in cells], axis=0)
    sheet = _group_faces(kinds.view(np.uint8).reshape(-1, 8)).take(
        12 * kind[cell] + faces
    )
    copies, quads = renumbered(12 * cell + sheet)
    owner, pairs = copies // 12, np.vstack(sides)
    corners = np.column_stack(np.unravel_index(used[owner], labels.shape)) + 0.5
    is_copy = np.bincount(owner)[owner] > 1
    at_copy, k = np.nonzero(is_copy[quads])
    centroids, moved = corners[quads[at_copy]].mean(axis=1), quads[at_copy, k]
    points, counts = corners.copy(), np.bincount(moved)[moved, None]
    np.add.at(points, moved, _PARTING * (centroids - corners[moved]) / counts)
    backwards = pairs[:, 0] > pairs[:, 1]
    quads[backwards] = quads[backwards, ::-1]
    return Net(corners, points, quads, np.sort(pairs, axis=1))
