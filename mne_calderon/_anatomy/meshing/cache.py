"""Keep a subject's meshed head models in its folder, each under a digest of all its inputs."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger, warn

from ..._adapter.base.running import caught_warnings
from ..._adapter.model.frames import frame_to_dict
from ..._adapter.model.head_model import HeadModel, head_model
from ..._adapter.model.soundness import sound_conductor
from ..._adapter.model.storage import read_annotated, write_solution
from ..._core.sensors.sensor_solver import SensorSolver
from ..folders.folder import scalp_files
from ..folders.inputs import SubjectFiles
from ..folders.subject import Subject
from .shells import with_surface_info

_PACKAGE = Path(__file__).parents[2]
# Their versions may change a mesh by rounding, and MNE holds the template's scalp.
_LIBRARIES = "mne-calderon", "mne", "numba", "numpy", "scipy"
# Each takes 2 to 4 MB. A loop over conductivities must not fill the disk.
_MOST_KEPT = 8


def _cache_folder(subject: Subject) -> Path:
    return subject.folder / "bem" / "mne-calderon-cache"


def _digest(files: SubjectFiles, subject: Subject, options: dict[str, Any]) -> str:
    """Go by the contents of files, since their times say nothing after a copy."""
    images, size = list(subject.head_inputs.values()), files.template
    facts = dict(
        options=options,
        frame=frame_to_dict(files.frame),
        record=subject.record,
        edited=[subject.was_edited(path) for path in images] if subject.made_by else [],
        template=size and [size.scale.tolist(), size.age],
        versions=[version(name) for name in _LIBRARIES],
    )
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
    code = sorted(_PACKAGE.rglob("*.py"))
    for path in [*images, *scalp_files(subject.folder), *code]:
        if path.is_file():
            digest.update(path.name.encode() + path.read_bytes())
    if (lesion := files.lesion) is not None:
        digest.update(repr(lesion.data.shape).encode() + lesion.affine.tobytes())
        digest.update(np.flatnonzero(lesion.data).tobytes())
    return digest.hexdigest()[:32]


def _read(path: Path, digest: str) -> HeadModel | None:
    """Return the model and repeat its warnings, unless the file is missing or damaged."""
    try:
        solver, notes = read_annotated(path)
    except (OSError, ValueError):
        return None
    if notes.get("digest") != digest:
        return None
    logger.info(f"Reading the head model from {path}, since nothing has changed")
    for message in notes["warnings"]:
        warn(message)
    model = head_model(solver.conductor)
    return (
        with_surface_info(model) if solver.conductor.head.of_closed_surfaces else model
    )


def _write(path: Path, model: HeadModel, notes: dict[str, Any]) -> None:
    try:
        for folder in path.parents[1], path.parent:  # but never the subject's own
            folder.mkdir(exist_ok=True)
        write_solution(path, SensorSolver(sound_conductor(model)), notes)
    except OSError as error:
        logger.info(f"The head model is not kept for the next time ({error})")
    with suppress(OSError):  # another process may be at the same files
        kept = sorted(path.parent.glob("*-bem.npz"), key=lambda p: p.stat().st_mtime)
        for old in kept[:-_MOST_KEPT]:
            old.unlink()


def cached_head(
    files: SubjectFiles,
    options: dict[str, Any],
    cache: bool | None,
    build: Callable[[], HeadModel],
) -> HeadModel:
    """Return what ``build`` makes of a subject's own images with these options.

    Unless ``cache`` decides, a model is read from any folder but written only into ours.
    """
    subject = files.subject
    if subject is None or files.are_images_given or cache is False:
        return build()
    may_write = cache or subject.is_ours_alone
    if not (may_write or _cache_folder(subject).exists()):
        return build()
    digest = _digest(files, subject, options)
    path = _cache_folder(subject) / f"{digest}-bem.npz"
    if (model := _read(path, digest)) is not None:
        return model
    try:
        with caught_warnings() as messages:
            model = build()
    finally:
        for message in messages:
            warn(message)
    # Another process may have changed the subject meanwhile.
    if may_write and digest == _digest(files, subject, options):
        _write(path, model, dict(digest=digest, warnings=messages))
    return model
