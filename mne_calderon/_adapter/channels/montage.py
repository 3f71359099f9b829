"""Move the EEG electrodes of an ``mne.Info`` onto a head, and say how well they fit."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._core.caps.fitting import onto
from ..._core.caps.placement import (
    Cap,
    Placement,
    Target,
    Warp,
    fit_layout,
    place_by_rule,
)
from ..._core.caps.shapes import drawn_on_sphere, head_frame, moved
from ..._core.geometry.queries import nearest
from ..private_mne import unlocked
from ..subjects.fiducials import NAMES, cardinal_points
from .builtin_caps import recognise
from .info import INTRACRANIAL, has_reference, list_names, name_picks

# In metres. Two heads of one size differ by about 3 mm, and a fiducial by 5 to 10.
_POOR, _WILD, _ASTRAY = 0.006, 0.025, 0.02
# The radius of the upper head, from a premature baby to the largest adult.
_RADII = 0.04, 0.125
# No head is this much longer, broader or higher than another of its size.
_MOST_STRETCHED = 1.5
_SCALE_MRI = "For MEG, scale the head to the person with mne.scale_mri, and coregister."


def _eeg_picks(info: mne.Info) -> np.ndarray:
    """Pick the EEG channels that have a position."""
    picks = mne.pick_types(info, eeg=True, exclude=[])
    has_meg = len(mne.pick_types(info, meg=True, exclude=[])) > 0
    if len(picks) == 0:
        cure = f" MEG sensors cannot be moved. {_SCALE_MRI}" * has_meg
        raise ValueError(f"info has no EEG channels.{cure}")
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    placed = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not placed.any():
        raise ValueError(
            "No EEG channel has a position, and names alone can mislead. Set the montage "
            "first, as with raw.set_montage('biosemi64')."
        )
    if not placed.all():
        warn(
            f"{name_picks(info, picks[~placed])} have no position, and get none. Drop them, "
            "or give them their type, such as 'eog'."
        )
    if has_meg:
        warn(
            "MEG sensors cannot be moved. They keep their place beside the fiducials, but "
            f"this head is another size, so use the result for EEG alone. {_SCALE_MRI}"
        )
    if len(mne.pick_types(info, exclude=[], **INTRACRANIAL)):
        logger.info("Intracranial contacts are not moved")
    return picks[placed]


def _read_cap(info: mne.Info, picks: np.ndarray) -> Cap:
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    extra = [p["r"] for p in info["dig"] or () if p["kind"] == FIFF.FIFFV_POINT_EXTRA]
    shape = np.array(extra, float).reshape(-1, 3)
    fiducials = cardinal_points(info["dig"])
    names = [info["ch_names"][pick] for pick in picks]
    cap = Cap(names, points, fiducials, shape[np.isfinite(shape).all(axis=1)])
    if fiducials is not None and not _has_made_up_fiducials(cap):
        heights = moved(np.linalg.inv(head_frame(fiducials)), points)[:, 2]
        if (
            np.median(heights) < 0
            and -heights.min() > 2 * heights.max()
            and len(points) > 8
        ):
            warn(
                "The electrodes hang under the fiducials, so left and right are swapped. The "
                "ears are exchanged for this fit; check the digitisation."
            )
            return cap._replace(fiducials=fiducials[::-1])
    return cap


def _has_made_up_fiducials(cap: Cap) -> bool:
    """For a montage with none, MNE puts three on the axes, all at one distance."""
    if cap.fiducials is None:
        return False
    on_axes = cap.fiducials[1, 1] * np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]])
    return np.allclose(cap.fiducials, on_axes, rtol=1e-5, atol=1e-9)


def _warn_of_size(scales: np.ndarray, target: Target) -> None:
    radius = target.radius / np.cbrt(scales.prod())
    if not _RADII[0] < radius < _RADII[1]:
        warn(
            f"The montage has a radius of {1e3 * radius:.3g} mm, a size that no head has. It "
            "is scaled to fit, but check that its unit is the metre."
        )
    if (stretch := scales.max() / scales.min()) > _MOST_STRETCHED:
        warn(
            f"The montage fits only if one axis is stretched {stretch:.1f} times as much as "
            "another, a shape that no head has. Check its axes and fiducials."
        )


def _warn_of_poor_fit(cap: Cap, placement: Placement, target: Target) -> None:
    gaps = nearest(target.scalp, placement.warp(cap.points)).distances
    astray = np.zeros(3)
    if cap.fiducials is not None:
        astray = np.linalg.norm(
            placement.warp(cap.fiducials) - target.fiducials, axis=1
        )
    if np.median(gaps) > _POOR or astray.max() > _ASTRAY:
        warn(
            f"The montage is a poor fit: its electrodes are {1e3 * np.median(gaps):.0f} mm "
            f"(median) from the scalp, and its {NAMES[astray.argmax()]} "
            f"{1e3 * astray.max():.0f} mm from the head's. Check the digitisation and the "
            "fiducials (mne_calderon.viz.plot_electrodes)."
        )
    elif (wild := gaps > _WILD).any():
        warn(
            f"{list_names(list(np.compress(wild, cap.names)))} lie up to "
            f"{1e3 * gaps.max():.0f} mm from the scalp, and go to its closest points. If they "
            "were digitised wrongly, mark them as bad."
        )


def _warn_of_swapped_names(cap: Cap, placed: np.ndarray, target: Target) -> None:
    points, places = target.named(cap._replace(points=placed))
    own, usual = (
        (p - target.frame[:3, 3]) @ target.frame[:3, 0] for p in (points, places)
    )
    lateral = abs(usual) > 0.2 * target.radius
    swapped = lateral & (own * usual < 0)
    if swapped.sum() > max(0.75 * lateral.sum(), len(placed) / 3):
        warn(
            "Left and right seem swapped: electrodes with odd numbers lie on the right, and "
            "those with even ones on the left. Check the montage's axes and names."
        )


def _place(cap: Cap, target: Target) -> tuple[Warp, str]:
    """Return a map from the cap's frame to near the scalp, and a sentence on it."""
    found, size = recognise(cap), 1.0
    if _has_made_up_fiducials(cap):
        cap = cap._replace(fiducials=None)
    if found:
        name, builtin, to_builtin, size = found
        placement, kind = place_by_rule(builtin, target), f"the standard cap {name}"
        placement = placement._replace(warp=_in_turn(to_builtin, placement.warp))
    elif drawn_on_sphere(cap.points):
        placement, kind = place_by_rule(cap, target), "a standard cap drawn on a sphere"
    else:
        placement, kind = fit_layout(cap, target), ""
    scales = size * placement.pose.scales
    _warn_of_size(scales, target)
    residual = np.median(nearest(target.scalp, placement.warp(cap.points)).distances)
    if kind:
        how = f"The electrodes, of {kind}, were placed on the scalp by the 10-20 rule"
    else:
        how = "The digitised electrodes were fitted to the scalp in size and pose"
        _warn_of_poor_fit(cap, placement, target)
    return placement.warp, (
        f"{how}, with a scale of {' by '.join(f'{s:.2f}' for s in scales)} and a median "
        f"residual of {1e3 * residual:.1f} mm."
    )


def _in_turn(first: Warp, second: Warp) -> Warp:
    return lambda points: second(first(points))


def _new_dig(info: mne.Info, fiducials: np.ndarray, shape: np.ndarray) -> list[Any]:
    """List the points that describe the result. Those of MEG's head coils stay."""
    picks = mne.pick_types(info, eeg=True, exclude=[], **INTRACRANIAL)
    places = {info["ch_names"][pick]: info["chs"][pick]["loc"][:3] for pick in picks}
    coils = [p["r"] for p in info["dig"] or () if p["kind"] == FIFF.FIFFV_POINT_HPI]
    return mne.channels.make_dig_montage(
        {name: point for name, point in places.items() if np.isfinite(point).all()},
        **dict(zip(NAMES, fiducials)),
        hsp=shape if len(shape) else None,
        hpi=np.array(coils) if coils else None,
        coord_frame="head",
    ).dig


def move_electrodes(given: mne.Info, target: Target) -> mne.Info:
    """Return a copy, in the head frame of the target's fiducials."""
    picks = _eeg_picks(given)
    cap, info = _read_cap(given, picks), given.copy()
    warp, sentence = _place(cap, target)
    logger.info(sentence)
    to_head, placed = np.linalg.inv(target.frame), onto(target.scalp, warp(cap.points))
    _warn_of_swapped_names(cap, placed, target)
    for pick, point in zip(picks, moved(to_head, placed)):
        channel = info["chs"][pick]
        channel["loc"][:3], channel["coord_frame"] = point, FIFF.FIFFV_COORD_HEAD
        if has_reference(channel):
            reference = onto(target.scalp, warp(channel["loc"][None, 3:6]))
            channel["loc"][3:6] = moved(to_head, reference)[0]
    shape = moved(to_head, warp(cap.shape)) if len(cap.shape) else cap.shape
    with unlocked(info):
        info["dig"] = _new_dig(info, moved(to_head, target.fiducials), shape)
    return info
