"""One bias and drift for each cruise or flight line of the region, from the ties of all cells."""

import numpy as np
import pandas as pd

from tilegeo.cell.cruises import Cruises, Fleet
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.cruises import CruiseCorrections, adjust_cruises
from tilegeo.stages.ties import Ties
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job

_DECIMALS = 3
"""Corrections that agree to a microgal give the same cells."""


def adjust_fleet(job: Job, fleet: Fleet, cells: list[Stored[Ties]]) -> Cruises:
    def adjust() -> Cruises:
        ties = [cell.load() for cell in cells]
        sets = {data.name: data for data in job.workflow.cruise_data}
        priors = np.array([_priors(sets[name]) for name in fleet.table["data"]])
        with reproducible():
            found = adjust_cruises(
                [tile for cell in ties for tile in cell.tiles],
                priors,
                pd.factorize(fleet.table["data"])[0],
            )
        table = _table(fleet, found, pd.concat([cell.crossings for cell in ties]))
        figures = (one.round(_DECIMALS) for one in (found.estimate, found.sigma, found.wander))
        return Cruises(fleet, found, table, digest(*figures))

    return scratch(job).file("cruises", Cruises).find_or_compute(adjust)


def _priors(data: Data) -> list[float]:
    given = {"bias": data.bias_sigma, "tilt": data.tilt_sigma}
    return [(sigma or np.inf) if name in data.parameters else 0.0 for name, sigma in given.items()]


def _table(fleet: Fleet, found: CruiseCorrections, crossings: pd.DataFrame) -> pd.DataFrame:
    """Each crossing counts for both its cruises, as that cruise less the other."""
    first, second = (crossings[side].to_numpy() for side in ("first", "second"))
    before = crossings["difference"].to_numpy()
    after = before - found.at(first, crossings["first_along"].to_numpy())
    after += found.at(second, crossings["second_along"].to_numpy())
    differences = pd.DataFrame(
        {"before": np.append(before, -before), "after": np.append(after, -after)}
    )
    cruise = np.append(first, second)
    rows = pd.RangeIndex(len(fleet.table))
    mean, square = (
        one.groupby(cruise).mean().reindex(rows) for one in (differences, differences**2)
    )
    return fleet.table.assign(
        bias=found.estimate[:, 0],
        bias_sigma=found.sigma[:, 0],
        drift=found.estimate[:, 1] * fleet.courses.length,
        drift_sigma=found.sigma[:, 1] * fleet.courses.length,
        crossovers=np.bincount(cruise, minlength=rows.size),
        mean_before=mean["before"],
        rms_before=np.sqrt(square["before"]),
        mean_after=mean["after"],
        rms_after=np.sqrt(square["after"]),
    )
