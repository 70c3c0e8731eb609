"""The run's view of its workers: which are admitted, what they offer, and whether any is left."""

import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client

from tilegeo.cluster import admission
from tilegeo.cluster.cores import Cores
from tilegeo.cluster.dask_tasks import Sharing
from tilegeo.cluster.inspection import Inspection
from tilegeo.cluster.memory import memory_resource, shared_out
from tilegeo.errors import ClusterError, joined
from tilegeo.stages.plan import Resources
from tilegeo.version import build
from tilegeo.workflow.job import Job

POLL_SECONDS = 0.5
QUIET_SECONDS = 10.0
"""A wait for workers is told to the user after so long."""
PATIENCE_SECONDS = 60.0
"""A run waits so long for a worker's verdict, and for a good worker among refused ones."""
_FAREWELL_SECONDS = 5.0
"""A worker that hangs must not keep a run from ending."""
SCHEDULER_GONE = "The Dask scheduler is gone. Run again; the finished cells are kept."
log = logging.getLogger("tilegeo")


@dataclass(frozen=True)
class _Verdict:
    worker: str
    problem: str
    memory: int
    threads: int


class Workers:
    def __init__(
        self,
        client: Client,
        job: Job,
        files: list[str],
        machine: Resources | None,
        cores: Cores | None,
    ) -> None:
        """Workers must see the `files`.

        `machine` describes a local cluster, whose workers share its `cores`.
        """
        self._cores = cores
        self.client = client
        self._job = job
        self._files = files
        self._machine = machine
        self._name = memory_resource(job)
        self._topic = f"tilegeo-{job.run_id}"
        self._verdicts: dict[str, _Verdict] = {}
        self._present: list[str] = []
        self._offers: list[int] = []
        self._polled = -math.inf
        self._served = time.monotonic()
        self._has_told = False

    def admit(self) -> None:
        """Have all workers checked, those that join later too.

        Raises if there are some, and none can work.
        """
        if self._machine is None:
            self._refuse_other_python()
            self._register(None)
        else:
            self.make_room([])
        self._await_verdicts()
        if self._present and not self._admitted() and self._refusals():
            raise joined(self._refusals())

    def _refuse_other_python(self) -> None:
        """The scheduler unpacks the graph, and another Python's bytecode could crash it."""
        versions: Any = self.client.get_versions()
        theirs = versions["scheduler"]["host"]["python"]
        ours = admission.python_version()
        if not theirs.startswith(f"{ours}."):
            raise ClusterError(
                f"The Dask scheduler has Python {'.'.join(theirs.split('.')[:2])}, but this run "
                f"has {ours}. Use the same on both."
            )

    def dismiss(self) -> None:
        with suppress(Exception):  # the scheduler may be what went wrong
            if self.client.status == "running":
                unregister = self.client.scheduler.unregister_worker_plugin
                self.client.sync(unregister, name=self._name, callback_timeout=_FAREWELL_SECONDS)

    def make_room(self, needs: list[int]) -> None:
        """Share a local machine's memory among its workers so that each of these needs fits one."""
        if self._machine is not None:
            offers = shared_out(int(self._machine.memory), self._machine.slots, needs)
            if offers != self._offers:
                self._offers = offers
                self._register(dict(enumerate(offers)))

    def resources(self) -> Resources:
        """A worker that has left still counts for the largest task, since it may come back."""
        if self._machine is not None:
            return self._machine
        self._await_verdicts()
        ever = [verdict for verdict in self._verdicts.values() if not verdict.problem]
        now = self._admitted() or ever
        threads = sum(verdict.threads for verdict in now)
        memory = sum(verdict.memory for verdict in now)
        largest = max(verdict.memory for verdict in ever)
        return Resources(threads, threads, memory, largest)

    def sharing(self, memory: int, siblings: int) -> Sharing:
        """For a task that needs `memory` bytes, and is one of so many of its stage."""
        if self._machine is None:
            return Sharing(memory, math.ceil(siblings / max(1, len(self._present))))
        roomy = sum(offer >= memory for offer in self._offers)
        return Sharing(memory, min(siblings, roomy), self._cores)

    def watch(self, largest_need: Callable[[], int]) -> None:
        """Call often while tasks are left.

        It names refused workers, tells of a wait, and raises if all is in vain.
        """
        if time.monotonic() - self._polled < POLL_SECONDS:
            return
        self._poll()
        admitted = self._admitted()
        largest_offer = max((verdict.memory for verdict in admitted), default=0)
        if admitted and (self._machine or largest_need() <= largest_offer):
            self._served = time.monotonic()
            self._has_told = False
            return
        waited = time.monotonic() - self._served
        if self._present and len(self._refusals()) == len(self._present):
            had_any = any(not verdict.problem for verdict in self._verdicts.values())
            if waited > PATIENCE_SECONDS or not had_any:
                heading = "No worker can do the job. Any finished cells are kept."
                raise joined(self._refusals(), heading)
        if waited > QUIET_SECONDS and not self._has_told:
            self._has_told = True
            if admitted:
                log.warning(
                    "A cell needs %.2g GB, and the workers that had so much have left. "
                    "The run waits for one. "
                    "To have the cell split instead, stop the run and start it again.",
                    largest_need() / 1e9,
                )
            else:
                log.warning("Waiting for the cluster's workers; it has none that can work.")

    def _register(self, offers: dict[int, int] | None) -> None:
        inspection = pickle.dumps(Inspection(self._job, self._files, offers))
        plugin = admission.Admission(
            admission.python_version(), build(), inspection, self._name, self._topic, self.client.id
        )
        # A worker has just died, which the run can bear; `_poll` finds a dead scheduler.
        with suppress(OSError):
            self.client.register_plugin(plugin, name=self._name)

    def _admitted(self) -> list[_Verdict]:
        return [verdict for verdict in self._present_verdicts() if not verdict.problem]

    def _refusals(self) -> list[ClusterError]:
        return [
            ClusterError(f"Worker {one.worker} {one.problem}")
            for one in self._present_verdicts()
            if one.problem
        ]

    def _present_verdicts(self) -> list[_Verdict]:
        return [self._verdicts[worker] for worker in self._present if worker in self._verdicts]

    def _await_verdicts(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        self._poll()
        while len(self._present_verdicts()) < len(self._present) and time.monotonic() < deadline:
            time.sleep(0.02)
            self._poll()

    def _poll(self) -> None:
        if self.client.status != "running":
            raise ClusterError(SCHEDULER_GONE)
        try:
            events = self.client.get_events(self._topic)
            self._present = list(self.client.nthreads())
        except (OSError, RuntimeError, AttributeError):
            raise ClusterError(SCHEDULER_GONE) from None
        self._polled = time.monotonic()
        latest = {message["worker"]: _Verdict(**message) for _, message in events}
        for worker, verdict in latest.items():
            if verdict.problem and verdict != self._verdicts.get(worker):
                log.warning("Worker %s gets no tasks: it %s", worker, verdict.problem)
        self._verdicts |= latest


@contextmanager
def admitted(
    client: Client, job: Job, files: list[str], machine: Resources | None, cores: Cores | None
) -> Iterator[Workers]:
    workers = Workers(client, job, files, machine, cores)
    try:
        workers.admit()
        yield workers
    finally:
        workers.dismiss()
