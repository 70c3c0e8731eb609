"""The run: read → reduce → partition → per cell (covariances → fit → solve → predict) → blend → restore → Zarr."""

import json
import logging
from datetime import UTC, datetime
from typing import Any

import xarray as xr
from distributed import Client

from tilegeo.errors import StoreError
from tilegeo.formats.text import checksum
from tilegeo.pipeline import mosaic, store
from tilegeo.pipeline.background import Background
from tilegeo.pipeline.cell import result_name, solve_cell
from tilegeo.pipeline.cluster import Executor, Progress, executor_for
from tilegeo.pipeline.job import Job, WorkflowLike, load_job
from tilegeo.pipeline.partition import Batch, Tally, batches_of, partition
from tilegeo.pipeline.planning import Plan, plan_from
from tilegeo.pipeline.spectra import estimate_covariances, fit_regional_spectrum
from tilegeo.version import __version__

log = logging.getLogger("tilegeo")


def run(
    workflow: WorkflowLike,
    *,
    scheduler: str | Client | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run a workflow (a TOML file, or a mapping of the same shape) and open its store.

    `scheduler` is a Dask scheduler's address or a `Client`; without it, `workers` local processes are started, by
    default one per core. An unfinished run goes on where it stopped. A result of other inputs or settings is replaced
    only with `overwrite`, and only once all new cells are solved. `progress(stage, done, total)` is called as tasks
    end. Notes on the input go to the logger "tilegeo" and into the store.
    """
    job = load_job(workflow)
    batches = batches_of(job)
    existing = store.finished_attributes(job.store)
    identity = _identity(job, batches)
    if existing is not None and not overwrite:
        _refuse_if_changed(job, existing, identity, "a result")
        log.warning("%s is finished, from these same inputs and settings; nothing was changed.", job.store)
        return xr.open_zarr(job.store)
    _claim(job, identity, overwrite)
    with executor_for(job, scheduler, workers, progress or (lambda *_: None)) as executor:
        conventions, notes = executor.one("Reading the model and terrain", _prepare, None)
        tallies = executor.map("Reading and reducing the data", partition, batches)
        plan = plan_from(job, tallies, notes, executor.resources)
        for note in plan.notes:
            log.warning(note)
        later_notes = _solve(executor, plan) + _assemble(executor, plan, tallies)
    for note in later_notes:
        log.warning(note)
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} tilegeo run"
    about = {"title": "Gravity field by least-squares collocation", "history": history}
    store.finish(job.store, about | identity | conventions | {"notes": "\n".join(plan.notes + later_notes)})
    job.workspace.remove()
    return xr.open_zarr(job.store)


def _identity(job: Job, batches: list[Batch]) -> dict[str, str]:
    """All that decides the result."""
    workflow = job.workflow
    others = (
        workflow.reference and workflow.reference.model,
        workflow.terrain and workflow.terrain.dem,
        workflow.covariance.degree_variances,
    )
    files = [job.locate(path) for path in others if path] + [path for batch in batches for path in batch.files]
    return {
        "source": f"tilegeo {__version__}",
        "workflow": workflow.model_dump_json(exclude_none=True),
        "input_checksums": json.dumps({job.short(path): f"sha256:{checksum(path)}" for path in files}),
    }


def _refuse_if_changed(job: Job, earlier: dict[str, Any], identity: dict[str, str], what: str) -> None:
    changed = []
    for key in ("workflow", "input_checksums"):
        old, new = json.loads(earlier.get(key, "{}")), json.loads(identity[key])
        changed += [name for name in old | new if old.get(name) != new.get(name)]
    if changed:
        raise StoreError(
            f"{job.store} holds {what} of other settings or inputs ({', '.join(changed[:5])}). Choose another "
            "output.path, or replace it with --overwrite."
        )


def _claim(job: Job, identity: dict[str, str], overwrite: bool) -> None:
    """Keep the solved cells of an unfinished run of the same job; clear all else away."""
    workspace = job.workspace
    earlier = workspace.find("run") or {}
    if not overwrite and workspace.names("cells"):
        _refuse_if_changed(job, earlier, identity, "an unfinished run")
    if earlier != identity:
        workspace.remove()
    workspace.save("run", identity)


def _prepare(job: Job, _: None, threads: int) -> tuple[dict[str, Any], list[str]]:
    background = Background.read(job)
    background.save(job.workspace)
    return background.conventions, list(background.notes)


def _solve(executor: Executor, plan: Plan) -> list[str]:
    job, notes = executor.job, []
    cells = {cell.name: cell for cell in job.tiling.cells}
    done = set(job.workspace.names("cells"))
    largest_first = plan.cells.sort_values("seconds", ascending=False, kind="stable")
    with_data = [cells[name] for name in plan.cells.index[plan.cells["observations"] > 0]]
    executor.map("Estimating covariances", estimate_covariances, with_data)
    fitted = job.workflow.covariance.fit != "fixed"
    if fitted and not executor.one("Fitting the regional spectrum", fit_regional_spectrum, with_data):
        notes.append("The data are too few to fit a spectrum, so the prior is used and the errors are rough guesses.")
    remaining = largest_first[[result_name(cells[name]) not in done for name in largest_first.index]]
    share = executor.resources.memory / executor.resources.slots
    assignments = [(cells[row.Index], row.solver, max(row.memory, share)) for row in remaining.itertuples()]
    executor.map("Solving cells", solve_cell, assignments, remaining["memory"].tolist())
    return notes


def _assemble(executor: Executor, plan: Plan, tallies: list[Tally]) -> list[str]:
    job = executor.job
    store.create(job.store, job.tiling.longitude, job.tiling.latitude, job.workflow.output.quantities)
    executor.map("Blending and restoring", mosaic.write_chunk, mosaic.chunks_of(job))
    assignments = []
    for source in job.workflow.points:
        names = {name for tally in tallies if tally.batch.source == source for name in tally.per_cell}
        assignments.append((source, [cell for cell in job.tiling.cells if cell.name in names]))
    if assignments:
        executor.map("Blending points", mosaic.write_points, assignments)
    return executor.one("Recording the cells", mosaic.write_cells, plan.counts)
