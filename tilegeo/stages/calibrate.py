"""A cell's calibration, from its own residuals and those of the cells around it."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.solved import SolvedCell
from tilegeo.field.surface import Surface
from tilegeo.model.bells import as_stored
from tilegeo.model.calibration import calibration_at
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import reproducible
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import EDGE

_SPACING = 0.5
"""In degrees of arc, the most between nodes: a third of a bell."""
_FEWEST_NODES = 9
"""Along each side of what the cell predicts."""


def calibrate_cell(job: Job, cell: SolvedCell, others: list[SolvedCell]) -> SolvedCell:
    def axis(low: float, high: float, narrowing: float = 1.0) -> Floats:
        count = 1 + math.ceil((high - low) * narrowing / _SPACING - EDGE)
        return np.linspace(low, high, max(count, _FEWEST_NODES))

    tests = pd.concat([one.tests for one in (cell, *others)])
    across, down = job.tiling.predicted_by(cell.rows.cell)
    latitude = axis(max(down.low, -90.0), min(down.high, 90.0))
    widest = float(np.cos(np.radians(latitude)).max())
    longitude = axis(across.low, min(across.high, across.low + 360), widest)
    with reproducible():
        factor = calibration_at(tests, *np.meshgrid(longitude, latitude))
    return replace(cell, calibration=as_stored(Surface("calibration", longitude, latitude, factor)))
