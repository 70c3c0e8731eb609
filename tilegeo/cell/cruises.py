"""The region's cruises and flight lines, and what their adjustment does to one cell."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.ocean import track_keys
from tilegeo.cell.window import Window
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.ocean.cruises import Courses, CruiseCorrections
from tilegeo.reduction.rows import CellRows
from tilegeo.workflow.job import Job

_SMALLEST_PRIOR = 1e-3
"""In mGal. A prior of 0 would mean that the cruise has no parameter."""


@dataclass(frozen=True, eq=False)
class Fleet:
    table: pd.DataFrame
    """Each cruise's `data`, `cruise` and `observations`."""
    courses: Courses

    def numbers(self, window: Window) -> Integers:
        """The row of each observation's cruise, or −1."""
        assert window.observations is not None
        keys = pd.Index(self.table["data"] + "/" + self.table["cruise"])
        return keys.get_indexer(pd.Index(track_keys(window)))[window.observations.track]


@dataclass(frozen=True, eq=False)
class Cruises:
    fleet: Fleet
    corrections: CruiseCorrections
    table: pd.DataFrame
    """The store's table of that name."""
    fingerprint: str


def cruise_count(job: Job, rows: CellRows) -> int:
    return sum(rows.count(job, data) for data in job.workflow.cruise_data)


def less_cruises(window: Window, cruises: Cruises) -> tuple[Window, Floats]:
    """The window with the region's corrections taken off, and these.

    The cell's parameters carry their doubt.

    Their priors hold only what the rest of the region knows, or else the window's data would count
    twice. So a cruise that lies wholly within the window stays as free as it was.
    """
    observations = window.observations
    fleet = cruises.fleet
    corrections = cruises.corrections
    assert observations is not None
    number = fleet.numbers(window)
    rows = np.flatnonzero(number >= 0)
    cruise = number[rows]
    along = fleet.courses.along(cruise, observations.points[rows])
    applied = np.zeros(len(observations))
    applied[rows] = corrections.at(cruise, along)

    inside = (
        pd.Series(window.rows["measurements"].to_numpy()[rows])
        .groupby(cruise)
        .transform("sum")
        .to_numpy()
    )
    outside = (1 - inside / fleet.table["observations"].to_numpy()[cruise]).clip(1e-6)
    sigma = corrections.sigma[cruise] / np.sqrt(outside)[:, None]
    middle = pd.Series(along).groupby(cruise).transform("mean").to_numpy()
    of_level = np.sqrt(
        sigma[:, 0] ** 2 + (middle * sigma[:, 1]) ** 2 + corrections.wander[cruise] ** 2
    )
    bias = observations.bias_sigma.copy()
    tilt = observations.tilt_sigma.copy()
    bias[rows] = np.minimum(bias[rows], of_level.clip(_SMALLEST_PRIOR))
    tilt[rows] = np.minimum(tilt[rows], sigma[:, 1].clip(_SMALLEST_PRIOR))
    treated = replace(
        observations, value=observations.value - applied, bias_sigma=bias, tilt_sigma=tilt
    )
    return replace(window, observations=treated), applied
