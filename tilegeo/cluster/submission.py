"""Handing a graph to Dask, and following it to its end.

Dask places, orders, retries and rebalances the tasks.
"""

import queue
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from distributed import Future, KilledWorker

from tilegeo.cluster.dask_tasks import for_dask
from tilegeo.cluster.memory import MEMORY_REMEDY
from tilegeo.cluster.tasks import (
    RETRIES,
    Ended,
    Failures,
    Graph,
    Node,
    Result,
    WorkersDied,
    filled_in,
)
from tilegeo.cluster.workers import POLL_SECONDS, SCHEDULER_GONE, Workers
from tilegeo.errors import ClusterError, TilegeoError
from tilegeo.stages.plan import Resources
from tilegeo.version import build


@dataclass(frozen=True)
class OnCluster:
    workers: Workers

    def resources(self) -> Resources:
        return self.workers.resources()

    @contextmanager
    def submitted(self, graph: Graph) -> Iterator["_Futures"]:
        futures = _Futures(graph, self.workers)
        try:
            yield futures
        finally:
            futures.cancel()


class _Futures:
    def __init__(self, graph: Graph, workers: Workers) -> None:
        self._graph = graph
        self._workers = workers
        workers.make_room([node.memory for node in graph.nodes.values()])
        with warnings.catch_warnings():
            # It is many tasks, and no bulk data.
            warnings.filterwarnings("ignore", message="Sending large graph")
            tasks = for_dask(graph, workers.sharing)
            keys = list(graph.nodes)
            futures = workers.client.get(tasks, keys, sync=False, retries=RETRIES)
        self._futures: dict[str, Future] = dict(zip(keys, futures, strict=True))

    def wait(self, ended: Ended, check: Callable[[], None]) -> Failures:
        nodes = self._graph.nodes
        done = queue.SimpleQueue[Future]()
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
                if self._is_cut_off():
                    raise ClusterError(SCHEDULER_GONE)
                raise ClusterError("The run's tasks were cancelled in Dask.")
            if future.status != "error":
                ended(node, None)
                continue
            culprit, error = self._blame(future.exception())
            if culprit not in failures:
                failures[culprit] = error
                ended(culprit, error)
        return failures

    def results(self, references: Result) -> Result:
        return filled_in(references, self._futures, self._workers.client.gather)

    def cancel(self) -> None:
        with suppress(Exception):  # the scheduler may be what went wrong
            if not self._is_cut_off():
                self._workers.client.cancel(list(self._futures.values()))

    def _is_cut_off(self) -> bool:
        return self._workers.client.status != "running"

    def _blame(self, error: BaseException | None) -> tuple[Node, TilegeoError]:
        """Dask hands a task's error on to all that depend on it.

        This is the task that it comes from.
        """
        node = self._graph.nodes.get(getattr(error, "task", ""))
        if node is not None and isinstance(error, KilledWorker):
            deaths = error.allowed_failures + 1
            return node, WorkersDied(f"{node.subject}: {deaths} workers died. {MEMORY_REMEDY}")
        if node is not None and isinstance(error, TilegeoError):
            return node, error
        raise ClusterError(
            f"Dask cannot run the graph ({error!r}). The scheduler needs tilegeo {build()} too."
        )
