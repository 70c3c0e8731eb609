"""What one cell works on: its residual observations, and the points that it must predict."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.collocation.combination import split_noise
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, listed
from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.ocean.passes import stack_cycles
from tilegeo.reduction.background import Background
from tilegeo.reduction.means import block_means, weighted_means
from tilegeo.reduction.rows import (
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
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

REDUCTIONS = ("observed", "less_model", "less_terrain")
"""An observation as it was given, and after each reduction."""
_Share = tuple[Data, int, Integers]
"""A data set, the position of its first observation, and their rows in the error matrix that it
shares.
"""


@dataclass(frozen=True, eq=False)
class Window:
    cell: Cell
    background: Background
    observations: Observations | None
    rows: pd.DataFrame
    """For each observation: the number of its data set, its file and line, and its `REDUCTIONS`.

    It is the mean of so many `measurements`, each with the sigma `noise`. `is_estimated` says that
    the user gave none. `blunder` is a further variance for a gross error that is known before the
    solve.
    """
    tracks: pd.DataFrame
    """The data set and the user's label of each track number."""
    repeated: int
    """Rows that repeat another in every column, and so count once."""
    spikes: int
    """Samples that were left out of stacked passes."""
    points: dict[str, tuple[PointSet, pd.DataFrame]]
    """By the folder of their [[points]] entry."""
    fingerprint: str
    """Of the rows as the user gave them, and of how they are to be treated."""


def read_window(job: Job, cell_rows: CellRows, noise: Noise) -> Window:
    tables = stored_tables(job, cell_rows)
    background = cell_rows.background.load(job)
    sets: list[Observations] = []
    rows = []
    tracks = []
    points = {}
    repeated = 0
    spikes = 0
    content: list[object] = [cell_rows.background.ground_fingerprint]
    seen: dict[str, pd.MultiIndex] = {}
    shared: dict[str | None, list[_Share]] = {}
    for number, source in enumerate(job.workflow.sources):
        if (stored := tables.get(folder := folder_of(job, source))) is None:
            continue
        content += [
            source.model_dump(exclude={"path", "columns", "margin"}, mode="json"),
            as_given(stored),
        ]
        if isinstance(source, PointSet):
            points[folder] = source, stored
            content.append(folder)
            continue
        table = residuals(job, cell_rows, source, stored)
        table = _without_repeats(table, source, seen)
        repeated += int(samples_used(stored).sum()) - len(table)
        if not len(table):
            continue
        table["less_model"], table["less_terrain"] = (
            table["observed"] - table["reference"],
            table["value"],
        )
        table["is_estimated"] = "sigma" not in table and source.name in noise.sigmas
        if (estimated := noise.sigmas.get(source.name)) is not None:
            table["sigma"] = table["sigma"].fillna(estimated) if "sigma" in table else estimated
            content.append(estimated)
        table["noise"] = table.get("sigma", np.nan)
        table["measurements"] = 1
        labels, table["track"] = np.unique(
            np.asarray(table.get("track", [""] * len(table)), str), return_inverse=True
        )
        tracks += [(source.name, str(label)) for label in labels]
        if source.stack:
            table = _stacked(table, source)
            spikes += int(table["spikes"].sum())
        if source.error_covariance is None:
            table = _merged(table, source, is_spectral=job.workflow.solver.method == "spectral")
        if source.error_offset is not None:
            shared.setdefault(source.error_covariance, []).append(
                (source, sum(map(len, sets)), table["row"].to_numpy())
            )
        sets.append(_observations(background, source, table))
        kept = table[["file", "line", *REDUCTIONS, "noise", "measurements", "is_estimated"]]
        rows.append(kept.assign(data=number, blunder=0.0, tolerance=1.0))
    return Window(
        cell_rows.cell,
        background,
        _with_shared_errors(Observations.concatenate(sets), background, shared.values())
        if sets
        else None,
        pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(),
        pd.DataFrame(tracks, columns=["data", "label"]),
        repeated,
        spikes,
        points,
        digest(*content),
    )


def _with_shared_errors(
    observations: Observations, background: Background, matrices: Iterable[list[_Share]]
) -> Observations:
    """With the errors that several data sets have in common."""
    for shares in (one for one in matrices if len(one) > 1):
        sets = [data for data, _, _ in shares]
        rows = np.concatenate([own for _, _, own in shares])
        if np.unique(rows).size < rows.size:
            raise InputError(
                f"{listed([data.name for data in sets])} claim the same rows of {sets[0].error_covariance}. Set each "
                "`error_offset` to the number of rows of the sets before it."
            )
        index = np.concatenate([first + np.arange(own.size) for _, first, own in shares])
        observations = observations.with_error_covariance(
            background.errors[sets[0].name][np.ix_(rows, rows)], index
        )
    return observations


def _without_repeats(
    table: pd.DataFrame, data: Data, seen: dict[str, pd.MultiIndex]
) -> pd.DataFrame:
    """Without the rows that an earlier data set holds too.

    `seen` has those by their quantity, and gains these.
    """
    own = pd.MultiIndex.from_frame(table[["around", "latitude", "height", "observed"]])
    earlier = seen.get(data.signal)
    seen[data.signal] = own if earlier is None else earlier.append(own)
    return table if earlier is None else table[~own.isin(earlier)].copy()


def _stacked(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    """The noise averages down.

    What the cycles scatter beyond it is the moving sea, which is smooth along the pass.
    """
    profiles = stack_cycles(table.assign(noise=table["sigma"]))
    white = profiles["noise"] / np.sqrt(profiles["count"])
    beyond = (profiles["sigma"] ** 2 - white**2).clip(lower=0) * profiles["count"]
    beyond = beyond.fillna(beyond.median()).fillna(0) + (data.correlated_sigma or 0) ** 2
    return profiles.assign(
        sigma=white,
        correlated_sigma=np.sqrt(beyond / profiles["count"]),
        around=profiles["longitude"] % 360,
    )


def _merged(table: pd.DataFrame, data: Data, is_spectral: bool) -> pd.DataFrame:
    """Block means; or else the mean of measurements of one thing at one place, which leaves the
    solution as it is.
    """
    if data.block is not None:
        # That solver needs one footprint for a grid.
        return block_means(table, data.block, as_points=is_spectral)
    place = [
        name
        for name in ("around", "latitude", "height", "ground", "track", "time")
        if name in table
    ]
    return weighted_means(table, place, ["value"])[0] if table.duplicated(place).any() else table


def _observations(background: Background, data: Data, table: pd.DataFrame) -> Observations:
    longitude, latitude, height = table[PLACE].to_numpy().T
    matrix = None
    if data.error_covariance is not None:
        matrix = background.errors[data.name][np.ix_(table["row"], table["row"])]
    observations = Observations.of(
        data.signal,
        longitude,
        latitude,
        # A geoid height is the residual potential continued down to sea level, unless it lies under
        # the `ground`.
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
        mean_over=data.mean_over,
    )
    footprint = np.hypot(observations.points.footprint, np.asarray(table.get("spread", 0.0)))
    return replace(
        observations,
        points=replace(observations.points, ground=table["ground"].to_numpy(), footprint=footprint),
    )


def coloured_noise(job: Job, window: Window) -> dict[int, Spectrum]:
    """What each `noise_spectrum` holds beyond its white part, by the track number of its data set."""
    errors = window.background.errors
    spectra = {
        data.name: split_noise(errors[data.name])[1]
        for data in job.workflow.data
        if data.noise_spectrum
    }
    return {
        track: spectrum
        for track, name in enumerate(window.tracks["data"])
        if (spectrum := spectra.get(name))
    }


def grid_of(job: Job, window: Window) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude and height of the nodes that the cell predicts."""
    rows, columns = job.tiling.nodes_of(window.cell)
    longitude, latitude = np.meshgrid(job.tiling.longitude[columns], job.tiling.latitude[rows])
    return longitude, latitude, window.background.land.height(longitude, latitude)
