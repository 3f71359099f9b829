"""Run a table of subjects."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
from mne.utils import verbose

from .._adapter.base.files import PathLike, existing_file
from .._adapter.base.running import count_threads
from .cells import task_of_row
from .running import Settings, run_batch_tasks
from .table import TableRow, check_columns, read_table, tidy_row


def _read_rows(table: Any, encoding: str | None) -> tuple[list[TableRow], Path]:
    """Return the rows, and the folder that their paths start from."""
    if isinstance(table, str | os.PathLike):
        path = existing_file(table, "table").absolute()
        rows, folder = read_table(path, encoding), path.parent
    elif isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        rows, folder = [TableRow(tidy_row(row)) for row in table], Path.cwd()
        check_columns({column for row in rows for column in row.cells}, "table")
    else:
        raise TypeError("table must be the path of a CSV file, or a list of dicts")
    if not rows:
        raise ValueError("table has no subjects")
    return rows, folder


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
    solve_every_position: bool = False,
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Write a forward solution for every row of a table.

    A subject that fails does not stop the others. The outcomes are returned, and
    kept up to date in ``summary.csv`` in ``output_dir``.

    Parameters
    ----------
    table : path-like | list of dict
        A CSV file, or its rows. The columns are ``subject``, ``info``, ``src``, and
        ``trans`` (a file, ``fsaverage`` or ``auto``) or ``montage``. Optional ones are
        ``fiducials``, ``anatomy``, ``from_mri``, ``bem``, ``fwd``, ``ico``, ``refine``,
        ``csf``, ``mindist``, ``brainc``, ``csfc``, ``skullc``, ``scalpc``, ``meg``, ``eeg``
        and ``ignore_ref``.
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
        their row or its files have changed, they are cut short, or the release that made
        them has since been corrected.
    report : bool
        Whether to write a page beside each output, as :func:`add_to_report` does, and an
        ``index.html``. Pages that are up to date are kept.
    solve_every_position : bool
        Whether to solve each MEG run in full. By default, runs that differ only in the head
        position are derived from each other, as by :func:`iter_forward_solutions`.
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
    tasks = [task_of_row(row, folder, subjects, destination) for row in rows]
    settings = Settings(client, n_jobs, overwrite, report, solve_every_position)
    return run_batch_tasks(tasks, destination, settings)
