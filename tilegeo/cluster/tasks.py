"""A graph of calls of the stages, and what any runner of such a graph has in common."""

import traceback
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from dask.task_spec import TaskRef

from tilegeo.cluster.memory import MEMORY_REMEDY
from tilegeo.errors import ClusterError, SolverError, StoreError, TilegeoError
from tilegeo.formats.storage import reaching
from tilegeo.stages.plan import Resources
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

RETRIES = 2
"""A storage that fails three times in a row has more than a hiccup."""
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
    """At least one byte, so that the task runs only on a worker that has been admitted."""
    priority: int

    @property
    def subject(self) -> str:
        return f"the stage `{self.stage}`" if self.cell is None else str(self.cell)


class Graph:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.nodes: dict[str, Node] = {}
        # Or Dask would answer with the results of an earlier graph.
        self.token = uuid.uuid4().hex[:8]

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

        Calling the node returns a reference to its result, typed as the result itself so that mypy
        checks each edge.
        """
        stage = function.__module__.rpartition(".")[2]
        cell = about if isinstance(about, Cell) else None
        label = about.name if isinstance(about, Cell) else about
        key = "-".join(filter(None, [stage, label + suffix, self.token]))

        def call(*arguments: Any) -> Any:
            need = max(1, int(memory))
            self.nodes[key] = Node(key, stage, cell, function, arguments, need, priority)
            return TaskRef(key)

        return call  # type: ignore[return-value]


Failures = dict[Node, TilegeoError]
Ended = Callable[[Node, TilegeoError | None], None]


class WorkersDied(ClusterError):
    """Dask has given a task up, since each worker that held it died.

    Another task may have been the cause.
    """


class Submission(Protocol):
    def wait(self, ended: Ended, check: Callable[[], None]) -> Failures:
        """Until each task has ended or cannot run.

        Returns the failures that are no consequence of another.

        `ended` hears of each success and of each such failure. `check` is called often, and raises
        to stop the wait.
        """
        ...

    def results(self, references: Result) -> Result:
        """A dataclass of references, and of lists of them, with the results in their place."""
        ...


class Runner(Protocol):
    """A Dask cluster, or the calling process."""

    def resources(self) -> Resources: ...

    def submitted(self, graph: Graph) -> AbstractContextManager[Submission]: ...


def attempt(subject: str, function: Callable[..., Any], job: Job, *arguments: Any) -> Any:
    """Run a stage. A failure is returned as a new `TilegeoError`.

    That carries neither the first error, which may show a password, nor the solver's arrays.
    """
    try:
        with reaching(job.store, "write"):
            return function(job, *arguments)
    except TilegeoError as error:
        return type(error)(str(error))
    except MemoryError:
        return SolverError(f"{subject}: no memory left. {MEMORY_REMEDY}")
    except Exception:
        trace = traceback.format_exc()
        return TilegeoError(f"{subject}: a fault in tilegeo; please report it.\n{trace}")


def may_pass(outcome: Any) -> bool:
    """Whether it is a failure that another attempt may not meet, such as a storage fault."""
    return isinstance(outcome, StoreError | ClusterError)


def looked_up(value: Any, known: dict[Any, Any]) -> Any:
    """A reference or a list of them, with what is `known` under their keys in their place.

    Other values stay.
    """
    if isinstance(value, list):
        return [looked_up(item, known) for item in value]
    return known[value.key] if isinstance(value, TaskRef) else value


def filled_in(
    references: Result, known: dict[Any, Any], fetch: Callable[[dict], dict] = dict
) -> Result:
    """A dataclass with each of its fields `looked_up`.

    `fetch` turns these into results, where they are futures.
    """
    names = [field.name for field in fields(references)]  # type: ignore[arg-type]
    found = {name: looked_up(getattr(references, name), known) for name in names}
    return replace(references, **fetch(found))  # type: ignore[type-var]
