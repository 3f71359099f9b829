"""Find the recordings, the T1 images and the FreeSurfer subjects of a data set."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._adapter.base.extras import import_extra
from ..._adapter.base.files import PathLike
from ..._adapter.channels.info import list_names
from ..._placement.files.coordsystem import entities

Labels = str | Sequence[str] | None
_DATATYPES = "meg", "eeg", "ieeg"
# The file that a reader opens, of each format in BIDS. A 4D folder has no ending.
_FORMAT = r"(\.(fif|ds|con|sqd|kdf|raw|pdf|vhdr|edf|bdf|set|mefd|nwb))?"
_ENTITIES = dict(sub="participant", ses="session", task="task")
# Under derivatives. MNE-BIDS-Pipeline and fMRIPrep use the second and the third.
_SUBJECTS_DIRS = "*[Ss]urfer*", "*[Ss]urfer*/subjects", "*/sourcedata/freesurfer"


def import_mne_bids() -> Any:
    """Import MNE-BIDS, or say how to get it."""
    return import_extra("mne_bids", "bids", "Reading a BIDS data set")


def dataset_root(bids_root: PathLike) -> Path:
    """Return the top folder of a data set."""
    import_mne_bids()
    root = Path(bids_root).expanduser().resolve()
    if not any(path.is_dir() for path in root.glob("sub-*")):
        raise FileNotFoundError(
            f"{root} is not the top folder of a BIDS data set, as it has no sub-* folders."
        )
    return root


def _files(folder: Path, datatype: str, suffix: str) -> list[Path]:
    """Unlike MNE-BIDS's search, keep the links whose content is yet to be fetched."""
    patterns = (f"{level}{datatype}/sub-*_{suffix}*" for level in ("", "ses-*/"))
    return sorted(path for pattern in patterns for path in folder.glob(pattern))


def _is_of_a_person(path: Path) -> bool:
    """Leave out sidecars, later parts of a split file, calibrations and empty rooms."""
    own = entities(path)
    return (
        re.fullmatch(_FORMAT, path.suffix.lower()) is not None
        and own.get("split", "1").lstrip("0") == "1"
        and own.get("acq") not in ("calibration", "crosstalk")
        and own.get("sub") != "emptyroom"
        and (path.parent.name != "meg" or own.get("task") != "noise")
    )


def find_recordings(root: Path, **wanted: Labels) -> list[Path]:
    """List the recordings with some values of ``sub``, ``ses`` and ``task``."""
    every = [
        path
        for person in sorted(root.glob("sub-*"))
        for datatype in _DATATYPES
        for path in _files(person, datatype, datatype)
        if _is_of_a_person(path)
    ]
    if not (found := every):
        raise FileNotFoundError(
            f"{root} has no EEG, MEG or iEEG recording of a person."
        )
    for key, given in wanted.items():
        if given is None:
            continue
        listed = (
            given if isinstance(given, Sequence) and str(given) != given else [given]
        )
        labels = [str(label).removeprefix(f"{key}-") for label in listed]
        present = sorted({entities(path).get(key, "") for path in every} - {""})
        if absent := [label for label in labels if label not in present]:
            raise ValueError(
                f"The data set has no recording of the {_ENTITIES[key]} {list_names(absent)}. "
                f"It has {list_names(present) or f'no {_ENTITIES[key]}s'}."
            )
        found = [path for path in found if entities(path).get(key) in labels]
    if not found:
        raise ValueError(
            "No recording has such a participant, session and task together."
        )
    return found


def find_t1s(root: Path, subject: str) -> list[Path]:
    """List a person's T1-weighted images, those without a contrast agent first."""
    found = [
        path
        for path in _files(root / f"sub-{subject}", "anat", "T1w.nii")
        if path.suffix in (".nii", ".gz") and entities(path).get("part", "mag") == "mag"
    ]
    return sorted(found, key=lambda path: "ce" in entities(path))


def find_freesurfer(
    root: Path, subjects_dir: Path | None, subject: str, session: str | None
) -> list[Path]:
    """List the folders that are named for a person, the best first."""
    parents = [subjects_dir] if subjects_dir else []
    for pattern in _SUBJECTS_DIRS:
        parents += sorted((root / "derivatives").glob(pattern))
    names = [f"sub-{subject}_ses-{session}"] * bool(session) + [
        f"sub-{subject}",
        subject,
    ]
    return [
        folder
        for parent in parents
        for folder in [
            *(parent / name for name in names),
            *sorted(parent.glob(f"sub-{subject}_ses-*")),
        ]
        if folder.is_dir()
    ]


def check_fetched(path: Path) -> Path:
    """Refuse a link to nothing, which is how DataLad leaves a file."""
    if not path.exists():
        raise FileNotFoundError(
            f"{path.name} is a link to a file that is not here. Fetch it, as with datalad get."
        )
    return path
