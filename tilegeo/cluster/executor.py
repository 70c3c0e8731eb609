"""Handing tasks to Dask's workers, each within its memory, and again if a worker dies."""

import logging
import queue
import time
import traceback
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.system import MEMORY_LIMIT

from tilegeo.errors import ClusterError, SolverError, StoreError, TilegeoError
from tilegeo.formats.storage import reaching
from tilegeo.store.records import DamagedRecord
from tilegeo.threads import limited, side_by_side
from tilegeo.version import build
from tilegeo.workflow.job import Job

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the number of its tasks that are done, and their total."""
Item = TypeVar("Item")
Result = TypeVar("Result")

USABLE_MEMORY = 0.75
"""The share of a worker's limit that is planned with. Dask pauses a worker at 0.8, and kills it at 0.95."""
WORKER_MEMORY = 0.4e9
"""Bytes that a worker holds without a task."""
_ATTEMPTS = 3
_POLL_SECONDS = 0.5
_MEMORY_REMEDY = "Memory may have run out: use smaller cells or larger workers."
log = logging.getLogger("tilegeo")


@dataclass(frozen=True)
class Resources:
    slots: int
    """Tasks that can run at once."""
    cores: int
    memory: float
    """Bytes for all running tasks together."""
    task_memory: float
    """Bytes for the largest single task."""


@dataclass(frozen=True)
class _Worker:
    address: str
    threads: int
    memory: float


@dataclass(frozen=True)
class _Running:
    index: int
    worker: str
    memory: float


class _Died(ClusterError):
    pass


@dataclass
class Executor:
    client: Client
    job: Job
    progress: Progress
    machine: Resources | None = None
    """Of a local cluster, whose workers share one machine's memory and cores."""
    watch: Callable[[], None] = lambda: None
    """Called between tasks; it raises to stop the run."""
    _workers: list[_Worker] = field(default_factory=list)
    _polled: float = 0.0

    @property
    def resources(self) -> Resources:
        if self.machine is not None:
            return self.machine
        workers = self.wait_for_workers()
        threads, memory = sum(one.threads for one in workers), [one.memory for one in workers]
        return Resources(threads, threads, sum(memory), max(memory))

    def wait_for_workers(self) -> list[_Worker]:
        start, told = time.monotonic(), False
        while not self._poll():
            if not told and time.monotonic() - start > 10:
                log.warning("Waiting for the cluster's workers; it has none.")
                told = True
            time.sleep(_POLL_SECONDS)
        return self._workers

    def _poll(self) -> list[_Worker]:
        self.watch()
        if time.monotonic() - self._polled >= _POLL_SECONDS:
            try:
                if self.client.status != "running":
                    raise OSError
                found = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
            except (OSError, RuntimeError, AttributeError):
                raise ClusterError("The Dask scheduler is gone. Run again; the finished cells are kept.") from None
            self._polled = time.monotonic()
            self._workers = [
                _Worker(address, one["nthreads"], USABLE_MEMORY * (one["memory_limit"] or MEMORY_LIMIT) - WORKER_MEMORY)
                for address, one in found.items()
                if one.get("status", "running") in ("running", "paused")
            ]
        return self._workers

    def _place(self, need: float, running: list[_Running], outstanding: int) -> tuple[_Worker, int] | None:
        """The least busy worker that has room for `need` bytes, and the threads that the task may use there."""
        busy, held = Counter(one.worker for one in running), Counter[str]()
        for one in running:
            held[one.worker] += int(one.memory)
        free = [worker for worker in self._workers if busy[worker.address] < worker.threads]
        if (machine := self.machine) is not None:
            if not free or (running and held.total() + need > machine.memory):
                return None
            together = min(machine.slots, outstanding, max(1, int(machine.memory / (need + 1))))
            return free[0], machine.cores // together
        roomy = [worker for worker in free if not need or held[worker.address] + need <= worker.memory]
        if not roomy:
            return None
        worker = min(roomy, key=lambda one: (busy[one.address] / one.threads, one.memory))
        together = min(worker.threads, -(-outstanding // len(self._workers)), max(1, int(worker.memory / (need + 1))))
        return worker, worker.threads // together

    def map(
        self,
        stage: str,
        task: Callable[[Job, Item, int], Result],
        items: Sequence[Item],
        memory: Sequence[float] | None = None,
        on_result: Callable[[Item, Result | TilegeoError], None] | None = None,
    ) -> list[Result]:
        """Run `task(job, item, threads)` for each item, in their order, each with room for its `memory` bytes.

        A task that fails does not stop the others. Failures go to `on_result`; without it they are raised together at
        the end.
        """
        needs, attempts = list(memory or [0.0] * len(items)), Counter[int]()
        waiting, ended = deque(range(len(items))), queue.SimpleQueue[Future]()
        running: dict[Future, _Running] = {}
        results: dict[int, Any] = {}
        self.progress(stage, 0, len(items))
        try:
            while waiting or running:
                self._poll() if running else self.wait_for_workers()
                for future in self._submit(task, items, needs, waiting, running):
                    future.add_done_callback(ended.put)
                for future, result in self._outcomes(ended, running):
                    index = running.pop(future).index
                    attempts[index] += 1
                    if type(result) in (_Died, StoreError) and attempts[index] < _ATTEMPTS:
                        if isinstance(result, _Died) and attempts[index] > 1 and self._workers:
                            needs[index] = self.resources.task_memory  # the last try has a worker to itself
                        waiting.appendleft(index)
                        continue
                    if isinstance(result, _Died):
                        result = ClusterError(f"{_about(items[index])}: {_ATTEMPTS} workers died. {_MEMORY_REMEDY}")
                    results[index] = result
                    if on_result is not None:
                        on_result(items[index], result)
                    self.progress(stage, len(results), len(items))
        finally:
            with suppress(Exception):  # the scheduler may be what went wrong
                self.client.cancel(list(running))
        ordered = [results[index] for index in range(len(items))]
        if on_result is None and (failures := [one for one in ordered if isinstance(one, TilegeoError)]):
            raise joined(failures)
        return ordered

    def _submit(
        self,
        task: Callable[..., Any],
        items: Sequence[Any],
        needs: list[float],
        waiting: deque[int],
        running: dict[Future, _Running],
    ) -> list[Future]:
        futures = []
        while waiting and self._workers:
            index = waiting[0]
            place = self._place(needs[index], list(running.values()), len(running) + len(waiting))
            if place is None:
                if running:
                    break
                raise ClusterError(
                    f"{_about(items[index])} needs {needs[index] / 1e9:.1f} GB, which no worker that is left has. "
                    "Add a larger worker and run again; the finished cells are kept."
                )
            worker, threads = place
            arguments = (task, self.job, items[waiting.popleft()], threads, worker.threads == 1, build())
            key = f"{task.__name__}-{uuid.uuid4().hex}"
            futures.append(self.client.submit(_Task(*arguments), key=key, workers=[worker.address]))
            running[futures[-1]] = _Running(index, worker.address, needs[index])
        return futures

    def _outcomes(self, ended: queue.SimpleQueue[Future], running: dict[Future, _Running]) -> list[tuple[Future, Any]]:
        """The next task that ends, and those whose worker is gone: bound to it, they would wait for ever."""
        outcomes: dict[Future, Any] = {}
        with suppress(queue.Empty):
            if (future := ended.get(timeout=_POLL_SECONDS)) in running:
                try:
                    outcomes[future] = future.result(timeout=10)
                except Exception as error:  # the task catches its own, so this is Dask's
                    is_death = isinstance(error, KilledWorker | TimeoutError | OSError) or future.cancelled()
                    outcomes[future] = (
                        _Died() if is_death else ClusterError(f"A worker cannot run tilegeo ({error!r}).")
                    )
        present = {worker.address for worker in self._workers}
        lost = {future: _Died() for future, one in running.items() if one.worker not in present}
        for future in lost | outcomes:
            future.release()
        return list((lost | outcomes).items())

    def one(self, stage: str, task: Callable[[Job, Item, int], Result], item: Item) -> Result:
        return self.map(stage, task, [item])[0]


def joined(failures: list[TilegeoError], heading: str = "") -> TilegeoError:
    """One error for many. Damage goes first, since the run can mend it."""
    messages = list(dict.fromkeys(map(str, failures)))
    more = [f"… and {len(messages) - 5} more."] if len(messages) > 5 else []
    kind = DamagedRecord if any(isinstance(one, DamagedRecord) for one in failures) else type(failures[0])
    return kind("\n".join(filter(None, [heading, *messages[:5], *more])))


def _about(item: Any) -> str:
    """The cell, where the task has one."""
    while isinstance(item, tuple):
        item = item[0]
    return text if (text := str(item)).startswith("cell ") else "a task for the whole region"


@dataclass(frozen=True, repr=False)
class _Task:
    """Errors travel as results, and the arguments have no repr: a worker's log would show the workflow's URLs."""

    function: Callable[[Job, Any, int], Any]
    job: Job
    item: Any
    threads: int
    is_alone: bool
    build: str

    def __call__(self) -> Any:
        if build() != self.build:  # a worker that joined after the check at the start
            return ClusterError(f"A worker has tilegeo {build()}, but this run has {self.build}. Install the same.")
        try:
            with (limited if self.is_alone else side_by_side)(self.threads), reaching(self.job.store, "write"):
                return self.function(self.job, self.item, self.threads)
        except TilegeoError as error:
            return error.with_traceback(None)
        except MemoryError:
            return SolverError(f"{_about(self.item)}: no memory left. {_MEMORY_REMEDY}")
        except Exception:
            return TilegeoError(f"{_about(self.item)}: a fault in tilegeo; please report it.\n{traceback.format_exc()}")
