"""Run tasks here in turn, or on a Dask cluster."""

import math
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain
from typing import Any, Protocol

from .._adapter.base.extras import import_extra
from .._core.runtime.limits import memory_cap
from .sharing import forget_model
from .task import name_error

# Dask kills a worker at 95 % of its limit.
_USABLE_MEMORY = 0.9
_POLL_SECONDS = 0.2
# A subject gets all of a worker, even if a retry or another batch sends it a second.
_one_at_a_time = threading.Lock()


class Work(Protocol):
    """Work for one machine, which catches its own errors."""

    def model(self) -> str:
        """Return a text that tasks with the same head model share."""

    def run(self, n_jobs: int | None) -> Any:
        """Return the outcome."""

    def lost(self, error: str) -> Any:
        """Return the outcome if no worker could run the task."""


def _run_on_worker(task: Work, n_jobs: int | None) -> Any:
    worker = import_extra("distributed", "cluster", "A cluster").get_worker()
    threads = worker.state.nthreads
    limit = _USABLE_MEMORY * (worker.memory_manager.memory_limit or math.inf)
    with _one_at_a_time, memory_cap(limit):
        return task.run(min(n_jobs, threads) if n_jobs and n_jobs > 0 else threads)


def _idle_workers(client: Any, sent: Mapping[Any, str | None]) -> list[str | None]:
    """List the workers without a subject, given where each running one was sent."""
    keys, processing = {future.key for future in sent}, client.processing()
    if not processing and not sent:
        return [None]  # an adaptive cluster starts a worker only for a waiting task
    return [
        worker
        for worker, tasks in processing.items()
        if worker not in sent.values() and keys.isdisjoint(tasks)
    ]


def _result(future: Any, task: Work) -> Any:
    try:
        return future.result()
    except Exception as error:  # as when the subject has killed several workers
        return task.lost(name_error(error))


def _next_model(waiting: Collection[str], held: Mapping[Any, str], worker: Any) -> str:
    """Prefer the head model that a worker holds, and then one that no other does."""
    if held.get(worker) in waiting:
        return held[worker]
    taken = set(held.values())
    return min(waiting, key=lambda model: model in taken)


def _run_on_cluster(
    client: Any,
    tasks: Mapping[int, Work],
    waiting: dict[str, list[int]],
    n_jobs: int | None,
) -> Iterator[tuple[int, Any]]:
    """Dask reruns the task of a worker that dies.

    Left to itself, Dask would give a worker one subject for each of its threads, and
    never take them back. So each is sent only once a worker is free.
    """
    distributed = import_extra("distributed", "cluster", "A cluster")
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(
                distributed.Client(client, set_as_default=False)
            )
        if not isinstance(client, distributed.Client):
            raise TypeError(
                f"client must be a Dask Client or a scheduler's address, got {client!r}"
            )
        held: dict[str | None, str] = {}
        indices: dict[Any, int] = {}
        sent: dict[Any, str | None] = {}
        stack.callback(lambda: client.cancel(list(sent)))
        while waiting or sent:
            for worker in _idle_workers(client, sent):
                if not waiting:
                    break
                held[worker] = model = _next_model(waiting, held, worker)
                index = waiting[model].pop(0)
                if not waiting[model]:
                    del waiting[model]
                place = (
                    dict(workers=[worker], allow_other_workers=True) if worker else {}
                )
                future = client.submit(
                    _run_on_worker, tasks[index], n_jobs, pure=False, **place
                )
                indices[future], sent[future] = index, worker
            time.sleep(_POLL_SECONDS)
            for future in [future for future in sent if future.done()]:
                del sent[future]
                index = indices.pop(future)
                yield index, _result(future, tasks[index])
        client.run(forget_model, on_error="ignore")


def run_on_workers(
    tasks: Mapping[int, Work], client: Any, n_jobs: int | None
) -> Iterator[tuple[int, Any]]:
    """Yield outcomes as they come. Tasks with one head model follow each other, to share it."""
    groups: dict[str, list[int]] = {}
    for index, task in tasks.items():
        groups.setdefault(task.model(), []).append(index)
    if client is not None:
        yield from _run_on_cluster(client, tasks, groups, n_jobs)
        return
    try:
        for index in chain(*groups.values()):
            yield index, tasks[index].run(n_jobs)
    finally:
        forget_model()
