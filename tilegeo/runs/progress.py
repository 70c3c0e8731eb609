"""Telling the caller, and through the lock `tilegeo status`, how far a graph has come."""

import time
from collections import Counter
from collections.abc import Callable

from tilegeo.cluster.graph import SOLVING, TITLES
from tilegeo.cluster.tasks import Graph, Node
from tilegeo.errors import TilegeoError
from tilegeo.store.cells import begun_cells
from tilegeo.store.lock import Lock
from tilegeo.workflow.job import Job

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the number of its tasks that are done, and their total."""


class Follower:
    def __init__(self, job: Job, lock: Lock, progress: Progress | None) -> None:
        self._job = job
        self._heartbeat = lock.heartbeat
        self._progress = progress
        self.check = lock.check

    def begin(self, graph: Graph, seconds: dict[str, float] | None = None, cores: int = 1) -> None:
        """`seconds` is the planned time of each cell, on one of the `cores`."""
        stages = Counter(node.stage for node in graph.nodes.values())
        self._totals = {title: stages[stage] for stage, title in TITLES.items() if stage in stages}
        self._done = Counter[str]()
        is_solved = begun_cells(self._job.store, self._job.key)
        unsolved = {name: one for name, one in (seconds or {}).items() if not is_solved.get(name)}
        self._clock = _Clock(unsolved, cores)
        self._heartbeat.failed = {}
        for title in self._totals:
            self._tell(title)

    def ended(self, node: Node, error: TilegeoError | None) -> None:
        title = TITLES[node.stage]
        self._done[title] += 1
        if node.cell is not None and error is not None:
            failure = {node.cell.name: self._job.short(str(error))}
            # A new dictionary, since the heartbeat's thread may be writing the old one.
            self._heartbeat.failed = self._heartbeat.failed | failure
        if node.cell is not None and title == SOLVING:
            self._clock.count(node.cell.name)
        self._tell(title)

    def _tell(self, title: str) -> None:
        unfinished = (one for one, total in self._totals.items() if self._done[one] < total)
        under_way = next(unfinished, title)
        self._heartbeat.stage = under_way
        has_begun_solving = under_way == SOLVING or self._done[SOLVING] > 0
        self._heartbeat.finish = self._clock.finish() if has_begun_solving else None
        if self._progress is not None:
            self._progress(title, self._done[title], self._totals[title])


class _Clock:
    """The plan's estimates, scaled by how long the cells solved so far really took."""

    def __init__(self, seconds: dict[str, float], cores: int) -> None:
        self._seconds = seconds
        self._cores = cores
        self._left = sum(seconds.values())
        self._done = 0.0
        self._start: float | None = None

    def count(self, cell: str) -> None:
        seconds = self._seconds.get(cell, 0.0)
        self._left -= seconds
        self._done += seconds

    def finish(self) -> float:
        """The time at which the last cell will be solved.

        The clock starts when it is first asked.
        """
        now = time.time()
        if self._start is None:
            self._start = now
        has_measured = self._done > 0 and now > self._start
        pace = (now - self._start) / self._done if has_measured else 1 / self._cores
        return now + self._left * pace
