"""A cell's residual observations, for those who want to solve it again in Python."""

from dataclasses import replace
from tempfile import TemporaryDirectory

from tilegeo.cell.window import read_window
from tilegeo.errors import InputError, listed
from tilegeo.field.observations import Observations
from tilegeo.stages.background import read_background
from tilegeo.stages.ground import find_ground
from tilegeo.stages.noise import estimate_noise, telling_cells
from tilegeo.stages.partition import batches_of, partition
from tilegeo.stages.plan import rows_of_cells
from tilegeo.stages.terrain import model_terrain
from tilegeo.workflow.job import WorkflowLike, load_job


def cell_observations(workflow: WorkflowLike, cell: str = "r1c1") -> Observations:
    """The residuals that a cell of a workflow is solved from, for `Collocation`.

    A store does not hold the data, so they are read and reduced again. No store is touched.
    """
    job = load_job(workflow)
    names = [one.name for one in job.tiling.cells]
    if cell not in names:
        raise InputError(f"The workflow has no cell {cell!r}. It has: {listed(names)}.")
    with TemporaryDirectory() as folder:
        output = job.workflow.output.model_copy(update={"path": folder})
        job = replace(job, workflow=job.workflow.model_copy(update={"output": output}), key="cell")
        background = read_background(job)
        tallies = [partition(job, batch, background) for batch in batches_of(job)]
        cells = rows_of_cells(job, tallies, background)
        if job.workflow.uses_heights:
            background = find_ground(job, cells)
        telling = [model_terrain(job, rows, background) for rows in telling_cells(job, cells)]
        rows = model_terrain(job, cells[names.index(cell)], background)
        return read_window(job, rows, estimate_noise(job, telling)).observations
