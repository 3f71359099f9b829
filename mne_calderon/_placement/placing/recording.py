"""Put the sensors of a recording on a head model, in the best way that its data allow."""

from collections.abc import Mapping
from typing import NamedTuple

import mne
import numpy as np
from mne.utils import warn
from nibabel.affines import apply_affine

from ..._adapter.channels.info import (
    has_position,
    has_reference,
    names_of,
    without_channels,
)
from ..._adapter.channels.references import set_position, with_references
from ..._anatomy.folders.subject import is_template_head
from ..._core.geometry.head import Head
from ..._core.geometry.queries import project_onto
from ..._core.inspection.heads import outer_surface
from ..caps.builtin import cap_of_montage
from ..caps.placement import Target
from .channels import CapChannels, read_cap
from .coregistration import (
    MARK,
    SAME_PERSON,
    SCALE_TEMPLATE,
    Registration,
    digitised_points,
    has_sound_fiducials,
    may_be_digitised,
    register_digitised,
    report_registration,
)
from .montage import Placed, move_electrodes
from .target import read_target


class Electrodes(NamedTuple):
    """Positions of EEG channels, words for their source, and whether they were measured."""

    montage: mne.channels.DigMontage
    source: str
    are_digitised: bool
    #: Whether the recording itself has them, in the head frame of any MEG sensors.
    in_recording: bool = False
    #: What a table states as the reference of each channel.
    references: Mapping[str, str] = {}


def _target_of(head: Head, landmarks: np.ndarray | None) -> Target:
    if head.fiducials is not None:
        return read_target(None, None, head)
    if landmarks is None:
        raise ValueError(
            f"The subject {head.frame.subject} has neither fiducials nor a Talairach "
            "transform. Mark its fiducials with mne coreg."
        )
    return Target(outer_surface(head), landmarks, not is_template_head(head))


def _are_measured(electrodes: Electrodes, target: Target) -> bool:
    """Tell whether the electrodes were digitised on a person, with sound fiducials."""
    cap = cap_of_montage(electrodes.montage)
    return electrodes.are_digitised and has_sound_fiducials(cap, target)


def _as_digitised(given: mne.Info, found: Registration, target: Target) -> Placed:
    """Move only a common reference onto the scalp, as it is often on a nose that was removed.

    The Forward would do the same, but with a warning. An average reference cancels it.
    """
    info = given.copy()
    channels = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])]
    references = np.unique([channel["loc"][3:6] for channel in channels], axis=0)
    if len(references) == 1 and has_reference(channels[0]):
        point = project_onto(target.scalp, apply_affine(found.head_mri, references))
        for channel in channels:
            channel["loc"][3:6] = apply_affine(np.linalg.inv(found.head_mri), point)[0]
    return Placed(info, found)


def _read_cap(info: mne.Info, electrodes: Electrodes) -> CapChannels:
    montage = None if electrodes.in_recording else electrodes.montage
    return read_cap(info, montage, electrodes.references)


def _place_eeg(
    info: mne.Info, electrodes: Electrodes, target: Target, landmarks: np.ndarray | None
) -> Placed:
    channels = _read_cap(info, electrodes)
    # Measured positions may still be another person's, as in a table that a study shares.
    is_anothers = not electrodes.are_digitised and may_be_digitised(channels.cap)
    if not electrodes.are_digitised:
        landmarks = None
    placed = move_electrodes(
        info, channels, target, landmarks, may_be_rigid=not is_anothers, project=False
    )
    return _as_digitised(placed.info, placed.registration, target)


def _place_meg(
    info: mne.Info,
    electrodes: Electrodes | None,
    target: Target,
    landmarks: np.ndarray | None,
) -> Placed:
    """Coregister the helmet. A cap that is not part of that fit is put on by itself."""
    if np.allclose(info["dev_head_t"]["trans"], np.eye(4)):
        warn(
            "The head position is the identity, as when none was measured. The Forward is "
            "right only if the MEG sensors' positions are in head coordinates."
        )
    is_measured = electrodes is None or (
        electrodes.in_recording and _are_measured(electrodes, target)
    )
    found = register_digitised(digitised_points(info, is_measured), target, landmarks)
    cure = f"{SAME_PERSON} {MARK}" if target.is_own else SCALE_TEMPLATE
    report_registration(found, cure)
    if electrodes is None:
        return Placed(info, found)
    if is_measured and target.is_own:
        picks = mne.pick_types(info, eeg=True, exclude=[])
        info = with_references(info, picks, electrodes.references)
        return _as_digitised(info, found, target)
    eeg = without_channels(info, names_of(info, meg=True, ref_meg=True))
    cap = move_electrodes(eeg, _read_cap(eeg, electrodes), target, may_be_rigid=False)
    info = info.copy()
    to_head = np.linalg.inv(found.head_mri) @ cap.registration.head_mri
    for fitted in cap.info["chs"]:
        own = info["chs"][info["ch_names"].index(fitted["ch_name"])]
        if has_position(fitted):
            point, reference = apply_affine(to_head, fitted["loc"][:6].reshape(2, 3))
            set_position(own, point, reference if has_reference(fitted) else None)
    return Placed(info, found._replace(method=f"{found.method}; fit_montage for EEG"))


def place_sensors(
    info: mne.Info,
    electrodes: Electrodes | None,
    head: Head,
    landmarks: np.ndarray | None = None,
) -> Placed:
    """Place MEG, EEG or both. ``landmarks`` are the digitised fiducials, marked in an image."""
    target = _target_of(head, landmarks)
    if electrodes is None or names_of(info, meg=True):
        return _place_meg(info, electrodes, target, landmarks)
    return _place_eeg(info, electrodes, target, landmarks)
