"""Run the tasks that are not up to date, and keep the summary and the index."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne
from mne.utils import logger, warn

from .._adapter.outputs.provenance import read_provenance
from .cluster import run_on_workers
from .corrections import REVISION
from .pages import INDEX, current_digest, write_cohort_index
from .record import describe_inputs, read_record, reason_to_make
from .series import find_series
from .summary import SUMMARY, read_summary, title, write_summary
from .task import Outcome, Task, one_line

_NO_RECORD = (
    "The output has no record of what it was made from, so it is kept unchecked. Delete it "
    "or use --overwrite to make it again."
)


class Settings(NamedTuple):
    """The arguments that ``run_batch`` and ``run_bids`` share."""

    client: Any
    n_jobs: int | None
    overwrite: bool
    report: bool
    solve_every_position: bool


def summary_row(task: Task, outcome: Outcome, reason: str = "") -> dict[str, Any]:
    """Word an outcome with today's notes, its page's findings, and why it was made again."""
    warnings = [*task.notes, *outcome.warnings]
    if outcome.status in ("done", "skipped"):
        digest = current_digest(task.output, task.page_inputs)
        warnings += digest["warnings"] if digest else []
    parts = [outcome.error]
    for text in map(one_line, warnings):
        if not any(text in part for part in parts):
            parts.append(f"Warning: {text}")
    parts.append(reason)
    if outcome.page_error:
        parts.append(f"The report failed: {outcome.page_error}")
    return dict(
        subject=task.subject,
        status=outcome.status,
        fwd=str(task.output),
        seconds=round(outcome.seconds, 1),
        message=one_line(" ".join(parts)),
        **task.facts,
    )


def _was_derived(output: Path) -> bool:
    made = read_provenance(mne.read_forward_solution(output, verbose="error"))
    return made is not None and bool(made.error)


def _reason_to_redo(task: Task, settings: Settings) -> str:
    assert task.job is not None
    try:
        inputs = describe_inputs(task.job.inputs())
        stages = {*task.stages, *task.job.stages()}
        if reason := reason_to_make(task.output, inputs, stages):
            return reason
        if settings.solve_every_position and _was_derived(task.output):
            return "The earlier output was derived from other head positions."
    except Exception:  # running the row will report it
        return "The earlier output could not be checked against its row."
    return ""


class _Step(NamedTuple):
    """What is left to do of a task, if anything, its state until then, and why."""

    todo: Task | None
    outcome: Outcome
    reason: str = ""


def _plan(task: Task, settings: Settings) -> _Step:
    if task.job is None:
        return _Step(None, Outcome("failed", task.problem))
    is_there = os.path.isfile(task.output) and not settings.overwrite
    reason = _reason_to_redo(task, settings) if is_there else ""
    if reason or not is_there:
        todo = task._replace(makes_page=settings.report)
        return _Step(todo, Outcome("pending"), reason)
    record = read_record(task.output)
    kept = Outcome("skipped", warnings=record.warnings if record else ())
    reason = "" if record else _NO_RECORD
    lacks_page = settings.report and not current_digest(task.output, task.page_inputs)
    if lacks_page or (record and record.revision < REVISION):
        todo = task._replace(makes_forward=False, makes_page=lacks_page)
        return _Step(todo, kept, reason)
    return _Step(None, kept, reason)


def _without_clashes(tasks: Sequence[Task]) -> list[Task]:
    # Some file systems ignore case, so names that differ only in it clash too.
    targets = [os.path.normpath(task.output).casefold() for task in tasks]
    claims = Counter(targets)
    problem = "Several rows have this output; give each its own name in a fwd column"
    return [
        task._replace(job=None, problem=problem) if claims[target] > 1 else task
        for task, target in zip(tasks, targets)
    ]


def _with_others(
    summary: list[dict[str, Any]], path: Path, others: Mapping[str, Path]
) -> list[dict[str, Any]]:
    """Add the rows that runs for other parts of the study have written, even just now."""
    if not others:
        return summary
    kept = {
        title(row): row | dict(fwd=str(others[title(row)]))
        for row in read_summary(path)
        if list(row) == list(summary[0]) and title(row) in others
    }
    return sorted([*kept.values(), *summary], key=title)


def _try_to_write(write: Callable[..., None], path: Path, summary: Any) -> str:
    """Return a warning, if any: a program that holds the file must not end a batch."""
    try:
        write(path, summary)
    except OSError as error:
        return (
            f"{path} is out of date, as it could not be replaced "
            f"({error.strerror or error}). Close any program that holds it open, and run "
            "the batch again; finished subjects are skipped."
        )
    return ""


def run_batch_tasks(
    given: Sequence[Task],
    destination: Path,
    settings: Settings,
    others: Mapping[str, Path] = {},
) -> list[dict[str, Any]]:
    """Return the summary's rows. Its file keeps those of the ``others``' outputs, by title."""
    tasks = _without_clashes(given)
    if not settings.solve_every_position:
        series = find_series(tasks)
        tasks = [task._replace(series=series.get(task.output)) for task in tasks]
    steps = [_plan(task, settings) for task in tasks]
    summary = [
        summary_row(t, step.outcome, step.reason) for t, step in zip(tasks, steps)
    ]

    def write(writer: Callable[..., None], name: str) -> str:
        rows = _with_others(summary, destination / SUMMARY, others)
        return _try_to_write(writer, destination / name, rows)

    destination.mkdir(parents=True, exist_ok=True)
    failure, pageless = write(write_summary, SUMMARY), set()
    # In the order of a series, in which each run finds the coils of those before it.
    order = sorted(range(len(tasks)), key=lambda index: tasks[index].output)
    pending = {index: todo for index in order if (todo := steps[index].todo)}
    results = run_on_workers(pending, settings.client, settings.n_jobs)
    for count, (index, outcome) in enumerate(results, 1):
        task = tasks[index]
        summary[index] = summary_row(task, outcome, steps[index].reason)
        if outcome.page_error:
            pageless.add(task.output)
        failure = write(write_summary, SUMMARY)
        logger.info(f"[{count}/{len(pending)}] {task.title}: {outcome.status}")
    if failure:
        warn(failure)
    if settings.report and (
        failure := write(partial(write_cohort_index, pageless=pageless), INDEX)
    ):
        warn(failure)
    return summary
