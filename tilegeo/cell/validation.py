"""How well a cell agrees with its own data left out, where those data lie, and what they say of new
measurements.
"""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.cell.window import REDUCTIONS, Window
from tilegeo.collocation.screening import LeftOut
from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.fitting import is_enough, misfit_of
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.covariance.varying import strength_at
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points, unit_vectors
from tilegeo.field.quantities import QUANTITIES, like_quantities, quantity_named
from tilegeo.field.relief import Dem
from tilegeo.model.model import Model
from tilegeo.model.sea import less_sea
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import allowed_threads
from tilegeo.reduction.rows import CellRows, folder_of, stored_table
from tilegeo.workflow.entries import PointSet
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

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


def tables_of(
    job: Job,
    cell: Cell,
    window: Window,
    data: Observations,
    left_out: LeftOut,
    weight: Floats,
    dem: Dem | None,
) -> dict[str, pd.DataFrame]:
    """`validation`, `outliers`, `reductions` and `coverage`. The nearest cell reports each row."""
    points = data.points
    table = _placed(job, window).assign(
        residual=left_out.residual, sigma=left_out.sigma, ratio=left_out.ratio
    )
    own = job.tiling.owns(cell, points.longitude, points.latitude)
    is_sound = ~left_out.is_outlier
    squares = (table[["residual", "sigma", "ratio"]] ** 2).assign(data=table["data"])[is_sound]
    groups = squares.dropna().groupby("data")
    names = {"residual": "misfit", "sigma": "predicted_misfit"}
    validation = np.sqrt(groups.mean()).rename(columns=names)
    # Lines shift when a file is edited elsewhere, so they are looked up when the store is written.
    outliers = table.assign(observation=table.index, weight=weight)[left_out.is_outlier & own]
    steps = window.rows[list(REDUCTIONS)][own].groupby(table["data"][own])
    reductions = steps.mean().add_suffix("_mean").join(steps.std(ddof=0).add_suffix("_sd"))
    return {
        "validation": validation.assign(observations=groups.size()).reset_index(),
        "outliers": outliers,
        "reductions": reductions.assign(observations=steps.size()).reset_index(),
        "coverage": coverage_of(job, cell, window, data, left_out.ratio, left_out.residual, dem),
    }


def _placed(job: Job, window: Window) -> pd.DataFrame:
    points = window.observations.points
    names = np.array([data.name for data in job.workflow.data])
    return pd.DataFrame(
        {
            "data": names[window.rows["data"].to_numpy(int)],
            "longitude": points.longitude,
            "latitude": points.latitude,
        }
    )


def covariances_of(
    empiricals: list[Empirical], model: Model, data: Observations
) -> tuple[pd.DataFrame, float]:
    """The table `covariances`, and its misfit, for the spectrum at the data's mean strength."""
    assert model.waves is not None
    variances = model.waves.spectrum.variances
    if model.short_waves is not None:
        strength = strength_at(model.strength, data.points)
        variances = variances + np.mean(strength**2) * model.short_waves.spectrum.variances
    spectrum = Spectrum(variances)
    statistics = Statistics(less_sea(empiricals, model.sea), bands(model.waves.split))
    misfit = misfit_of(statistics, spectrum) if is_enough(statistics) else np.nan
    return statistics.table(spectrum), misfit


def coverage_of(
    job: Job,
    cell: Cell,
    window: Window,
    data: Observations,
    ratio: Floats | float = np.nan,
    misfit: Floats | float = np.nan,
    dem: Dem | None = None,
) -> pd.DataFrame:
    """A sample of the cell's own `data`, with their leave-one-out `misfit` and `ratio`."""
    points = data.points
    table = _placed(job, window).assign(ratio=ratio, relief=np.nan, distance=np.nan)
    table = table.assign(residual=data.value, misfit=misfit, above_dem=np.nan)
    own = table[job.tiling.owns(cell, points.longitude, points.latitude)]
    sample = own.groupby("data").head(int(np.clip(_PLACES / len(job.tiling.cells), 5, 3000))).copy()
    if dem is not None:
        are_stations = table["data"].isin(
            [one.name for one in job.workflow.data if one.are_stations]
        )
        index = np.intersect1d(
            np.flatnonzero(are_stations & points.is_surface_gravity), sample.index
        )
        ground = dem.height(points.longitude[index], points.latitude[index], extended=True)
        sample.loc[index, "above_dem"] = (points.ground + points.height)[index] - ground
    for group in points.groups:
        if (index := np.intersect1d(group.index, sample.index)).size and group.index.size > 1:
            distance, nearest = _nearest(points, group.index, points[index], _FOR_RELIEF + 1)
            sample.loc[index, "relief"] = _relief(points, nearest[:, 1:])
            sample.loc[index, "distance"] = distance[:, 1]
    return sample


def check_point_rows(
    job: Job, rows: CellRows, window: Window, data: Observations, left_out: LeftOut
) -> dict[str, Floats]:
    """For each folder of points: the rows `SURROUNDINGS`, and whether each point is also data."""
    # An error matrix has no single sigma, but its diagonal serves.
    noise = window.rows["noise"].to_numpy(float) * data.sigma / window.observations.sigma
    noise = np.where(np.isnan(noise), np.hypot(data.sigma, data.correlated_sigma), noise)
    noise = np.hypot(noise, data.correlated_sigma * data.is_smooth)
    blunder = np.where(left_out.is_outlier, left_out.residual**2, 0.0)
    found = {}
    for source in job.workflow.points:
        if (table := window.points.get(folder_of(job, source))) is not None:
            targets = Points.of(source.signal, table["longitude"], table["latitude"])
            around = _surroundings(data.points, source.signal, targets, noise, blunder)
            is_data = _is_also_data(job, rows, source, table)
            found[folder_of(job, source)] = np.vstack([around, is_data])
    return found


def _surroundings(
    points: Points, quantity: str, targets: Points, noise: Floats, blunder: Floats
) -> Floats:
    """From the observations of like kind at `points`; NaN where there are none.

    A new measurement has the noise of the nearest ones, and its share of their blunders.
    """
    found = np.full((len(SURROUNDINGS), len(targets)), np.nan)
    if not len(points):
        return found
    kinds = like_quantities(quantity)
    like = np.flatnonzero(np.array([one.name in kinds for one in QUANTITIES])[points.quantity])
    if not like.size:
        found[2] = _nearest(points, np.arange(len(points)), targets, 1)[0][:, 0]
        return found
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


def _is_also_data(job: Job, rows: CellRows, source: PointSet, points: pd.DataFrame) -> Flags:
    """Whether an observation of a like quantity was made at each point, to about a metre, and at
    its time.
    """

    def places(table: pd.DataFrame) -> Floats:
        in_metres = EARTH_RADIUS * unit_vectors(
            table["longitude"].to_numpy(), table["latitude"].to_numpy()
        )
        # A height that one file lacks comes from the ground, so heights need only agree roughly.
        level = table["height"].to_numpy() / _SAME_LEVEL
        days = np.asarray(table.get("time", 0.0)) * quantity_named(source.signal).is_oceanic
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
