"""A cell's residual observations, for those who want to solve it again in Python."""

from dataclasses import replace
from tempfile import TemporaryDirectory

from tilegeo.cell.far_zone import cells_of_far_zone, far_zone
from tilegeo.errors import InputError, listed
from tilegeo.field.observations import Observations
from tilegeo.runs.holding import held_job
from tilegeo.stages.background import read_background
from tilegeo.stages.empirical import estimate_covariances
from tilegeo.stages.ground import find_ground
from tilegeo.stages.noise import estimate_noise, telling_cells
from tilegeo.stages.partition import batches_of, partition
from tilegeo.stages.plan import rows_of_cells
from tilegeo.stages.terrain import model_terrain
from tilegeo.workflow.job import WorkflowLike


def cell_observations(workflow: WorkflowLike, cell: str = "r1c1") -> Observations:
    """The residuals that a cell of a workflow is solved from, for `Collocation`.

    Those of its window come first, and then the block means of its far zone.

    A store does not hold the data, so they are read and reduced again. No store is touched.
    """
    with held_job(workflow) as job, TemporaryDirectory() as folder:
        names = [one.name for one in job.tiling.cells]
        if cell not in names:
            raise InputError(f"The workflow has no cell {cell!r}. It has: {listed(names)}.")
        output = job.workflow.output.model_copy(update={"path": folder})
        job = replace(job, workflow=job.workflow.model_copy(update={"output": output}), key="cell")
        background = read_background(job)
        tallies = [partition(job, batch, background) for batch in batches_of(job)]
        cells = rows_of_cells(job, tallies, background)
        if job.workflow.uses_heights:
            background = find_ground(job, cells)
        telling = [model_terrain(job, rows, background) for rows in telling_cells(job, cells)]
        noise = estimate_noise(job, telling)
        own = job.tiling.cells[names.index(cell)]
        reduced = {
            rows.cell: estimate_covariances(job, model_terrain(job, rows, background), noise)
            for rows in cells
            if rows.cell == own or rows.cell in cells_of_far_zone(job, own)
        }
        window = reduced.pop(own).window.load()
        return window.observations.continued_by(far_zone(job, own, window, [*reduced.values()]))
