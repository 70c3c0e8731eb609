"""The model's and the terrain's parts of one chunk of the grids. They need no solved cell."""

import numpy as np

from tilegeo.cell.targets import is_defined, one_place_at_poles
from tilegeo.reduction.background import StoredBackground
from tilegeo.store.draft import write_grids
from tilegeo.store.work import Folder
from tilegeo.workflow.blocks import Chunk
from tilegeo.workflow.job import Job


def write_removed_parts(job: Job, chunk: Chunk, ground: StoredBackground, draft: Folder) -> Folder:
    """They are NaN where their quantity is not defined. Returns the draft that now holds them."""
    background = ground.load(job)
    longitude, latitude = np.meshgrid(*chunk.axes(job))
    height = background.land.height(one_place_at_poles(job, longitude, latitude), latitude)
    of_model = background.model_at(longitude, latitude, height)
    of_terrain = background.land.effects_at(longitude, latitude, height, on_ground=True)
    grids = {"surface_height": height}
    for quantity in job.workflow.output.quantities:
        defined = is_defined(quantity, longitude, latitude, on_grid=True)
        grids[f"{quantity}_reference"] = np.where(defined, of_model(quantity), np.nan)
        grids[f"{quantity}_terrain"] = np.where(defined, of_terrain(quantity), np.nan)
    write_grids(draft, chunk, grids, are_dated=False)
    return draft
