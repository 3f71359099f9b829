"""Put the sensors of a recording on a head model, in the best way that its data allow."""

from typing import NamedTuple

import mne
import numpy as np
from mne.utils import warn
from nibabel.affines import apply_affine

from ..._adapter.channels.info import has_reference, names_of, without_channels
from ..._anatomy.folders.subject import is_template_head
from ..._core.geometry.head import Head
from ..._core.geometry.queries import project_onto
from ..._core.inspection.heads import outer_surface
from ..caps.builtin import cap_of_montage
from ..caps.placement import Target
from .coregistration import (
    MARK,
    Registration,
    digitised_points,
    has_sound_fiducials,
    register_digitised,
    warn_of_doubts,
)
from .montage import move_electrodes, with_electrodes
from .target import read_target

_SCALE = (
    "The template is not scaled to the person. Add their T1w image, or scale the template "
    "with mne coreg and give that subject in --subjects-dir."
)
_SAME_PERSON = "Check that the image and the recording are of one person."


class Electrodes(NamedTuple):
    """Positions of EEG channels, words for their source, and whether they were measured."""

    montage: mne.channels.DigMontage
    source: str
    are_digitised: bool
    #: Whether the recording itself has them, in the head frame of any MEG sensors.
    in_recording: bool = False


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


class Placed(NamedTuple):
    """Channels, and the map from their head frame to the model."""

    info: mne.Info
    registration: Registration


def _fitted_cap(info: mne.Info, electrodes: Electrodes, target: Target) -> Placed:
    montage = None if electrodes.in_recording else electrodes.montage
    info, residual = move_electrodes(info, target, montage)
    return Placed(info, Registration(target.frame, "fit_montage", residual))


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


def _place_eeg(
    info: mne.Info, electrodes: Electrodes, target: Target, landmarks: np.ndarray | None
) -> Placed:
    if target.is_own and _are_measured(electrodes, target):
        worn = (
            info
            if electrodes.in_recording
            else with_electrodes(info, electrodes.montage)
        )
        found = register_digitised(digitised_points(worn, True), target, landmarks)
        if not found.fault:
            warn_of_doubts(found, MARK)
            return _as_digitised(worn, found, target)
        warn(
            f"The electrodes do not fit this head model as they are, since {found.fault}. They "
            f"are scaled to fit it. {_SAME_PERSON}"
        )
    return _fitted_cap(info, electrodes, target)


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
    warn_of_doubts(found, f"{_SAME_PERSON} {MARK}" if target.is_own else _SCALE)
    if electrodes is None:
        return Placed(info, found)
    if is_measured and target.is_own:
        return _as_digitised(info, found, target)
    eeg = without_channels(info, names_of(info, meg=True, ref_meg=True))
    cap, info = _fitted_cap(eeg, electrodes, target), info.copy()
    to_head = np.linalg.inv(found.head_mri) @ cap.registration.head_mri
    for fitted in cap.info["chs"]:
        own = info["chs"][info["ch_names"].index(fitted["ch_name"])]
        own["loc"][:6] = apply_affine(to_head, fitted["loc"][:6].reshape(2, 3)).ravel()
        if not has_reference(fitted):
            own["loc"][3:6] = 0
        own["coord_frame"] = fitted["coord_frame"]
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
