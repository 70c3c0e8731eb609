"""The run: read → reduce → partition → per cell (covariances → fit → solve → predict) → blend → restore → Zarr."""

import logging
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import xarray as xr

from tilegeo.cluster.connection import Scheduler, connection, executor_for
from tilegeo.cluster.executor import Executor, Progress
from tilegeo.errors import InputError, without_credentials
from tilegeo.formats.storage import reaching
from tilegeo.runs.planning import Plan, plan_from
from tilegeo.runs.solving import name_results, solve_missing
from tilegeo.stages import mosaic
from tilegeo.stages.background import Background
from tilegeo.stages.partition import Batch, Tally, batches_of, partition
from tilegeo.stages.sea import described_sea
from tilegeo.stages.sources import days_of
from tilegeo.store import result as store
from tilegeo.store.identity import (
    UNFINISHED,
    Identity,
    claim,
    identity_of,
    is_finished,
    key_of,
    listed,
    shared_fingerprint,
)
from tilegeo.store.lock import Lock, locked, require_lock
from tilegeo.store.records import DamagedRecord
from tilegeo.workflow.job import Job

log = logging.getLogger("tilegeo")


def run_job(
    job: Job, scheduler: Scheduler, workers: int | None, update: bool, overwrite: bool, progress: Progress | None
) -> xr.Dataset:
    if update and overwrite:
        raise InputError("--update keeps the untouched cells, and --overwrite keeps none. Choose one.")
    batches = batches_of(job)
    identity = identity_of(job, batches)
    job = replace(job, key=key_of(identity))
    if is_finished(job, identity) and not overwrite:
        log.warning("%s is finished, from these same inputs and settings.", without_credentials(job.store))
        return store.open_result(job.store)
    # Connect first: a mistyped address must not cost the store its solved cells.
    with connection(scheduler, workers) as client, locked(job) as lock:

        def report(stage: str, done: int, total: int) -> None:
            lock.news["stage"] = stage
            if progress is not None:
                progress(stage, done, total)

        if changed := claim(job, identity, update=update, overwrite=overwrite):
            log.warning("Changed since the last run: %s.", listed(changed))
        samples = [batch.files[0] for batch in batches if batch.number == 0]
        with executor_for(job, client, workers, report, samples) as executor:
            executor.watch = lock.check
            try:
                _compute(executor, batches, identity, lock)
            except DamagedRecord:
                log.warning("An intermediate result is damaged, so the inputs are read again. Solved cells are kept.")
                job.workspace.remove()
                _compute(executor, batches, identity, lock)
    return store.open_result(job.store)


def _compute(executor: Executor, batches: list[Batch], identity: Identity, lock: Lock) -> None:
    job = executor.job
    conventions, notes = executor.one("Reading the model and terrain", _prepare, None)
    tallies = executor.map("Reading and reducing the data", partition, batches)
    plan = plan_from(job, tallies, notes, executor.resources)
    for note in plan.notes:
        log.warning(note)
    rows = sum((tally.per_cell for tally in tallies), Counter[str]())
    index, notes = name_results(executor, plan, rows, shared_fingerprint(job, identity))
    solve_missing(executor, plan, rows, index, lock)
    notes += _assemble(executor, plan, tallies, rows)
    if job.workflow.models_sea:
        attributes, remarks = described_sea(job)
        conventions, notes = conventions | attributes, notes + remarks
    for note in notes:
        log.warning(note)
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} tilegeo run"
    about = {"title": "Gravity field by least-squares collocation", "history": history}
    require_lock(job)
    with reaching(job.store, "write"):
        store.finish(job.store, about | identity | conventions | {"notes": "\n".join(plan.notes + notes)})
    job.ledger.remove(f"{UNFINISHED}.npz")
    current = {f"{name}.npz" for name in index.values()}
    for entry in ["scratch", *({f"cells/{name}" for name in job.ledger.entries("cells")} - current)]:
        job.ledger.remove(entry)


def _prepare(job: Job, _: None, threads: int) -> tuple[dict[str, Any], list[str]]:
    if (record := job.workspace.find("prepared")) is None:
        background = Background.read(job)
        background.save(job.workspace)
        record = {"conventions": background.conventions, "notes": [job.short(note) for note in background.notes]}
        job.workspace.save("prepared", record)
    return record["conventions"], record["notes"]


def _assemble(executor: Executor, plan: Plan, tallies: list[Tally], rows: dict[str, int]) -> list[str]:
    job, output = executor.job, executor.job.workflow.output
    require_lock(job)
    with reaching(job.store, "write"):
        store.create(job.store, job.tiling.longitude, job.tiling.latitude, output.quantities, days_of(output.dates))
    executor.map("Blending and restoring", mosaic.write_chunk, mosaic.chunks_of(job))
    assignments = []
    for source in job.workflow.points:
        names = {name for tally in tallies if tally.batch.source == source for name in tally.per_cell}
        assignments.append((source, [cell for cell in job.tiling.cells if cell.name in names]))
    checks = executor.map("Blending points", mosaic.write_points, assignments) if assignments else []
    files: dict[str, list[str]] = {data.name: [] for data in job.workflow.data}
    for batch in (tally.batch for tally in tallies if tally.batch.source in job.workflow.data):
        files[batch.source.name] += map(job.short, batch.files)
    notes = executor.one("Recording the cells", mosaic.write_cells, (plan.counts, dict(rows), files))
    return notes + [note for check in checks for note in check]
