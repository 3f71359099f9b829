"""Move the EEG electrodes of an ``mne.Info`` onto a head, and say how well they fit."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import (
    INTRACRANIAL,
    dig_points,
    has_reference,
    name_picks,
)
from ..._anatomy.folders.fiducials import NAMES, cardinal_points
from ..._core.geometry.queries import nearest, project_onto
from ..caps.builtin import cap_of_montage, recognise
from ..caps.names import find_electrodes, find_references
from ..caps.nets import vertex_of_standard_net
from ..caps.placement import (
    FEWEST_NAMES,
    Cap,
    Placement,
    PointMap,
    Target,
    drawn_to,
    fit_layout,
    place_by_rule,
)
from ..checks.fitted_caps import (
    check_convergence,
    warn_of_poor_fit,
    warn_of_size,
    warn_of_stray_names,
    warn_of_swapped_names,
    warn_of_wild_electrodes,
)
from ..checks.landmarks import has_made_up_fiducials, reconciled, with_assumed_fiducials

_SCALE_MRI = (
    "MEG needs a coregistration (trans, or --trans), as from mne coreg. A template must "
    "first be scaled to the person, with mne.scale_mri."
)


class _CapChannels(NamedTuple):
    """A cap, and the channels that are on it with their electrodes and references."""

    cap: Cap
    picks: np.ndarray
    points: np.ndarray
    references: list[np.ndarray | None]


def _eeg_picks(info: mne.Info) -> np.ndarray:
    picks = mne.pick_types(info, eeg=True, exclude=[])
    has_meg = len(mne.pick_types(info, meg=True, exclude=[])) > 0
    if len(picks) == 0:
        cure = f" MEG sensors cannot be moved. {_SCALE_MRI}" if has_meg else ""
        raise ValueError(f"info has no EEG channels.{cure}")
    if has_meg:
        warn(
            "MEG sensors cannot be moved. Only the electrodes are fitted to the scalp, so "
            "use the result for EEG alone, with meg=False or --eegonly. "
            f"{_SCALE_MRI}"
        )
    if len(mne.pick_types(info, exclude=[], **INTRACRANIAL)):
        logger.info("Intracranial contacts are not moved")
    return picks


def _dropped_electrodes(info: mne.Info, points: np.ndarray) -> np.ndarray:
    """List those that the digitisation keeps of dropped channels, unless it is out of date."""
    known, same = dig_points(info, FIFF.FIFFV_POINT_EEG), 1e-5 * abs(points).max()
    if len(known) == 0 or KDTree(known).query(points)[0].max() > same:
        return known[:0]
    taken = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]])
    return known[KDTree(taken).query(known)[0] > same]


def _own_cap(info: mne.Info, picks: np.ndarray) -> _CapChannels:
    """Take the positions that the recording has."""
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    placed = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not placed.any():
        raise ValueError(
            "No EEG channel has a position, and channel names alone do not identify a "
            "cap. Name the cap, as in montage='biosemi64'."
        )
    if not placed.all():
        warn(
            f"{name_picks(info, picks[~placed])} have no position, and cannot be placed. "
            "Drop them, or give them their type, such as 'eog'."
        )
    picks, points = picks[placed], points[placed]
    channels, others = (
        [info["chs"][pick] for pick in picks],
        _dropped_electrodes(info, points),
    )
    cap = Cap(
        [channel["ch_name"] for channel in channels] + [""] * len(others),
        np.r_[points, others],
        cardinal_points(info["dig"]),
        dig_points(info, FIFF.FIFFV_POINT_EXTRA),
        channels[0]["coord_frame"] != FIFF.FIFFV_COORD_UNKNOWN,
    )
    return _CapChannels(
        cap,
        picks,
        points,
        [c["loc"][3:6] if has_reference(c) else None for c in channels],
    )


def _given_cap(
    info: mne.Info, picks: np.ndarray, montage: mne.channels.DigMontage
) -> _CapChannels:
    """Take all of a montage, so that a few channels land where they do in the whole cap."""
    electrodes, references = (
        find_electrodes(info, montage),
        find_references(info, montage),
    )
    cap = cap_of_montage(montage)
    places = dict(zip(cap.names, cap.points))
    points = np.array([places[name] for name in electrodes])
    return _CapChannels(
        cap, picks, points, [places[name] if name else None for name in references]
    )


def _place_unknown(cap: Cap, target: Target) -> tuple[Placement, str]:
    """Place a cap that is none of MNE's, and name its kind if it is a standard one."""
    if cap.sphere:
        return place_by_rule(cap, target), "a standard cap drawn on a sphere"
    placement = fit_layout(cap, target)
    if len(cap.points) + len(cap.shape) < FEWEST_NAMES:
        warn(
            f"The cap has only {len(cap.points)} electrodes, so their fit rests on the "
            "fiducials, and may be a centimetre off. If they are part of a larger cap, give "
            "all of it with montage=."
        )
    if (vertex := vertex_of_standard_net(cap)) is None:
        return placement, ""
    placement = drawn_to(placement, vertex[None], target.places["cz"][None], target)
    return placement, "a standard geodesic net"


def _place(
    cap: Cap, names: list[str], points: np.ndarray, target: Target
) -> tuple[PointMap, float]:
    """Map the cap's frame to near the scalp, and judge that. Return the residual too."""
    found, size = recognise(cap), 1.0
    if has_made_up_fiducials(cap):
        cap = cap._replace(fiducials=None)
    if found:
        name, builtin, to_builtin, size = found
        placement, kind = place_by_rule(builtin, target), f"the standard cap {name}"
        placement = placement._replace(warp=_in_turn(to_builtin, placement.warp))
    else:
        if cap.fiducials is None and not target.anchors(cap):
            cap = with_assumed_fiducials(cap, target)
        placement, kind = _place_unknown(cap, target)
    scales, warp = size * placement.pose.scales, placement.warp
    residual = float(np.median(nearest(target.scalp, warp(cap.points)).distances))
    if not found:
        check_convergence(cap, placement, residual, target)
        warn_of_stray_names(cap, names, warp, target)
    warn_of_size(scales, target)
    if kind:
        how = f"The electrodes, of {kind}, were placed on the scalp by the 10-20 rule"
    else:
        how = (
            "The digitised electrodes were scaled, rotated and shifted to fit the scalp"
        )
        if not warn_of_poor_fit(cap, warp, residual, target):
            warn_of_wild_electrodes(names, warp(points), target)
    logger.info(
        f"{how}, with a scale of {' by '.join(f'{s:.2f}' for s in scales)} and a median "
        f"residual of {1e3 * residual:.1f} mm."
    )
    return warp, residual


def _in_turn(first: PointMap, second: PointMap) -> PointMap:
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


def move_electrodes(
    given: mne.Info, target: Target, montage: mne.channels.DigMontage | None
) -> tuple[mne.Info, float]:
    """Return a copy in the head frame of the target's fiducials, and the median residual."""
    picks = _eeg_picks(given)
    cap, picks, points, references = (
        _own_cap(given, picks) if montage is None else _given_cap(given, picks, montage)
    )
    cap, info = reconciled(cap, target), given.copy()
    names = [info["ch_names"][pick] for pick in picks]
    warp, residual = _place(cap, names, points, target)
    to_head, placed = (
        np.linalg.inv(target.frame),
        project_onto(target.scalp, warp(points)),
    )
    warn_of_swapped_names(names, placed, target)
    for pick, point, reference in zip(picks, apply_affine(to_head, placed), references):
        channel = info["chs"][pick]
        channel["loc"][:3], channel["coord_frame"] = point, FIFF.FIFFV_COORD_HEAD
        channel["loc"][3:6] = 0
        if reference is not None:
            on_scalp = project_onto(target.scalp, warp(reference[None]))
            channel["loc"][3:6] = apply_affine(to_head, on_scalp)[0]
    shape = apply_affine(to_head, warp(cap.shape)) if len(cap.shape) else cap.shape
    with unlocked(info):
        info["dig"] = _new_dig(info, apply_affine(to_head, target.fiducials), shape)
    return info, residual


def with_electrodes(given: mne.Info, montage: mne.channels.DigMontage) -> mne.Info:
    """Return a copy with the positions of a montage that has fiducials, as they are."""
    info = given.copy()
    cap, picks, points, references = _given_cap(info, _eeg_picks(info), montage)
    assert cap.fiducials is not None
    for pick, point, reference in zip(picks, points, references):
        channel = info["chs"][pick]
        channel["loc"][:3], channel["coord_frame"] = point, FIFF.FIFFV_COORD_HEAD
        channel["loc"][3:6] = 0 if reference is None else reference
    with unlocked(info):
        info["dig"] = _new_dig(info, cap.fiducials, cap.shape)
    return info
