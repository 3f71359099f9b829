"""Checks of where electrodes lie among themselves, which need no head model."""

import re
from collections.abc import Collection, Sequence

import numpy as np
from mne.utils import warn
from scipy.spatial import KDTree

from ..._core.geometry.mesh import unit
from ..._core.geometry.spheres import drawn_on_sphere
from ..._core.scalp.poses import match_affinely, similarity
from ..._core.scalp.ten_twenty import cap_places
from .info import list_names
from .names import plain

#: Fewer names of the 10-20 system do not show how a cap lies.
FEWEST_NAMES = 6
# As shares of the head's radius. One step of the 10-10 system is 0.35, and of the 10-20 system
# 0.7. In MNE's caps and the digitised ones of the tests, no sound electrode is off by over 0.2.
_ONE_STEP, _STRAY = 0.35, 0.45
# Electrodes that cover the half of a sphere lie 60° from its top in the median, and those
# that are raised onto it from a disc lie at most 45° from there.
_BUNCHED, _FEWEST_BUNCHED = np.radians(42.0), 16
# A patch of scalp that is 6 cm wide bulges by over a twentieth of that.
_FLAT, _PATCH = 0.02, 0.06
# In metres. The contacts of clinical shafts and grids are 2 to 10 mm apart, so a tenth of
# that is at most 1 mm. The segments of a directional lead are about 1 mm apart.
_LEAST_PITCH, _LEAST_DBS_PITCH, _USUAL_PITCH = 0.0012, 0.0005, 0.005
# A wrong unit shrinks the distance from the origin too, which is under 0.2 m in any usual
# frame. No array of contacts is as small as the second figure.
_NEAR_ORIGIN, _LEAST_SPAN = 0.02, 1e-4


def check_names(
    names: Sequence[str], points: np.ndarray, recorded: Collection[str]
) -> None:
    """Warn of ``recorded`` electrodes that lie far from the 10-20 places of their names.

    The first axis of the points is to the right, from between the ears.
    """
    named = {
        name: point
        for name, point in zip(names, points)
        # In the system of MNE's standard_prefixed, aF3 is in front of F3 and pO5 behind O5.
        if plain(name) in cap_places() and not re.match("aF|pO", name)
    }
    n_electrodes = len(set(names) - {""})
    own = np.reshape([*named.values()], (-1, 3))
    usual = np.reshape([cap_places()[plain(name)] for name in named], (-1, 3))
    lateral = abs(usual[:, 0]) > 0.2
    swapped = lateral & (own[:, 0] * usual[:, 0] < 0)
    if swapped.sum() > max(0.75 * lateral.sum(), n_electrodes / 3):
        warn(
            "Left and right seem swapped: electrodes with odd numbers lie on the right, and "
            "those with even ones on the left. Check the montage's axes and names."
        )
        return
    if len(named) < max(FEWEST_NAMES, n_electrodes / 2):
        return
    gaps, radius = _gaps_from_places(own, usual)
    # If many names are out of place, the cap has another system with the same names.
    if np.mean(gaps < _ONE_STEP * radius) < 0.75:
        return
    stray = {
        n: gap for n, gap in zip(named, gaps) if gap > _STRAY * radius and n in recorded
    }
    if stray:
        warn(
            f"{list_names([*stray])} lie up to {1e3 * max(stray.values()):.0f} mm from the "
            "10-20 positions with those names, and are not moved to them. Check their "
            "positions and names."
        )


def _gaps_from_places(own: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, float]:
    """Lay the usual places over most of the electrodes. Return the gaps and the radius."""
    pose = similarity(usual, own)
    for _ in range(2):
        gaps = np.linalg.norm(pose(usual) - own, axis=1)
        kept = gaps <= np.quantile(gaps, 0.8)
        pose = similarity(usual[kept], own[kept])
    radius = pose.scales[0]
    if len(own) >= 2 * FEWEST_NAMES:
        pose = match_affinely(usual, own)
    return np.linalg.norm(pose(usual) - own, axis=1), radius


def is_flat(points: np.ndarray) -> bool:
    """Tell points that fill a part of a plane. A ring or an arc around a head does not."""
    if len(points) < 8:
        return False
    offsets = points - points.mean(axis=0)
    _, spans, axes = np.linalg.svd(offsets, full_matrices=False)
    if spans[2] >= _FLAT * spans[0] or np.ptp(offsets @ axes[0]) < _PATCH:
        return False
    in_plane = offsets @ axes[:2].T
    design = np.c_[2 * in_plane, np.ones(len(points))]
    center = np.linalg.lstsq(design, (in_plane**2).sum(axis=1), None)[0][:2]
    radii = np.linalg.norm(in_plane - center, axis=1)
    return bool(radii.min() < radii.max() / 2)


def is_bunched(points: np.ndarray) -> bool:
    """Tell many points on a small part of a sphere, as MNE makes them of a flat layout."""
    if len(points) < _FEWEST_BUNCHED or (sphere := drawn_on_sphere(points)) is None:
        return False
    directions = unit(points - sphere.center)
    return bool(
        np.median(directions @ unit(directions.mean(axis=0))) > np.cos(_BUNCHED)
    )


def drawing_error(points: np.ndarray) -> ValueError:
    """Word the refusal of points that are flat or bunched."""
    how = (
        "lie in one plane" if is_flat(points) else "are bunched on one part of a sphere"
    )
    return ValueError(
        f"The {len(points)} electrodes {how}, so they are a flat drawing of the cap, such as "
        "a .cnt file or a 2D layout holds, and not positions on a head. Give "
        "mne_calderon.fit_montage the cap's name or a file of 3D positions as montage."
    )


def check_contact_unit(
    points: np.ndarray, origins: np.ndarray, has_dbs: bool, radius: float
) -> None:
    """Refuse contacts that a wrong unit has shrunk to one of the ``origins``, or blown up."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return
    pitch = np.median(KDTree(points).query(points, 2)[0][:, 1])
    span = np.linalg.norm(np.ptp(points, axis=0))
    reach = np.linalg.norm(points[:, None] - origins, axis=2).max(axis=0).min()
    is_dense = pitch < (_LEAST_DBS_PITCH if has_dbs else _LEAST_PITCH)
    is_shrunk = span < _LEAST_SPAN or (is_dense and reach < _NEAR_ORIGIN)
    is_blown_up = pitch > 0.015 and span > 2.5 * radius and reach > 3 * radius
    if not (is_shrunk or is_blown_up):
        return
    # The distance from the origin shows the unit best, but there may be no such origin.
    factor = (
        0.06 / reach if is_blown_up or reach < _NEAR_ORIGIN else _USUAL_PITCH / pitch
    )
    power = round(np.log10(factor))
    mistakes = {
        -3: "they are probably in mm",
        -2: "they are probably in cm",
        1: "positions in cm were probably read as mm",
        2: "positions in metres were probably read as cm",
        3: "positions in metres were probably read as mm",
    }
    raise ValueError(
        f"The intracranial contacts span {1e3 * span:.3g} mm and are {1e3 * pitch:.2g} mm "
        "apart, which no implant is. Their unit seems wrong: "
        f"{mistakes.get(power, 'they are not in metres')}. Multiply them by {10.0**power:g}, "
        "or correct the unit that their file states."
    )
