"""Where the sensors of each kind lie on a head, and what is wrong with that."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._adapter.base.running import caught_warnings
from .._adapter.channels.alignment import FEWEST_DIGITISED, better_shift
from .._adapter.channels.info import INTRACRANIAL, list_names
from .._adapter.channels.sensors import read_channels
from .._anatomy.labels.checks import place_of
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import Head
from .._core.geometry.mesh import unit
from .._core.geometry.queries import nearest
from .._core.geometry.regions import has_scalp
from .findings import Finding

# Coils lie about 20 mm behind the wall of a dewar, and on-scalp sensors 6 mm in their housing.
_IN_DEWAR, _IN_HOUSING, _ON_SCALP_COILS = 0.02, 0.006, range(8000, 9000)
# A head of any size is put up against the helmet. This is room for hair, a cap and slumping,
# and for a crown that is rounder than the helmet.
_HEADROOM = 0.035
# What a model that ends at the inner skull lacks, and the angle of the crown from the vertex.
_SCALP_AND_SKULL, _CROWN = 0.015, np.radians(30)
# Positions that differ by less than this are the same.
_SAME_PLACE = 1e-3
_PICKS = dict(meg=dict(meg=True), eeg=dict(eeg=True), intracranial=INTRACRANIAL)
_CHECKS = dict(meg="the MEG sensors", eeg="the electrodes", intracranial="the contacts")

Places = dict[str, np.ndarray]


class Sensors(NamedTuple):
    """Channels that have a position, by name, and digitised points, in MRI coordinates."""

    meg: Places = {}
    eeg: Places = {}
    intracranial: Places = {}
    head_shape: np.ndarray = np.zeros((0, 3))
    #: The left ear, the nasion and the right ear, or none.
    fiducials: np.ndarray = np.zeros((0, 3))

    @property
    def on_scalp(self) -> np.ndarray:
        """The electrodes, or else the head shape."""
        return points_of(self.eeg) if self.eeg else self.head_shape


def points_of(places: Places) -> np.ndarray:
    """Stack named positions."""
    return np.reshape(list(places.values()), (-1, 3))


def _channels(info: mne.Info, kind: str) -> list[dict]:
    picks = mne.pick_types(info, ref_meg=False, exclude=[], **_PICKS[kind])
    return [info["chs"][pick] for pick in picks]


def locate_sensors(info: mne.Info, head_mri: np.ndarray, head: Head) -> Sensors:
    """Leave out what lies on a scalp that the model lacks."""

    def places(kind: str, to_mri: np.ndarray) -> Places:
        points = {ch["ch_name"]: ch["loc"][:3] for ch in _channels(info, kind)}
        return {
            name: apply_trans(to_mri, point)
            for name, point in points.items()
            if np.isfinite(point).all() and point.any()
        }

    def digitised(kind: int) -> np.ndarray:
        found = [p for p in info.get("dig") or () if p["kind"] == kind]
        points = [p["r"] for p in sorted(found, key=lambda p: p["ident"])]
        return apply_trans(head_mri, np.reshape(points, (-1, 3)))

    device, shape = info["dev_head_t"], digitised(FIFF.FIFFV_POINT_EXTRA)
    fiducials = digitised(FIFF.FIFFV_POINT_CARDINAL)
    return Sensors(
        {} if device is None else places("meg", head_mri @ device["trans"]),
        places("eeg", head_mri) if has_scalp(head) else {},
        places("intracranial", head_mri),
        shape if has_scalp(head) else shape[:0],
        fiducials[: 3 * (len(fiducials) >= 3)],
    )


def _as_a_forward(
    info: mne.Info, head_mri: np.ndarray, conductor: Conductor, kind: str
) -> list[str]:
    meg, eeg, contacts = (other == kind for other in _PICKS)
    with caught_warnings() as messages:
        try:
            read_channels(
                info,
                head_mri,
                conductor,
                meg=meg,
                eeg=eeg,
                intracranial=contacts,
                ignore_ref=True,
            )
        except (RuntimeError, ValueError) as error:
            messages.append(str(error))
    # Only the sensors' places are judged here, so their references were left out.
    return [message for message in messages if "compensated" not in message]


def _of_helmet(
    info: mne.Info, points: np.ndarray, up: np.ndarray, head: Head
) -> list[str]:
    """Measure at the crown, since the sides of a helmet stay close as it rises."""
    center = head.outline(head.sources).vertices.mean(axis=0)
    over = unit(points - center) @ up > np.cos(_CROWN)
    gaps = nearest(head.scalp, points).distances
    gap = np.median(gaps[over]) if over.any() else gaps.min()
    coils = [ch["coil_type"] & 0xFFFF for ch in _channels(info, "meg")]
    usual = _IN_HOUSING if np.isin(coils, _ON_SCALP_COILS).all() else _IN_DEWAR
    usual += 0 if has_scalp(head) else _SCALP_AND_SKULL
    if gap <= usual + _HEADROOM:
        return []
    return [
        f"The {'MEG sensors over the crown' if over.any() else 'closest MEG sensors'} are "
        f"{1e3 * gap:.0f} mm from the {'scalp' if has_scalp(head) else 'inner skull'}, where "
        f"{1e3 * usual:.0f} to {1e3 * (usual + _HEADROOM):.0f} mm is usual. Unless the head "
        "really was that far from them, trans or info['dev_head_t'] is wrong."
    ]


def _of_shift(points: np.ndarray, head_mri: np.ndarray, head: Head) -> list[str]:
    in_head = apply_trans(np.linalg.inv(head_mri), points)
    if (shift := better_shift(in_head, in_head[:0], head_mri, head.scalp)) is None:
        return []
    return [
        f"The digitised points would fit the scalp better if moved by "
        f"{1e3 * np.linalg.norm(shift):.0f} mm, along {place_of(shift)}, so trans seems to be "
        "off by that much. Coregister again, or use fit_montage for a standard cap."
    ]


def check_sensors(
    sensors: Sensors, info: mne.Info, head_mri: np.ndarray, conductor: Conductor
) -> dict[str, list[Finding]]:
    """Make the checks that these sensors allow, and return the findings of each by name."""
    head, found = conductor.head, {}
    for kind, check in _CHECKS.items():
        if _channels(info, kind) and (kind != "eeg" or has_scalp(head)):
            found[check] = _as_a_forward(info, head_mri, conductor, kind)
    if sensors.meg and not found[_CHECKS["meg"]]:
        found[_CHECKS["meg"]] = _of_helmet(
            info, points_of(sensors.meg), head_mri[:3, 2], head
        )
    if len(sensors.on_scalp) >= FEWEST_DIGITISED and not found.get(_CHECKS["eeg"]):
        found["the coregistration"] = _of_shift(sensors.on_scalp, head_mri, head)
    return {
        check: [Finding(text, None, True) for text in texts]
        for check, texts in found.items()
    }


def compare_with_forward(
    sensors: Sensors, fwd: mne.Forward, head: Head
) -> list[Finding]:
    """Require that the sensors which are judged are where the Forward has them."""
    theirs = locate_sensors(
        fwd["info"], np.linalg.inv(fwd["mri_head_t"]["trans"]), head
    )
    ours, used = (s.meg | s.eeg | s.intracranial for s in (sensors, theirs))
    gaps = {n: float(np.linalg.norm(ours[n] - used[n])) for n in used if n in ours}
    if not (moved := [name for name, gap in gaps.items() if gap > _SAME_PLACE]):
        return []
    text = (
        f"The Forward has its sensors up to {1e3 * max(gaps.values()):.0f} mm from where info "
        f"and trans put them: {list_names(moved)}. Give the info and trans that made it, or "
        "make it again."
    )
    return [Finding(text)]
