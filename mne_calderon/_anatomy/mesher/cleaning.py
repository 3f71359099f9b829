"""Tidy a volume of labels, without opening the skull.

An island is a small isolated piece of a tissue. Labels below ``n_barriers`` are bone and
air; the others conduct well.
"""

import numpy as np
from scipy import ndimage, sparse

from ..._core.geometry.topology import label_groups
from ..images.voxels import find_pieces, largest_piece
from .net import OCTANTS, passes


def _pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the length of each run of voxels, and its piece as the net will join them."""
    lengths, _, pieces = find_pieces(labels)
    flat, starts, links = labels.ravel(), np.cumsum(lengths) - lengths, []
    for axis in range(3):
        u, v = np.delete(labels.strides, axis)
        for ring in ((0, u + v, u, v), (u, v, 0, u + v)):
            at = np.flatnonzero(
                passes(*(flat[k : len(flat) - u - v + k] for k in ring))
            )
            runs = np.searchsorted(starts, [at + ring[0], at + ring[1]], "right") - 1
            links.append(pieces[runs])
    return lengths, label_groups(pieces.max() + 1, *np.hstack(links))[pieces]


def drop_islands(labels: np.ndarray, least_sizes: np.ndarray, n_barriers: int) -> None:
    """Give each piece of fewer than ``least_sizes[label]`` voxels to a larger neighbour.

    That is the one it touches most, but a barrier stays one if it touches another.
    """
    flat = labels.ravel()
    steps = np.r_[labels.strides, np.negative(labels.strides)]
    while True:
        lengths, of_runs = _pieces(labels)
        pieces = np.repeat(of_runs, lengths)
        sizes = np.bincount(of_runs, lengths).astype(int)
        tissue = np.zeros(len(sizes), np.uint8)
        tissue[of_runs] = flat[np.cumsum(lengths) - 1]
        largest = np.zeros_like(least_sizes)
        np.maximum.at(largest, tissue, sizes)
        is_island = sizes < np.minimum(least_sizes, largest)[tissue]
        is_island[pieces[0]] = False  # the air around the head
        voxels = np.flatnonzero(np.repeat(is_island[of_runs], lengths))
        mine = np.repeat(pieces[voxels], 6)
        theirs = pieces[voxels[:, None] + steps].ravel()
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
        flat[voxels] = np.where(waits, tissue, tissue[receiver])[pieces[voxels]]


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
    bits = sum(
        conducts[k : len(flat) - offsets[-1] + k] << i for i, k in enumerate(offsets)
    )
    cells = np.flatnonzero(np.take(lesser.any(axis=1), bits))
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
