"""Move the EEG electrodes of an ``mne.Info`` onto a head, and say how well they fit."""

from functools import partial
from typing import NamedTuple

import mne
import numpy as np
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.channels.layouts import FEWEST_NAMES, check_names
from ..._core.geometry.frame import head_frame
from ..._core.geometry.queries import nearest, project_onto
from ..._core.scalp.fitting import Digitised
from ..caps.builtin import Recognised, recognise
from ..caps.nets import vertex_of_standard_net
from ..caps.placement import (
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
    warn_of_wild_electrodes,
)
from ..checks.landmarks import (
    reflection_of,
    with_assumed_fiducials,
    with_sound_landmarks,
)
from .channels import CapChannels, with_cap
from .coregistration import (
    MARK,
    SAME_PERSON,
    Registration,
    fiducials_for_fit,
    register_digitised,
    report_registration,
)
from .target import warn_of_estimated_fiducials

BY_SCALING = "fit_montage"


class Placed(NamedTuple):
    """Channels, and the map from their head frame to the model."""

    info: mne.Info
    registration: Registration


def _log_fit(how: str, scales: np.ndarray, residual: float) -> None:
    logger.info(
        f"{how}, with a scale of {' by '.join(f'{s:.2f}' for s in scales)} and a median "
        f"residual of {1e3 * residual:.1f} mm."
    )


def _residual(cap: Cap, warp: PointMap, target: Target) -> float:
    return float(np.median(nearest(target.scalp, warp(cap.points)).distances))


def _place_builtin(cap: Cap, found: Recognised, target: Target) -> PointMap:
    placement = place_by_rule(found.cap, target)

    def warp(points: np.ndarray) -> np.ndarray:
        return placement.warp(found.warp(points))

    scales = found.scale * placement.pose.scales
    warn_of_size(scales, target)
    how = f"The electrodes, of the standard cap {found.name}, were placed by the 10-20 rule"
    _log_fit(how, scales, _residual(cap, warp, target))
    return warp


def _fit_other(cap: Cap, target: Target) -> tuple[Placement, str]:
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


def _place_other(channels: CapChannels, target: Target) -> PointMap:
    cap = channels.cap
    placement, kind = _fit_other(cap, target)
    warp, scales = placement.warp, placement.pose.scales
    residual = _residual(cap, warp, target)
    check_convergence(cap, placement, residual, target)
    warn_of_size(scales, target)
    if kind:
        how = f"The electrodes, of {kind}, were placed by the 10-20 rule"
    else:
        how = (
            "The digitised electrodes were scaled, rotated and shifted to fit the scalp"
        )
        if not warn_of_poor_fit(cap, warp, residual, target):
            warn_of_wild_electrodes(channels.electrodes, warp(channels.points), target)
    _log_fit(how, scales, residual)
    return warp


def _fit_rigidly(
    channels: CapChannels, target: Target, landmarks: np.ndarray | None
) -> Registration | None:
    """Coregister electrodes that may have been measured on this head, unless they misfit."""
    cap = channels.cap
    if cap.sphere or vertex_of_standard_net(cap) is not None:
        return None
    given = Digitised(fiducials_for_fit(cap, target), cap.points, cap.shape)
    found = register_digitised(given, target, landmarks)
    if found.fault:
        warn(
            f"The electrodes do not fit this head model as they are, since {found.fault}. "
            f"They are scaled to fit it. {SAME_PERSON}"
        )
        return None
    report_registration(found, MARK)
    points = apply_affine(found.head_mri, channels.points)
    warn_of_wild_electrodes(channels.electrodes, points, target)
    return found


def _in_head_frame(
    info: mne.Info,
    channels: CapChannels,
    warp: PointMap,
    head_mri: np.ndarray,
    fiducials: np.ndarray,
    target: Target,
    project: bool,
) -> mne.Info:
    """Write a cap that ``warp`` takes onto the model, whose frame the fiducials are in."""
    to_head = partial(apply_affine, np.linalg.inv(head_mri))

    def onto_scalp(points: np.ndarray) -> np.ndarray:
        return to_head(project_onto(target.scalp, warp(points)))

    def as_fitted(points: np.ndarray) -> np.ndarray:
        return to_head(warp(points))

    channels = channels.moved(onto_scalp if project else as_fitted, as_fitted)
    check_names(channels.cap.names, channels.cap.points, channels.electrodes)
    return with_cap(info, channels, to_head(fiducials))


def move_electrodes(
    info: mne.Info,
    given: CapChannels,
    target: Target,
    landmarks: np.ndarray | None = None,
    *,
    may_be_rigid: bool = True,
    project: bool = True,
) -> Placed:
    """Put a cap on a head: by the 10-20 rule, as it was digitised, or else scaled.

    ``landmarks`` are the digitised fiducials, as marked in an image. Without ``project``,
    electrodes that fit as they were digitised stay at their height over the scalp.
    """
    channels = given
    if (reflect := reflection_of(given.cap)) is not None:
        channels = given.moved(reflect, reflect)
    builtin = recognise(channels.cap)
    cap = with_sound_landmarks(channels.cap, target)
    if not builtin and cap.fiducials is None and not target.anchors(cap):
        cap = with_assumed_fiducials(cap, target)
    channels = channels._replace(cap=cap)
    tries_rigid = may_be_rigid and target.is_own and not builtin
    if tries_rigid and (found := _fit_rigidly(channels, target, landmarks)):
        warp: PointMap = partial(apply_affine, found.head_mri)
        marks = warp(fiducials_for_fit(cap, target))
        keeps_frame = given.is_own and reflect is None and cap.in_head_frame
        head_mri = found.head_mri if keeps_frame else head_frame(marks)
        info = _in_head_frame(info, channels, warp, head_mri, marks, target, project)
        return Placed(info, found._replace(head_mri=head_mri, keeps_frame=keeps_frame))
    warn_of_estimated_fiducials(target)
    warp = (
        _place_builtin(cap, builtin, target)
        if builtin
        else _place_other(channels, target)
    )
    info = _in_head_frame(
        info, channels, warp, target.frame, target.fiducials, target, True
    )
    found = Registration(target.frame, BY_SCALING, _residual(cap, warp, target))
    return Placed(info, found._replace(keeps_frame=False))
