"""Build an anatomy's subject, head model and sources, where they are not up to date."""

import hashlib
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..._adapter.base.files import atomic_write
from ..._anatomy.folders.fiducials import own_files
from ..._anatomy.folders.subject import read_subject
from ..._anatomy.labels.findings import CHILDLIKE
from ..._api.bem import as_bem
from ..._api.subject import make_subject, subject_head
from ..._api.volume import setup_volume_source_space
from ..corrections import Stage
from ..record import describe_inputs, keep_current, read_record, reason_to_make
from .anatomy import CORTEX, Anatomy, Study
from .images import is_same_scan
from .people import read_head_shape
from .template import coarse_subjects_dir, refine_cortex

_REPLACE = (
    "Move it away, or use --overwrite, which loses any file that you have added to it."
)


def _digest_of_points(info: mne.Info) -> str:
    points = np.array([point["r"] for point in info["dig"]], np.float32)
    return hashlib.sha256(points.tobytes()).hexdigest()


def _judge_subject(anatomy: Anatomy, inputs: dict[str, Any]) -> list[str]:
    """Refuse a folder that is of another head, and return the warnings of any other."""
    folder, t1, subject = anatomy.folder, anatomy.t1, read_subject(anatomy.folder)
    record = read_record(folder)
    if record and not reason_to_make(folder, describe_inputs(inputs)):
        return list(record.warnings)
    if t1 is None:
        if not subject.is_template:
            raise FileExistsError(
                f"{folder} exists, but is not the template. {_REPLACE}"
            )
        if record and not anatomy.is_shared:
            raise FileExistsError(
                f"The template {folder} was scaled to other digitised points, or for "
                f"another age. {_REPLACE}"
            )
    elif not (subject.t1.is_file() and is_same_scan(t1, subject.t1)):
        raise FileExistsError(
            f"The subject {folder} exists, but was not made from this scan. {_REPLACE}"
        )
    elif record and "t1" in record.inputs:
        return [
            *record.warnings,
            f"{t1.name} has changed since the subject {folder.name} was made from it. It is "
            "still the same scan, so that subject is kept. --overwrite makes it again.",
        ]
    return []


def _build_subject(anatomy: Anatomy, study: Study, n_jobs: int | None) -> list[str]:
    """Keep a folder that is there, as it may hold fiducials or labels of the user's."""
    folder, age = anatomy.folder, anatomy.age
    shape = anatomy.headshape and read_head_shape(anatomy.headshape, study.root)
    inputs: dict[str, Any] = dict(t1=anatomy.t1)
    if anatomy.is_template and not anatomy.is_shared:
        inputs |= dict(age=age, points=shape and _digest_of_points(shape))

    def make() -> None:
        options = dict(headshape=shape, age=age, overwrite=True, n_jobs=n_jobs)
        make_subject(anatomy.t1, folder.name, folder.parent, **options)

    # Once fetch_fsaverage has filled the template's folder, it is no longer ours alone.
    is_filled = anatomy.is_shared and (folder / "scripts").exists()
    if any(folder.glob("*")) and (is_filled or not study.overwrite):
        warnings = _judge_subject(anatomy, inputs)
    else:
        warnings = list(keep_current(folder, inputs, make, overwrite=True).warnings)
    # The head model repeats that one for as long as the age is missing.
    return [text for text in warnings if not text.startswith(CHILDLIKE)]


def _cortical_sources(anatomy: Anatomy, spacing: str) -> mne.SourceSpaces:
    def on(subjects_dir: Path) -> mne.SourceSpaces:
        return mne.setup_source_space(
            anatomy.folder.name, spacing, subjects_dir=subjects_dir, add_dist="patch"
        )

    if not anatomy.is_shared:
        return on(anatomy.folder.parent)
    with coarse_subjects_dir(anatomy.folder) as subjects_dir:
        return on(subjects_dir)


def build_anatomy(anatomy: Anatomy, study: Study, n_jobs: int | None) -> list[str]:
    """Write whatever is not up to date, and return the warnings of all of it."""
    folder, warnings = anatomy.folder, []
    if anatomy.is_made:
        warnings += _build_subject(anatomy, study, n_jobs)
        if anatomy.is_shared:
            refine_cortex(folder)

    def model() -> None:
        surfs = subject_head(
            folder.name,
            folder.parent,
            age=anatomy.age,
            n_triangles=study.n_triangles,
            n_jobs=n_jobs,
        )
        as_bem(surfs, n_jobs).save(anatomy.bem, overwrite=True)

    def sources() -> None:
        if isinstance(study.spacing, str):
            src = _cortical_sources(anatomy, study.spacing)
        else:
            # A map onto the subject's T1 would add 150 MB to every Forward.
            src = setup_volume_source_space(anatomy.bem, study.spacing, mri=False)
            src[0]["subject_his_id"] = folder.name
        with atomic_write(anatomy.src) as draft:
            mne.write_source_spaces(draft, src)

    marked, talairach = own_files(folder)
    of_model: dict[str, Any] = read_subject(folder).head_inputs
    of_model |= dict(fiducials=marked, mni=talairach, size=study.n_triangles)
    if anatomy.age is not None:
        of_model["age"] = anatomy.age
    of_sources: dict[str, Any] = dict(name=folder.name, spacing=study.spacing)
    if isinstance(study.spacing, str):
        of_sources |= {name: folder / name for name in CORTEX}
    else:
        of_sources["bem"] = anatomy.bem
    for record in (
        keep_current(
            anatomy.bem, of_model, model, study.overwrite, [Stage.HEAD_FROM_IMAGE]
        ),
        keep_current(anatomy.src, of_sources, sources, study.overwrite),
    ):
        warnings += record.warnings
    return warnings
