"""The residual terrain's effect on each of a cell's observations."""

from dataclasses import replace

from tilegeo.arrays import Floats
from tilegeo.stages.common.rows import PLACE, CellRows, folder_of, stored_table
from tilegeo.store.work import scratch
from tilegeo.workflow.job import Job


def model_terrain(job: Job, rows: CellRows) -> CellRows:
    stored = (scratch(job) / "terrain").file(rows.cell.name, dict[str, Floats])
    stored.find_or_compute(lambda: _effects(job, rows))
    return replace(rows, terrain=stored)


def _effects(job: Job, rows: CellRows) -> dict[str, Floats]:
    background, effects = rows.background.load(job), {}
    for data in job.workflow.data:
        if rows.count(job, data):
            longitude, latitude, height = stored_table(job, rows, data)[PLACE].to_numpy().T
            effects[folder_of(job, data)] = background.terrain_values(data.signal, longitude, latitude, height)
    return effects
