"""The run as users call it: the pipeline, then its report."""

import logging

import xarray as xr

from tilegeo.cluster.connection import Scheduler
from tilegeo.cluster.executor import Progress
from tilegeo.errors import TilegeoError
from tilegeo.formats.storage import filesystem_of
from tilegeo.runs.running import run_job
from tilegeo.store.result import REPORT
from tilegeo.workflow.job import WorkflowLike, load_job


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

    `scheduler` is a Dask scheduler's address, its scheduler file or a `Client`. Without it, the current `Client` or
    DASK_SCHEDULER_ADDRESS serves; with neither, or with `workers`, local processes are started, by default one per
    core. An unfinished run goes on where it stopped. Where inputs or settings have changed, `update` redoes the cells
    that they touch and `overwrite` all; the earlier result stays until all cells are solved. `report` writes
    report.html into the store. `progress(stage, done, total)` is called as tasks end. Notes go to the logger "tilegeo"
    and into the store.
    """
    job = load_job(workflow)
    result = run_job(job, scheduler, workers, update, overwrite, progress)
    filesystem, root = filesystem_of(job.store)
    if report and not filesystem.exists(f"{root}/{REPORT}"):
        from tilegeo.report.page import write_report  # matplotlib takes a second to load

        try:
            write_report(job.store)
        except TilegeoError as error:
            logging.getLogger("tilegeo").warning("The result is finished, but its report was not written: %s", error)
    return result
