"""Running tasks on Dask: a local cluster by default, with memory and threads shared out among the tasks."""

import logging
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.system import MEMORY_LIMIT
from threadpoolctl import threadpool_limits

from tilegeo.errors import InputError, TilegeoError
from tilegeo.pipeline.job import Job

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the number of its tasks that are done, and their total."""
Item = TypeVar("Item")
Result = TypeVar("Result")

_USABLE_MEMORY = 0.85
WORKER_MEMORY = 0.6e9
"""Bytes that a worker holds without a task."""


@dataclass(frozen=True)
class Resources:
    slots: int
    """Tasks that can run at once."""
    cores: int
    memory: float
    """Bytes for all running tasks together."""
    task_memory: float
    """Bytes for the largest single task."""

    @classmethod
    def local(cls, workers: int | None = None) -> "Resources":
        workers = workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / (4 * WORKER_MEMORY))))
        memory = _USABLE_MEMORY * MEMORY_LIMIT - workers * WORKER_MEMORY
        return cls(workers, max(CPU_COUNT, workers), memory, memory)

    @classmethod
    def of(cls, client: Client) -> "Resources":
        client.wait_for_workers(1)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        memory = [_USABLE_MEMORY * (worker["memory_limit"] or MEMORY_LIMIT) - WORKER_MEMORY for worker in workers]
        threads = sum(worker["nthreads"] for worker in workers)
        return cls(threads, threads, sum(memory), max(memory))


@dataclass(frozen=True)
class Executor:
    client: Client
    resources: Resources
    job: Job
    progress: Progress
    shares_cores: bool
    """Whether a task may use the cores of idle workers, as it may on one machine."""

    def map(
        self,
        stage: str,
        task: Callable[[Job, Item, int], Result],
        items: Sequence[Item],
        memory: Sequence[float] | None = None,
    ) -> list[Result]:
        """Run `task(job, item, threads)` for each item, in their order, within the memory.

        A task that fails does not stop the others; the failures are raised together at the end.
        """
        needs = memory or [0.0] * len(items)
        waiting, stream = deque(range(len(items))), as_completed(loop=self.client.loop)
        running: dict[Any, int] = {}
        results: list[Any] = [None] * len(items)
        resources = self.resources
        self.progress(stage, 0, len(items))
        while waiting or running:
            while waiting and len(running) < resources.slots:
                need, held = needs[waiting[0]], sum(needs[index] for index in running.values())
                if running and held + need > resources.memory:
                    break
                together = min(resources.slots, len(running) + len(waiting), max(1, int(resources.memory / (need + 1))))
                threads = resources.cores // together if self.shares_cores else 1
                index = waiting.popleft()
                key = f"{task.__name__}-{self.job.run_id[:8]}{index:06}"
                future = self.client.submit(_guarded, task, self.job, items[index], threads, key=key)
                running[future] = index
                stream.add(future)
            future = next(stream)
            index = running.pop(future)
            try:
                results[index] = future.result()
            except KilledWorker:
                results[index] = TilegeoError(f"{stage}: workers died on {_about(items[index])}. {_MEMORY_REMEDY}")
            self.progress(stage, len(items) - len(waiting) - len(running), len(items))
        if failures := [result for result in results if isinstance(result, TilegeoError)]:
            messages = list(dict.fromkeys(map(str, failures)))
            more = [f"… and {len(messages) - 5} more."] if len(messages) > 5 else []
            raise type(failures[0])("\n".join(messages[:5] + more))
        return results

    def one(self, stage: str, task: Callable[[Job, Item, int], Result], item: Item) -> Result:
        return self.map(stage, task, [item])[0]


_MEMORY_REMEDY = "Memory may have run out: use smaller cells or fewer workers."


def _about(item: Any) -> str:
    return str(item[0] if isinstance(item, tuple) else item)[:200]


def _guarded(task: Callable[[Job, Any, int], Any], job: Job, item: Any, threads: int) -> Any:
    """A user's error travels as a result, so that no worker logs a traceback for it."""
    try:
        with threadpool_limits(threads):
            return task(job, item, threads)
    except TilegeoError as error:
        return error
    except MemoryError:
        return TilegeoError(f"no memory left for {_about(item)}. {_MEMORY_REMEDY}")


@contextmanager
def executor_for(
    job: Job, scheduler: str | Client | None, workers: int | None, progress: Progress
) -> Iterator[Executor]:
    if isinstance(scheduler, Client):
        yield Executor(scheduler, Resources.of(scheduler), job, progress, shares_cores=False)
    elif scheduler is not None:
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
        with client:
            yield Executor(client, Resources.of(client), job, progress, shares_cores=False)
    else:
        resources = Resources.local(workers)
        with local_cluster(resources.slots) as cluster, Client(cluster, set_as_default=False) as client:
            yield Executor(client, resources, job, progress, shares_cores=True)


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    # New processes would run the user's script again, unless it had a main guard. They need nothing from it, and
    # multiprocessing leaves a main module of this name alone.
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    settings = {"distributed.worker.profile.enabled": False, "distributed.scheduler.worker-ttl": None}
    try:
        with dask.config.set(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Port .* is already in use")
            with LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # the workers share the machine, and `Executor.map` keeps their sum within it
                silence_logs=logging.CRITICAL,
            ) as cluster:
                yield cluster
    finally:
        main.__spec__ = spec
