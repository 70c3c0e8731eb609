"""From a graph's nodes to Dask's tasks, and what surrounds a stage when a worker runs it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task
from distributed import Worker, get_worker

from tilegeo.cluster.allocator import return_freed_memory
from tilegeo.cluster.cores import Cores
from tilegeo.cluster.memory import memory_resource
from tilegeo.cluster.tasks import Graph, attempt, may_pass
from tilegeo.errors import ClusterError, TilegeoError
from tilegeo.numerics.threads import granted, limited
from tilegeo.store.lock import holds_lock
from tilegeo.store.work import DamagedWork
from tilegeo.workflow.job import Job


@dataclass(frozen=True)
class Sharing:
    """How many threads a task may use, without starving the tasks beside it."""

    memory: int
    together: int
    """How many tasks of its stage can be expected to run on the same cores."""
    cores: Cores | None = None
    """Of a machine that the workers share. Otherwise each worker has as many cores as threads."""

    @contextmanager
    def on(self, worker: Worker, resource: str) -> Iterator[None]:
        if self.cores is not None:
            blas_threads = max(1, self.cores.count // self.together)
            with self.cores.occupied(worker.name), limited(blas_threads), granted(self.cores.share):
                yield
            return
        threads = worker.state.nthreads
        memory = worker.state.total_resources.get(resource, 0)
        together = max(1, min(threads, self.together, int(memory // self.memory)))
        # BLAS has one limit for all tasks of a process, so only `in_parallel` spreads out.
        with limited(1), granted(threads // together):
            yield


def for_dask(graph: Graph, sharing: Callable[[int, int], Sharing]) -> HighLevelGraph:
    """`sharing` gives a task's share of the cores, from its memory and its stage's task count."""
    siblings = Counter(node.stage for node in graph.nodes.values())
    resource = memory_resource(graph.job)
    tasks = {}
    resources = {}
    priorities = {}
    for key, node in graph.nodes.items():
        call = _Call(key, node.subject, node.function, sharing(node.memory, siblings[node.stage]))
        arguments = [List(*one) if isinstance(one, list) else one for one in node.arguments]
        tasks[key] = Task(key, _run, call, graph.job, *arguments)
        resources[key] = {resource: node.memory}
        priorities[key] = node.priority
    annotations = {"resources": resources.get, "priority": priorities.get}
    layer = MaterializedLayer(tasks, annotations=annotations)
    return HighLevelGraph({graph.token: layer}, {graph.token: set()})


@dataclass(frozen=True)
class _Call:
    key: str
    subject: str
    function: Callable[..., Any]
    sharing: Sharing

    def __call__(self, job: Job, *arguments: Any) -> Any:
        sharers = None if self.sharing.cores is None else self.sharing.cores.count
        try:
            with self.sharing.on(get_worker(), memory_resource(job)):
                return self.function(job, *arguments)
        finally:
            return_freed_memory(sharers)


_certain_failures: dict[str, TilegeoError] = {}
"""By key. Dask tries a failed task again, which helps only where the storage has faltered."""
_FAILURES_REMEMBERED = 1000


def _run(call: _Call, job: Job, *arguments: Any) -> Any:
    """Run a stage. A failure is raised as a `TilegeoError`, with the task's key."""
    if call.key in _certain_failures:
        raise _certain_failures[call.key]
    outcome = attempt(call.subject, call, job, *arguments)
    if not isinstance(outcome, TilegeoError):
        return outcome
    # A worker that has lost its mount misses files that all others see.
    if isinstance(outcome, DamagedWork) and not holds_lock(job):
        address = get_worker().address
        outcome = ClusterError(
            f"Worker {address} no longer sees this run in {job.store}. Check its mount."
        )
    outcome.task = call.key  # type: ignore[attr-defined]
    if not may_pass(outcome):
        if len(_certain_failures) >= _FAILURES_REMEMBERED:
            _certain_failures.clear()
        _certain_failures[call.key] = outcome
    raise outcome
