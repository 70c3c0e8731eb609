"""A cell's calibration, from its own residuals and those of the cells around it."""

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
from tilegeo.workflow.tiling import Span

_NODES = 9
"""Along each side of what the cell predicts. In a usual cell they lie a third of a bell apart."""


def calibrate_cell(job: Job, cell: SolvedCell, others: list[SolvedCell]) -> SolvedCell:
    def axis(span: Span) -> Floats:
        predicted = span.widened(job.tiling.overlap)
        return np.linspace(predicted.low, predicted.high, _NODES)

    tests = pd.concat([one.tests for one in (cell, *others)])
    longitude = axis(cell.rows.cell.east_west)
    latitude = axis(cell.rows.cell.north_south)
    with reproducible():
        factor = calibration_at(tests, *np.meshgrid(longitude, latitude))
    return replace(cell, calibration=as_stored(Surface("calibration", longitude, latitude, factor)))
