"""Joining what some cells tell the region's fits, each of which is one task."""

from dataclasses import dataclass

import pandas as pd

from tilegeo.cell.window import ReducedCell
from tilegeo.covariance.empirical import Empirical, pool
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class Pool:
    empiricals: Stored[list[Empirical]]
    tracks: Stored[pd.DataFrame]
    """As those of a `ReducedCell`."""


def pool_cells(job: Job, cells: list[ReducedCell]) -> Pool:
    name = cells[0].rows.cell.name
    empiricals = (scratch(job) / "pools").file(f"{name}-empirical", list[Empirical])
    tracks = (scratch(job) / "pools").file(f"{name}-tracks", pd.DataFrame)

    def joined_tracks() -> pd.DataFrame:
        tallies = [*loaded([cell.tracks for cell in cells])]
        # An empty table would blur the types of the columns.
        return pd.concat([one for one in tallies if len(one)] or tallies)

    empiricals.find_or_compute(lambda: pool(loaded([cell.empiricals for cell in cells])))
    tracks.find_or_compute(joined_tracks)
    return Pool(empiricals, tracks)
