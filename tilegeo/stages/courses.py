"""Where and when each cruise or flight line of the region ran."""

import numpy as np
import pandas as pd

from tilegeo.cell.cruises import Fleet
from tilegeo.field.points import unit_vectors
from tilegeo.ocean.crossovers import moments
from tilegeo.ocean.cruises import Courses
from tilegeo.reduction.rows import CellRows, samples_used, stored_table
from tilegeo.store.work import scratch
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job


def find_courses(job: Job, cells: list[CellRows]) -> Fleet:
    return scratch(job).file("courses", Fleet).find_or_compute(lambda: _fleet(job, cells))


def _fleet(job: Job, cells: list[CellRows]) -> Fleet:
    parts = [
        _sums(job, rows, data)
        for rows in cells
        for data in job.workflow.cruise_data
        if rows.count(job, data)
    ]
    by_cruise = pd.concat(parts).groupby(["data", "cruise"])
    sums = by_cruise.sum(min_count=1).drop(columns=["start", "end"])
    total_time = sums.pop("time").to_numpy()
    count = sums[0].to_numpy()
    duration = (by_cruise["end"].max() - by_cruise["start"].min()).to_numpy()
    table = sums.index.to_frame(index=False).assign(observations=count.astype(int))
    return Fleet(table, Courses.of(sums.to_numpy(), total_time / count, duration))


def _sums(job: Job, rows: CellRows, data: Data) -> pd.DataFrame:
    """For each cruise, the `moments` of the points that the cell owns, and the sum and the range of
    their times.
    """
    table = stored_table(job, rows, data)
    own = job.tiling.owns(rows.cell, table["longitude"].to_numpy(), table["latitude"].to_numpy())
    table = table[own & samples_used(table)]
    labels, track = np.unique(np.asarray(table["track"], str), return_inverse=True)
    vectors = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    time = pd.Series(np.broadcast_to(table.get("time", np.nan), track.shape)).groupby(track)
    return pd.DataFrame(moments(vectors, track, labels.size)).assign(
        data=data.name, cruise=labels, time=time.sum(min_count=1), start=time.min(), end=time.max()
    )
