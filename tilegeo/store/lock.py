"""One run at a time on a store. The lock is also the heartbeat that `tilegeo status` reads.

Locks are numbered, each is created exclusively, and the highest one holds. So two runs cannot both
take over from a dead one, and a run that was only asleep finds on waking that it has been replaced.
"""

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tilegeo.errors import StoreError
from tilegeo.store.work import Stored, work_folder
from tilegeo.workflow.job import Job

BEAT_SECONDS = 2.0
"""A run rewrites its lock so often."""
SILENCE_SECONDS = 20.0
"""A run counts as dead after so long without a beat."""
_CLOCK_SLACK = 2.0
"""Seconds by which two readings of one process's start time may differ."""
_running_here: set[str] = set()
"""The runs of this process. On a full disk, one that has ended cannot say so in its lock."""


@dataclass
class Heartbeat:
    """The content of a lock: who holds it, and how far that run has come."""

    run_id: str = ""
    host: str = ""
    process: int = 0
    born: float = 0.0
    """When the process started; a later one may have the same number."""
    time: float = 0.0
    released: bool = False
    stage: str | None = None
    finish: float | None = None
    """When the cells are expected to be solved."""
    failed: dict[str, str] = field(default_factory=dict)
    """The cause, by cell."""
    error: str | None = None
    process_table: str = ""
    """Where the `process` has its number."""


def _process_table() -> str:
    """Containers and machines may share a host name. Linux names each boot and each container."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _lock_file(store: str, number: int) -> Stored[Heartbeat]:
    return (work_folder(store) / "locks").file(f"{number:06}", Heartbeat)


def latest_lock(store: str) -> tuple[int, Heartbeat]:
    """The highest lock's number, or 0, and its content, which is empty while it is written."""
    names = (work_folder(store) / "locks").names()
    if not names:
        return 0, Heartbeat()
    number = int(names[-1])
    return number, _lock_file(store, number).find() or Heartbeat()


def holds_lock(job: Job) -> bool:
    return latest_lock(job.store)[1].run_id == job.run_id


def is_alive(lock: Heartbeat) -> bool | None:
    """Whether the lock's run still works; None where only further beats can tell."""
    if lock.released:
        return False
    if lock.process_table != _process_table():
        return None
    try:
        process = psutil.Process(lock.process)
        is_a_later_process = abs(process.create_time() - lock.born) > _CLOCK_SLACK
        if is_a_later_process or process.status() == psutil.STATUS_ZOMBIE:
            return False
    except psutil.Error:
        return False
    if lock.process == os.getpid():
        return lock.run_id in _running_here
    # A Python process may outlive its run.
    return True if time.time() - lock.time < SILENCE_SECONDS else None


class Lock:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._lost = False
        self._number = self._wait_for_the_holder() + 1
        born = psutil.Process().create_time()
        self.heartbeat = Heartbeat(
            job.run_id,
            socket.gethostname(),
            os.getpid(),
            born,
            time.time(),
            process_table=_process_table(),
        )
        """What the next beat tells of the run."""
        if not _lock_file(job.store, self._number).create(self.heartbeat):
            raise self._busy(latest_lock(job.store)[1])

    def _busy(self, lock: Heartbeat) -> StoreError:
        who = f" (process {lock.process} on {lock.host})" if lock.host else ""
        return StoreError(
            f"{self._job.store}: another run{who} is working on it. Wait for that run, or stop it."
        )

    def _wait_for_the_holder(self) -> int:
        number, lock = latest_lock(self._job.store)
        alive = bool(number) and is_alive(lock)
        if alive is None:
            # Watching for a beat needs no agreement between two machines' clocks.
            logging.getLogger("tilegeo").warning(
                "Checking for %.0f s that the last run is dead.", SILENCE_SECONDS
            )
            deadline = time.monotonic() + SILENCE_SECONDS
            while alive is None and time.monotonic() < deadline:
                time.sleep(BEAT_SECONDS / 4)
                later_number, later = latest_lock(self._job.store)
                if (later_number, later.time) != (number, lock.time):
                    number = later_number
                    lock = later
                    alive = not later.released
        if alive:
            raise self._busy(lock)
        return number

    def beat(self) -> None:
        self.heartbeat.time = time.time()
        # The tasks report a store that fails, and a hiccup need not end the run.
        with suppress(StoreError):
            _lock_file(self._job.store, self._number).save(self.heartbeat)
            self._lost = latest_lock(self._job.store)[0] > self._number

    def check(self) -> None:
        """Raise if the last beat found that another run has taken over."""
        if self._lost:
            raise _replaced(self._job)


def require_lock(job: Job) -> None:
    """Ask the store itself, before a step that cannot be undone."""
    if not holds_lock(job):
        raise _replaced(job)


def _replaced(job: Job) -> StoreError:
    return StoreError(
        f"{job.store}: another run has taken over, so this one stops. See `tilegeo status`."
    )


@contextmanager
def locked(job: Job) -> Iterator[Lock]:
    _running_here.add(job.run_id)
    try:
        with _beating(Lock(job), job) as lock:
            yield lock
    finally:
        _running_here.discard(job.run_id)


@contextmanager
def _beating(lock: Lock, job: Job) -> Iterator[Lock]:
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(BEAT_SECONDS):
            lock.beat()

    heart = threading.Thread(target=keep_beating, daemon=True)
    heart.start()
    try:
        yield lock
    except Exception as error:
        lock.heartbeat.error = job.short(str(error))
        raise
    finally:
        done.set()
        heart.join()
        lock.heartbeat.released = True
        lock.beat()
