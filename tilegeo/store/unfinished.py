"""The run that a store has begun, and what another run may do with what the store already holds."""

import logging
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass

from tilegeo.errors import StoreConflict, StoreError, listed
from tilegeo.store.cells import cells_folder
from tilegeo.store.identity import Identity, changes
from tilegeo.store.lock import latest_lock
from tilegeo.store.result import finished_attributes
from tilegeo.store.work import Stored, work_folder
from tilegeo.workflow.job import Job

log = logging.getLogger("tilegeo")


@dataclass(frozen=True)
class UnfinishedRun(Identity):
    """The store holds this from the start of a run to its end."""

    key: str
    cells: int


def unfinished_run(store: str) -> Stored[UnfinishedRun]:
    return work_folder(store).file("run", UnfinishedRun)


def _result_identity(store: str) -> Identity | None:
    attributes = finished_attributes(store)
    if attributes is None:
        return None
    return Identity(attributes["source"], attributes["workflow"], attributes["input_checksums"])


def is_finished(job: Job, identity: Identity) -> bool:
    """Whether the store holds this job's result, and no run has begun to compute it afresh."""
    result = _result_identity(job.store)
    unfinished = unfinished_run(job.store).find()
    if result is None or changes(result, identity):
        return False
    return unfinished is None or bool(changes(unfinished, identity))


def _set_aside_at(store: str) -> Stored[int]:
    """The number of the latest lock when a run last returned the finished result."""
    return work_folder(store).file("set_aside", int)


def set_aside(store: str) -> None:
    """Note that the finished result is wanted, and not an unfinished run of other settings.

    The cells of that run stay.
    """
    if unfinished_run(store).find() is not None:
        with suppress(StoreError):  # a store that can only be read still gives its result
            _set_aside_at(store).save(latest_lock(store)[0])


def is_set_aside(store: str) -> bool:
    return _set_aside_at(store).find() == latest_lock(store)[0]


def refuse_other_job(job: Job, identity: Identity) -> None:
    """Raise if the store holds work of other settings or inputs."""
    result = _result_identity(job.store)
    unfinished = unfinished_run(job.store).find()
    earlier = unfinished or result
    changed = changes(earlier, identity) if earlier else []
    if changed and (result is not None or cells_folder(job.store).names()):
        held = "an unfinished run" if unfinished else "a result"
        raise StoreConflict(
            f"{job.store} holds {held} of other settings or inputs ({listed(changed)}). "
            "Redo the cells that this touches with --update, or all with --overwrite, "
            "or choose another output.path."
        )


def claim(job: Job, identity: Identity, *, update: bool) -> None:
    """Make the store this job's.

    Solved cells stay if the job goes on with them, or is to `update` them.
    """
    unfinished = unfinished_run(job.store).find()
    earlier = unfinished or _result_identity(job.store)
    changed = changes(earlier, identity) if earlier else []
    goes_on = unfinished is not None and unfinished.key == job.key
    if changed:
        log.warning("Changed since the last run: %s.", listed(changed))
    elif unfinished is not None and not goes_on:
        log.warning(
            "Another version of tilegeo left this run unfinished, "
            "so it starts again from the beginning."
        )
    if not goes_on:
        memory_limit(job.store).remove()
    if not goes_on and not (update and cells_folder(job.store).names()):
        for name in ("cells", "earlier", "scratch"):
            (work_folder(job.store) / name).remove()
    begun = UnfinishedRun(**asdict(identity), key=job.key, cells=len(job.tiling.cells))
    unfinished_run(job.store).save(begun, durably=True)


def memory_limit(store: str) -> Stored[float]:
    """The bytes above which the unfinished run splits a cell."""
    return work_folder(store).file("memory_limit", float)


def prove_writable(store: str) -> None:
    trial = work_folder(store).file(f"trial-{uuid.uuid4().hex}", bool)
    trial.save(True)
    trial.remove()


def end_run(store: str) -> None:
    """Remove all that only an unfinished run needs."""
    unfinished_run(store).remove()
    memory_limit(store).remove()
    (work_folder(store) / "scratch").remove()
