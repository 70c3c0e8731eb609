"""Handing a graph to Dask, and following it to its end. Dask places, orders, retries and rebalances the tasks."""

import queue
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from typing import Any, TypeVar

from dask.task_spec import TaskRef
from distributed import Future, KilledWorker

from tilegeo.cluster.memory import MEMORY_REMEDY
from tilegeo.cluster.tasks import Graph, Node
from tilegeo.cluster.workers import POLL_SECONDS, SCHEDULER_GONE, Workers
from tilegeo.errors import ClusterError, TilegeoError
from tilegeo.version import build

Results = TypeVar("Results")
Failures = dict[Node, TilegeoError]
_RETRIES = 2
"""A storage that fails three times in a row has more than a hiccup."""


class WorkersDied(ClusterError):
    """Dask has given a task up, since each worker that held it died. Another task may have been the cause."""


class Submission:
    def __init__(self, graph: Graph, workers: Workers) -> None:
        self._graph, self._workers = graph, workers
        workers.make_room([node.memory for node in graph.nodes.values()])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")  # it is many tasks, and no bulk data
            tasks, keys = graph.for_dask(workers.sharing), list(graph.nodes)
            futures = workers.client.get(tasks, keys, sync=False, retries=_RETRIES)
        self._futures: dict[str, Future] = dict(zip(keys, futures, strict=True))

    def wait(self, ended: Callable[[Node, TilegeoError | None], None], check: Callable[[], None]) -> Failures:
        """Until each task has ended or cannot run. Returns the failures that are no consequence of another.

        `ended` hears of each success and of each such failure. `check` is called often, and raises to stop the wait.
        """
        nodes, done = self._graph.nodes, queue.SimpleQueue[Future]()
        for future in self._futures.values():
            future.add_done_callback(done.put)
        pending = dict(nodes)
        failures: Failures = {}
        while pending:
            check()
            self._workers.watch(lambda: max(node.memory for node in pending.values()))
            try:
                future = done.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            node = pending.pop(str(future.key))
            if future.status == "cancelled":
                raise ClusterError(SCHEDULER_GONE if self._is_cut_off() else "The run's tasks were cancelled in Dask.")
            if future.status != "error":
                ended(node, None)
                continue
            culprit, error = self._blame(future.exception())
            if culprit not in failures:
                failures[culprit] = error
                ended(culprit, error)
        return failures

    def results(self, references: Results) -> Results:
        """A dataclass of references, and of lists of them, with the results in their place."""

        def futures_in(value: Any) -> Any:
            if isinstance(value, list):
                return [futures_in(item) for item in value]
            return self._futures[value.key] if isinstance(value, TaskRef) else value  # type: ignore[index]

        wanted = {one.name: futures_in(getattr(references, one.name)) for one in fields(references)}  # type: ignore[arg-type]
        return replace(references, **self._workers.client.gather(wanted))  # type: ignore[type-var]

    def cancel(self) -> None:
        with suppress(Exception):  # the scheduler may be what went wrong
            if not self._is_cut_off():
                self._workers.client.cancel(list(self._futures.values()))

    def _is_cut_off(self) -> bool:
        return self._workers.client.status != "running"

    def _blame(self, error: BaseException | None) -> tuple[Node, TilegeoError]:
        """Dask hands a task's error on to all that depend on it. This is the task that it comes from."""
        node = self._graph.nodes.get(getattr(error, "task", ""))
        if node is not None and isinstance(error, KilledWorker):
            return node, WorkersDied(f"{node.subject}: {error.allowed_failures + 1} workers died. {MEMORY_REMEDY}")
        if node is not None and isinstance(error, TilegeoError):
            return node, error
        raise ClusterError(f"Dask cannot run the graph ({error!r}). The scheduler needs tilegeo {build()} too.")


@contextmanager
def submitted(graph: Graph, workers: Workers) -> Iterator[Submission]:
    submission = Submission(graph, workers)
    try:
        yield submission
    finally:
        submission.cancel()
