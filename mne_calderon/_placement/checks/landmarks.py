"""Check a cap's fiducials and head shape against its electrodes, and stand in for lost ones."""

from functools import partial

import numpy as np
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.channels.alignment import are_on_axes
from ..._adapter.channels.layouts import FEWEST_NAMES
from ..._core.geometry.frame import head_frame
from ..._core.scalp.poses import similarity
from ..._core.scalp.ten_twenty import ideal_places
from ..caps.axes import (
    ASKEW,
    angle_between,
    assumed_fiducials,
    fiducials_on_sphere,
    from_als,
    has_head_axes,
)
from ..caps.placement import Cap, PointMap, Target, agree, names_of_places

# As a share of the distance between the ears. Fiducials that are marked on another part of the
# ear are up to 25 mm from where the names put them, as on MNE's sample subject.
_APART = 0.3
# A head shape is as large as its cap to within this factor, and units differ by 10 or more.
_OTHER_UNIT = 4
# On a unit sphere, electrodes this far from the midline are surely on one side.
_LATERAL = 0.2
_ON_AXES = np.array([[-1.0, 0, 0], [0, 1, 0], [1, 0, 0]])
_ADD = (
    "Add the fiducials to the montage, as rows named Nasion, LPA and RPA in its file."
)


def has_made_up_fiducials(cap: Cap) -> bool:
    """For a montage with none, MNE puts three on the axes, all at one distance.

    Those of a standard cap lie so too, but on its sphere and under its centre.
    """
    if cap.fiducials is None or not cap.in_head_frame:
        return False
    reach = cap.fiducials[1, 1]
    if not are_on_axes(cap.fiducials):
        return False
    if (sphere := cap.sphere) is None or sphere.center[2] < 0.1 * reach:
        return True
    return not np.isclose(np.hypot(reach, sphere.center[2]), sphere.radius, rtol=0.01)


def _in_own_frame(points: np.ndarray, fiducials: np.ndarray) -> np.ndarray:
    return apply_affine(np.linalg.inv(head_frame(fiducials)), points)


def _in_unit_of(points: np.ndarray, marks: np.ndarray) -> np.ndarray:
    reach = [np.median(np.linalg.norm(p, axis=1)) for p in (points, marks)]
    if power := round(np.log10(reach[0] / reach[1])):
        warn(
            f"The coordinates of the fiducials are {10.0**-power:g} times what the size "
            "of the cap implies, so they are in another unit than the electrodes. "
            "mne.io.read_raw_eeglab can cause this. They are rescaled for this fit."
        )
    return marks * 10.0**power


def _is_upside_down(points: np.ndarray, marks: np.ndarray) -> bool:
    heights = _in_own_frame(points, marks)[:, 2]
    return bool(np.median(heights) < 0 and -heights.min() > 2 * heights.max())


def reflection_of(cap: Cap) -> PointMap | None:
    """Undo a mirrored axis, which turns a cap upside down in the frame of its fiducials.

    So do swapped ears, but then the electrodes with odd numbers are not on the side of LPA.
    """
    marks = cap.fiducials
    if (
        marks is None
        or has_made_up_fiducials(cap)
        or not _is_upside_down(cap.points, marks)
    ):
        return None
    points, usual = names_of_places(cap, ideal_places())
    lateral = abs(usual[:, 0]) > _LATERAL
    sides = _in_own_frame(points[lateral], marks)[:, 0] * usual[lateral, 0]
    if len(sides) < max(2, sum(map(bool, cap.names)) / 4) or np.mean(sides > 0) < 0.75:
        return None
    warn(
        "The montage is a mirror image of a head, as when one axis is negated or two are "
        "exchanged: its 10-20 names agree with its fiducials, but the electrodes lie under "
        "their plane. It is reflected for this fit. Check the montage's axes."
    )
    frame = head_frame(marks)
    return partial(apply_affine, frame @ np.diag([1, 1, -1, 1]) @ np.linalg.inv(frame))


def _with_ears_in_order(points: np.ndarray, marks: np.ndarray) -> np.ndarray:
    if len(points) > 8 and _is_upside_down(points, marks):
        warn(
            "Most electrodes lie below the plane of the fiducials, so either LPA and RPA are "
            "swapped, or one axis is mirrored. The ears are exchanged for this fit. Check "
            "that left is left, since a mirrored cap stays mirrored."
        )
        return marks[::-1]
    return marks


def _quarter_turns(points: np.ndarray) -> list[np.ndarray]:
    return [(once := from_als(points)), (twice := from_als(once)), from_als(twice)]


def _true_to_names(marks: np.ndarray, implied: np.ndarray) -> np.ndarray | None:
    """Return the fiducials, turned if need be to where the names put them, or else none."""

    def gap(trial: np.ndarray) -> float:
        return float(np.linalg.norm((trial - implied).mean(axis=0)))

    def suits(trial: np.ndarray, apart: float) -> bool:
        width = np.linalg.norm(implied[0] - implied[2])
        return angle_between(trial, implied) < ASKEW and bool(
            gap(trial) < apart * width
        )

    if suits(marks, _APART):
        return marks
    turned = next((t for t in _quarter_turns(marks) if suits(t, _APART / 2)), None)
    warn(
        "The electrodes' names and the fiducials disagree: by its names, the cap is "
        f"rotated by {np.degrees(angle_between(marks, implied)):.0f}° relative to the "
        "fiducials. "
        + (
            "The fit uses the names and ignores the fiducials"
            if turned is None
            else "The fiducials are rotated back for this fit"
        )
        + ". Check the montage's axes; mne.io.read_raw_eeglab can cause this even if the "
        "file is correct."
    )
    return turned


def _true_to_shape(cap: Cap, marks: np.ndarray) -> np.ndarray:
    """Turn a nasion on x, as in EEGLAB's axes, to y, where a head frame has it."""
    points = _in_own_frame(cap.points, marks)
    suits = has_head_axes(points)
    is_left_behind = angle_between(from_als(marks), _ON_AXES) < ASKEW
    if cap.in_head_frame and is_left_behind and not suits:
        warn(
            "The fiducials are rotated by 90° relative to the electrodes, as happens in "
            "mne.io.read_raw_eeglab. They are rotated back for this fit."
        )
        return from_als(marks)
    if suits is False and any(map(has_head_axes, _quarter_turns(points))):
        warn(
            "By its shape, the cap seems rotated relative to its fiducials: a human head "
            "is longest from front to back, and narrower in front. Check the montage's "
            "axes."
        )
    return marks


def _without_stray_shape(cap: Cap) -> Cap:
    if len(cap.shape) < FEWEST_NAMES:
        return cap
    skin = cap.points if cap.fiducials is None else np.r_[cap.points, cap.fiducials]
    own, theirs = (
        np.median(np.linalg.norm(p - np.median(p, axis=0), axis=1))
        for p in (skin, cap.shape)
    )
    if own / _OTHER_UNIT < theirs < own * _OTHER_UNIT:
        return cap
    warn(
        "The head-shape points are not in the unit of the electrodes, and are left out. "
        "mne.channels.read_custom_montage can cause this; read the file with "
        "mne_calderon.read_montage instead."
    )
    return cap._replace(shape=cap.shape[:0])


def with_sound_landmarks(cap: Cap, target: Target) -> Cap:
    """Mend or drop, with a warning, the fiducials and head shape that the electrodes belie."""
    if has_made_up_fiducials(cap):
        cap = cap._replace(fiducials=None)
    if cap.fiducials is not None:
        marks = _with_ears_in_order(cap.points, _in_unit_of(cap.points, cap.fiducials))
        if anchors := target.anchors(cap):
            implied = similarity(*anchors[::-1])(target.fiducials)
            cap = cap._replace(fiducials=_true_to_names(marks, implied))
        else:
            cap = cap._replace(fiducials=_true_to_shape(cap, marks))
    return _without_stray_shape(cap)


def with_assumed_fiducials(cap: Cap, target: Target) -> Cap:
    """Take the fiducials from the head frame, for electrodes whose names say too little."""
    lacks = "The montage has no fiducials"
    named, places = names_of_places(cap, target.places)
    if len(named) >= max(FEWEST_NAMES, len(cap.points) / 2):
        raise ValueError(
            f"{lacks}, and the electrodes' 10-20 names do not match their layout. Check "
            f"whether an axis is mirrored or two are exchanged. {_ADD}"
        )
    suits = has_head_axes(cap.points)
    if not cap.in_head_frame or suits is False:
        why = (
            "a shape that does not fit its stated head coordinates"
            if cap.in_head_frame
            else "no stated axes"
        )
        raise ValueError(
            f"{lacks}, fewer than {FEWEST_NAMES} names of the 10-20 system, and {why}, "
            f"so its orientation on the scalp is unknown. {_ADD}"
        )
    text = (
        f"{lacks}. It is assumed that x points to the right ear, y to the nose and z up"
    )
    if sphere := cap.sphere:
        marks = fiducials_on_sphere(sphere)
        text += (
            ", and that the equator of the electrodes' sphere passes through Fpz and T7"
        )
        placed = similarity(marks, target.fiducials)(named)
        n_true = agree(placed, places, target.radius).sum()
        suits = n_true > 0 and n_true == sum(map(bool, cap.names))
    else:
        marks, is_at_ears = assumed_fiducials(cap.points, target)
        if is_at_ears:
            text += ", from an origin between the ears"
    if suits:
        logger.info(
            f"{text}, as the "
            f"{'electrode names confirm' if sphere else 'shape of the cap confirms'}."
        )
    else:
        warn(f"{text}. The shape of the cap cannot confirm that. {_ADD}")
    return cap._replace(fiducials=marks)
