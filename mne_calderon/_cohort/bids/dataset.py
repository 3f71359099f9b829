"""Find the recordings, the T1 images and the FreeSurfer subjects of a data set."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from mne.utils import logger

from ..._adapter.base.extras import import_extra
from ..._adapter.base.files import PathLike
from ..._adapter.channels.info import list_names
from ..._placement.files.sidecars import entities, read_fields

Labels = str | Sequence[str] | None
_DATATYPES = "meg", "eeg", "ieeg"
# The file that a reader opens, of each format in BIDS. A 4D folder has no ending.
# Those that hold more of the sensors' positions come first.
_FORMATS = (
    *(".fif", ".ds", ".con", ".sqd", ".kdf", ".raw", ".pdf", ""),
    *(".set", ".vhdr", ".bdf", ".edf", ".mefd", ".nwb"),
)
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
    name = re.compile(rf"sub-.*_{re.escape(suffix)}.*", re.IGNORECASE)
    patterns = (f"{level}{datatype}/*" for level in ("", "ses-*/"))
    paths = (path for pattern in patterns for path in folder.glob(pattern))
    return sorted(path for path in paths if name.fullmatch(path.name))


def _is_of_a_person(path: Path) -> bool:
    """Leave out sidecars, later parts of a split file, calibrations and empty rooms."""
    own = entities(path)
    return (
        path.suffix.lower() in _FORMATS
        and own.get("split", "1").lstrip("0") == "1"
        and own.get("acq") not in ("calibration", "crosstalk")
        and own.get("sub") != "emptyroom"
        and (path.parent.name != "meg" or own.get("task") != "noise")
    )


def recording_stem(path: Path) -> str:
    """Return the start of a recording's name, which its outputs take."""
    pairs = entities(path).items()
    return "_".join(f"{key}-{value}" for key, value in pairs if key != "split")


def _is_in_a_session(path: Path) -> bool:
    return path.parents[1].name.startswith("ses-")


def is_in_its_folder(path: Path) -> bool:
    """Tell whether a file lies in the folder of the person and session that it is named for."""
    folders = dict(sub=path.parents[1])
    if _is_in_a_session(path):
        folders = dict(sub=path.parents[2], ses=path.parents[1])
    return all(
        folders[key].name.casefold() == f"{key}-{value}".casefold()
        for key, value in entities(path).items()
        if key in folders
    )


def _is_well_named(path: Path) -> bool:
    try:
        parsed = import_mne_bids().get_bids_path_from_fname(path.name, verbose="error")
    except (KeyError, ValueError):
        return False
    return bool(parsed.basename == path.name)


def _without_copies(paths: Sequence[Path]) -> list[Path]:
    """Keep one file of each recording: the one that is named and filed as BIDS says."""
    versions: dict[tuple[str, ...], list[Path]] = {}
    for path in paths:
        session = path.parents[1].name if _is_in_a_session(path) else ""
        key = (
            path.parent.name,
            recording_stem(path),
            "" if "ses" in entities(path) else session,
        )
        versions.setdefault(key, []).append(path)
    kept = []
    for files in versions.values():
        if len(files) > 1:
            files.sort(
                key=lambda path: (
                    not is_in_its_folder(path),
                    not _is_well_named(path),
                    _FORMATS.index(path.suffix.lower()),
                )
            )
        kept.append(files[0])
        for copy in files[1:]:
            logger.info(f"{copy} is passed over, as a second file of {files[0].name}")
    return sorted(kept)


def _recording_files(person: Path) -> list[Path]:
    paths = (path for kind in _DATATYPES for path in _files(person, kind, kind))
    return [path for path in paths if _is_of_a_person(path)]


def recordings_of(person: Path) -> list[Path]:
    """List the recordings in a person's folder."""
    return _without_copies(_recording_files(person))


def all_recordings(root: Path) -> list[Path]:
    """List a data set's recordings of people."""
    people = sorted(root.glob("sub-*"))
    found = [path for person in people for path in _recording_files(person)]
    if not found:
        raise FileNotFoundError(
            f"{root} has no EEG, MEG or iEEG recording of a person."
        )
    return _without_copies(found)


def select_recordings(every: list[Path], **wanted: Labels) -> list[Path]:
    """List the recordings with some values of ``sub``, ``ses`` and ``task``."""
    found = every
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
        if path.name.lower().endswith(("_t1w.nii", "_t1w.nii.gz"))
        and entities(path).get("part", "mag") == "mag"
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


def resolve_reference(reference: str, root: Path, owner: Path) -> Path | None:
    """Find the file that a sidecar names, by a BIDS URI or by a path of the older kinds.

    Those start at the data set, at the person's folder, or beside ``owner``.
    """
    reference = reference.strip().replace("\\", "/")
    starts = [root, root / owner.relative_to(root).parts[0], *owner.parents[:2][::-1]]
    if uri := re.fullmatch(r"bids:([^:]*):(.*)", reference):
        name, reference = uri.groups()
        starts = _linked_folders(root, name) if name else [root]
    paths = [Path(os.path.normpath(start / reference.lstrip("/"))) for start in starts]
    return next(filter(os.path.lexists, paths), None)


def _linked_folders(root: Path, name: str) -> list[Path]:
    """List where the data set of a URI may be: where it is linked, or under derivatives."""
    description = root / "dataset_description.json"
    links = (
        read_fields(description).get("DatasetLinks") if description.is_file() else {}
    )
    folders = [root / "derivatives" / name]
    if isinstance(links, dict) and (link := urlparse(str(links.get(name, "")))).path:
        folders.insert(0, root / url2pathname(link.path))
    return folders
