"""An altimeter's slopes along its track, as the heights that they are the differences of.

Neighbouring slopes share a height, so their errors are far from independent. Summed up again, they
are heights with white noise and one unknown constant, and nothing of them is lost.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pyproj import Geod

from tilegeo.field.points import places_of, unit_vectors
from tilegeo.field.quantities import ARC_SECOND
from tilegeo.numerics.arrays import Floats

_LONGEST_STEP = 1.5
"""In usual steps. A longer one has skipped a slope, so the heights beyond it get a new constant."""


def summed_slopes(table: pd.DataFrame) -> pd.DataFrame:
    """Heights in metres halfway between the slopes, which are in arc seconds.

    h[i+½] = h[i−½] + s[i] d, where d is the distance between the two heights. A slope's sigma is
    √2/d of a height's. The rows are in the order of flight, in which a positive slope rises. Each
    unbroken stretch becomes a `track`, which is named after its first line.
    """
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    ends = longitude[:-1], latitude[:-1], longitude[1:], latitude[1:]
    _, _, step = Geod(ellps="GRS80").inv(*ends)
    flight = table.groupby([name for name in ("track", "cycle") if name in table]).ngroup()
    usual = pd.Series(step).groupby(flight.to_numpy()[:-1]).transform("median").to_numpy()
    is_joined = (np.diff(flight) == 0) & (step < _LONGEST_STEP * usual)

    vectors = unit_vectors(longitude, latitude)
    east, north = places_of(vectors[:, :-1] + vectors[:, 1:])
    heights = table.iloc[:-1].assign(longitude=east, latitude=north)[is_joined]
    if "time" in table:
        heights["time"] += np.diff(table["time"])[is_joined] / 2
    stretch = np.cumsum(~is_joined)[is_joined]
    step = step[is_joined]
    # The first height of a stretch is its constant, so any distance serves there.
    length = ARC_SECOND * (step + np.append(step[:1], step[:-1])) / 2
    heights["value"] = (heights["value"] * length).groupby(stretch).cumsum()
    if "sigma" in heights:
        heights["sigma"] *= ARC_SECOND * step / np.sqrt(2)
    first_line = heights.index.to_series().groupby(stretch).transform("first")
    return heights.assign(track=heights["track"].astype(str) + " from " + first_line.astype(str))


def on_level_of(
    table: pd.DataFrame, model: Callable[[Floats, Floats, Floats], Floats]
) -> pd.Series:
    """The values, with each track's constant chosen so that it lies on the model on average."""
    misfit = table["value"] - model(*table[["longitude", "latitude", "height"]].to_numpy().T)
    return table["value"] - misfit.groupby(table["track"]).transform("median")
