"""Run a table of subjects."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
from mne.utils import logger, verbose, warn

from .._adapter.base.files import PathLike, existing_file
from .._adapter.base.running import count_threads
from .cluster import run_on_workers
from .job import Job, as_warnings, one_line, outcome, reason_to_redo, resolve
from .pages import INDEX, NO_PAGE, current_digest, write_cohort_index
from .table import (
    check_columns,
    read_summary,
    read_table,
    tidy_row,
    title,
    write_summary,
)

SUMMARY = "summary.csv"


def _read_rows(table: Any, encoding: str | None) -> tuple[list[dict[str, str]], Path]:
    """Return the rows, and the folder that their paths start from."""
    if isinstance(table, str | os.PathLike):
        path = existing_file(table, "table").absolute()
        rows, folder = read_table(path, encoding), path.parent
    elif isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        rows, folder = [tidy_row(row) for row in table], Path.cwd()
        check_columns({column for row in rows for column in row}, "table")
    else:
        raise TypeError("table must be the path of a CSV file, or a list of dicts")
    if not rows:
        raise ValueError("table has no subjects")
    return rows, folder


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


def _with_others(summary: list[dict[str, Any]], path: Path) -> list[dict[str, Any]]:
    """Add the rows that runs for other parts of the study have written, even just now."""
    others = {
        output: row
        for output, row in read_summary(path).items()
        if list(row) == list(summary[0])
    }
    for row in summary:
        others.pop(row["fwd"], None)
    return sorted([*others.values(), *summary], key=title)


def _findings_beyond(message: str, output: Path) -> str:
    """Word the warnings of an output's page that a message does not have yet."""
    found = (current_digest(output) or {}).get("warnings", [])
    return as_warnings([text for text in found if one_line(text) not in message])


def run_jobs(
    jobs: Sequence[Job],
    destination: Path,
    client: Any,
    n_jobs: int | None,
    overwrite: bool,
    report: bool,
    is_part: bool = False,
) -> list[dict[str, Any]]:
    """Run the jobs that are not up to date, and keep the summary and the index.

    If the jobs are only a part of the study, those files keep their other rows.
    """

    def listed() -> list[dict[str, Any]]:
        return _with_others(summary, destination / SUMMARY) if is_part else summary

    # Some file systems ignore case, so names that differ only in it clash too.
    targets = [os.path.normpath(job.output).casefold() for job in jobs]
    claims, summary, pending = Counter(targets), list[dict[str, Any]](), {}
    earlier = {
        output: str(row["message"])
        for output, row in read_summary(destination / SUMMARY).items()
        if row["status"] in ("done", "skipped")
    }
    for index, (job, target) in enumerate(zip(jobs, targets)):
        if claims[target] > 1:
            message = (
                "Several rows have this output; give each its own name in a fwd column"
            )
            summary.append(outcome(job, "failed", message))
            continue
        kept = os.path.isfile(job.output) and not overwrite
        reason = reason_to_redo(job) if kept else ""
        if kept and not reason:
            message = earlier.get(str(job.output), as_warnings(job.notes))
            message = message.partition(NO_PAGE)[0].strip()
            summary.append(outcome(job, "skipped", message))
            if report and current_digest(job.output) is None:
                pending[index] = job._replace(forward=False, page=True)
        else:
            summary.append(outcome(job, "pending", reason))
            pending[index] = job._replace(page=report)
    destination.mkdir(parents=True, exist_ok=True)
    failure = _try_to_write(write_summary, destination / SUMMARY, listed())

    results = run_on_workers(pending, client, n_jobs)
    for count, (index, result) in enumerate(results, 1):
        own, mark, rest = result["message"].partition(NO_PAGE)
        parts = [own.strip(), summary[index]["message"]]
        if report and result["status"] != "failed":
            parts.append(_findings_beyond(" ".join(parts), jobs[index].output))
        parts.append(mark + rest)
        result["message"] = " ".join(filter(None, parts))
        summary[index] = result
        failure = _try_to_write(write_summary, destination / SUMMARY, listed())
        logger.info(f"[{count}/{len(pending)}] {title(result)}: {result['status']}")
    if failure:
        warn(failure)
    if report and (
        failure := _try_to_write(write_cohort_index, destination / INDEX, listed())
    ):
        warn(failure)
    return summary


@verbose
def run_batch(
    table: PathLike | Sequence[Mapping[str, Any]],
    output_dir: PathLike,
    *,
    subjects_dir: PathLike | None = None,
    client: Any = None,
    encoding: str | None = None,
    n_jobs: int | None = None,
    overwrite: bool = False,
    report: bool = False,
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Write a forward solution for every row of a table.

    A subject that fails does not stop the others. The outcomes are returned, and
    kept up to date in ``summary.csv`` in ``output_dir``.

    Parameters
    ----------
    table : path-like | list of dict
        A CSV file, or its rows. The columns are ``subject``, ``info``, ``src``, and
        ``trans`` or ``montage``. Optional ones are ``fiducials``, ``anatomy``,
        ``from_mri``, ``bem``, ``fwd``, ``ico``, ``refine``, ``csf``, ``mindist``,
        ``brainc``, ``skullc``, ``scalpc``, ``meg``, ``eeg`` and ``ignore_ref``.
    output_dir : path-like
        The folder for the ``<subject>-fwd.fif`` files. It is created if need be.
    subjects_dir : path-like | None
        Where rows without ``bem`` find their subject. The default is
        ``SUBJECTS_DIR``.
    client : distributed.Client | str | None
        A Dask client or a scheduler's address (needs the ``cluster`` extra). The
        workers must see the same files. ``None`` runs the subjects here, in turn.
    encoding : str | None
        The table's text encoding, if it is neither Unicode nor Windows-1252.
    n_jobs : int | None
        The threads for each subject. The default is all of the machine or worker.
    overwrite : bool
        Whether to recompute the outputs that exist. By default they are skipped, unless
        their row or its files have changed since.
    report : bool
        Whether to write a page beside each output, as :func:`add_to_report` does, and an
        ``index.html``. Pages that are up to date are kept.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    summary : list of dict
        For each row, its ``subject``, ``status`` (``'done'``, ``'skipped'`` or
        ``'failed'``), ``fwd``, ``seconds``, and a ``message`` with the error and any
        warnings.

    Examples
    --------
    >>> import mne_calderon
    >>> row = dict(
    ...     subject="sub-01",
    ...     info="run-1_raw.fif",
    ...     trans="sub-01-trans.fif",
    ...     src="sub-01-src.fif",
    ...     bem="sub-01-bem.fif",
    ... )
    >>> summary = mne_calderon.run_batch([row], "forwards")
    >>> summary[0]["status"]
    'done'
    """
    count_threads(n_jobs)
    rows, folder = _read_rows(table, encoding)
    destination = Path(output_dir).expanduser().absolute()
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    subjects = Path(subjects_dir).expanduser().absolute() if subjects_dir else None
    jobs = []
    for row in rows:
        default = (
            "_".join(row.get("subject", "").replace("\\", "/").split("/")) + "-fwd.fif"
        )
        jobs.append(
            Job(row, folder, resolve(row.get("fwd", default), destination), subjects)
        )
    return run_jobs(jobs, destination, client, n_jobs, overwrite, report)
