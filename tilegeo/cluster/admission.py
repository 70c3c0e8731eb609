"""The plugin that checks each worker as it joins, and only then lets it take the run's tasks.

This module travels to the workers as its source text, and imports nothing of tilegeo at its top. So
it also runs on a worker that has another Python, or another tilegeo or none, and can say so.
Bytecode would crash such a worker.
"""

import asyncio
import inspect
import pickle
import sys
import time
from contextlib import suppress
from typing import Any

from distributed import Status, Worker, WorkerPlugin

_RECHECK_SECONDS = 5.0
"""A mount may come up after its worker."""
_WATCH_SECONDS = 0.5
"""A worker looks so often whether it has been paused."""


def python_version() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


class Admission(WorkerPlugin):
    def __init__(
        self, python: str, build: str, inspection: bytes, resource: str, topic: str, client: str
    ) -> None:
        """`inspection` is pickled, since only the same `python` and `build` of tilegeo can load it.

        Verdicts go to the `topic`. The plugin is registered under the name of its `resource`, until
        the `client` has gone.
        """
        self.python = python
        self.client = client
        self.build = build
        self.inspection = inspection
        self.resource = resource
        self.topic = topic

    def __reduce__(self) -> tuple[Any, ...]:
        source = inspect.getsource(sys.modules[__name__])
        names = {"__name__": __name__, "source": source, "given": vars(self)}
        return eval, ("exec(source) or Admission(**given)", names)

    def setup(self, worker: Worker) -> None:
        self._watcher = asyncio.gather(self._admit(worker), self._leave_with_client(worker))

    async def _leave_with_client(self, worker: Worker) -> None:
        """A client that is killed cannot take its plugin off a cluster that others share."""
        while True:
            await asyncio.sleep(_RECHECK_SECONDS)
            with suppress(OSError):
                # The scheduler forgets the events of a client some time after it has left.
                events = await worker.scheduler.events(topic=self.client)
                actions = [one.get("action") for _, one in events if isinstance(one, dict)]
                comings = [one for one in actions if one in ("add-client", "remove-client")]
                if not events or comings[-1:] == ["remove-client"]:
                    await worker.scheduler.unregister_worker_plugin(name=self.resource)

    async def teardown(self, worker: Worker) -> None:
        self._watcher.cancel()
        self._watcher.add_done_callback(lambda ended: ended.exception())  # else asyncio logs it
        if worker.status in (Status.running, Status.paused):
            await self._offer(worker, 0)

    async def _offer(self, worker: Worker, memory: int) -> None:
        with suppress(OSError, KeyError):  # the scheduler is gone, or has just retired this worker
            await worker.set_resources(**{self.resource: memory})

    async def _admit(self, worker: Worker) -> None:
        while worker.status not in (Status.running, Status.paused):
            await asyncio.sleep(0.01)
        told = None
        while True:
            problem, memory = await asyncio.to_thread(self._inspect, worker)
            if problem != told:
                verdict = {"problem": problem, "memory": memory, "threads": worker.state.nthreads}
                worker.log_event(self.topic, verdict | {"worker": worker.address})
                told = problem
            if not problem:
                break
            await asyncio.sleep(_RECHECK_SECONDS)
        await self._offer(worker, memory)
        if worker.status == Status.running:
            # The scheduler looks at tasks that fitted nowhere only when a worker starts or resumes.
            worker.status = Status.paused
            worker.status = Status.running
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            if worker.status == Status.paused:
                self._hand_back(worker)

    def _inspect(self, worker: Worker) -> tuple[str, int]:
        """What keeps the worker from working, if anything, and the bytes that it offers."""
        if python_version() != self.python:
            problem = f"has Python {python_version()}, but this run has {self.python}."
            return f"{problem} Use the same on both.", 0
        try:
            from tilegeo.version import build

            if build() != self.build:
                problem = f"has tilegeo {build()}, but this run has {self.build}."
                return f"{problem} Install the same on both.", 0
            inspection: Any = pickle.loads(self.inspection)
            return inspection.of(worker.name, worker.memory_manager.memory_limit)
        except Exception as error:
            return f"cannot load tilegeo ({error!r}). Install {self.build} there.", 0

    def _hand_back(self, worker: Worker) -> None:
        """Have Dask place anew the tasks that wait on a paused worker.

        Its work stealing leaves the last one there. This message is not public, so pyproject.toml
        bounds Dask's version.
        """
        for task in list(worker.state.tasks.values()):
            is_waiting = task.state in ("waiting", "ready", "constrained")
            if is_waiting and self.resource in task.resource_restrictions:
                cause = f"paused-{time.time()}"
                worker.batched_send({"op": "reschedule", "key": task.key, "stimulus_id": cause})
