"""Run jobs on a Dask cluster."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from .._adapter.extras import import_extra
from .._core.runtime.limits import memory_cap
from .job import NO_PAGE, Job, one_line, outcome, run_job
from .recipe import forget_model

# Dask kills a worker at 95 % of its limit.
_USABLE_MEMORY = 0.9
_POLL_SECONDS = 0.2
# A subject gets all of a worker, even if a retry or another batch sends it a second.
_one_at_a_time = threading.Lock()


def _run_on_worker(job: Job, n_jobs: int | None) -> dict[str, Any]:
    worker = import_extra("distributed", "cluster", "A cluster").get_worker()
    threads = worker.state.nthreads
    limit = _USABLE_MEMORY * (worker.memory_manager.memory_limit or math.inf)
    with _one_at_a_time, memory_cap(limit):
        return run_job(job, min(n_jobs, threads) if n_jobs and n_jobs > 0 else threads)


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


def _result(future: Any, job: Job) -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:  # as when the subject has killed several workers
        status, mark = ("failed", "") if job.forward else ("skipped", NO_PAGE)
        return outcome(job, status, one_line(f"{mark}{type(error).__name__}: {error}"))


def run_on_cluster(
    client: Any, jobs: Mapping[int, Job], n_jobs: int | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the outcomes as they come. Dask reruns the job of a worker that dies.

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
        waiting = deque(jobs)
        indices: dict[Any, int] = {}
        sent: dict[Any, str | None] = {}
        stack.callback(lambda: client.cancel(list(sent)))
        while waiting or sent:
            for worker in _idle_workers(client, sent)[: len(waiting)]:
                index = waiting.popleft()
                place = (
                    dict(workers=[worker], allow_other_workers=True) if worker else {}
                )
                future = client.submit(
                    _run_on_worker, jobs[index], n_jobs, pure=False, **place
                )
                indices[future], sent[future] = index, worker
            time.sleep(_POLL_SECONDS)
            for future in [future for future in sent if future.done()]:
                del sent[future]
                index = indices.pop(future)
                yield index, _result(future, jobs[index])
        client.run(forget_model, on_error="ignore")
