"""Find the MEG runs that differ only in the head position, so that few need be solved."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from .._adapter.base.running import caught_warnings
from .._adapter.channels.info import names_of, read_info
from .job import Job
from .record import describe_inputs
from .sharing import Series
from .task import Task


def _key(job: Job, info: mne.Info) -> str:
    """Describe the coils in the helmet, and all that places the head among the sources."""
    picks = mne.pick_types(info, meg=True, ref_meg=True, exclude=[])
    coils = [(info["chs"][i]["coil_type"], info["chs"][i]["loc"]) for i in picks]
    shared = [coils, describe_inputs(job.alignment.inputs())]
    if job.alignment.is_fitted:
        shared.append([point["r"] for point in info["dig"] or ()])
    text = json.dumps(shared, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()


def _up_to(info: mne.Info, positions: list[np.ndarray]) -> list[np.ndarray]:
    """Add a run's position, and return those up to it. One that repeats gets the first's."""
    own = info["dev_head_t"]["trans"]
    is_same = [np.array_equal(position, own) for position in positions]
    if not any(is_same):
        positions.append(own)
    return positions[: is_same.index(True) + 1 if any(is_same) else None]


def find_series(tasks: Sequence[Task]) -> dict[Path, Series]:
    """Give each such run the positions of those whose outputs' names come before its own.

    That order is the same however a table is sorted, and whichever outputs are up to date.
    """
    candidates = defaultdict(list)
    for task in sorted(tasks, key=lambda task: task.output):
        if task.job is not None and task.job.options.meg:
            shared = task.model(), task.job.head.conductivity, task.job.src, task.group
            candidates[str((*shared, task.job.options))].append((task.output, task.job))
    found = {}
    for shared_text, runs in candidates.items():
        positions: dict[str, list[np.ndarray]] = defaultdict(list)
        for output, job in runs if len(runs) > 1 else ():
            # Whatever is wrong with a run, its own task reports it.
            with suppress(Exception), caught_warnings():
                if names_of(info := read_info(job.info), meg=True):
                    key = shared_text + _key(job, info)
                    found[output] = Series(key, _up_to(info, positions[key]))
    return found
