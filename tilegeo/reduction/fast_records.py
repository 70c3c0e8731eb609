"""Means over time of records that are sampled faster than the sea's model needs.

An altimeter's 20 heights a second become one, and so do a drifter's velocities of one inertial
period.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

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
_LONGEST_GAP = 60.0
"""In seconds. An altimeter's rate is judged over the stretches that have no longer gap."""
_USUAL_DRIFT = 0.3
"""In m/s. It sets a pause against a distance."""
_CANDIDATES = 12
_LONGEST_PAUSE = _SECONDS / 2
"""A drifter's next row is among so many nearest, and no more seconds later."""
_LEAST_OF_SECOND = 0.5
_LEAST_OF_CIRCLE = 0.7
"""The share of a period that its samples must span. A part of a circle would not average out."""
_NEIGHBOURS = 21
"""A second of heights, whose median tells a spike."""


def one_per_second(table: pd.DataFrame) -> pd.DataFrame:
    """An altimeter's heights as means of each second, without their spikes.

    The rows are in the order of flight. Passes that are sampled no faster stay as they are.
    """
    steps = pd.Series(_steps(table, _FASTEST_FOOTPRINT))
    is_next = steps < _LONGEST_GAP
    usual = steps.where(is_next).groupby((~is_next).cumsum()).transform("median")
    is_fast = (usual < _SLOWEST_RATE).to_numpy()
    if not is_fast.any():
        return table
    means = _means_of_seconds(table[is_fast], steps.to_numpy()[is_fast], usual.to_numpy()[is_fast])
    return pd.concat([means, table[~is_fast]]).sort_index()


def _means_of_seconds(table: pd.DataFrame, steps: Floats, usual: Floats) -> pd.DataFrame:
    """Each row has its step in seconds, and the `usual` one of its pass."""
    record = np.cumsum(~(steps < 1))
    value = table["value"].groupby(record)
    smooth = value.rolling(_NEIGHBOURS, center=True, min_periods=1).median().to_numpy()
    noise = robust_sigma(value.diff().groupby(record).diff().dropna().to_numpy()) / np.sqrt(6)
    is_sound = np.abs(table["value"].to_numpy() - smooth) <= GROSS * noise
    second = np.floor(table["time"].to_numpy() * _SECONDS)
    means, count = _means(table, [record, second], usual * is_sound, _LEAST_OF_SECOND)
    return means.assign(sigma=means["sigma"] / np.sqrt(count)) if "sigma" in means else means


def without_inertial_motion(table: pd.DataFrame) -> pd.DataFrame:
    """A drifter's velocities as means over each inertial period 2π/f, which hold no such circles.

    That also damps the tides. A stated sigma stays, since the errors within a day are much alike.
    """
    paths = _along_paths(table)
    cycles = np.abs(coriolis(paths["latitude"].to_numpy())) / (2 * np.pi)
    steps = _steps(paths, _FASTEST_DRIFTER) * cycles
    is_next = steps < _SLOWEST_RATE
    if is_next.mean() <= 0.5:
        return table
    record = np.cumsum(~is_next)
    usual = np.median(steps[is_next])
    phase = pd.Series(np.where(is_next, steps, usual / 2)).groupby(record).cumsum().to_numpy()
    spans = np.where(is_next, steps, usual)
    means, _ = _means(paths, [record, np.floor(phase)], spans, _LEAST_OF_CIRCLE)
    # A row with no close neighbour in time is of a slow record, and no part of a period.
    is_alone = np.bincount(record)[record] == 1
    return pd.concat([means, paths[is_alone]]).sort_index()


def _along_paths(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of one drifter after another, each in the order of time.

    Files often mix their drifters and name none. So each row leads to its nearest later one.
    """
    rows = table.sort_values(["time", "latitude", "longitude"], kind="stable")
    seconds = _SECONDS * rows["time"].to_numpy()
    vectors = unit_vectors(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
    events = np.column_stack([*(EARTH_RADIUS * vectors), _USUAL_DRIFT * seconds])
    _, near = cKDTree(events).query(events, np.arange(1, min(_CANDIDATES, len(rows)) + 1))
    pause = seconds[near] - seconds[:, None]
    is_later = (pause > 0) & (pause < _LONGEST_PAUSE)
    earlier = np.flatnonzero(is_later.any(axis=1))
    later = near[earlier, is_later[earlier].argmax(axis=1)]
    # Where two lead to one, the closer does.
    order = np.argsort(np.linalg.norm(events[later] - events[earlier], axis=1), kind="stable")
    chosen = order[np.unique(later[order], return_index=True)[1]]
    links = coo_array((np.ones(chosen.size), (earlier[chosen], later[chosen])), (len(rows),) * 2)
    _, path = connected_components(links, directed=False)
    return rows.iloc[np.argsort(path, kind="stable")]


def _steps(table: pd.DataFrame, fastest: float) -> Floats:
    """The seconds since the row before; NaN unless that row is of the same record."""
    vectors = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    metres = EARTH_RADIUS * np.linalg.norm(np.diff(vectors, prepend=np.nan), axis=0)
    seconds = _SECONDS * np.diff(table["time"].to_numpy(), prepend=np.nan)
    return np.where((seconds > 0) & (metres <= fastest * seconds), seconds, np.nan)


def _means(
    table: pd.DataFrame, keys: list[np.ndarray], spans: Floats, least: float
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
