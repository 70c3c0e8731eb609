"""Memory as one of Dask's resources, which workers offer and cells ask for."""

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from tilegeo.errors import ClusterError
from tilegeo.stages.plan import Resources
from tilegeo.store.encoding import digest
from tilegeo.workflow.job import Job

USABLE_MEMORY = 0.75
"""The share of a worker's limit that is planned with.

Dask pauses a worker at 0.8, and kills it at 0.95.
"""
WORKER_MEMORY = 0.4e9
"""Bytes that a worker holds without a task."""
LEAST_TASK_MEMORY = 0.1e9
"""With fewer bytes, even a piece of a cell has no room for its covariance tables."""
MEMORY_REMEDY = "Memory may have run out: use smaller cells or larger workers."
_LOCAL_MEMORY = 0.85
"""The share of this machine's memory that a local cluster takes."""
_LOCAL_WORKER = 6 * WORKER_MEMORY
"""By default there are no more local workers than can have so many bytes each."""


def memory_resource(job: Job) -> str:
    """The resource's name.

    It is the store's own, since a worker may see one store and not another.
    """
    return f"tilegeo-memory-{digest(job.store)[:8]}"


def offered_by(worker_limit: float | None) -> int:
    """The bytes that a worker with this memory limit has for tasks."""
    return int(USABLE_MEMORY * (worker_limit or MEMORY_LIMIT) - WORKER_MEMORY)


def local_resources(workers: int | None = None) -> Resources:
    """Local workers share the machine, so one task may take nearly all of its memory."""
    workers = workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / _LOCAL_WORKER)))
    memory = int(_LOCAL_MEMORY * MEMORY_LIMIT - workers * WORKER_MEMORY)
    if memory < LEAST_TASK_MEMORY:
        raise ClusterError(
            f"This machine's {MEMORY_LIMIT / 1e9:.2g} GB are too little for {workers} worker(s), "
            f"which take {WORKER_MEMORY / 1e9:g} GB each before they start to work. "
            "Use fewer workers or a larger machine."
        )
    # The user's own process holds as much as a worker.
    return Resources(workers, workers, memory, memory, (1 + workers) * WORKER_MEMORY)


def shared_out(memory: int, workers: int, needs: list[int]) -> list[int]:
    """Share a machine's memory among its workers, so that each of the `needs` fits one.

    The offers are equal where that does. Otherwise the largest needs that fit together get a worker
    each.
    """
    if max(needs, default=0) <= memory // workers:
        return [memory // workers] * workers
    offers: list[int] = []
    left = memory
    for need in sorted(needs, reverse=True):
        if len(offers) < workers and need <= left:
            offers.append(need)
            left -= need
    offers += [0] * (workers - len(offers))
    return [max(1, offer + left // workers) for offer in offers]
