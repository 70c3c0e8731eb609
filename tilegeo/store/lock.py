"""One run at a time on a store. The lock is also the heartbeat that `tilegeo status` reads.

Locks are numbered, each is created exclusively, and the highest one holds. So two runs cannot both take over from a
dead one, and a run that was only asleep finds on waking that it has been replaced.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from tilegeo.errors import StoreError
from tilegeo.store.records import Record, Workspace
from tilegeo.workflow.job import Job

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0
"""A run on another machine counts as dead after so long without a beat."""
_FOLDER = "locks"


def latest_lock(ledger: Workspace) -> tuple[int, Record]:
    """Its number, 0 if there is none, and its content, which is empty while it is being written."""
    names = ledger.names(_FOLDER)
    return (int(names[-1].rpartition("/")[2]), ledger.find(names[-1]) or {}) if names else (0, {})


def is_alive(lock: Record) -> bool | None:
    """Whether the lock's run still works; None where only its beats can tell."""
    if lock.get("released"):
        return False
    if lock.get("host") != socket.gethostname():
        return None
    try:
        process = psutil.Process(lock["process"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - lock["born"]) < 2
    except psutil.Error:
        return False


def require_lock(job: Job) -> None:
    """For those who write the result itself: their run may have died or been replaced since they were sent."""
    if latest_lock(job.ledger)[1].get("run_id") != job.run_id:
        raise _replaced(job)


def _replaced(job: Job) -> StoreError:
    return StoreError(f"{job.store}: another run has taken over, so this one stops. See `tilegeo status`.")


class Lock:
    def __init__(self, job: Job) -> None:
        self._job, self._lost = job, False
        self.news: Record = {}
        """What the next beat tells of the run's progress."""
        self._owner = {
            "run_id": job.run_id,
            "host": socket.gethostname(),
            "process": os.getpid(),
            "born": psutil.Process().create_time(),
        }
        self._number = self._wait_for_the_holder() + 1
        if not job.ledger.create(self._name, self._content()):
            raise self._busy(latest_lock(job.ledger)[1])

    @property
    def _name(self) -> str:
        return f"{_FOLDER}/{self._number:06}"

    def _content(self) -> Record:
        return self._owner | self.news | {"time": time.time()}

    def _busy(self, lock: Record) -> StoreError:
        who = f" (process {lock['process']} on {lock['host']})" if lock else ""
        return StoreError(f"{self._job.store}: another run{who} is working on it. Wait for that run, or stop it.")

    def _wait_for_the_holder(self) -> int:
        number, lock = latest_lock(self._job.ledger)
        alive = bool(number) and is_alive(lock)
        if alive is None:
            # Watching for a beat needs no agreement between two machines' clocks.
            logging.getLogger("tilegeo").warning("Checking for %.0f s that the last run is dead.", SILENCE_SECONDS)
            deadline = time.monotonic() + SILENCE_SECONDS
            while alive is None and time.monotonic() < deadline:
                time.sleep(BEAT_SECONDS / 4)
                later_number, later = latest_lock(self._job.ledger)
                if (later_number, later.get("time")) != (number, lock.get("time")):
                    number, lock, alive = later_number, later, not later.get("released")
        if alive:
            raise self._busy(lock)
        return number

    def beat(self) -> None:
        with suppress(StoreError):  # the tasks report a store that fails, and a hiccup need not end the run
            self._job.ledger.save(self._name, self._content())
            self._lost = latest_lock(self._job.ledger)[0] > self._number

    def check(self) -> None:
        if self._lost:
            raise _replaced(self._job)


@contextmanager
def locked(job: Job) -> Iterator[Lock]:
    lock, done = Lock(job), threading.Event()

    def keep_beating() -> None:
        while not done.wait(BEAT_SECONDS):
            lock.beat()

    heart = threading.Thread(target=keep_beating, daemon=True)
    heart.start()
    try:
        yield lock
    except Exception as error:
        lock.news["error"] = job.short(str(error))
        raise
    finally:
        done.set()
        heart.join()
        lock.news["released"] = True
        lock.beat()
