"""How far a store's run has come, read from the store alone."""

import time
from dataclasses import dataclass, field
from os import PathLike, fspath
from typing import Literal

from tilegeo.errors import StoreError
from tilegeo.store.cells import begun_cells
from tilegeo.store.lock import SILENCE_SECONDS, is_alive, latest_lock
from tilegeo.store.result import finished_attributes, open_result
from tilegeo.store.unfinished import is_set_aside, unfinished_run

_STALE_SECONDS = 3 * SILENCE_SECONDS
"""Longer than a run waits for a beat, since this is judged across two machines' clocks."""


@dataclass(frozen=True)
class Status:
    """The state of a store, with its cells counted."""

    state: Literal["finished", "running", "stopped", "failed"]
    total: int
    done: int
    failed: int = 0
    remaining: int = 0
    seconds_left: float | None = None
    """An estimate; None unless cells are being solved."""
    stage: str | None = None
    failures: dict[str, str] = field(default_factory=dict)
    """The cause, by cell."""
    error: str | None = None
    """What ended the last run."""


def status(path: str | PathLike[str]) -> Status:
    """The status of the store at a path or URL, from any machine that can read it."""
    url = fspath(path).rstrip("/")
    result = finished_attributes(url)
    run = unfinished_run(url).find()
    if result is not None and (run is None or is_set_aside(url)):
        total = open_result(url, "cells").sizes["cell"]
        return Status("finished", total, total, seconds_left=0.0)
    number, lock = latest_lock(url)
    if run is None and not number:
        raise StoreError(
            f"{url}: no tilegeo store. Give the output.path of a workflow that has been run."
        )
    total = 0 if run is None else run.cells
    is_solved = {} if run is None else begun_cells(url, run.key)
    done = sum(is_solved.values())
    failures = {cell: cause for cell, cause in lock.failed.items() if not is_solved.get(cell)}
    running = is_alive(lock)
    if running is None:
        running = time.time() - lock.time < _STALE_SECONDS
    seconds_left = None
    if running and lock.finish:
        seconds_left = round(max(lock.finish - time.time(), 0.0), 1)
    return Status(
        state="running" if running else "failed" if lock.error else "stopped",
        total=total,
        done=done,
        failed=len(failures),
        remaining=total - done - len(failures),
        seconds_left=seconds_left,
        stage=lock.stage,
        failures=failures,
        error=lock.error,
    )
