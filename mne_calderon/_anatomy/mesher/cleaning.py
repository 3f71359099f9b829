"""Tidy a volume of labels, without opening the skull.

An island is a small isolated piece of a tissue. Labels below ``n_barriers`` are bone and
air; the others conduct well.
"""

from itertools import combinations

import numpy as np
from scipy import ndimage, sparse

from ..._core.geometry.topology import label_groups
from ..._core.runtime.threads import run_tasks
from ..images.voxels import find_pieces, largest_piece, voxels_of_runs
from .net import OCTANTS, passes


def _pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the length of each run of voxels, and its piece as the net will join them."""
    lengths, _, pieces = find_pieces(labels)
    flat, starts = labels.ravel(), np.cumsum(lengths) - lengths

    def joined(ring: tuple[int, ...]) -> np.ndarray:
        count = len(flat) - max(ring)
        at = np.flatnonzero(passes(*(flat[k : count + k] for k in ring)))
        return pieces[
            np.searchsorted(starts, [at + ring[0], at + ring[1]], "right") - 1
        ]

    rings = []
    for u, v in combinations(labels.strides, 2):
        rings += [(0, u + v, u, v), (u, v, 0, u + v)]
    links = run_tasks(joined, rings)
    return lengths, label_groups(pieces.max() + 1, *np.hstack(links))[pieces]


def drop_islands(labels: np.ndarray, least_sizes: np.ndarray, n_barriers: int) -> None:
    """Give each piece of fewer than ``least_sizes[label]`` voxels to a larger neighbour.

    That is the one it touches most, but a barrier stays one if it touches another.
    """
    flat = labels.ravel()
    steps = np.r_[labels.strides, np.negative(labels.strides)]
    while True:
        lengths, of_runs = _pieces(labels)
        ends = np.cumsum(lengths)
        sizes = np.bincount(of_runs, lengths).astype(int)
        tissue = np.zeros(len(sizes), np.uint8)
        tissue[of_runs] = flat[ends - 1]
        largest = np.zeros_like(least_sizes)
        np.maximum.at(largest, tissue, sizes)
        is_island = sizes < np.minimum(least_sizes, largest)[tissue]
        is_island[of_runs[0]] = False  # the air around the head
        voxels = voxels_of_runs(lengths, is_island[of_runs])
        own, theirs = (
            of_runs[np.searchsorted(ends, at.ravel(), "right")]
            for at in (voxels, voxels[:, None] + steps)
        )
        mine = np.repeat(own, 6)
        rank = np.argsort(
            np.argsort(np.where(is_island, sizes, len(flat)), kind="stable")
        )
        both_barriers = (
            (tissue[mine] < n_barriers)
            & (tissue[theirs] < n_barriers)
            & (mine != theirs)
        )
        touches_barrier = np.isin(mine, mine[both_barriers])
        usable = (rank[theirs] > rank[mine]) & (both_barriers | ~touches_barrier)
        if not usable.any():
            return
        contact = sparse.csr_array(
            (np.ones(usable.sum()), (mine[usable], theirs[usable])), (len(sizes),) * 2
        )
        receiver = np.where(
            np.diff(contact.indptr),
            np.ravel(contact.argmax(axis=1)),
            np.arange(len(sizes)),
        )
        # An island that receives another waits for the next round, when it may be large enough.
        waits = np.zeros(len(sizes), bool)
        waits[receiver[receiver != np.arange(len(sizes))]] = True
        flat[voxels] = np.where(waits, tissue, tissue[receiver])[own]


def drop_loose_bodies(labels: np.ndarray) -> int:
    """Give all but the largest body to the air around it, and count those voxels."""
    air = labels[0, 0, 0]
    bodies = labels != air
    loose = bodies & ~largest_piece(bodies)
    labels[loose] = air
    return int(np.count_nonzero(loose))


def _lesser_groups() -> np.ndarray:
    """For each set of octants, as bits, mark those not joined by faces to the most."""
    lesser = np.zeros((256, 8), bool)
    for bits in range(1, 256):
        groups = ndimage.label((bits >> np.arange(8) & 1).reshape(2, 2, 2))[0].ravel()
        lesser[bits] = (groups > 0) & (groups != 1 + np.bincount(groups)[1:].argmax())
    return lesser


def seal_leaks(labels: np.ndarray, n_barriers: int) -> None:
    """Fill in where unlike conductors meet diagonally between unlike barriers.

    The net cannot part there, and a shared vertex would be a short circuit.
    """
    flat, lesser = labels.ravel(), _lesser_groups()
    offsets = OCTANTS @ labels.strides
    bones = np.setdiff1d(np.arange(n_barriers), flat[0])
    if len(bones) == 0:
        return
    conducts = (flat >= n_barriers).view(np.uint8)
    bits = np.zeros(len(flat) - offsets[-1], np.uint8)
    for i, k in enumerate(offsets):
        bits |= conducts[k : k + len(bits)] * np.uint8(2**i)
    cells = np.flatnonzero((bits > 0) & (bits < 255))
    cells = cells[np.logical_or.reduce(lesser, axis=1)[bits[cells]]]
    while len(cells):
        around = flat[cells[:, None] + offsets]
        bits = (around >= n_barriers) @ (1 << np.arange(8))
        lowest = around.min(axis=1, keepdims=True)
        highest = around.max(axis=1, keepdims=True)
        two_barriers = ((around < n_barriers) & (around != lowest)).any(axis=1)
        two_conductors = ((around >= n_barriers) & (around != highest)).any(axis=1)
        unlike = two_barriers & two_conductors
        cell, octant = np.nonzero(lesser[bits] & unlike[:, None])
        filled = cells[cell] + offsets[octant]
        # The kind of bone that is commonest nearby makes the fewest new leaks.
        nearby = flat[filled[:, None] + np.unique(offsets[:, None] - offsets)]
        flat[filled] = bones[(nearby[:, :, None] == bones).sum(axis=1).argmax(axis=1)]
        cells = np.unique(filled[:, None] - offsets)
