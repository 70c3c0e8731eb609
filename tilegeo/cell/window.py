"""What one cell works on: its residual observations, and the points that it must predict.

Rows are reduced to observations once. All later stages load the result.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.covariance.empirical import Empirical
from tilegeo.covariance.kriging import thinned
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError, listed
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import quantity_named
from tilegeo.model.combination import split_noise
from tilegeo.model.noise import gross_errors
from tilegeo.ocean.passes import stack_cycles
from tilegeo.reduction.background import Background
from tilegeo.reduction.lines import footprint_of_filter
from tilegeo.reduction.means import block_means, weighted_means
from tilegeo.reduction.normal_points import as_normal_points, normal_points
from tilegeo.reduction.rows import (
    MEASUREMENT,
    PLACE,
    CellRows,
    Noise,
    as_given,
    folder_of,
    residuals,
    samples_used,
    stored_table,
)
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

REDUCTIONS = ("observed", "less_model", "less_terrain")
"""An observation as it was given, and after each reduction."""
_ABOUT_ROWS = ["data", "label", "file", "line", "noise", "measurements", "is_estimated"]
_SWATH_BLOCK = 1 / 15
"""In degrees. A swath's pixels are averaged to the spacing of an altimeter's heights."""
_GRID_SAMPLE = 0.1
"""In degrees. A grid has been filtered, so its closer nodes say nothing true of the short waves."""


@dataclass(frozen=True, eq=False)
class Window:
    observations: Observations
    """In their fixed order. A track is named "pool/label"; see `Noise.pools`."""
    rows: pd.DataFrame
    """For each: the number of its `data` set, its track's `label`, `file`, `line` and `REDUCTIONS`.

    It is the mean of so many `measurements`, each with the sigma `noise`. `is_estimated` says that
    the user gave none, and `is_grid` that it is a node of one of `Noise.grids`. A stacked row is
    the mean of a `record` of so many days, which is 0 for all others.
    """
    repeated: int
    """Rows that repeat another in every column, and so count once."""
    spikes: int
    """Samples that were left out before the altimetry was averaged."""
    points: dict[str, pd.DataFrame]
    """By the folder of their [[points]] entry."""
    fingerprint: str
    """Of the rows as the user gave them, and of how they are to be treated."""

    @property
    def fit_sample(self) -> Observations:
        """Those to which covariances are fitted.

        These are all measurements, and a sample of each grid where no gravity was measured.
        """
        data = self.observations
        is_node = self.rows["is_grid"].to_numpy(bool)
        if not is_node.any():
            return data
        nodes = np.flatnonzero(is_node)
        grids = data.points[nodes]
        nodes = nodes[thinned(grids.longitude, grids.latitude, _GRID_SAMPLE, data.track[nodes])]
        vectors = data.points.vectors.T
        measured = cKDTree(vectors[data.points.is_surface_gravity & ~is_node])
        distance, _ = measured.query(vectors[nodes])
        alone = nodes[distance > np.radians(_GRID_SAMPLE)]
        return data[np.union1d(np.flatnonzero(~is_node), alone)]


@dataclass(frozen=True, eq=False)
class ReducedCell:
    """Handles to a cell's window, and to what the region's stages need to know of it."""

    rows: CellRows
    window: Stored[Window]
    empiricals: Stored[list[Empirical]]
    tracks: Stored[pd.DataFrame]
    """As `tally_tracks` gives it."""
    means: Stored[Observations]
    """For the far zones of other cells."""
    fingerprint: str
    """Of the cell's data and targets."""

    def own_fit_sample(self, job: Job) -> Observations:
        return owned(job, self.rows.cell, self.window.load().fit_sample)


def owned(job: Job, cell: Cell, data: Observations) -> Observations:
    """Without those that lie nearer to another cell, so that each counts once in the region."""
    return data[np.flatnonzero(job.tiling.owns(cell, data.points.longitude, data.points.latitude))]


def read_window(job: Job, cell: CellRows, noise: Noise) -> Window:
    workflow = job.workflow
    background = cell.background.load(job)
    stored = {
        source.name + folder_of(job, source): (source, stored_table(job, cell, source))
        for source in workflow.sources
        if cell.count(job, source)
    }
    pools: dict[str, list[pd.DataFrame]] = {}
    points = {}
    given = 0
    content: list[object] = [cell.background.ground_fingerprint]
    for source, table in stored.values():
        settings = source.model_dump(exclude={"path", "columns", "margin"}, mode="json")
        content += [settings, as_given(table)]
        if isinstance(source, Data):
            pool = noise.pools.get(source.name, source.name)
            content += [pool, noise.sigmas.get(pool), pool in noise.grids, cell.normal_points]
            given += int(samples_used(table).sum())
            reduced = residuals(job, cell, source, table)
            pools.setdefault(pool, []).append(_labelled(job, source, pool, reduced))
        else:
            points[folder_of(job, source)] = table
            content.append(folder_of(job, source))

    sets = {data.name: data for data in workflow.data}
    seen: dict[str, pd.MultiIndex] = {}
    tables = {}
    spikes = 0
    for pool, parts in pools.items():
        table = _without_repeats(parts, sets[pool], seen)
        given -= len(table)
        if not len(table):
            continue
        table = _with_noise(table.assign(is_grid=pool in noise.grids), noise.sigmas.get(pool))
        if pool in cell.normal_points:
            tables[pool] = normal_points(table, f"{pool}/")
            sets[pool] = as_normal_points(workflow, sets[pool])
        else:
            sound = _without_spikes(background, sets[pool], table)
            tables[pool] = _averaged(job, sets[pool], sound)
            spikes += len(table) - len(sound)
    parts = [observations_of(background, sets[pool], table) for pool, table in tables.items()]
    nothing = Observations.of("potential", [], [], value=[], sigma=1.0)
    observations = Observations.concatenate([nothing, *parts])
    observations = _with_shared_errors(observations, background, sets, tables)
    columns = [*_ABOUT_ROWS, "record", "is_grid", *REDUCTIONS]
    rows = pd.concat(
        [table[columns] for table in tables.values()] or [pd.DataFrame(columns=columns)]
    )
    order = observations.fixed_order()
    spikes += sum(int(table["spikes"].sum()) for table in tables.values() if "spikes" in table)
    rows = rows.iloc[order].reset_index(drop=True)
    return Window(observations[order], rows, given, spikes, points, digest(*content))


def _labelled(job: Job, data: Data, pool: str, table: pd.DataFrame) -> pd.DataFrame:
    """Surveys of one name are one survey in their pool. Cruises and passes stay apart."""
    label = table["track"].astype(str) if "track" in table else ""
    prefix = f"{pool}/{data.name}/" if data.has_tracks and data.name != pool else f"{pool}/"
    return table.assign(
        data=job.workflow.data.index(data),
        label=label,
        # The sea moves, so two dates are two measurements. Gravity at a station is one.
        when=np.nan_to_num(table.get("time", 0.0)) * quantity_named(data.signal).is_oceanic,
        track=prefix + label,
        less_model=table["observed"] - table["reference"],
        less_terrain=table["value"],
    )


def _without_repeats(
    parts: list[pd.DataFrame], data: Data, seen: dict[str, pd.MultiIndex]
) -> pd.DataFrame:
    """A pool's rows, without those that an earlier data set holds too.

    `seen` has those by their quantity, and gains these.
    """
    kept = []
    for table in parts:
        own = pd.MultiIndex.from_frame(table[[*MEASUREMENT, "when"]])
        earlier = seen.get(data.signal)
        seen[data.signal] = own if earlier is None else earlier.append(own)
        kept.append(table if earlier is None else table[~own.isin(earlier)])
    table = pd.concat(kept, ignore_index=True)
    return table.sort_values(MEASUREMENT, kind="stable") if len(parts) > 1 else table


def _block_of(data: Data, table: pd.DataFrame) -> float | None:
    is_swath = "nadir_offset" in table and data.error_covariance is None
    return data.block or (_SWATH_BLOCK if is_swath else None)


def _without_spikes(background: Background, data: Data, table: pd.DataFrame) -> pd.DataFrame:
    """In a block's mean, an altimeter's spike would pass for signal. A stack has its own test."""
    if not _block_of(data, table) or data.stack or not quantity_named(data.signal).is_sea_level:
        return table
    return table[~gross_errors(observations_of(background, data, table.assign(sigma=1.0)))]


def _with_noise(table: pd.DataFrame, estimated: float | None) -> pd.DataFrame:
    """Each row as one measurement, with the `estimated` noise unless it states its own."""
    table = table.assign(
        is_estimated="sigma" not in table and estimated is not None, measurements=1, record=0.0
    )
    if estimated is not None:
        table["sigma"] = table["sigma"].fillna(estimated) if "sigma" in table else estimated
    return table.assign(noise=table.get("sigma", np.nan))


def _averaged(job: Job, data: Data, table: pd.DataFrame) -> pd.DataFrame:
    """As stacked passes or block means if the workflow asks for these.

    Measurements of one thing at one place become their mean, which leaves the solution as it is.
    """
    if data.error_covariance is not None:
        return table
    if data.stack:
        table = _stacked(table, data)
    if (block := _block_of(data, table)) is not None:
        # That solver needs one footprint for a grid.
        return block_means(table, block, as_points=job.workflow.solver.method == "spectral")
    place = [name for name in ("around", *PLACE[1:], "ground", "track", "time") if name in table]
    return weighted_means(table, place, ["value"])[0] if table.duplicated(place).any() else table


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
        record=profiles["track"].map(_record_days(table)),
        correlated_sigma=np.sqrt(beyond / profiles["count"]),
        around=profiles["longitude"] % 360,
    )


def _record_days(table: pd.DataFrame) -> pd.Series:
    """Of each pass: its cycles times their period, or a day for a single one. 0 without times."""
    passes = table.assign(time=table.get("time", np.nan)).groupby("track")
    cycles = passes["cycle"].nunique()
    span = passes["time"].max() - passes["time"].min()
    return (span * cycles / (cycles - 1).clip(1)).clip(1).fillna(0)


def observations_of(background: Background, data: Data, table: pd.DataFrame) -> Observations:
    longitude, latitude, height = table[PLACE].to_numpy().T
    matrix = None
    if data.error_covariance is not None:
        matrix = background.errors[data.name][np.ix_(table["row"], table["row"])]
    observations = Observations.of(
        data.signal,
        longitude,
        latitude,
        # A geoid height is the residual potential at sea level, unless it lies under the `ground`.
        0.0 if data.signal == "geoid" else height,
        value=table["value"],
        sigma=table["sigma"] if matrix is None else None,
        track=np.asarray(table["track"], str),
        time=table.get("time", np.nan),
        parameters=data.parameters,
        bias_sigma=data.bias_sigma or np.inf,
        tilt_sigma=data.tilt_sigma or np.inf,
        correlated_sigma=table.get("correlated_sigma", data.correlated_sigma or 0.0),
        correlation_length=data.correlation_length,
        error_covariance=matrix,
        mean_over=data.mean_over,
    )
    points = background.land.on(observations.points, table["ground"].to_numpy())
    footprint = np.hypot(points.footprint, np.asarray(table.get("spread", 0.0)))
    footprint = np.hypot(footprint, footprint_of_filter(data.filter_length or 0.0))
    offset = np.asarray(table.get("nadir_offset", observations.nadir_offset), float)
    return replace(observations, points=replace(points, footprint=footprint), nadir_offset=offset)


def _with_shared_errors(
    observations: Observations,
    background: Background,
    sets: dict[str, Data],
    tables: dict[str, pd.DataFrame],
) -> Observations:
    """With the errors that several data sets have in common."""
    owner = np.repeat(list(tables), [len(table) for table in tables.values()])
    sharing = [name for name in tables if sets[name].error_offset is not None]
    for path in dict.fromkeys(sets[name].error_covariance for name in sharing):
        names = [name for name in sharing if sets[name].error_covariance == path]
        rows = np.concatenate([tables[name]["row"] for name in names])
        if np.unique(rows).size < rows.size:
            raise InputError(
                f"{listed(names)} claim the same rows of {path}. "
                "Set each `error_offset` to the number of rows of the sets before it."
            )
        if len(names) > 1:
            matrix = background.errors[names[0]][np.ix_(rows, rows)]
            index = np.flatnonzero(np.isin(owner, names))
            observations = observations.with_error_covariance(matrix, index)
    return observations


def coloured_noise(job: Job, background: Background, data: Observations) -> dict[int, Spectrum]:
    """What each `noise_spectrum` holds beyond its white part, by the number of its track."""
    sets = [one.name for one in job.workflow.data if one.noise_spectrum]
    spectra = {name: split_noise(background.errors[name])[1] for name in sets}
    of_tracks = [spectra.get(name.partition("/")[0]) for name in data.track_names]
    return {track: spectrum for track, spectrum in enumerate(of_tracks) if spectrum}
