"""One subject: from the cells of its row to its forward file."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
from mne.utils import warn

from .._adapter.base.files import writable_file
from .._adapter.base.running import caught_warnings
from .._adapter.channels.info import has_electrodes, read_info
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._anatomy.folders.fiducials import is_file_name
from .._anatomy.folders.folder import subject_aseg, subject_folder
from .._api.montage import fit_montage
from .._placement.caps.builtin import builtin_name
from .._placement.files.coordsystem import sidecar_of
from .._placement.files.reading import FROM_INFO, montage_for
from .pages import NO_PAGE, forget_page, write_subject_page
from .recipe import Recipe, shared_forward, shared_model
from .record import UNFINISHED, make_record, read_record, write_record
from .table import PROBLEM, lacking, title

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
    #: What is to be made: the forward file, its page, or both.
    forward: bool = True
    page: bool = False
    #: If the row was found and not given: more columns of the summary, and its warnings.
    facts: Mapping[str, Any] = {}
    notes: tuple[str, ...] = ()

    def model(self) -> str:
        """Return a text that rows with the same head share, without reading its files."""
        try:
            return str(read_settings(self)[0].inputs())
        except (OSError, ValueError):  # running the row will report it
            return ""

    def run(self, n_jobs: int | None) -> dict[str, Any]:
        """Return the row of the summary."""
        return run_job(self, n_jobs)

    def lost(self, error: str) -> dict[str, Any]:
        """Return that row if no worker could run the job."""
        if self.forward:
            return outcome(self, "failed", error)
        return outcome(self, "skipped", NO_PAGE + error)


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
        **job.facts,
    )


def as_warnings(messages: Sequence[str]) -> str:
    """Word warnings as the summary has them."""
    return one_line(" ".join(f"Warning: {text}" for text in dict.fromkeys(messages)))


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


def _recipe(job: Job) -> Recipe:
    row = job.row
    if "bem" in row and "ico" in row:
        raise ValueError("ico does not apply to a bem file; leave one of the two empty")
    subject, cell = row.get("anatomy", row["subject"]), row.get("csf", "no")
    csf = None if cell.lower() in _TRUTH else resolve(cell, job.folder)
    if _TRUTH.get(cell.lower()):
        csf = subject_aseg(subject_folder(subject, job.subjects_dir))
    is_as_given = row.get("ico", "").lower() == "none"
    return Recipe(
        resolve(row["bem"], job.folder) if "bem" in row else None,
        subject,
        job.subjects_dir,
        from_mri=_flag(row, "from_mri", "no"),
        ico=None if is_as_given else int(_number(row, "ico", 4, True)),
        refine=int(_number(row, "refine", 0, True)),
        csf=csf,
    )


def _coregistration(job: Job, recipe: Recipe) -> dict[str, Any]:
    """Read the cell trans, or else montage and fiducials."""
    row = job.row
    if "montage" not in row:
        if "fiducials" in row:
            raise ValueError(
                "fiducials are used only to fit a montage, but the row has none. Give a "
                "montage, or leave fiducials empty."
            )
        is_template = row["trans"].lower() == "fsaverage"
        return dict(
            trans="fsaverage" if is_template else resolve(row["trans"], job.folder)
        )
    if "trans" in row:
        raise ValueError(
            "A fitted montage makes its own trans; leave one of the two empty"
        )
    cell, marks = row["montage"], row.get("fiducials")
    name = FROM_INFO if cell.lower() == FROM_INFO else builtin_name(cell)
    is_file = marks is not None and is_file_name(marks)
    return dict(
        montage=name or resolve(cell, job.folder),
        fiducials=recipe.fiducials(
            resolve(row["fiducials"], job.folder) if is_file else marks
        ),
    )


def read_settings(job: Job) -> tuple[Recipe, dict[str, Any]]:
    """Turn a row's cells into its head, and its other values."""
    row = job.row
    if PROBLEM in row:
        raise ValueError(row[PROBLEM])
    if empty := lacking(row):
        raise ValueError(f"The row has no {', '.join(empty)}")
    recipe = _recipe(job)
    return recipe, dict(
        _coregistration(job, recipe),
        info=resolve(row["info"], job.folder),
        src=resolve(row["src"], job.folder),
        conductivity={
            name: _number(row, key, 0) for key, name in _TISSUES.items() if key in row
        },
        mindist=_number(row, "mindist", 0),
        meg=_flag(row, "meg", "yes"),
        eeg=_flag(row, "eeg", "yes"),
        ignore_ref=_flag(row, "ignore_ref", "no"),
    )


def _current_record(job: Job) -> dict[str, Any]:
    recipe, settings = read_settings(job)
    if isinstance(settings.get("montage"), Path):
        settings["coordsystem"] = sidecar_of(settings["montage"])
    return make_record(recipe.inputs() | settings)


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


def _arguments(job: Job, n_jobs: int | None) -> dict[str, Any]:
    """Make the head and fit the cap, for ``make_forward_solution``."""
    recipe, settings = read_settings(job)
    info = read_info(settings["info"])
    if recipe.bem is None and not recipe.from_mri:
        recipe = recipe._replace(all_layers=has_electrodes(info, eeg=settings["eeg"]))
    if "montage" in settings:
        settings["montage"] = montage_for(info, settings["montage"])
    key = make_record(recipe.inputs()), recipe.all_layers, n_jobs
    bem = shared_model(recipe, key, settings.pop("conductivity"), n_jobs)
    if "fiducials" in settings:
        settings["info"], settings["trans"] = fit_montage(
            info, bem, settings.pop("fiducials"), montage=settings.pop("montage")
        )
    return settings | dict(bem=bem)


def _compute(job: Job, n_jobs: int | None) -> tuple[dict[str, Any], list[str]]:
    """Write the Forward if need be. Return its arguments, and the warnings of its head."""
    record = _current_record(job)
    job.output.parent.mkdir(parents=True, exist_ok=True)
    writable_file(job.output, True, FORWARD_ENDINGS)
    with caught_warnings() as of_head:
        arguments = _arguments(job, n_jobs)
    if job.forward:
        for message in of_head:
            warn(message)
        fwd = shared_forward(**arguments)
        write_record(job.output, UNFINISHED)
        forget_page(job.output)
        write_forward_solution(job.output, fwd, overwrite=True)
        write_record(job.output, record)
    return arguments, of_head


def run_job(job: Job, n_jobs: int | None) -> dict[str, Any]:
    """Compute one subject. Errors and warnings go into the outcome."""
    start, errors = time.perf_counter(), []
    status = "failed" if job.forward else "skipped"
    with caught_warnings() as messages, mne.use_log_level("warning"):
        try:
            arguments, of_head = _compute(job, n_jobs)
            status = "done" if job.forward else status
            if job.page:
                mri = read_settings(job)[0].mri()
                name, earlier = title(outcome(job, status)), [*job.notes, *of_head]
                write_subject_page(job.output, name, mri, arguments, earlier, job.facts)
        except Exception as error:  # whatever it is, the other subjects go on
            errors = [
                f"{NO_PAGE * (status != 'failed')}{type(error).__name__}: {error}"
            ]
    warned = [as_warnings([*job.notes * job.forward, *messages])]
    text = " ".join(errors + warned if status == "failed" else warned + errors)
    return outcome(job, status, one_line(text), time.perf_counter() - start)
