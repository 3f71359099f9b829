"""Where the sensors of each kind lie on a head, and what is wrong with that."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._adapter.base.running import caught_warnings
from .._adapter.channels.alignment import of_coregistration, of_helmet, vault_points
from .._adapter.channels.electrodes import describe_outer_contacts
from .._adapter.channels.info import INTRACRANIAL, list_names
from .._adapter.channels.sensors import read_channels
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import Head
from .._core.geometry.regions import has_scalp
from .findings import Finding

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
        fiducials[:3] if len(fiducials) >= 3 else fiducials[:0],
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
                check_trans=False,
            )
        except (RuntimeError, ValueError) as error:
            messages.append(str(error))
    # Only the sensors' places are judged here, so their references were left out.
    return [message for message in messages if "compensated" not in message]


def _listed(text: str | None) -> list[str]:
    return [text] if text else []


def check_sensors(
    sensors: Sensors, info: mne.Info, head_mri: np.ndarray, conductor: Conductor
) -> dict[str, list[Finding]]:
    """Make the checks that these sensors allow, and return the findings of each by name."""
    head, found = conductor.head, {}
    for kind, check in _CHECKS.items():
        if _channels(info, kind) and (kind != "eeg" or has_scalp(head)):
            found[check] = _as_a_forward(info, head_mri, conductor, kind)
    if sensors.meg and not found[_CHECKS["meg"]]:
        found[_CHECKS["meg"]] = _listed(of_helmet(info, head_mri, head))
    eeg_picks = mne.pick_types(info, eeg=True, exclude=[])
    if not (found.get(_CHECKS["eeg"]) or found.get(_CHECKS["intracranial"])):
        text = of_coregistration(info, eeg_picks, head_mri, head)
        if text or vault_points(info, eeg_picks, head) is not None:
            found["the coregistration"] = _listed(text)
    if contacts := sensors.intracranial:
        text = describe_outer_contacts([*contacts], points_of(contacts), conductor)
        found[_CHECKS["intracranial"]] += _listed(text)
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
