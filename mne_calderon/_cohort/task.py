"""One row of a batch: its job, what is left to do of it, and what came of that."""

import time
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne

from .._adapter.base.files import writable_file
from .._adapter.base.running import caught_warnings
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._api.problem import read_problem
from .corrections import REVISION, Stage
from .job import Job
from .pages import forget_page, write_subject_page
from .record import UNFINISHED, Record, describe_inputs, read_record, write_record
from .sharing import Series, forward_in_series, shared_model


class Outcome(NamedTuple):
    """How a task ended. The warnings are those of the Forward's making."""

    status: str
    error: str = ""
    warnings: Sequence[str] = ()
    #: Why the page is missing, although the Forward is there.
    page_error: str = ""
    seconds: float = 0.0


def one_line(error: BaseException | str) -> str:
    """Fold a message into a single line."""
    return " ".join(str(error).split())


def name_error(error: BaseException) -> str:
    """Word an error that was not foreseen."""
    return one_line(f"{type(error).__name__}: {error}")


class Task(NamedTuple):
    """A row with its job, or with the reason why it has none. All paths are absolute."""

    subject: str
    output: Path
    job: Job | None
    problem: str = ""
    #: If the row was found and not given: more columns of the summary, the warnings of
    #: finding it, and the stages that made the job's files.
    facts: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    stages: Collection[Stage] = ()
    #: Only the MEG runs of one group are derived from each other.
    group: str = ""
    series: Series | None = None
    #: What is to be made. With neither, an earlier release's Forward gets today's checks.
    makes_forward: bool = True
    makes_page: bool = False

    @property
    def title(self) -> str:
        """The row's name in messages."""
        return self.facts.get("recording", self.subject)

    @property
    def page_inputs(self) -> dict[str, Any]:
        """What its page shows besides the Forward."""
        return dict(notes=list(self.notes), choices=dict(self.facts))

    def model(self) -> str:
        """Return a text that rows with the same head share, without reading its files."""
        try:
            return str(self.job.head.inputs()) if self.job else ""
        except (OSError, ValueError):  # running the row will report it
            return ""

    def run(self, n_jobs: int | None) -> Outcome:
        """Do what is left to do."""
        start = time.perf_counter()
        with mne.use_log_level("warning"):
            outcome = run_task(self, n_jobs)
        return outcome._replace(seconds=time.perf_counter() - start)

    def lost(self, error: str) -> Outcome:
        """Return the outcome if no worker could run the task."""
        if self.makes_page and not self.makes_forward:
            return Outcome("skipped", page_error=error)
        return Outcome("failed", error)


def _store(output: Path, fwd: mne.Forward, record: Record) -> None:
    write_record(output, UNFINISHED)
    forget_page(output)
    write_forward_solution(output, fwd, overwrite=True)
    write_record(output, record)


def _write_page(
    task: Task, job: Job, arguments: Mapping[str, Any], of_head: Sequence[str]
) -> str:
    """Return the error, if there is one. The page itself lists what warnings it meets."""
    try:
        with caught_warnings():
            write_subject_page(
                task.output,
                task.title,
                job.head.mri(),
                arguments,
                of_head,
                task.page_inputs,
            )
    except Exception as error:  # whatever it is, the Forward stands
        return name_error(error)
    return ""


def run_task(task: Task, n_jobs: int | None) -> Outcome:
    """Compute one row. Errors and warnings go into the outcome."""
    job = task.job
    assert job is not None
    of_head: list[str] = []
    of_forward: list[str] = []
    try:
        inputs = describe_inputs(job.inputs())
        if task.makes_forward:
            task.output.parent.mkdir(parents=True, exist_ok=True)
            writable_file(task.output, True, FORWARD_ENDINGS)
        with caught_warnings() as of_head:
            arguments = job.arguments(partial(shared_model, n_jobs=n_jobs))
        with caught_warnings() as of_forward:
            files = [arguments[name] for name in ("info", "trans", "src", "bem")]
            problem = read_problem(*files, **job.options._asdict(), n_jobs=n_jobs)
            if task.makes_forward and task.series:
                fwd = forward_in_series(problem, task.series)
            elif task.makes_forward:
                fwd = problem.solve()
        record = Record(inputs, warnings=of_head + of_forward)
        if task.makes_forward:
            _store(task.output, fwd, record)
        elif (earlier := read_record(task.output)) and earlier.revision < REVISION:
            write_record(task.output, record)
    except Exception as error:  # whatever it is, the other rows go on
        return Outcome("failed", name_error(error), of_head + of_forward)
    return Outcome(
        "done" if task.makes_forward else "skipped",
        warnings=record.warnings,
        page_error=_write_page(task, job, arguments, of_head)
        if task.makes_page
        else "",
    )
