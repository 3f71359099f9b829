"""Run jobs on a Dask cluster."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from .._adapter.extras import import_extra
from .._core.runtime.limits import memory_cap
from .job import Job, one_line, outcome, run_job

# Dask kills a worker at 95 % of its limit.
_USABLE_MEMORY = 0.9
# A worker takes one subject at a time, and gives it all its threads and memory.
_one_at_a_time = threading.Lock()


def _run_on_worker(job: Job, n_jobs: int | None) -> dict[str, Any]:
    worker = import_extra("distributed", "cluster", "A cluster").get_worker()
    threads = worker.state.nthreads
    limit = _USABLE_MEMORY * (worker.memory_manager.memory_limit or math.inf)
    with _one_at_a_time, memory_cap(limit):
        return run_job(job, min(n_jobs, threads) if n_jobs and n_jobs > 0 else threads)


def run_on_cluster(
    client: Any, jobs: Mapping[int, Job], n_jobs: int | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the outcomes as they come. Dask reruns the jobs of a worker that dies."""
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
        rounds = [list(jobs)]
        for indices in rounds:
            futures = {
                client.submit(_run_on_worker, jobs[i], n_jobs, pure=False): i
                for i in indices
            }
            stack.callback(client.cancel, list(futures))
            for future in distributed.as_completed(futures, loop=client.loop):
                index = futures[future]
                try:
                    yield index, future.result()
                except Exception as error:
                    if isinstance(error, distributed.KilledWorker) and len(indices) > 1:
                        # Dask also blames the jobs that waited behind the culprit.
                        rounds.append([index])
                    else:
                        message = one_line(f"{type(error).__name__}: {error}")
                        yield index, outcome(jobs[index], "failed", message)
