"""Write the files that the rows of one anatomy name: its models, and each info and trans."""

import hashlib
import json
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import warn
from nibabel.affines import apply_affine

from ..._adapter.base.files import atomic_write
from ..._adapter.base.running import running
from ..._anatomy.folders.fiducials import own_files
from ..._anatomy.folders.folder import subject_t1
from ..._anatomy.folders.talairach import read_talairach
from ..._api.bem import solving
from ..._core.geometry.head import Head
from ..._placement.placing.coregistration import MARK, Registration
from ..._placement.placing.recording import Placed, place_sensors
from ..corrections import Stage
from ..record import has_whole_files, keep_current
from .anatomy import Anatomy, Study
from .building import build_anatomy
from .contacts import to_scanner_ras
from .derivative import write_json
from .images import in_scanner, is_same_scan
from .plan import IN_T1, Recording
from .spaces import Space

# In metres. The anterior commissure is about 5 mm from the origin of MNI coordinates.
_NEAR_COMMISSURE = 0.015


def _digest(recording: Recording) -> str:
    """Describe what was read for a recording, whatever files that came from."""
    info, electrodes = recording.info, recording.electrodes
    assert info is not None
    parts = [info[key] for key in ("chs", "dig", "dev_head_t", "bads", "comps")]
    parts += [recording.voxels, recording.contacts and str(recording.contacts.space)]
    if electrodes:
        parts += [electrodes.montage.ch_names, electrodes.montage.dig, electrodes[1:]]
    text = json.dumps(parts, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()


def _shares_coordinates(recording: Recording, anatomy: Anatomy) -> bool:
    """Tell whether the scanner RAS of the recording's T1w is the subject's."""
    if anatomy.is_made or recording.t1 is None:
        return True
    return is_same_scan(recording.t1, subject_t1(anatomy.folder))


def _place_contacts(
    recording: Recording, anatomy: Anatomy, to_model: np.ndarray
) -> Placed:
    assert recording.contacts is not None
    if not _shares_coordinates(recording, anatomy):
        raise ValueError(
            f"The contacts are in the space of {recording.t1}, but the subject "
            f"{anatomy.folder} was made from another scan. Move that subject away, so that "
            "the T1w is used."
        )
    _, talairach = own_files(anatomy.folder)
    is_acpc = recording.contacts.space is Space.ACPC and talairach.is_file()
    gap = np.linalg.norm(read_talairach(talairach)[:3, 3]) if is_acpc else 0.0
    if gap > _NEAR_COMMISSURE:
        warn(
            f"The contacts are in ACPC space, but the T1's origin is {1e3 * gap:.0f} mm from "
            "the anterior commissure. They are taken to be in the T1's own coordinates. If "
            "that is right, name their space ScanRAS; if not, the Forward is wrong."
        )
    to_scanner = to_scanner_ras(recording.contacts, anatomy.folder, recording.t1)
    return Placed(recording.info, Registration(to_model @ to_scanner, IN_T1))


def _place(recording: Recording, anatomy: Anatomy, head: Head) -> Placed:
    assert head.frame.to_scanner is not None
    to_model, landmarks = np.linalg.inv(head.frame.to_scanner), None
    if recording.contacts is not None:
        return _place_contacts(recording, anatomy, to_model)
    if recording.t1 and recording.voxels is not None:
        if _shares_coordinates(recording, anatomy):
            landmarks = apply_affine(
                to_model, in_scanner(recording.t1, recording.voxels)
            )
        else:
            warn(
                f"The landmarks of {recording.t1.name} are not used, as the subject "
                f"{anatomy.folder} was made from another scan. {MARK}"
            )
    return place_sensors(recording.info, recording.electrodes, head, landmarks)


def _read_head(bem: Any) -> Head:
    with solving(bem, None) as solver:
        return solver.conductor.head


def _in_mm(metres: float | None) -> float | str:
    return "" if metres is None else round(1e3 * metres, 1)


def _write_placed(recording: Recording, placed: Placed) -> dict[str, Any]:
    info, found = placed
    with atomic_write(recording.output("info.fif")) as draft:
        mne.io.write_info(draft, info)
    with atomic_write(recording.output("trans.fif")) as draft:
        mne.write_trans(draft, mne.Transform("head", "mri", found.head_mri))
    return dict(
        coregistration=found.method,
        residual_mm=_in_mm(found.residual),
        uncertainty_mm=_in_mm(found.uncertainty),
    )


def _write_sidecar(recording: Recording, study: Study) -> None:
    fields = {
        key.title().replace("_", ""): value
        for key, value in recording.facts.items()
        if value != "" and key not in ("recording", "sources")
    }
    source = f"bids:raw:{recording.path.relative_to(study.root).as_posix()}"
    fields |= dict(Sources=[source], Warnings=recording.notes)
    write_json(recording.output("trans.json"), fields)


class Preparation(NamedTuple):
    """The task for one anatomy and the recordings that use it."""

    study: Study
    anatomy: Anatomy
    recordings: list[Recording]

    def model(self) -> str:
        """Name the head model."""
        return str(self.anatomy.bem)

    def lost(self, error: str) -> list[Recording]:
        """Fail every recording."""
        return [replace(recording, problem=error) for recording in self.recordings]

    def run(self, n_jobs: int | None) -> list[Recording]:
        """Return the recordings with their coregistration, warnings and errors."""
        with mne.use_log_level("warning"):
            try:
                notes = build_anatomy(self.anatomy, self.study, n_jobs)
            except Exception as error:  # whatever it is, the other people go on
                text = f"The head model could not be built from {self.anatomy.words}."
                text += f" {str(error).rstrip('.')}."
                if not (self.anatomy.is_template or isinstance(error, FileExistsError)):
                    text += " To use the template for this person, run them with --template."
                return self.lost(text)
            head = cache(lambda: _read_head(self.anatomy.bem))
            with running(n_jobs):
                return [self._prepared(one, notes, head) for one in self.recordings]

    def _prepared(self, given: Recording, notes: list[str], head: Any) -> Recording:
        def place() -> dict[str, Any]:
            return _write_placed(given, _place(given, self.anatomy, head()))

        inputs = dict(read=_digest(given), bem=self.anatomy.bem, t1=given.t1)
        redo = self.study.overwrite or not has_whole_files(given.output("info.fif"))
        try:
            record = keep_current(
                given.output("trans.fif"), inputs, place, redo, [Stage.PLACEMENT]
            )
            notes = list(dict.fromkeys([*notes, *given.notes, *record.warnings]))
            done = replace(given, facts=given.facts | record.result, notes=notes)
            _write_sidecar(done, self.study)
        except Exception as error:  # whatever it is, the other recordings go on
            return replace(given, problem=str(error) or repr(error))
        return done
