"""One thread budget, spent either on kernels or on BLAS but never on both.

Kernels release the GIL and run as tasks in a pool. The calling thread only waits, so it
can take Ctrl-C between short tasks, or between the steps of long ones.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks)
from threadpoolctl import ThreadpoolController

from .scratch import release_scratch

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]


@dataclass(frozen=True)
class _Budget:
    n_threads: int = 1
    pool: ThreadPoolExecutor | None = None
    progress: Progress | None = None
    n_side_by_side: int = 1
    #: Set once nobody waits for this work any more.
    abandoned: threading.Event | None = None


_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SERIAL = _Budget()
_budget: ContextVar[_Budget] = ContextVar("budget", default=_SERIAL)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> Any:
    """Return Apple's BLAS if its threads can be set, as from macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE)
            return library if hasattr(library, "BLASSetThreading") else None
    return None


@contextmanager
def _blas_limit(n_threads: int) -> Iterator[None]:
    """Bound BLAS. Accelerate, which threadpoolctl does not know, has one thread or all."""
    with ExitStack() as stack:
        stack.enter_context(_blas().limit(limits=n_threads))
        if library := _accelerate():
            stack.callback(library.BLASSetThreading, library.BLASGetThreading())
            library.BLASSetThreading(int(n_threads < (os.cpu_count() or 1)))
        yield


def _hold_blas_to_this_thread() -> None:
    """Accelerate, MKL and OpenMP builds of OpenBLAS keep a limit for each calling thread."""
    _blas().limit(limits=1)
    if library := _accelerate():
        library.BLASSetThreading(1)


@contextmanager
def thread_budget(n_threads: int, progress: Progress | None = None) -> Iterator[None]:
    """Run the enclosed work on at most ``n_threads`` threads."""
    pool = None
    if n_threads > 1:
        pool = ThreadPoolExecutor(n_threads, initializer=_hold_blas_to_this_thread)
    token = _budget.set(_Budget(n_threads, pool, progress))
    try:
        with _blas_limit(1):
            yield
    finally:
        _budget.reset(token)
        release_scratch()
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def threaded_blas() -> AbstractContextManager[Any]:
    """Hand the budget to BLAS, for large calls made outside the pool."""
    return _blas_limit(min(thread_count(), os.cpu_count() or 1))


def thread_count() -> int:
    """Return the current budget."""
    return _budget.get().n_threads


def tasks_side_by_side() -> int:
    """Return how many long tasks may be running, the caller's included."""
    return _budget.get().n_side_by_side


def with_progress(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """Report each item as it is consumed."""
    progress = _budget.get().progress
    return items if progress is None else progress(items, total, label)


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], label: str | None = None
) -> list[Result]:
    """Map ``task`` over ``items`` in the pool, keeping their order."""
    budget = _budget.get()

    def in_turn(item: Item) -> Result:
        if budget.abandoned is not None and budget.abandoned.is_set():
            raise CancelledError
        return task(item)

    results: Iterable[Result] = map(in_turn, items)
    if (pool := budget.pool) is not None and len(items) > 1:
        # The tasks see the caller's limits, and run whatever they hand out in turn.
        context = copy_context()
        context.run(_budget.set, _SERIAL)
        results = pool.map(lambda item: context.copy().run(task, item), items)
    return list(with_progress(results, len(items), label) if label else results)


def run_batched(
    task: Callable[[Item], Result], items: Sequence[Item], label: str | None = None
) -> list[Result]:
    """Do as ``run_tasks``, for tasks so short that handing them over would count."""
    parts = chunks(len(items), min(16, len(items) // (4 * thread_count())))
    batches = run_tasks(lambda part: [task(item) for item in items[part]], parts, label)
    return [result for batch in batches for result in batch]


def run_together(*tasks: Callable[[], Result]) -> list[Result]:
    """Run unlike tasks side by side."""
    return run_tasks(lambda task: task(), tasks)


def fill_in_parts(
    out: np.ndarray, task: Callable[[slice], np.ndarray], size: int
) -> np.ndarray:
    """Compute an array by so many rows at a time, whose temporaries stay in the cache."""

    def fill(part: slice) -> None:
        out[part] = task(part)

    run_tasks(fill, chunks(len(out), size))
    return out


def joined(arrays: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
    """Put the entries of many arrays in a row. Threads share the cost of fresh memory."""
    starts = np.cumsum([0, *(array.size for array in arrays)])
    out = np.empty(starts[-1], dtype)

    def copy(part: slice) -> None:
        flat = [array.ravel() for array in arrays[part]]
        np.concatenate(flat, out=out[starts[part.start] : starts[part.stop]])

    run_tasks(copy, chunks(len(arrays), 64))
    return out


@contextmanager
def in_background(task: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Give one thread of the pool a task, and the block a function that awaits its result.

    That fills the gaps in which the calling thread works alone. The task ends with the
    block at the latest. It must not warn or set MNE's log level, which all threads share.
    """
    if (pool := _budget.get().pool) is None:
        result = task()
        yield lambda: result
        return
    context, abandoned = copy_context(), threading.Event()
    context.run(_budget.set, _Budget(abandoned=abandoned))
    future = pool.submit(context.run, task)
    try:
        yield future.result
        future.result()
    finally:
        abandoned.set()
        wait([future])


def chunks(total: int, size: int) -> list[slice]:
    """Cut ``range(total)`` into near-equal slices of at most ``size``."""
    edges = np.linspace(0, total, -(-total // max(size, 1)) + 1).round().astype(int)
    return [slice(int(lo), int(hi)) for lo, hi in zip(edges[:-1], edges[1:])]


def shares(total: int) -> list[slice]:
    """Cut ``range(total)`` into one slice for each thread."""
    return chunks(total, -(-total // thread_count()))


@contextmanager
def progress_meter(label: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the fraction done, for work that is not a loop."""
    ticks, shown = iter(with_progress(range(100), 100, label)), 0

    def advance(fraction: float) -> None:
        nonlocal shown
        while shown <= min(100 * fraction, 100):
            next(ticks, None)
            shown += 1

    advance(0)
    yield advance
    advance(1)


def run_long_tasks(
    task: Callable[[Item, Callable[[float], None]], Result],
    items: Sequence[Item],
    label: str,
    side_by_side: bool,
) -> list[Result]:
    """Map a task that reports its fraction done, in turn or with a thread for each.

    After an error or Ctrl-C, the tasks still running end at their next report. An error
    is raised once the tasks before its own have ended.
    """
    fractions, lock, ended = [0.0] * len(items), threading.Lock(), threading.Event()
    context = copy_context()
    if side_by_side:
        context.run(_budget.set, _Budget(n_side_by_side=thread_count()))

    def run(index: int) -> Result:
        def report(fraction: float) -> None:
            if ended.is_set():
                raise CancelledError
            with lock:
                fractions[index] = fraction
                advance(sum(fractions) / len(items))

        return context.copy().run(task, items[index], report)

    with progress_meter(label) as advance:
        indices = range(len(items))
        try:
            return run_tasks(run, indices) if side_by_side else list(map(run, indices))
        finally:
            ended.set()
