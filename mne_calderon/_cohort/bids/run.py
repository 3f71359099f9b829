"""From a BIDS data set to the jobs of a batch."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mne.utils import logger, verbose

from ..._adapter.base.files import PathLike
from ..._adapter.base.private_mne import check_option, validate_type
from ..._adapter.base.running import caught_warnings, count_threads
from ..._placement.files.reading import load_montage
from ..._placement.files.sidecars import entities
from ..cluster import run_on_workers
from ..corrections import Stage
from ..job import Alignment, Job
from ..recipe import TISSUES, Recipe
from ..running import Settings, run_batch_tasks, summary_row
from ..task import Outcome, Task
from .anatomy import Anatomy, Study
from .dataset import Labels, all_recordings, dataset_root, select_recordings
from .derivative import describe, output_folder
from .plan import Recording, output_stem, plan_recording, recording_title
from .prepare import Preparation


def _check_settings(study: Study) -> None:
    """Refuse now what would fail for everyone after minutes of work."""
    validate_type(spacing := study.spacing, (str, "numeric"), "spacing")
    if isinstance(spacing, str):
        is_valid = bool(re.fullmatch("ico[1-7]|oct[2-8]", spacing))
    else:
        is_valid = 1 <= spacing <= 50
    if not is_valid:
        raise ValueError(
            "spacing must be that of a cortex, such as 'ico4' or 'oct6', or that of a grid, "
            f"from 1 to 50 mm, got {spacing!r}"
        )
    validate_type(study.n_triangles, ("int-like", None), "n_triangles")
    for tissue, sigma in study.conductivity.items():
        check_option("conductivity", tissue, TISSUES)
        if not 0 < sigma < math.inf:
            raise ValueError(
                f"The {tissue}'s conductivity must be over 0 S/m, got {sigma}"
            )
    if study.subjects_dir and not study.subjects_dir.is_dir():
        raise FileNotFoundError(f"There is no folder of subjects {study.subjects_dir}")
    if study.montage is not None:
        validate_type(study.montage, "path-like", "montage")
        with caught_warnings():  # each recording that uses it has them
            load_montage(study.montage)


def _prepare(
    recordings: list[Recording], study: Study, client: Any, n_jobs: int | None
) -> list[Recording]:
    groups: dict[Anatomy, list[Recording]] = {}
    for recording in recordings:
        if recording.anatomy and not recording.problem:
            groups.setdefault(recording.anatomy, []).append(recording)
    tasks = {i: Preparation(study, *group) for i, group in enumerate(groups.items())}
    logger.info(
        f"Preparing {len(tasks)} head model(s) for {len(recordings)} recording(s)"
    )
    prepared = {}
    for count, (index, results) in enumerate(run_on_workers(tasks, client, n_jobs), 1):
        prepared.update({result.path: result for result in results})
        state = "failed" if all(result.problem for result in results) else "prepared"
        logger.info(f"[{count}/{len(tasks)}] {tasks[index].anatomy.stem.name}: {state}")
    return [prepared.get(recording.path, recording) for recording in recordings]


def _task(recording: Recording, study: Study) -> Task:
    own, job = entities(recording.path), None
    if not recording.problem and (anatomy := recording.anatomy):
        folder = anatomy.folder
        job = Job(
            Recipe(
                anatomy.bem, folder.name, folder.parent, conductivity=study.conductivity
            ),
            Alignment(recording.output("trans.fif")),
            recording.output("info.fif"),
            anatomy.src,
        )
    return Task(
        f"sub-{own.get('sub', '')}",
        recording.output("fwd.fif"),
        job,
        recording.problem,
        recording.facts,
        recording.notes,
        stages=[Stage.HEAD_FROM_IMAGE, Stage.PLACEMENT],
        # No choice of participants, sessions and tasks parts these.
        group=str([own.get(key) for key in ("sub", "ses", "task")]),
    )


def _planned(task: Task) -> dict[str, Any]:
    return summary_row(task, Outcome("planned" if task.job else "failed", task.problem))


@verbose
def run_bids(
    bids_root: PathLike,
    output_dir: PathLike,
    *,
    participants: Labels = None,
    sessions: Labels = None,
    tasks: Labels = None,
    subjects_dir: PathLike | None = None,
    template: bool = False,
    scale_template: bool = False,
    use_age: bool = False,
    montage: PathLike | None = None,
    spacing: str | float = "ico4",
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    client: Any = None,
    n_jobs: int | None = None,
    overwrite: bool = False,
    report: bool = False,
    solve_every_position: bool = False,
    dry_run: bool = False,
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Write a forward solution for every EEG, MEG and iEEG recording of a BIDS data set.

    Each person gets the best anatomy and coregistration that their data allow, and the
    summary says which. The recordings then run as in :func:`run_batch`: one that fails does
    not stop the others, and outputs that are up to date are kept. This needs the ``bids``
    extra.

    Parameters
    ----------
    bids_root : path-like
        The data set, which is only read.
    output_dir : path-like
        The derivative to write, either outside the data set or under its ``derivatives``.
    participants, sessions, tasks : str | list of str | None
        The labels to take, such as ``"01"``. The default is all.
    subjects_dir : path-like | None
        FreeSurfer subjects, which go before those under ``derivatives``. ``SUBJECTS_DIR``
        is not read, since another study's ``sub-01`` may be there.
    template : bool
        Whether to use the template for everyone, even for those who have an MRI.
    scale_template : bool
        Whether to scale the template to digitised EEG electrodes, which gives each person a
        head model of their own. For people with MEG it is always scaled.
    use_age : bool
        Whether to read the ``age`` of :func:`make_subject` from ``participants.tsv``.
    montage : path-like | None
        A name or file for :func:`read_montage`, for EEG that has no positions.
    spacing : str | float
        That of the cortex, such as ``"ico4"`` or ``"oct6"``, or of a grid in mm.
    conductivity : dict | None
        In S/m, for ``"brain"``, ``"csf"``, ``"skull"`` and ``"scalp"``. The defaults are
        those of :func:`subject_head`.
    n_triangles : int | None
        The most triangles in a head model, as for :func:`subject_head`.
    client : distributed.Client | str | None
        A Dask client or a scheduler's address, as for :func:`run_batch`.
    n_jobs : int | None
        The threads for each person. The default is all of the machine or worker.
    overwrite : bool
        Whether to make again the outputs that are up to date, the subjects' folders too.
    report : bool
        Whether to write a page beside each Forward, and an ``index.html``.
    solve_every_position : bool
        Whether to solve each MEG run in full. By default the later runs of a task are
        derived from the earlier ones, as by :func:`iter_forward_solutions`.
    dry_run : bool
        Whether to return the plan and write nothing.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    summary : list of dict
        For each recording, the keys that :func:`run_batch` gives, and ``recording``,
        ``anatomy``, ``electrodes``, ``coregistration``, ``residual_mm``, ``uncertainty_mm``,
        ``sources`` and ``missing``. In a dry run the status is ``'planned'`` or ``'failed'``.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> output = "study/derivatives/mne-calderon"
    >>> summary = mne_calderon.run_bids("study", output, participants="01")  # doctest: +SKIP
    >>> fwd = mne.read_forward_solution(summary[0]["fwd"])  # doctest: +SKIP
    """
    count_threads(n_jobs)
    study = Study(
        root := dataset_root(bids_root),
        output_folder(output_dir, root),
        Path(subjects_dir).expanduser().absolute() if subjects_dir else None,
        template,
        montage,
        spacing,
        {name.lower(): float(sigma) for name, sigma in (conductivity or {}).items()},
        n_triangles,
        overwrite,
        scale_template,
        use_age,
    )
    _check_settings(study)
    every = all_recordings(root)
    paths = select_recordings(every, sub=participants, ses=sessions, task=tasks)
    recordings = [plan_recording(path, study) for path in paths]
    if dry_run:
        return [_planned(_task(recording, study)) for recording in recordings]
    describe(study.output, root)
    prepared = _prepare(recordings, study, client, n_jobs)
    others = {
        recording_title(path): Path(f"{output_stem(path, study)}_fwd.fif")
        for path in set(every) - set(paths)
    }
    return run_batch_tasks(
        [_task(recording, study) for recording in prepared],
        study.output,
        Settings(client, n_jobs, overwrite, report, solve_every_position),
        others,
    )
