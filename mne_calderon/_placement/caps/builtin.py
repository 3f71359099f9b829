"""Recognise the caps that MNE ships, from any subset and under any names."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from ..._adapter.channels.info import cardinal_points
from ..._adapter.channels.names import net_size, plain
from ..._core.geometry.frame import head_frame
from ..._core.scalp.poses import FEWEST_TO_STRETCH, Pose, match_affinely, similarity
from .placement import Cap, PointMap, bent

# As a share of the distance between the ears. No digitiser repeats itself this well.
_SAME = 1e-3
# This one is that net, projected onto a sphere and with guessed fiducials.
_DRAWN_FROM = {"EGI_256": "GSN-HydroCel-257"}


class Recognised(NamedTuple):
    """A builtin cap, the map of the given one into its frame, and the scale of that."""

    name: str
    cap: Cap
    warp: PointMap
    scale: float


def builtin_name(text: str) -> str | None:
    """Spell a builtin montage as this MNE does, which renamed the standard ones."""
    names = {name.casefold(): name for name in mne.channels.get_builtin_montages()}
    old, new = "standard_", "colin27_"
    key = text.strip().casefold()
    spellings = key, key.replace(old, new), key.replace(new, old)
    return next((names[name] for name in spellings if name in names), None)


def cap_of_montage(montage: mne.channels.DigMontage) -> Cap:
    """Return a montage in its head frame, or as it is without fiducials."""
    found = montage.get_positions()
    places = {n: at for n, at in found["ch_pos"].items() if np.isfinite(at).all()}
    names, points = [*places], np.array([*places.values()], float)
    shape = np.zeros((0, 3)) if found["hsp"] is None else np.array(found["hsp"], float)
    if (marks := cardinal_points(montage.dig)) is not None:
        to_head = np.linalg.inv(head_frame(marks))
        points, marks, shape = (
            apply_affine(to_head, at) for at in (points, marks, shape)
        )
    return Cap(names, points, marks, shape, found["coord_frame"] != "unknown")


@cache
def _builtin_caps() -> dict[str, Cap]:
    """List the largest first, since they know the most names."""
    names = [n for n in mne.channels.get_builtin_montages() if "artinis" not in n]
    caps = {n: cap_of_montage(mne.channels.make_standard_montage(n)) for n in names}
    return dict(sorted(caps.items(), key=lambda item: -len(item[1].names)))


def _width(cap: Cap) -> float:
    assert cap.fiducials is not None
    return float(np.linalg.norm(cap.fiducials[0] - cap.fiducials[2]))


def _namesakes(cap: Cap, builtin: Cap) -> np.ndarray:
    """Return the indices, in either cap, of the electrodes that have one name."""
    index = {plain(name): i for i, name in enumerate(builtin.names)}
    pairs = [(i, index[n]) for i, n in enumerate(map(plain, cap.names)) if n in index]
    return np.array(pairs, int).reshape(-1, 2).T


def _overlays(cap: Cap, builtin: Cap) -> Iterator[Pose]:
    """Lay a cap over a builtin one: by the head frame, then by their names."""
    scale = 1.0 if cap.fiducials is None else _width(builtin) / _width(cap)
    yield Pose(np.full(3, scale), np.eye(3), np.zeros(3))
    own, theirs = _namesakes(cap, builtin)
    if len(own) > 4:
        yield similarity(cap.points[own], builtin.points[theirs])
        # SPM stretched EGI's nets onto its template, and EEGLAB passes those on.
        if len(own) > FEWEST_TO_STRETCH and net_size(cap.names):
            yield match_affinely(cap.points[own], builtin.points[theirs])


def _merit(cap: Cap, builtin: Cap, pose: Pose) -> tuple[int, int] | None:
    """Count the electrodes and then the names that two caps share, if they are one cap."""
    placed, tolerance = pose(cap.points), _SAME * _width(builtin)
    same = KDTree(builtin.points).query(placed)[0] < tolerance
    own, theirs = _namesakes(cap, builtin)
    alike = np.linalg.norm(placed[own] - builtin.points[theirs], axis=1) < tolerance
    # Spheres share their round angles: one cap's Fpz is another's Nz.
    if same.mean() < 0.8 or (~alike).sum() > len(placed) / 2:
        return None
    return same.sum(), alike.sum()


def recognise(cap: Cap) -> Recognised | None:
    """Find the builtin cap that holds the most electrodes, and then the most names."""
    found = [
        (merit, name, pose)
        for name, builtin in _builtin_caps().items()
        for pose in _overlays(cap, builtin)
        if (merit := _merit(cap, builtin, pose))
    ]
    if not found:
        return None
    _, name, pose = max(found, key=lambda item: item[0])
    builtin = _builtin_caps()[name]
    warp: PointMap = pose
    if name in _DRAWN_FROM:
        drawn, builtin = builtin, _builtin_caps()[_DRAWN_FROM[name]]
        twins = [builtin.names.index(twin) for twin in drawn.names]
        warp = bent(pose, drawn.points, builtin.points[twins], _width(drawn) / 2)
    elif net_size(cap.names) and "Cz" in builtin.names and "Cz" in cap.names:
        # SPM's copies have the template's Cz in place of their own.
        starts = pose(cap.points[[cap.names.index("Cz")]])
        wanted = builtin.points[[builtin.names.index("Cz")]]
        warp = bent(pose, starts, wanted, _width(builtin) / 20)
    return Recognised(name, builtin, warp, pose.scales[0])
