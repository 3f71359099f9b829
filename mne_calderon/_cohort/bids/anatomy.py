"""Choose a person's anatomy."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from mne.utils import warn

from ..._adapter.base.files import PathLike
from ..._adapter.base.running import caught_warnings
from ..._adapter.model.growth import is_child
from ..._anatomy.folders.fiducials import own_files
from ..._anatomy.folders.folder import TEMPLATE
from ..._anatomy.folders.subject import Subject, read_subject
from ..._placement.files.sidecars import check_fetched, entities
from ..record import describe_inputs
from .dataset import find_freesurfer, find_t1s, recording_stem
from .images import is_same_scan, landmark_voxels
from .people import find_head_shape, read_age

SUBJECTS = "subjects"
CORTEX = [
    f"surf/{side}.{name}" for side in ("lh", "rh") for name in ("white", "sphere")
]

# The folders between a pipeline's own and its images.
_IN_BIDS = re.compile(r"(sub|ses)-|(anat|mri|ieeg)$")


class Study(NamedTuple):
    """The arguments of ``run_bids`` that all recordings share. The paths are absolute."""

    root: Path
    output: Path
    subjects_dir: Path | None
    template: bool
    montage: PathLike | None
    spacing: str | float
    conductivity: Mapping[str, float]
    n_triangles: int | None
    overwrite: bool
    scale_template: bool = False
    use_age: bool = False

    @property
    def sources(self) -> str:
        """The source space, in words."""
        if isinstance(self.spacing, str):
            return f"the cortex, {self.spacing}"
        return f"a grid of {self.spacing:g} mm"


class Anatomy(NamedTuple):
    """A subject's folder, the start of its outputs' names, and where it comes from."""

    folder: Path
    stem: Path
    words: str
    #: Whether the head model is nobody's own.
    is_template: bool = False
    #: Whether the folder is to be made, and from which image if not from the template.
    is_made: bool = False
    t1: Path | None = None
    #: The recording to whose digitised points the template is scaled.
    headshape: Path | None = None
    age: float | None = None

    @property
    def is_shared(self) -> bool:
        """Whether this is the one template that everyone without a head of their own gets."""
        return self.is_made and self.folder.name == TEMPLATE

    @property
    def bem(self) -> Path:
        """The head model's file."""
        return Path(f"{self.stem}_bem.npz")

    @property
    def src(self) -> Path:
        """The source space's file."""
        return Path(f"{self.stem}_src.fif")


def _session(path: Path) -> str | None:
    return entities(path).get("ses")


def _has_landmarks(t1: Path) -> bool:
    try:
        with caught_warnings():
            return landmark_voxels(t1, _session(t1)) is not None
    except ValueError:  # whatever is wrong is reported if this image is chosen
        return False


def choose_t1(t1s: list[Path], session: str | None) -> Path | None:
    """Prefer the image of this session, and then one with landmarks."""
    return min(
        t1s,
        key=lambda t1: (_session(t1) != session, not _has_landmarks(t1)),
        default=None,
    )


def _stem(study: Study, person: str, name: str) -> Path:
    return (
        study.output / person / "anat" / (name if name.startswith("sub-") else person)
    )


def _to_make(study: Study, person: str, name: str, t1: Path, source: str) -> Anatomy:
    stem = _stem(study, person, name)
    folder, words = study.output / SUBJECTS / stem.name, f"make_subject from {source}"
    return Anatomy(folder, stem, words, is_made=True, t1=t1)


def _existing(study: Study, person: str, subject: Subject) -> Anatomy:
    folder = subject.folder
    kind = "subject" if subject.made_by else "FreeSurfer subject"
    words = f"the {kind} {folder}"
    if subject.is_template:
        words = f"the template's copy {folder}"
    return Anatomy(
        folder, _stem(study, person, folder.name), words, subject.is_template
    )


def _has_same_content(one: Path, other: Path) -> bool:
    if not other.exists() or one.stat().st_size != other.stat().st_size:
        return False
    return describe_inputs(dict(t1=one)) == describe_inputs(dict(t1=other))


def _from_t1(study: Study, subject: str, t1: Path) -> Anatomy:
    """Name a subject for the person, or for the session of a later and different image.

    MNE-BIDS copies one image into each session, and those copies share a subject.
    """
    t1s, person = find_t1s(study.root, subject), f"sub-{subject}"
    ordered = [choose_t1(t1s, session) for session in dict.fromkeys(map(_session, t1s))]
    check_fetched(t1)
    for first in filter(None, ordered):
        if first == t1 or _has_same_content(t1, first):
            name = person if first == ordered[0] else f"{person}_ses-{_session(first)}"
            return _to_make(study, person, name, first, first.name)
    # Only contacts name any other image.
    start = t1.name.partition("_T1w")[0] if "_T1w" in t1.name else person
    if t1 in t1s:
        return _to_make(study, person, f"{start}_desc-ieeg", t1, t1.name)
    path = t1.relative_to(study.root) if t1.is_relative_to(study.root) else t1
    pipeline = next(
        (part for part in path.parts[-2::-1] if not _IN_BIDS.match(part)), ""
    )
    name = f"{start}_desc-ieeg{re.sub('[^A-Za-z0-9]', '', pipeline)}"
    return _to_make(study, person, name, t1, path.as_posix())


def _lacking(found: Subject, study: Study, subject: str) -> list[str]:
    """List what keeps a subject of FreeSurfer from serving. Landmarks stand for fiducials."""
    folder = found.folder
    needed = [found.aseg if found.is_template else found.t1]
    if isinstance(study.spacing, str):
        needed += [folder / name for name in CORTEX]
    is_marked = any(map(_has_landmarks, find_t1s(study.root, subject)))
    if not (is_marked or any(map(Path.is_file, own_files(folder)))):
        needed.append(own_files(folder)[-1])
    return [
        path.relative_to(folder).as_posix() for path in needed if not path.is_file()
    ]


def _existing_subjects(
    study: Study, subject: str, session: str | None, t1: Path | None
) -> list[Subject]:
    """List the person's subjects. Contacts that name a derived image need one of that."""
    if study.template:
        return []
    folders = find_freesurfer(study.root, study.subjects_dir, subject, session)
    made = study.output / SUBJECTS
    subjects = [read_subject(f) for f in folders if f.parent.resolve() != made]
    if t1 is None or t1 in find_t1s(study.root, subject):
        return subjects
    if t1.parent.name == "mri":
        return [read_subject(t1.parents[1])]
    return [one for one in subjects if one.t1.is_file() and is_same_scan(t1, one.t1)]


def _own_anatomy(
    study: Study, subject: str, session: str | None, t1: Path | None
) -> Anatomy | None:
    person = f"sub-{subject}"
    subjects = _existing_subjects(study, subject, session, t1)
    for found in subjects:
        if not (lacking := _lacking(found, study, subject)):
            return _existing(study, person, found)
        warn(
            f"The subject {found.folder} is passed over, as it lacks {', '.join(lacking)}."
        )
    if t1 is not None:
        return _from_t1(study, subject, t1)
    for found in subjects:
        if found.t1.is_file() and not found.is_template:
            return _to_make(study, person, found.folder.name, found.t1, str(found.t1))
    return None


def _template(study: Study, subject: str, age: float | None) -> Anatomy:
    """Give a person a template of their own if their head shape or their age changes it."""
    headshape = find_head_shape(study.root, subject, study.scale_template)
    age, words = age if is_child(age) else None, "the template"
    if headshape is None and age is None:
        name = f"tpl-{TEMPLATE}"
        stem = study.output / name / "anat" / name
        folder = study.output / SUBJECTS / TEMPLATE
        return Anatomy(folder, stem, words, is_template=True, is_made=True)
    if headshape is not None:
        words += f", scaled to the digitised points of {recording_stem(headshape)}"
    name = person = f"sub-{subject}"
    if study.template:  # the plain name is kept for a subject from their image
        name += "_desc-template"
    folder, stem = study.output / SUBJECTS / name, _stem(study, person, name)
    return Anatomy(folder, stem, words, True, True, headshape=headshape, age=age)


def choose_anatomy(
    study: Study, subject: str, session: str | None, t1: Path | None
) -> Anatomy:
    """Take a FreeSurfer subject, or else the image ``t1``, or else the template."""
    age = read_age(study.root, subject) if study.use_age else None
    own = _own_anatomy(study, subject, session, t1)
    found = own._replace(age=age) if own else _template(study, subject, age)
    if found.age is None:
        return found
    return found._replace(words=f"{found.words}, at the age of {found.age:.3g}")
