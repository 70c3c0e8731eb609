"""Running a small job in the calling process: one task after another, each on all the cores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from tilegeo.cluster.memory import WORKER_MEMORY, local_resources
from tilegeo.cluster.tasks import (
    RETRIES,
    Ended,
    Failures,
    Graph,
    Result,
    attempt,
    filled_in,
    looked_up,
    may_pass,
)
from tilegeo.errors import TilegeoError
from tilegeo.numerics.threads import granted, limited
from tilegeo.stages.plan import Resources


class ThisProcess:
    def __init__(self) -> None:
        self._machine = replace(local_resources(), slots=1, idle_memory=WORKER_MEMORY)

    def resources(self) -> Resources:
        return self._machine

    @contextmanager
    def submitted(self, graph: Graph) -> Iterator["_InTurn"]:
        yield _InTurn(graph, self._machine.cores)


class _InTurn:
    """A graph's nodes were added after their inputs, so they can run in that order."""

    def __init__(self, graph: Graph, cores: int) -> None:
        self._graph = graph
        self._cores = cores
        self._results: dict[str, Any] = {}

    def wait(self, ended: Ended, check: Callable[[], None]) -> Failures:
        def cores() -> int:
            check()  # a long task asks for its cores often, and can be stopped there
            return self._cores

        failures: Failures = {}
        for key, node in self._graph.nodes.items():
            try:
                arguments = looked_up(list(node.arguments), self._results)
            except KeyError:  # an input has failed
                continue
            for _ in range(1 + RETRIES):
                with limited(self._cores), granted(cores):
                    outcome = attempt(node.subject, node.function, self._graph.job, *arguments)
                check()
                if not may_pass(outcome):
                    break
            if isinstance(outcome, TilegeoError):
                failures[node] = outcome
            else:
                self._results[key] = outcome
            ended(node, failures.get(node))
        return failures

    def results(self, references: Result) -> Result:
        return filled_in(references, self._results)
