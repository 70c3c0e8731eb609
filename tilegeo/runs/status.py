"""How far a store's run has come, read from the store alone."""

import time
from dataclasses import dataclass, field
from os import PathLike, fspath
from typing import Literal

from tilegeo.errors import StoreError
from tilegeo.stages.solve import INDEX
from tilegeo.store import result as store
from tilegeo.store.identity import UNFINISHED
from tilegeo.store.lock import SILENCE_SECONDS, is_alive, latest_lock
from tilegeo.store.records import FOLDER, Workspace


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
    ledger = Workspace(url)
    result, run = store.finished_attributes(url), ledger.find(UNFINISHED)
    if run is None and result is not None:
        total = store.open_result(url, "cells").sizes["cell"]
        return Status("finished", total, total, seconds_left=0.0)
    number, lock = latest_lock(ledger)
    if run is None and not number:
        raise StoreError(f"{url}: no tilegeo store. Give the output.path of a workflow that has been run.")
    run = run or {"key": "none", "cells": 0}
    index = Workspace(url, f"{FOLDER}/scratch/{run['key']}").find(INDEX) or {}
    present = set(ledger.names("cells"))
    done = sum(name in present for name in index.values())
    failures = {cell: cause for cell, cause in lock.get("failed", {}).items() if index.get(cell) not in present}
    if (running := is_alive(lock)) is None:
        running = time.time() - lock.get("time", 0) < 3 * SILENCE_SECONDS
    return Status(
        "running" if running else "failed" if "error" in lock else "stopped",
        run["cells"],
        done,
        len(failures),
        run["cells"] - done - len(failures),
        round(max(lock["finish"] - time.time(), 0.0), 1) if running and "finish" in lock else None,
        lock.get("stage"),
        failures,
        lock.get("error"),
    )
