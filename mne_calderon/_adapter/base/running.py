"""Run work with ``n_jobs`` threads, progress bars at MNE's log level, or its warnings kept."""

import logging
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import psutil
from mne.utils import ProgressBar, logger

from ..._core.runtime.limits import usable_cores
from ..._core.runtime.threads import thread_budget
from .private_mne import validate_type

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _thread_limits(environment: Mapping[str, str]) -> list[int]:
    settings = (environment.get(name, "") for name in _THREAD_VARIABLES)
    return [int(setting) for setting in settings if setting.isdigit()]


def _dask_has_set_variables() -> bool:
    """For its workers' sake, Dask sets unset variables to 1 in their parent process."""
    return "distributed.nanny" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ


# psutil reads the variables that the process started with.
_LIMITS_BEFORE_DASK = _thread_limits(
    psutil.Process().environ() if _dask_has_set_variables() else os.environ
)


def count_threads(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``, never to more than the usable cores."""
    validate_type(n_jobs, ("int-like", None), "n_jobs")
    cores = usable_cores()
    if n_jobs is None:
        limits = _thread_limits(os.environ)
        if _dask_has_set_variables():
            limits = _LIMITS_BEFORE_DASK + [limit for limit in limits if limit != 1]
        return max(1, min([cores, *limits]))
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0. Use None or -1 for all cores.")
    return min(int(n_jobs), cores) if n_jobs > 0 else max(1, cores + 1 + int(n_jobs))


def _progress_bar(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    if not logger.isEnabledFor(logging.INFO):
        yield from items
        return
    bar = ProgressBar(total, mesg=label, delay=1)
    for item in items:
        yield item
        bar.update_with_increment_value(1)


def running(n_jobs: int | None) -> AbstractContextManager[None]:
    """Enclose a computation."""
    return thread_budget(count_threads(n_jobs), _progress_bar)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Give a list that, once the block has ended, holds its warnings."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield messages
        finally:
            messages += [str(warning.message) for warning in caught]
