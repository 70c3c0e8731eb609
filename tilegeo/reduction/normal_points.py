"""Means over time of records that are sampled faster than the sea's model needs.

An altimeter's 20 heights a second become one, and so do a drifter's velocities of one inertial
period. Rows must be in the order of their measurement.
"""

import numpy as np
import pandas as pd

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import coriolis
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.robust import GROSS, robust_sigma

_SECONDS = 86_400.0
_SLOWEST_RATE = 0.4
"""In periods. Records with longer steps are left as they are."""
_FASTEST_FOOTPRINT = 8000.0
_FASTEST_DRIFTER = 5.0
"""In m/s. A row that lies further from the one before it begins another record."""
_LEAST_OF_SECOND = 0.5
_LEAST_OF_CIRCLE = 0.7
"""The share of a period that its samples must span. A part of a circle would not average out."""
_NEIGHBOURS = 21
"""A second of heights, whose median tells a spike."""


def one_per_second(table: pd.DataFrame) -> pd.DataFrame:
    """An altimeter's heights as means of each second, without their spikes."""
    steps = _steps(table, _FASTEST_FOOTPRINT)
    if not _is_fast(steps):
        return table
    record = np.cumsum(~(steps < 1))
    value = table["value"].groupby(record)
    smooth = value.rolling(_NEIGHBOURS, center=True, min_periods=1).median().to_numpy()
    noise = robust_sigma(value.diff().groupby(record).diff().dropna().to_numpy()) / np.sqrt(6)
    is_sound = np.abs(table["value"].to_numpy() - smooth) <= GROSS * noise
    second = np.floor(table["time"].to_numpy() * _SECONDS)
    spans = np.full(len(table), np.nanmedian(steps)) * is_sound
    means, count = _means(table, [record, second], spans, _LEAST_OF_SECOND)
    return means.assign(sigma=means["sigma"] / np.sqrt(count)) if "sigma" in means else means


def without_inertial_motion(table: pd.DataFrame) -> pd.DataFrame:
    """A drifter's velocities as means over each inertial period 2π/f, which hold no such circles.

    That also damps the tides. A stated sigma stays, since the errors within a day are much alike.
    """
    cycles = np.abs(coriolis(table["latitude"].to_numpy())) / (2 * np.pi)
    steps = _steps(table, _FASTEST_DRIFTER) * cycles
    if not _is_fast(steps):
        return table
    is_next = steps < _SLOWEST_RATE
    record = np.cumsum(~is_next)
    usual = np.median(steps[is_next])
    phase = pd.Series(np.where(is_next, steps, usual / 2)).groupby(record).cumsum().to_numpy()
    means, _ = _means(
        table, [record, np.floor(phase)], np.where(is_next, steps, usual), _LEAST_OF_CIRCLE
    )
    return means


def _steps(table: pd.DataFrame, fastest: float) -> Floats:
    """The seconds since the row before; NaN unless that row is of the same record."""
    vectors = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    metres = EARTH_RADIUS * np.linalg.norm(np.diff(vectors, prepend=np.nan), axis=0)
    seconds = _SECONDS * np.diff(table["time"].to_numpy(), prepend=np.nan)
    return np.where((seconds > 0) & (metres <= fastest * seconds), seconds, np.nan)


def _is_fast(steps: Floats) -> bool:
    return bool(np.count_nonzero(steps < _SLOWEST_RATE) > steps.size / 2)


def _means(
    table: pd.DataFrame, keys: list[Floats], spans: Floats, least: float
) -> tuple[pd.DataFrame, Integers]:
    """Of the periods whose rows span at `least` so much, with their counts.

    A row that spans nothing is left out. The other columns are those of a period's first row.
    """
    is_used: Flags = spans > 0
    rows = table[is_used]
    period = rows.groupby([key[is_used] for key in keys], sort=False).ngroup().to_numpy()
    _, first, count = np.unique(period, return_index=True, return_counts=True)
    start = rows["longitude"].to_numpy()[first][period]
    rows = rows.assign(longitude=start + (rows["longitude"] - start + 180) % 360 - 180)
    averaged = rows.columns.intersection(["longitude", "latitude", "time", "value", "sigma"])
    means = {name: np.bincount(period, rows[name]) / count for name in averaged}
    is_full = np.bincount(period, spans[is_used]) >= least
    return rows.iloc[first].assign(**means)[is_full], count[is_full]
