"""What each recording is to be computed from. Nothing is written here."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import warn

from ..._adapter.base.running import caught_warnings
from ..._adapter.channels.info import (
    INTRACRANIAL,
    list_names,
    names_of,
    without_channels,
)
from ..._placement.files.sidecars import entities
from ..._placement.placing.coregistration import BY_LANDMARKS
from ..._placement.placing.recording import Electrodes
from .anatomy import Anatomy, Study, choose_anatomy, choose_t1
from .contacts import ContactTable, find_contact_table, with_contacts
from .dataset import find_t1s, is_in_its_folder, recording_stem
from .images import landmark_voxels
from .recordings import RecordedChannels, choose_electrodes, read_recording

IN_T1 = "the scanner coordinates of the T1"
_COLUMNS = (
    *("anatomy", "electrodes", "coregistration", "residual_mm", "uncertainty_mm"),
    *("sources", "missing"),
)


@dataclass
class Recording:
    """A recording, all that was found for it, and what came of that."""

    path: Path
    #: The start of its outputs' names.
    stem: Path
    #: Its own columns of the summary.
    facts: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    problem: str = ""
    anatomy: Anatomy | None = None
    info: mne.Info | None = None
    electrodes: Electrodes | None = None
    contacts: ContactTable | None = None
    t1: Path | None = None
    #: The landmarks, as indices of that image.
    voxels: np.ndarray | None = None

    def output(self, suffix: str) -> Path:
        """Name one of its files."""
        return Path(f"{self.stem}_{suffix}")


def _find_contacts(recording: Recording, study: Study, t1s: list[Path]) -> None:
    header = read_recording(recording.path, study.root)
    recording.contacts = contacts = find_contact_table(recording.path, study.root, t1s)
    recording.info = with_contacts(*header, contacts)
    recording.t1 = None if study.template else contacts.t1 or recording.t1
    rivals = [t1 for t1 in t1s if t1.parents[1] == recording.path.parents[1]] or t1s
    if recording.t1 and contacts.t1 is None and len(rivals) > 1:
        warn(
            f"The person has {len(rivals)} T1w images, and the contacts are taken to be in the "
            f"space of {recording.t1.name}. Name the right one as IntendedFor in their "
            "coordsystem.json."
        )
    recording.facts.update(electrodes=contacts.table.name, coregistration=IN_T1)


def _find_sensors(recording: Recording, study: Study, session: str | None) -> list[str]:
    """Return what the data set lacks for a better result."""
    info, references = read_recording(recording.path, study.root)
    if contacts := names_of(info, **INTRACRANIAL):
        text = (
            f"The intracranial channels {list_names(contacts)} are left out. Store them as an "
            "iEEG recording, whose electrodes have a stated space."
        )
        if len(contacts) == info["nchan"]:
            raise ValueError(text)
        warn(text)
    header = RecordedChannels(without_channels(info, contacts), references)
    recording.info, electrodes = choose_electrodes(
        recording.path, header, study.montage
    )
    if recording.t1:
        try:
            recording.voxels = landmark_voxels(recording.t1, session)
        except ValueError as error:
            warn(f"No landmarks are used. {error}")
    is_digitised = electrodes is not None and electrodes.are_digitised
    assert recording.anatomy is not None
    method, missing = "fit_montage", ["digitised electrodes with fiducials"]
    if is_digitised or not electrodes:
        missing = []
    has_shape = recording.anatomy.headshape or not recording.anatomy.is_template
    if names_of(info, meg=True) or (is_digitised and has_shape):
        method = BY_LANDMARKS
        if recording.voxels is None:
            method = "a fit of digitised points to the scalp"
            if recording.t1:
                missing.append(BY_LANDMARKS)
    recording.electrodes = electrodes
    recording.facts.update(
        electrodes=electrodes.source if electrodes else "", coregistration=method
    )
    return missing


def _fill(recording: Recording, study: Study) -> None:
    if not is_in_its_folder(recording.path):
        raise ValueError(
            f"{recording.path} is named for another person or session than its folder. "
            "Rename it, or move it."
        )
    own, missing = entities(recording.path), []
    subject, session = own["sub"], own.get("ses")
    t1s = find_t1s(study.root, subject)
    recording.t1 = None if study.template else choose_t1(t1s, session)
    if recording.path.parent.name == "ieeg":
        _find_contacts(recording, study, t1s)
    recording.anatomy = anatomy = choose_anatomy(study, subject, session, recording.t1)
    recording.facts.update(anatomy=anatomy.words, sources=study.sources)
    if recording.contacts is None:
        missing = _find_sensors(recording, study, session)
    elif anatomy.is_template:
        raise ValueError(
            f"Intracranial contacts cannot be placed in {anatomy.words}. They need the "
            "person's own T1w image or FreeSurfer subject."
        )
    if anatomy.is_template and not t1s:
        missing.insert(0, "a T1w image")
    recording.facts["missing"] = "; ".join(missing)


def recording_title(path: Path) -> str:
    """Name a recording's row of the summary."""
    return path.name.partition(".")[0]


def output_stem(path: Path, study: Study) -> Path:
    """Return the start of the names of a recording's outputs."""
    return study.output / path.parent.relative_to(study.root) / recording_stem(path)


def plan_recording(path: Path, study: Study) -> Recording:
    """Read a recording's header and sidecars. Errors and warnings go into the result."""
    facts = dict(recording=recording_title(path)) | dict.fromkeys(_COLUMNS, "")
    recording = Recording(path, output_stem(path, study), facts)
    with caught_warnings() as recording.notes, mne.use_log_level("warning"):
        try:
            _fill(recording, study)
        except Exception as error:  # whatever it is, the others go on
            recording.problem = str(error) or repr(error)
    return recording
