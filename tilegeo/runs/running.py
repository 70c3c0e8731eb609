"""A run from its workflow to its report: take the store, read, plan, solve and finish."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import xarray as xr

from tilegeo.cluster.choice import Scheduler, chosen_runner
from tilegeo.cluster.graph import Inputs, reading_graph
from tilegeo.cluster.tasks import Runner
from tilegeo.comparison.updates import earlier_grids, movements
from tilegeo.errors import InputError, TilegeoError, without_credentials
from tilegeo.formats.storage import filesystem_of
from tilegeo.runs.holding import held_job, is_temporary
from tilegeo.runs.notebook import progress_in_notebook
from tilegeo.runs.planning import refuse_what_cannot_fit
from tilegeo.runs.progress import Follower, Progress
from tilegeo.runs.solving import solve_region, summary_of
from tilegeo.stages.finish import finish
from tilegeo.stages.partition import Batch, batches_of
from tilegeo.stages.plan import Plan, Resources, plan_from
from tilegeo.store.draft import create_draft
from tilegeo.store.identity import Identity, Watch, identity_of, with_fingerprints
from tilegeo.store.lock import locked
from tilegeo.store.result import REPORT, open_result
from tilegeo.store.unfinished import claim, is_finished, memory_limit, refuse_other_job, set_aside
from tilegeo.store.work import DamagedWork, scratch
from tilegeo.workflow.job import Job, WorkflowLike

log = logging.getLogger("tilegeo")


def run(
    workflow: WorkflowLike,
    *,
    scheduler: Scheduler = None,
    workers: int | None = None,
    update: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run a workflow (a TOML file, or a mapping of the same shape) and open its store.

    In a mapping, a `path` or a `dem` may be a DataFrame, a Dataset or a DataArray. Without
    `output.path`, the result is loaded into memory, and its store lasts until Python ends.

    `scheduler` is a Dask scheduler's address, its scheduler file, a `Cluster` or a `Client`.
    Without it, the current `Client` or DASK_SCHEDULER_ADDRESS serves; with neither, or with
    `workers`, local processes are started, by default one per core; up to four cells run in the
    calling process instead.

    An unfinished run goes on where it stopped. Where inputs or settings have changed, `update`
    redoes the cells that they touch and `overwrite` all; the earlier result stays until the new one
    is whole. `report` writes report.html into the store. `progress(stage, done, total)` is called
    as tasks end; by default, a notebook shows a bar. Notes go to the logger "tilegeo" and into the
    store.
    """
    if update and overwrite:
        raise InputError(
            "--update keeps the untouched cells, and --overwrite keeps none. Choose one."
        )
    with held_job(workflow, in_store=True) as job:
        earlier = earlier_grids(job.store) if update else None
        run_job(job, scheduler, workers, progress, update=update, overwrite=overwrite)
    for sentence in movements(earlier, job.store):
        log.warning(sentence)
    if report:
        _write_report(job.store)
    result = open_result(job.store)
    return result.load() if is_temporary(job.store) else result


def run_job(
    job: Job,
    scheduler: Scheduler,
    workers: int | None,
    progress: Progress | None,
    *,
    update: bool = False,
    overwrite: bool = False,
) -> None:
    progress = progress or progress_in_notebook()
    batches = batches_of(job)
    watch = Watch(job)
    identity = identity_of(job, watch.files)
    job = with_fingerprints(job, identity)
    if is_finished(job, identity) and not overwrite:
        store = without_credentials(job.store)
        log.warning("%s is finished, from these same inputs and settings.", store)
        set_aside(job.store)
    else:
        refuse_what_cannot_fit(job)
        with chosen_runner(job, scheduler, workers) as start, locked(job) as lock:
            if not (update or overwrite):
                refuse_other_job(job, identity)
            # The workers come first: a mistyped address or a missing mount must not cost the store
            # its solved cells.
            with start(_sample_files(job, batches)) as runner:
                claim(job, identity, update=update)
                follower = Follower(job, lock, progress)
                _mending(job, partial(_compute, job, batches, identity, watch, runner, follower))


def _sample_files(job: Job, batches: list[Batch]) -> list[str]:
    """A worker that sees these will see all inputs."""
    background = [job.locate(path) for path in job.workflow.background_files.values()]
    dems = [tiles[0] for tiles in job.dem_files]
    data = [batch.files[0] for batch in batches if batch.number == 0]
    return background + dems + data


def _mending(job: Job, compute: Callable[[], None]) -> None:
    try:
        compute()
    except DamagedWork:
        log.warning(
            "An intermediate result is damaged, so the inputs are read again. "
            "Solved cells are kept."
        )
        scratch(job).remove()
        compute()


def _compute(
    job: Job,
    batches: list[Batch],
    identity: Identity,
    watch: Watch,
    runner: Runner,
    follower: Follower,
) -> None:
    watch.begin(job)
    graph, inputs = reading_graph(job, batches)
    follower.begin(graph)
    # The first graph's results stay on the workers to the end, or an adaptive cluster would shrink
    # to nothing.
    with runner.submitted(graph) as reading:
        failures = reading.wait(follower.ended, follower.check)
        watch.check(job)
        if failures:
            raise summary_of(job, failures)
        inputs = reading.results(inputs)
        plan, resources = _plan(job, inputs, runner.resources())
        draft = create_draft(job)
        outcome = solve_region(job, batches, inputs, plan, resources, draft, runner, follower)
    watch.check(job, only_dems=True)
    finish(job, identity, plan.findings, outcome, draft)


def _plan(job: Job, inputs: Inputs, resources: Resources) -> tuple[Plan, Resources]:
    """A run that splits cells records at what size.

    Resumed on larger workers, it then gives the same result.
    """
    recorded = memory_limit(job.store)
    earlier = recorded.find()
    if earlier is not None:
        if resources.task_memory < earlier:
            log.warning(
                "The workers are smaller than when this run began, "
                "so the remaining cells may be split further."
            )
        resources = replace(resources, task_memory=min(earlier, resources.task_memory))
    findings = inputs.findings + inputs.background.notes
    degree = inputs.background.conventions.get("reference_max_degree", 0)
    plan = plan_from(job, inputs.tallies, findings, resources, degree)
    if earlier is None and plan.cells["too_large"].any():
        recorded.save(resources.task_memory, durably=True)
    for finding in plan.findings:
        log.warning(finding)
    return plan, resources


def _write_report(store: str) -> None:
    filesystem, root = filesystem_of(store)
    if not filesystem.exists(f"{root}/{REPORT}"):
        # Loading matplotlib writes a cache of fonts, which only a report calls for.
        from tilegeo.report.writing import write_report

        try:
            write_report(store)
        except TilegeoError as error:
            log.warning("The result is finished, but its report was not written: %s", error)
