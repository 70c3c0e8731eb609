"""Which altimetry is so plentiful that cells take its normal points, and how many those are."""

import numpy as np
import pandas as pd

from tilegeo.reduction.normal_points import BLOCK
from tilegeo.reduction.rows import folder_of
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job
from tilegeo.workflow.sections import DATED
from tilegeo.workflow.tiling import area_of, widened

_FEWEST_HEIGHTS = 30_000
"""In the fullest window. Fewer are solved as they are within a minute."""
_FEWEST_PER_BLOCK = 4
_FEWEST_PASSES = 100
"""With fewer, their errors would not average out. A grid has none."""


def blocks_in_windows(job: Job, data: Data) -> pd.Series:
    """The most normal points that each cell may get, by its name. A stack leaves no more."""
    margin = job.workflow.margin(data)
    areas = {cell.name: area_of(widened(cell.box, margin)) for cell in job.tiling.cells}
    return np.ceil(pd.Series(areas) / BLOCK**2).astype(int)


def taken_as_normal_points(job: Job, rows: pd.DataFrame, passes: pd.DataFrame) -> list[Data]:
    """One choice for the region and for all like data sets, so that the cells agree.

    The tables count the `rows` and the `passes` of each entry's folder (columns) in each cell.
    """

    def is_ample(sets: list[Data]) -> bool:
        folders = [folder_of(job, data) for data in sets]
        fewest = (_FEWEST_PER_BLOCK * blocks_in_windows(job, sets[0])).clip(_FEWEST_HEIGHTS)
        is_dense = rows[folders].sum(axis=1) >= fewest
        return bool((is_dense & (passes[folders].sum(axis=1) >= _FEWEST_PASSES)).any())

    chosen = []
    for sets in job.workflow.like_sets:
        asked = sets[0].normal_points
        if asked or (asked is None and _loses_nothing(job, sets[0]) and is_ample(sets)):
            chosen += sets
    return chosen


def _loses_nothing(job: Job, data: Data) -> bool:
    """Normal points have no times, so they say nothing of the sea at a date."""
    workflow = job.workflow
    is_dated = workflow.output.dates or any(one.signal in DATED for one in workflow.points)
    return data.suits_normal_points and workflow.models_sea and not is_dated
