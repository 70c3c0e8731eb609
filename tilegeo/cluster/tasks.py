"""From calls of the stages to Dask's tasks, and what surrounds a stage when a worker runs it."""

import traceback
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from distributed import Worker, get_worker

from tilegeo.cluster.allocator import reusing_memory
from tilegeo.cluster.cores import Cores
from tilegeo.cluster.memory import MEMORY_REMEDY, memory_resource
from tilegeo.errors import ClusterError, SolverError, StoreError, TilegeoError
from tilegeo.formats.storage import reaching
from tilegeo.store.lock import holds_lock
from tilegeo.store.work import DamagedWork
from tilegeo.threads import granted, limited, side_by_side
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Node:
    key: str
    stage: str
    """The name of the function's module in `stages`."""
    cell: Cell | None
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    memory: int
    """Bytes. Every task asks for at least one, so that it runs only on a worker that has been admitted."""
    priority: int

    @property
    def subject(self) -> str:
        return f"the stage `{self.stage}`" if self.cell is None else str(self.cell)


class Graph:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.nodes: dict[str, Node] = {}
        self._token = uuid.uuid4().hex[:8]  # or Dask would answer with the results of an earlier graph

    def add(
        self,
        function: Callable[Concatenate[Job, Arguments], Result],
        about: Cell | str = "",
        *,
        suffix: str = "",
        memory: float = 0,
        priority: int = 0,
    ) -> Callable[Arguments, Result]:
        """The function as a node, named by its stage and by what it is `about`.

        Calling the node returns a reference to its result, typed as the result itself so that mypy checks each edge.
        """
        stage, cell = function.__module__.rpartition(".")[2], about if isinstance(about, Cell) else None
        label = about.name if isinstance(about, Cell) else about
        key = "-".join(filter(None, [stage, label + suffix, self._token]))

        def call(*arguments: Any) -> Any:
            self.nodes[key] = Node(key, stage, cell, function, arguments, max(1, int(memory)), priority)
            return TaskRef(key)

        return call  # type: ignore[return-value]

    def for_dask(self, sharing: Callable[[int, int], "Sharing"]) -> HighLevelGraph:
        """`sharing` says how a task shares the cores, given its memory and the number of its stage's tasks."""
        siblings, resource = Counter(node.stage for node in self.nodes.values()), memory_resource(self.job)
        tasks, resources, priorities = {}, {}, {}
        for key, node in self.nodes.items():
            call = _Call(key, node.subject, node.function, sharing(node.memory, siblings[node.stage]))
            arguments = [List(*one) if isinstance(one, list) else one for one in node.arguments]
            tasks[key] = Task(key, _run, call, self.job, *arguments)
            resources[key], priorities[key] = {resource: node.memory}, node.priority
        layer = MaterializedLayer(tasks, annotations={"resources": resources.get, "priority": priorities.get})
        return HighLevelGraph({self._token: layer}, {self._token: set()})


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
        threads, memory = worker.state.nthreads, worker.state.total_resources.get(resource, 0)
        together = max(1, min(threads, self.together, int(memory // self.memory)))
        with limited(1) if threads == 1 else side_by_side(threads // together):
            yield


@dataclass(frozen=True)
class _Call:
    key: str
    subject: str
    function: Callable[..., Any]
    sharing: Sharing


_certain_failures: dict[str, TilegeoError] = {}
"""By key. Dask tries a failed task again, which helps only where the storage has faltered."""
_FAILURES_REMEMBERED = 1000


def _run(call: _Call, job: Job, *arguments: Any) -> Any:
    """Run a stage. A failure is raised as a `TilegeoError`, which holds no credentials, with the task's key."""
    if call.key in _certain_failures:
        raise _certain_failures[call.key]
    failure: TilegeoError
    worker = get_worker()
    try:
        with call.sharing.on(worker, memory_resource(job)), reusing_memory(), reaching(job.store, "write"):
            return call.function(job, *arguments)
    except DamagedWork as error:
        # A worker that has lost its mount misses files that all others see.
        lost = ClusterError(f"Worker {worker.address} no longer sees this run in {job.store}. Check its mount.")
        failure = DamagedWork(str(error)) if holds_lock(job) else lost
    except TilegeoError as error:
        failure = type(error)(str(error))
    except MemoryError:
        failure = SolverError(f"{call.subject}: no memory left. {MEMORY_REMEDY}")
    except Exception:
        failure = TilegeoError(f"{call.subject}: a fault in tilegeo; please report it.\n{traceback.format_exc()}")
    # Raised out here, the error carries neither the first one, which may show a password, nor the solver's arrays.
    failure.task = call.key  # type: ignore[attr-defined]
    if not isinstance(failure, StoreError | ClusterError):
        if len(_certain_failures) >= _FAILURES_REMEMBERED:
            _certain_failures.clear()
        _certain_failures[call.key] = failure
    raise failure
