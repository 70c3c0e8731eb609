"""Which rows of a data set are used: by time, flag and distance from the coast."""

from collections import Counter

import numpy as np
import pandas as pd

from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.formats.coastlines import distance_from_coast, is_land
from tilegeo.formats.vocabulary import FLAG
from tilegeo.model.noise import is_gridded
from tilegeo.workflow.dates import days_of
from tilegeo.workflow.entries import Data, Source


def by_flag(source: Source, table: pd.DataFrame, left_out: Counter[str]) -> pd.DataFrame:
    """This comes before all checks, since a row that is flagged may hold anything.

    `left_out` counts the rows by their reason.
    """
    if source.flag is None:
        return table
    is_good = table[FLAG].isin(source.good_flags).to_numpy()
    left_out[f"are flagged in {source.flag!r}"] += int((~is_good).sum())
    return table[is_good].drop(columns=FLAG)


def by_time_and_place(source: Source, table: pd.DataFrame, left_out: Counter[str]) -> pd.DataFrame:
    """Times are in days since 1950."""
    longitude, latitude = table[["longitude", "latitude"]].to_numpy().T
    tests = {}
    if source.period is not None:
        first, last = days_of(list(source.period))
        is_within = table["time"].between(first, last + 1, inclusive="left")
        tests["lie outside the period"] = is_within.to_numpy()
    if source.coast_distance is not None:
        is_far = distance_from_coast(longitude, latitude) >= source.coast_distance
        reason = f"lie on land, or within {source.coast_distance:g} km of it"
        tests[reason] = is_far & ~is_land(longitude, latitude)
    # A mean sea surface is filled with a geoid model there, which nobody has measured.
    is_of_sea = isinstance(source, Data) and quantity_named(source.signal).is_oceanic
    if is_of_sea and is_gridded(Points.of("potential", longitude, latitude)):
        tests["are nodes of the grid on land"] = ~is_land(longitude, latitude)
    is_kept = np.ones(len(table), bool)
    for reason, passes in tests.items():
        left_out[reason] += int((is_kept & ~passes).sum())
        is_kept &= passes
    return table[is_kept].copy() if tests else table
