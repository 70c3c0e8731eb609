"""What one cell works on: its residual observations, and the points that it must predict."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.collocation.combination import split_noise
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.ocean.passes import stack_cycles
from tilegeo.stages.common.background import Background
from tilegeo.stages.common.rows import (
    PLACE,
    CellRows,
    Noise,
    as_given,
    folder_of,
    residuals,
    samples_used,
    stored_tables,
)
from tilegeo.store.encoding import digest
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Data, PointSet
from tilegeo.workflow.tiling import Cell

REDUCTIONS = ("observed", "less_model", "less_terrain")
"""An observation as it was given, and after each reduction."""


@dataclass(frozen=True, eq=False)
class Window:
    cell: Cell
    background: Background
    observations: Observations | None
    rows: pd.DataFrame
    """For each observation: the number of its data set, its file and line, and its `REDUCTIONS`.

    It is the mean of so many `measurements`, each with the sigma `noise`. `is_estimated` says that the user gave none.
    `blunder` is a further variance for a gross error that is known before the solve.
    """
    tracks: pd.DataFrame
    """The data set and the user's label of each track number."""
    repeated: int
    """Rows that repeat another in every column, and so count once."""
    points: dict[str, tuple[PointSet, pd.DataFrame]]
    """By the folder of their [[points]] entry."""
    fingerprint: str
    """Of the rows as the user gave them, and of how they are to be treated."""


def read_window(job: Job, cell_rows: CellRows, noise: Noise) -> Window:
    tables, background = stored_tables(job, cell_rows), cell_rows.background.load(job)
    sets, rows, tracks, points, repeated = [], [], [], {}, 0
    content: list[object] = [cell_rows.background.ground_fingerprint]
    seen: dict[str, pd.MultiIndex] = {}
    for number, source in enumerate(job.workflow.sources):
        if (stored := tables.get(folder := folder_of(job, source))) is None:
            continue
        content += [source.model_dump(exclude={"path", "columns", "margin"}, mode="json"), as_given(stored)]
        if isinstance(source, PointSet):
            points[folder] = source, stored
            content.append(folder)
            continue
        table = residuals(job, cell_rows, source, stored)
        table = _without_repeats(table, source, seen)
        repeated += int(samples_used(stored).sum()) - len(table)
        if not len(table):
            continue
        table["less_model"], table["less_terrain"] = table["observed"] - table["reference"], table["value"]
        table["is_estimated"] = "sigma" not in table and source.name in noise.sigmas
        if (estimated := noise.sigmas.get(source.name)) is not None:
            table["sigma"] = table["sigma"].fillna(estimated) if "sigma" in table else estimated
            content.append(estimated)
        table["noise"], table["measurements"] = table.get("sigma", np.nan), 1
        labels, table["track"] = np.unique(np.asarray(table.get("track", [""] * len(table)), str), return_inverse=True)
        tracks += [(source.name, str(label)) for label in labels]
        if source.stack:
            table = _stacked(table, source)
        if source.error_covariance is None:
            table = _merge_coincident(table) if source.block is None else _block_means(table, source.block)
        sets.append(_observations(background, source, table))
        kept = table[["file", "line", *REDUCTIONS, "noise", "measurements", "is_estimated"]]
        rows.append(kept.assign(data=number, blunder=0.0, tolerance=1.0))
    return Window(
        cell_rows.cell,
        background,
        Observations.concatenate(sets) if sets else None,
        pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(),
        pd.DataFrame(tracks, columns=["data", "label"]),
        repeated,
        points,
        digest(*content),
    )


def _without_repeats(table: pd.DataFrame, data: Data, seen: dict[str, pd.MultiIndex]) -> pd.DataFrame:
    """Without the rows that an earlier data set holds too. `seen` has those by their quantity, and gains these."""
    own = pd.MultiIndex.from_frame(table[["around", "latitude", "height", "observed"]])
    earlier = seen.get(data.signal)
    seen[data.signal] = own if earlier is None else earlier.append(own)
    return table if earlier is None else table[~own.isin(earlier)].copy()


def _stacked(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    """The noise averages down. What the cycles scatter beyond it is the moving sea, which is smooth along the pass."""
    profiles = stack_cycles(table.assign(noise=table["sigma"]))
    white = profiles["noise"] / np.sqrt(profiles["count"])
    beyond = (profiles["sigma"] ** 2 - white**2).clip(lower=0) * profiles["count"]
    beyond = beyond.fillna(beyond.median()).fillna(0) + (data.correlated_sigma or 0) ** 2
    return profiles.assign(
        sigma=white, correlated_sigma=np.sqrt(beyond / profiles["count"]), around=profiles["longitude"] % 360
    )


def _merge_coincident(table: pd.DataFrame) -> pd.DataFrame:
    """Replace measurements of one thing at one place by their weighted mean, which leaves the solution as it is."""
    place = [name for name in ("around", "latitude", "height", "ground", "track", "time") if name in table]
    return _means(table, place, ["value"]) if table.duplicated(place).any() else table


def _block_means(table: pd.DataFrame, side: float) -> pd.DataFrame:
    """Mean residuals at mean positions, in blocks that are the same in every cell. Tracks are kept apart."""
    blocks = {name: np.floor(table[axis] / side + 1e-9) for name, axis in (("column", "around"), ("row", "latitude"))}
    averaged = [name for name in ("value", "around", "latitude", "height", "ground", "time") if name in table]
    means = _means(table.assign(**blocks), ["column", "row", "track"], averaged)
    return means.assign(longitude=means["around"])


def _means(table: pd.DataFrame, keys: list[str], averaged: list[str]) -> pd.DataFrame:
    """One row per group: weighted means of some columns, their sigma, and the first row's other columns."""
    group = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    weight = table["sigma"].to_numpy() ** -2.0
    total = np.bincount(group, weight)
    means = {name: np.bincount(group, weight * table[name]) / total for name in averaged}
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    return table.iloc[first].assign(sigma=total**-0.5, measurements=count, **means)


def _observations(background: Background, data: Data, table: pd.DataFrame) -> Observations:
    longitude, latitude, height = table[PLACE].to_numpy().T
    matrix = None
    if data.error_covariance is not None:
        matrix = background.errors[data.name][np.ix_(table["row"], table["row"])]
    observations = Observations.of(
        data.signal,
        longitude,
        latitude,
        # A geoid height is, to first order, the residual potential continued down to sea level.
        0.0 if data.signal == "geoid" else height,
        value=table["value"],
        sigma=table["sigma"] if matrix is None else None,
        track=table["track"],
        time=table.get("time", np.nan),
        parameters=data.parameters,
        bias_sigma=data.bias_sigma or np.inf,
        tilt_sigma=data.tilt_sigma or np.inf,
        correlated_sigma=table.get("correlated_sigma", data.correlated_sigma or 0.0),
        correlation_length=data.correlation_length,
        error_covariance=matrix,
    )
    return replace(observations, points=replace(observations.points, ground=table["ground"].to_numpy()))


def coloured_noise(job: Job, window: Window) -> dict[int, Spectrum]:
    """What each `noise_spectrum` holds beyond its white part, by the track number of its data set."""
    errors = window.background.errors
    spectra = {data.name: split_noise(errors[data.name])[1] for data in job.workflow.data if data.noise_spectrum}
    return {track: spectrum for track, name in enumerate(window.tracks["data"]) if (spectrum := spectra.get(name))}


def grid_of(job: Job, window: Window) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude and height of the nodes that the cell predicts."""
    rows, columns = job.tiling.nodes_of(window.cell)
    longitude, latitude = np.meshgrid(job.tiling.longitude[columns], job.tiling.latitude[rows])
    return longitude, latitude, window.background.height(longitude, latitude)
