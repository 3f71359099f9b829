"""Recognise the caps that MNE ships, from any subset and under any names."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree

from ..._core.caps.fitting import Pose, similarity
from ..._core.caps.placement import Cap, Warp, bent
from ..._core.caps.shapes import head_frame, moved
from ..._core.caps.ten_twenty import plain

# As a share of the distance between the ears. No digitiser repeats itself this well.
_SAME = 1e-3
# This one is that net, projected onto a sphere and with guessed fiducials.
_DRAWN_FROM = {"EGI_256": "GSN-HydroCel-257"}


class Recognised(NamedTuple):
    """A builtin cap, the map of the given one into its frame, and the scale of that."""

    name: str
    cap: Cap
    warp: Warp
    scale: float


def _cap_of_montage(montage: mne.channels.DigMontage) -> Cap:
    """Return a montage in its head frame, or as it is without fiducials."""
    found = montage.get_positions()
    names, points = list(found["ch_pos"]), np.array(list(found["ch_pos"].values()))
    marks = [found[key] for key in ("lpa", "nasion", "rpa")]
    if any(mark is None for mark in marks):
        return Cap(names, points, None)
    to_head = np.linalg.inv(head_frame(np.array(marks)))
    return Cap(names, moved(to_head, points), moved(to_head, np.array(marks)))


@cache
def _builtin_caps() -> dict[str, Cap]:
    """List the largest first, since they know the most names."""
    names = [n for n in mne.channels.get_builtin_montages() if "artinis" not in n]
    caps = {n: _cap_of_montage(mne.channels.make_standard_montage(n)) for n in names}
    return dict(sorted(caps.items(), key=lambda item: -len(item[1].names)))


def _width(cap: Cap) -> float:
    assert cap.fiducials is not None
    return float(np.linalg.norm(cap.fiducials[0] - cap.fiducials[2]))


def _overlays(cap: Cap, builtin: Cap) -> Iterator[Pose]:
    """Lay a cap over a builtin one: by the head frame, then by their names."""
    scale = 1.0 if cap.fiducials is None else _width(builtin) / _width(cap)
    yield Pose(np.full(3, scale), np.eye(3), np.zeros(3))
    index = {plain(name): i for i, name in enumerate(builtin.names)}
    pairs = [(i, index[n]) for i, n in enumerate(map(plain, cap.names)) if n in index]
    if len(pairs) > 4:
        own, theirs = np.transpose(pairs)
        yield similarity(cap.points[own], builtin.points[theirs])


def recognise(cap: Cap) -> Recognised | None:
    """Find the builtin cap that holds the most electrodes, and then the most names."""
    found = []
    for name, builtin in _builtin_caps().items():
        tree = KDTree(builtin.points)
        for pose in _overlays(cap, builtin):
            gaps, twins = tree.query(pose(cap.points))
            if (same := gaps < _SAME * _width(builtin)).mean() >= 0.8:
                names = np.take(builtin.names, twins)
                n_alike = sum(plain(a) == plain(b) for a, b in zip(cap.names, names))
                found.append(((same.sum(), n_alike), name, pose))
    if not found:
        return None
    _, name, pose = max(found, key=lambda item: item[0])
    builtin = _builtin_caps()[name]
    warp: Warp = pose
    if name in _DRAWN_FROM:
        drawn, builtin = builtin, _builtin_caps()[_DRAWN_FROM[name]]
        twins = [builtin.names.index(twin) for twin in drawn.names]
        warp = bent(pose, drawn.points, builtin.points[twins], _width(drawn) / 2)
    return Recognised(name, builtin, warp, pose.scales[0])
