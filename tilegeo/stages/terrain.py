"""The residual terrain's effect on a cell's observations, and their heights above the ground."""

from dataclasses import replace
from functools import partial

import numpy as np

from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.background import StoredBackground
from tilegeo.reduction.means import mean_of
from tilegeo.reduction.rows import PLACE, CellRows, folder_of, stored_table
from tilegeo.store.work import scratch
from tilegeo.workflow.job import Job

_TERRAIN_DEGREE = 5000
"""A mean follows the terrain's waves down to 8 km.

Shorter ones are only sampled, as each node costs a whole sum.
"""
_SAME_HEIGHT = 0.01
"""In metres."""


def model_terrain(job: Job, rows: CellRows, background: StoredBackground) -> CellRows:
    """`background` is that of the rows, with the ground if one has been found since."""
    rows = replace(rows, background=background)
    if not rows.has_data or (background.ground is None and not job.workflow.removes_terrain):
        return rows
    stored = (scratch(job) / "terrain").file(rows.cell.name, dict[str, Floats])
    stored.find_or_compute(lambda: _effects(job, rows))
    return replace(rows, terrain=stored)


def _effects(job: Job, rows: CellRows) -> dict[str, Floats]:
    background = rows.background.load(job)
    land = background.land
    effects = {}
    for data in job.workflow.data:
        if not rows.count(job, data):
            continue
        table = stored_table(job, rows, data)
        folder = folder_of(job, data)
        longitude, latitude, given = table[PLACE].to_numpy().T
        on_ground = land.is_on_ground(folder)
        height = land.true_heights(table, on_ground)
        terrain = partial(background.terrain_values, data.signal, on_ground=on_ground)
        effect = mean_of(terrain, data.mean_over, _TERRAIN_DEGREE, longitude, latitude, height)
        effect += background.gap_correction(data.signal, table, on_ground)
        # The model was removed before the ground was known, and from geoid heights before its
        # density was.
        has_other_density = data.signal == "geoid" and land.density != land.rock_density
        if has_other_density or not np.allclose(height, given, atol=_SAME_HEIGHT):
            model = partial(background.model_values, data.signal)
            degree = background.removed.degree or 0
            reference = mean_of(model, data.mean_over, degree, longitude, latitude, height)
            effect += reference - table["reference"].to_numpy()
        above, ground = land.draped(longitude, latitude, height, on_ground)
        effects[folder] = np.array([effect, above, ground])
    return effects
