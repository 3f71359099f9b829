"""Run work with ``n_jobs`` threads, progress bars at MNE's log level, or its warnings kept."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import psutil
from mne.utils import ProgressBar, logger, use_log_level

from ..._core.runtime.limits import usable_cores
from ..._core.runtime.threads import thread_budget
from .private_mne import validate_type

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Often enough to show that a long job is alive.
_SECONDS_BETWEEN_LINES = 30.0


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


def _is_watched() -> bool:
    """Tell whether a bar can be drawn over itself, as in a terminal or a notebook."""
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()


def _show_progress(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    if not logger.isEnabledFor(logging.INFO):
        yield from items
    elif _is_watched():
        bar = ProgressBar(total, mesg=label, delay=1)
        for item in items:
            yield item
            bar.update_with_increment_value(1)
    else:
        last = time.monotonic()
        for count, item in enumerate(items, 1):
            yield item
            if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
                logger.info(f"    {label}: {100 * count // total} %")
                last = time.monotonic()


def running(n_jobs: int | None) -> AbstractContextManager[None]:
    """Enclose a computation."""
    return thread_budget(count_threads(n_jobs), _show_progress)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Give a list that, once the block has ended, holds its warnings.

    They are often stored, so they must not depend on the log level of this one call.
    """
    messages: list[str] = []
    is_muted = logger.level > logging.WARNING
    unmuted = use_log_level("warning") if is_muted else nullcontext()
    with warnings.catch_warnings(record=True) as caught, unmuted:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield messages
        finally:
            messages += [str(warning.message) for warning in caught]
