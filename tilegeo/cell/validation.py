"""How well a cell agrees with its own data left out, where those data lie, and what they say of new
measurements.
"""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.cell.window import REDUCTIONS, Window
from tilegeo.collocation.screening import LeftOut
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.quantities import QUANTITIES, like_quantities, quantity_named
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import allowed_threads
from tilegeo.reduction.rows import CellRows, stored_table
from tilegeo.workflow.entries import PointSet
from tilegeo.workflow.job import Job

_PLACES = 40_000
"""Of each data set, in the whole region."""
_FOR_RELIEF = 12
_FOR_NOISE = 12
_FOR_BLUNDERS = 400
"""So many of the nearest observations tell each.

Blunders are rare, so it takes many to tell their rate.
"""
_SAME_PLACE = 1.5
"""In metres, as coordinates with five decimals are; and in days."""
_SAME_LEVEL = 200.0
"""Metres of height that count as one of distance."""
SURROUNDINGS = ("noise", "relief", "distance")


def validation_of(
    job: Job, window: Window, left_out: LeftOut, weight: Floats
) -> dict[str, pd.DataFrame]:
    """A cell's tables `validation`, `outliers` and `reductions`.

    The nearest cell reports each row.
    """
    assert window.observations is not None
    points = window.observations.points
    table = _placed(job, window).assign(
        residual=left_out.residual, sigma=left_out.sigma, ratio=left_out.ratio
    )
    own = job.tiling.owns(window.cell, points.longitude, points.latitude)
    squares = (
        (table[["residual", "sigma", "ratio"]] ** 2)
        .assign(data=table["data"])[~left_out.is_outlier]
        .dropna()
    )
    groups = squares.groupby("data", sort=False)
    validation = np.sqrt(groups.mean()).rename(
        columns={"residual": "misfit", "sigma": "predicted_misfit"}
    )
    # Lines shift when a file is edited elsewhere, so they are looked up when the store is written.
    outliers = table.assign(observation=table.index, weight=weight)[left_out.is_outlier & own]
    steps = window.rows[list(REDUCTIONS)][own].groupby(table["data"][own], sort=False)
    reductions = steps.mean().add_suffix("_mean").join(steps.std(ddof=0).add_suffix("_sd"))
    return {
        "validation": validation.assign(observations=groups.size()).reset_index(),
        "outliers": outliers,
        "reductions": reductions.assign(observations=steps.size()).reset_index(),
    }


def _placed(job: Job, window: Window) -> pd.DataFrame:
    assert window.observations is not None
    points = window.observations.points
    names = np.array([data.name for data in job.workflow.data])
    return pd.DataFrame(
        {
            "data": names[window.rows["data"]],
            "longitude": points.longitude,
            "latitude": points.latitude,
        }
    )


def coverage_of(
    job: Job, window: Window, ratio: Floats | float = np.nan, misfit: Floats | float = np.nan
) -> pd.DataFrame:
    """A sample of the cell's own observations, with their leave-one-out `misfit` and `ratio` and
    their surroundings.
    """
    if window.observations is None:
        return pd.DataFrame()
    points = window.observations.points
    table = _placed(job, window).assign(ratio=ratio, relief=np.nan, distance=np.nan)
    table = table.assign(residual=window.observations.value, misfit=misfit)
    own = table[job.tiling.owns(window.cell, points.longitude, points.latitude)].sample(
        frac=1, random_state=0
    )
    sample = (
        own.groupby("data")
        .head(int(np.clip(_PLACES / len(job.tiling.cells), 5, 3000)))
        .sort_index()
    )
    for group in points.groups:
        if (index := np.intersect1d(group.index, sample.index)).size and group.index.size > 1:
            distance, nearest = _nearest(points, group.index, points[index], _FOR_RELIEF + 1)
            sample.loc[index, "relief"] = _relief(points, nearest[:, 1:])
            sample.loc[index, "distance"] = distance[:, 1]
    return sample


def surroundings_at(window: Window, quantity: str, targets: Points, blunder: Floats) -> Floats:
    """The rows `SURROUNDINGS` for some points, from the observations of like kind; NaN where there
    are none.

    The noise is what a new measurement would have: that of the nearest ones, with its share of
    their blunders.
    """
    found = np.full((len(SURROUNDINGS), len(targets)), np.nan)
    if window.observations is None:
        return found
    points = window.observations.points
    kinds = like_quantities(quantity)
    like = np.flatnonzero(np.array([one.name in kinds for one in QUANTITIES])[points.quantity])
    if not like.size:
        found[2] = _nearest(points, np.arange(len(points)), targets, 1)[0][:, 0]
        return found
    observations = window.observations
    # An error matrix has no single sigma, but its diagonal serves.
    noise = (
        window.rows["noise"]
        .fillna(pd.Series(np.hypot(observations.sigma, observations.correlated_sigma)))
        .to_numpy()
    )
    for part in np.array_split(np.arange(len(targets)), 1 + len(targets) // 10_000):
        distance, nearest = _nearest(points, like, targets[part], _FOR_BLUNDERS)
        variance = (noise[nearest[:, :_FOR_NOISE]] ** 2).mean(axis=1) + blunder[nearest].mean(
            axis=1
        )
        found[:, part] = (
            np.sqrt(variance),
            _relief(points, nearest[:, :_FOR_RELIEF]),
            distance[:, 0],
        )
    return found


def is_also_data(job: Job, rows: CellRows, source: PointSet, points: pd.DataFrame) -> Flags:
    """Whether an observation of a like quantity was made at each point, to about a metre, and at
    its time.
    """

    def places(table: pd.DataFrame) -> Floats:
        in_metres = EARTH_RADIUS * unit_vectors(
            table["longitude"].to_numpy(), table["latitude"].to_numpy()
        )
        # A height that one file lacks comes from the ground, so heights need only agree roughly.
        level = table["height"].to_numpy() / _SAME_LEVEL
        days = np.asarray(table.get("time", 0.0)) * quantity_named(source.signal).is_sea_level
        return np.column_stack(
            [*in_metres, level, np.broadcast_to(np.nan_to_num(days), level.shape)]
        )

    # The two components of a slope are different measurements.
    kinds = (
        [source.signal]
        if quantity_named(source.signal).direction
        else like_quantities(source.signal)
    )
    like = [data for data in job.workflow.data if data.signal in kinds and rows.count(job, data)]
    observed = [places(stored_table(job, rows, data)) for data in like]
    if not observed:
        return np.zeros(len(points), bool)
    return np.isfinite(
        cKDTree(np.vstack(observed)).query(places(points), distance_upper_bound=_SAME_PLACE)[0]
    )


def _nearest(
    points: Points, among: Integers, targets: Points, count: int
) -> tuple[Floats, Integers]:
    """Kilometres to the nearest few of some points, and their positions."""
    ranks = np.arange(1, min(count, among.size) + 1)
    chord, nearest = cKDTree(points.vectors[:, among].T).query(
        targets.vectors.T, ranks, workers=allowed_threads()
    )
    return chord * EARTH_RADIUS / 1e3, among[nearest]


def _relief(points: Points, nearest: Integers) -> Floats:
    return (points.ground + points.height)[nearest].std(axis=1)
