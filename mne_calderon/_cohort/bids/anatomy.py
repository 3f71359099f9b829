"""Choose a person's anatomy, and build its subject, head model and sources."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne
from mne.utils import warn

from ..._adapter.base.files import PathLike, atomic_write
from ..._anatomy.folders.fiducials import own_files
from ..._anatomy.folders.folder import TEMPLATE, subject_aseg, subject_t1
from ..._anatomy.folders.subject import read_subject
from ..._api.bem import as_bem
from ..._api.subject import make_subject, subject_head
from ..._api.volume import setup_volume_source_space
from ..._placement.files.coordsystem import entities
from ..record import keep_current, make_record
from .dataset import check_fetched, find_freesurfer, find_t1s
from .images import landmark_voxels

SUBJECTS = "subjects"
_CORTEX = [
    f"surf/{side}.{name}" for side in ("lh", "rh") for name in ("white", "sphere")
]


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
    #: Whether the folder is to be made, and from which image if not from the template.
    is_made: bool = False
    t1: Path | None = None

    @property
    def is_template(self) -> bool:
        """Whether the head model is nobody's own."""
        return (
            self.t1 is None if self.is_made else read_subject(self.folder).is_template
        )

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
        return landmark_voxels(t1, _session(t1)) is not None
    except ValueError:  # it is reported if this image is chosen
        return False


def choose_t1(t1s: list[Path], session: str | None) -> Path | None:
    """Prefer the image of this session, and then one with landmarks."""
    return min(
        t1s,
        key=lambda t1: (_session(t1) != session, not _has_landmarks(t1)),
        default=None,
    )


def _named(
    study: Study, person: str, folder: Path, words: str, t1: Path | None
) -> Anatomy:
    """Describe a folder that is there, or one to make from ``t1`` under that folder's name."""
    name = folder.name if folder.name.startswith("sub-") else person
    folder = folder if t1 is None else study.output / SUBJECTS / name
    return Anatomy(folder, study.output / person / "anat" / name, words, bool(t1), t1)


def _from_t1(study: Study, subject: str, t1: Path) -> Anatomy:
    """Name a subject for the person, or for the session of a later and different image.

    MNE-BIDS copies one image into each session, and those copies share a subject.
    """
    t1s, person = find_t1s(study.root, subject), f"sub-{subject}"
    ordered = [choose_t1(t1s, session) for session in dict.fromkeys(map(_session, t1s))]
    size = check_fetched(t1).stat().st_size
    first = next(
        other
        for other in [*filter(None, ordered), t1]
        if other == t1
        or (other.exists() and other.stat().st_size == size)
        and make_record(dict(t1=other)) == make_record(dict(t1=t1))
    )
    name = first.name.partition("_T1w")[0] + "_desc-ieeg"  # only contacts name an image
    if first in ordered:
        name = person if first == ordered[0] else f"{person}_ses-{_session(first)}"
    return _named(study, person, Path(name), f"make_subject from {first.name}", first)


def _lacking(folder: Path, study: Study, subject: str) -> list[str]:
    """List what keeps a subject of FreeSurfer from serving. Landmarks stand for fiducials."""
    found = read_subject(folder)
    image = found.aseg if found.is_template else found.t1
    needed = [
        image,
        *(folder / name for name in _CORTEX if isinstance(study.spacing, str)),
    ]
    is_marked = any(map(_has_landmarks, find_t1s(study.root, subject)))
    if not (is_marked or any(map(Path.is_file, own_files(folder)))):
        needed.append(own_files(folder)[-1])
    return [
        path.relative_to(folder).as_posix() for path in needed if not path.is_file()
    ]


def choose_anatomy(
    study: Study, subject: str, session: str | None, t1: Path | None
) -> Anatomy:
    """Take a FreeSurfer subject, or else the image ``t1``, or else the template."""
    person, made = f"sub-{subject}", study.output / SUBJECTS
    folders = find_freesurfer(study.root, study.subjects_dir, subject, session)
    folders = [f for f in folders if not study.template and f.parent.resolve() != made]
    for folder in folders:
        if not (lacking := _lacking(folder, study, subject)):
            kind = "subject" if read_subject(folder).made_by else "FreeSurfer subject"
            return _named(study, person, folder, f"the {kind} {folder}", None)
        warn(f"The subject {folder} is passed over, as it lacks {', '.join(lacking)}.")
    if t1 is not None:
        return _from_t1(study, subject, t1)
    for folder in folders:
        if (image := subject_t1(folder)).is_file():
            return _named(study, person, folder, f"make_subject from {image}", image)
    name = f"tpl-{TEMPLATE}"
    return Anatomy(
        made / TEMPLATE, study.output / name / "anat" / name, "the template", True
    )


def build_anatomy(anatomy: Anatomy, study: Study, n_jobs: int | None) -> list[str]:
    """Write whatever is not up to date, and return the warnings of all of it."""
    folder = anatomy.folder
    where: dict[str, Any] = dict(subject=folder.name, subjects_dir=folder.parent)

    def subject() -> None:
        make_subject(anatomy.t1, **where, overwrite=True, n_jobs=n_jobs)

    def model() -> None:
        surfs = subject_head(**where, n_triangles=study.n_triangles, n_jobs=n_jobs)
        as_bem(surfs, n_jobs).save(anatomy.bem, overwrite=True)

    def sources() -> None:
        if isinstance(study.spacing, str):
            src = mne.setup_source_space(
                **where, spacing=study.spacing, add_dist="patch"
            )
        else:
            # A map onto the subject's T1 would add 150 MB to every Forward.
            src = setup_volume_source_space(anatomy.bem, study.spacing, mri=False)
            src[0]["subject_his_id"] = folder.name
        with atomic_write(anatomy.src) as draft:
            mne.write_source_spaces(draft, src)

    marked, talairach = own_files(folder)
    of_model = dict(t1=subject_t1(folder), aseg=subject_aseg(folder), fiducials=marked)
    of_sources: dict[str, Any] = dict(bem=anatomy.bem)
    if isinstance(study.spacing, str):
        of_sources = {name: folder / name for name in _CORTEX}
    steps: list[tuple[Path, dict[str, Any], Any]] = [
        *[(folder, dict(t1=anatomy.t1), subject)] * anatomy.is_made,
        (anatomy.bem, dict(of_model, mni=talairach, size=study.n_triangles), model),
        (
            anatomy.src,
            dict(of_sources, name=folder.name, spacing=study.spacing),
            sources,
        ),
    ]
    return [text for step in steps for text in keep_current(*step, study.overwrite)[1]]
