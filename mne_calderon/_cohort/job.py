"""One subject: from the cells of its row to its forward file."""

import math
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne

from .._adapter.channels.info import has_electrodes, read_info
from .._adapter.files import PathLike, existing_file, remove_drafts, writable_file
from .._adapter.heads.freesurfer import (
    subject_aseg,
    subject_folder,
    subject_surfaces,
    surface_files,
)
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._api.anatomy import add_csf
from .._api.bem import SymmetricBEM, as_bem
from .._api.forward import make_forward_solution
from .record import UNFINISHED, make_record, read_record, write_record
from .table import PROBLEM, REQUIRED

_TISSUES = {"brainc": "brain", "skullc": "skull", "scalpc": "scalp"}
_TRUTH = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)


class Job(NamedTuple):
    """A row, and what it needs from the batch. All paths are absolute."""

    row: Mapping[str, str]
    folder: Path
    output: Path
    subjects_dir: Path | None


def resolve(cell: str, folder: Path) -> Path:
    """Read a path, as typed on any system, relative to the table's folder."""
    return folder / Path(cell.replace("\\", "/")).expanduser()


def one_line(error: BaseException | str) -> str:
    """Fold a message into a single line."""
    return " ".join(str(error).split())


def outcome(
    job: Job, status: str, message: str = "", seconds: float = 0.0
) -> dict[str, Any]:
    """Return a row of the summary."""
    return dict(
        subject=job.row.get("subject", ""),
        status=status,
        fwd=str(job.output),
        seconds=round(seconds, 1),
        message=message,
    )


def _number(
    row: Mapping[str, str], column: str, default: float, whole: bool = False
) -> float:
    """Read a number with a decimal point or comma; none is large enough to be grouped."""
    try:
        value = float(row.get(column, str(default)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf or (whole and value % 1):
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"{column} must be {kind}, 0 or more, got {row[column]!r}")
    return value


def _flag(row: Mapping[str, str], column: str, default: str) -> bool:
    if (cell := row.get(column, default).lower()) not in _TRUTH:
        raise ValueError(f"{column} must be yes or no, got {row[column]!r}")
    return _TRUTH[cell]


def _aseg(job: Job) -> Path | None:
    """Read the column csf: no, yes for the subject's own aseg, or the path of one."""
    cell = job.row.get("csf", "no")
    if cell.lower() not in _TRUTH:
        return resolve(cell, job.folder)
    return (
        subject_aseg(job.row["subject"], job.subjects_dir)
        if _TRUTH[cell.lower()]
        else None
    )


def read_settings(job: Job) -> dict[str, Any]:
    """Turn a row's cells into values."""
    row = job.row
    if PROBLEM in row:
        raise ValueError(row[PROBLEM])
    if empty := [column for column in REQUIRED if column not in row]:
        raise ValueError(f"The row has no {', '.join(empty)}")
    if "bem" in row and "ico" in row:
        raise ValueError("ico does not apply to a bem file; leave one of the two empty")
    paths: dict[str, Any] = {
        key: resolve(row[key], job.folder)
        for key in ("info", "trans", "src", "bem")
        if key in row
    }
    if row["trans"].lower() == "fsaverage":
        paths["trans"] = "fsaverage"
    return dict(
        paths,
        ico=None
        if row.get("ico", "").lower() == "none"
        else int(_number(row, "ico", 4, True)),
        refine=int(_number(row, "refine", 0, True)),
        csf=_aseg(job),
        conductivity={
            name: _number(row, key, 0) for key, name in _TISSUES.items() if key in row
        },
        mindist=_number(row, "mindist", 0),
        meg=_flag(row, "meg", "yes"),
        eeg=_flag(row, "eeg", "yes"),
        ignore_ref=_flag(row, "ignore_ref", "no"),
    )


def _current_record(job: Job) -> dict[str, Any]:
    inputs = read_settings(job)
    if "bem" not in inputs:
        inputs |= surface_files(subject_folder(job.row["subject"], job.subjects_dir))
    return make_record(inputs)


def reason_to_redo(job: Job) -> str:
    """Say why an existing output is out of date, if it is known to be."""
    if (earlier := read_record(job.output)) is None:
        return ""
    try:
        current = _current_record(job)
    except (OSError, ValueError):  # running the row will report it
        return "The earlier output could not be checked against its row."
    if changed := [name for name in earlier if earlier[name] != current.get(name)]:
        return f"The earlier output was out of date, as {', '.join(changed)} changed."
    return ""


def subject_bem(
    fname: PathLike | None,
    subject: str,
    subjects_dir: PathLike | None,
    *,
    ico: int | None,
    refine: int,
    csf: PathLike | None,
    conductivity: Mapping[str, float],
    all_layers: bool,
    n_jobs: int | None,
) -> SymmetricBEM:
    """Make the model of a row or a command, from its BEM file or else its subject."""
    surfs: Any = fname
    if fname is None:
        surfs = subject_surfaces(
            subject_folder(subject, subjects_dir), ico, all_layers=all_layers
        )
    bem = as_bem(surfs, n_jobs, refine)
    if csf is not None:
        bem = as_bem(add_csf(bem, existing_file(csf, "csf"), n_jobs=n_jobs), n_jobs)
    return bem.with_conductivity(conductivity) if conductivity else bem


def _compute(job: Job, n_jobs: int | None) -> None:
    settings, record = read_settings(job), _current_record(job)
    ico, refine, csf, conductivity = (
        settings.pop(key) for key in ("ico", "refine", "csf", "conductivity")
    )
    job.output.parent.mkdir(parents=True, exist_ok=True)
    writable_file(job.output, True, FORWARD_ENDINGS)
    remove_drafts(job.output)
    settings["bem"] = subject_bem(
        settings.get("bem"),
        job.row["subject"],
        job.subjects_dir,
        ico=ico,
        refine=refine,
        csf=csf,
        conductivity=conductivity,
        all_layers=has_electrodes(read_info(settings["info"]), eeg=settings["eeg"]),
        n_jobs=n_jobs,
    )
    fwd = make_forward_solution(**settings)
    write_record(job.output, UNFINISHED)
    write_forward_solution(job.output, fwd, overwrite=True)
    write_record(job.output, record)


def run_job(job: Job, n_jobs: int | None) -> dict[str, Any]:
    """Compute one subject. Errors and warnings go into the outcome."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            _compute(job, n_jobs)
        except Exception as error:  # whatever it is, the other subjects go on
            status, messages = "failed", [f"{type(error).__name__}: {error}"]
        else:
            status, messages = "done", []
    messages += [f"Warning: {warning.message}" for warning in caught]
    return outcome(
        job, status, one_line(" ".join(messages)), time.perf_counter() - start
    )
