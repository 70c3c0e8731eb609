"""Reading each file once, removing the reference model, and writing each cell's rows to storage."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from tilegeo.checks.coverage import covered_parts
from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding, routine
from tilegeo.formats.coastlines import is_sea
from tilegeo.formats.reader import ROWS_AT_ONCE
from tilegeo.formats.storage import filesystem_of
from tilegeo.numerics.arrays import Floats, Integers, distinct
from tilegeo.ocean.coverage import visited_boxes
from tilegeo.ocean.passes import pass_labels
from tilegeo.reduction.background import Background, StoredBackground
from tilegeo.reduction.gravity import as_signal
from tilegeo.reduction.holdout import is_left_out
from tilegeo.reduction.lines import distance_run, independent_samples
from tilegeo.reduction.means import mean_of
from tilegeo.reduction.off_dem import OffDem, stations_off_dem
from tilegeo.reduction.rows import PLACE, folder_of, points_folder, rows_folder
from tilegeo.reduction.sources import read_rows
from tilegeo.store.work import scratch
from tilegeo.workflow.entries import Data, PointSet
from tilegeo.workflow.job import Job

_BYTES_PER_BATCH = 64e6
_SAMPLE = 1000


@dataclass(frozen=True)
class Batch:
    """Files of one [[data]] or [[points]] entry that one task reads."""

    # Paths may hold passwords, and Dask logs a task's arguments.
    source: Data | PointSet = field(repr=False)
    folder: str
    """Such as data-0; the entry's name might not suit every storage."""
    number: int
    files: tuple[str, ...] = field(repr=False)
    first_file: int
    """The number of its first file among the entry's."""
    has_siblings: bool
    """Whether the entry has more than one file."""

    @property
    def name(self) -> str:
        return f"{self.folder}-{self.number}"


@dataclass
class Tally:
    """What a batch held; small, however many rows there were."""

    folder: str
    """Of the batch's [[data]] or [[points]] entry."""
    rows: int = 0
    used: int = 0
    used_if_swapped: int = 0
    per_cell: dict[str, int] = field(default_factory=dict)
    passes: dict[str, int] = field(default_factory=dict)
    """Of altimetry, in each cell."""
    notes: list[Finding] = field(default_factory=list)
    boxes: list[int] = field(default_factory=list)
    """Those that altimetry visits, around the region's centre."""
    sample: pd.DataFrame | None = None
    """Of the observations as they were given, for the check."""
    off_dem: list[OffDem] = field(default_factory=list)
    covered: list[int] = field(default_factory=list)
    """The parts of the region that hold observations, as `covered_parts` numbers them."""


def batches_of(job: Job) -> list[Batch]:
    batches = []
    for source in job.workflow.sources:
        files = job.files(source.path)
        groups: list[list[str]] = [[]]
        size = 0.0
        for path in files:
            if size > _BYTES_PER_BATCH:
                groups.append([])
                size = 0.0
            groups[-1].append(path)
            if len(files) > 1:
                filesystem, inner = filesystem_of(path)
                size += filesystem.size(inner) or _BYTES_PER_BATCH
        folder = folder_of(job, source)
        for number, group in enumerate(groups):
            first_file = files.index(group[0])
            batches.append(Batch(source, folder, number, tuple(group), first_file, len(files) > 1))
    return batches


def partition(job: Job, batch: Batch, background: StoredBackground) -> Tally:
    """Write each cell's rows with their reference values, and the list of points in file order."""
    stored = (scratch(job) / "tallies").file(batch.name, Tally)
    return stored.find_or_compute(lambda: _write_rows(job, batch, background.load(job)))


def _write_rows(job: Job, batch: Batch, background: Background) -> Tally:
    tally = Tally(batch.folder)
    for number, (table, inside, members) in enumerate(_distributed(job, batch, background, tally)):
        name = f"{batch.folder}-{batch.number:05}-{number:05}"
        # The terrain's effect takes longer, and is left to the cells.
        if isinstance(batch.source, Data):
            reference = np.full(len(table), np.nan)
            model = partial(background.model_values, batch.source.signal)
            place = table[PLACE].to_numpy()[inside].T
            degree = background.removed.degree or 0
            reference[inside] = mean_of(model, batch.source.mean_over, degree, *place)
            table["reference"] = reference
        else:
            points_folder(job, batch.source).file(name, pd.DataFrame).save(table)
            table = table.filter([*PLACE, "lacks_height", "time"])
            table = table.assign(position=np.arange(len(table)))
        for cell, index in members.items():
            rows_folder(job, cell).file(name, pd.DataFrame).save(table.iloc[index])
    tally.notes = [replace(one, text=job.short(one.text)) for one in tally.notes]
    return tally


def count(job: Job, batch: Batch, background: Background) -> Tally:
    """Check and count a batch, and write nothing."""
    tally = Tally(batch.folder)
    for _ in _distributed(job, batch, background, tally):
        pass
    return tally


def _distributed(
    job: Job, batch: Batch, background: Background, tally: Tally
) -> Iterator[tuple[pd.DataFrame, np.ndarray, dict[str, np.ndarray]]]:
    """Each table of a batch, with the positions of the rows that any cell, and each cell, needs."""
    source = batch.source
    tiling = job.tiling
    files = {number: job.short(path) for number, path in enumerate(batch.files, batch.first_file)}
    for table in _tables(job, batch, background, tally.notes):
        longitude = table["longitude"].to_numpy()
        latitude = table["latitude"].to_numpy()
        eligible: Integers
        if isinstance(source, Data):
            eligible = _within_dem(job, source, table, background)
            margin = job.workflow.margin(source)
            found = tiling.distribute(longitude[eligible], latitude[eligible], margin)
        else:
            eligible = tiling.contains(longitude, latitude)
            found = tiling.overlapping(longitude[eligible], latitude[eligible])
        members = {cell.name: eligible[index] for cell, index in found}
        inside = distinct(np.concatenate([eligible[:0], *members.values()]))
        height = table["height"].to_numpy(copy=True)
        unknown = inside[np.isnan(height[inside])]
        if unknown.size:
            height[unknown] = _heights_on_dem(background, longitude[unknown], latitude[unknown])
        table["height"] = height
        if isinstance(source, Data):
            tally.sample = _with_sample(tally.sample, table, inside)
            tally.off_dem += stations_off_dem(source, table, inside, files, background)
            covered = covered_parts(*tiling.fractions(longitude, latitude))
            tally.covered = sorted({*tally.covered, *covered})
        if "value" in table:
            signal = as_signal(source, table, background.conventions["ellipsoid"])
            table["value"] = np.where(table["value"].isna(), np.nan, signal)
        if isinstance(source, Data) and quantity_named(source.signal).is_sea_level:
            visited = visited_boxes(longitude[inside], latitude[inside], tiling.centre)
            tally.boxes = sorted({*tally.boxes, *visited})
            track, _ = pd.factorize(table["track"])
            for cell, index in members.items():
                tally.passes[cell] = tally.passes.get(cell, 0) + np.unique(track[index]).size
        tally.rows += len(table)
        tally.used += inside.size
        tally.used_if_swapped += tiling.contains(latitude, longitude).size
        for cell, index in members.items():
            tally.per_cell[cell] = tally.per_cell.get(cell, 0) + index.size
        yield table, inside, members


def _within_dem(job: Job, data: Data, table: pd.DataFrame, background: Background) -> Integers:
    """The positions of the rows that may be used.

    Where the workflow insists on the DEM, those are the ones on it. It must then reach as many
    degrees of longitude and latitude beyond the region as the margin has. Away from the equator the
    margin spans more longitudes, and there the data end with the DEM.
    """
    longitude, latitude, height = table[PLACE].to_numpy().T
    needs_dem = np.full(len(table), data.height == "terrain")
    if job.workflow.removes_terrain and "gravity" in quantity_named(data.signal).fields:
        needs_dem |= ~(height >= ABOVE_ALL_TERRAIN)
    if background.dry_dem is None or not needs_dem.any():
        return np.arange(len(table))
    near = job.tiling.contains(longitude, latitude, job.workflow.margin(data))
    near = near[needs_dem[near]]
    # Refuses a DEM that is too small, already in the plan.
    background.dry_dem.at(longitude[near], latitude[near])
    return np.flatnonzero(~needs_dem | background.dry_dem.covers(longitude, latitude))


def _heights_on_dem(background: Background, longitude: Floats, latitude: Floats) -> Floats:
    """Beyond the DEM, the land goes on at the height of its edge."""
    assert background.dem is not None
    is_covered = background.dem.overview.surface.covers(longitude, latitude)
    is_open_sea = ~is_covered & is_sea(longitude, latitude)
    return np.where(is_open_sea, 0.0, background.dem.height(longitude, latitude, extended=True))


def sample_of(table: pd.DataFrame) -> pd.DataFrame:
    """A random sample that depends neither on the rows' order nor on how they are batched.

    It has the rows of the least `hash`. There are as many of those that the cells use as of the
    others, so a global file still shows enough of the region.
    """
    parts = [own.nsmallest(_SAMPLE, "hash") for _, own in table.groupby("is_used")]
    return pd.concat(parts, ignore_index=True)


def _with_sample(
    sample: pd.DataFrame | None, table: pd.DataFrame, inside: Integers
) -> pd.DataFrame:
    rows = table.filter([*PLACE, "value", "sigma", "lacks_height"]).fillna({"height": 0.0})
    rows["hash"] = pd.util.hash_pandas_object(rows[[*PLACE, "value"]], index=False)
    rows["is_used"] = np.bincount(inside, minlength=len(table)) > 0
    return sample_of(pd.concat([sample, rows], ignore_index=True))


def _tables(
    job: Job, batch: Batch, background: Background, notes: list[Finding]
) -> Iterator[pd.DataFrame]:
    """Small files joined and large ones cut, to about `ROWS_AT_ONCE` rows."""
    pending = []
    rows = 0
    for table in labelled_rows(job, batch, background, notes):
        pending.append(table)
        rows += len(table)
        if rows >= ROWS_AT_ONCE:
            yield pd.concat(pending, ignore_index=True)
            pending = []
            rows = 0
    if rows:
        yield pd.concat(pending, ignore_index=True)


def labelled_rows(
    job: Job, batch: Batch, background: Background, notes: list[Finding]
) -> Iterator[pd.DataFrame]:
    """The rows of a batch's files, each with its `file`, its `line` and the label of its track.

    In a validation, a data set lacks the rows that are left out, and its points are those rows.
    """
    sets = {data.name: data for data in job.workflow.data}
    source = sets[batch.source.name] if job.holdout else batch.source
    for number, path in enumerate(batch.files, batch.first_file):
        for table in read_rows(job, source, path, background, notes):
            table = table.assign(file=np.int32(number), line=table.index)
            if isinstance(source, Data) and source.has_tracks:
                table = _with_labels(table, source, batch.has_siblings, job.short(path))
            if job.holdout:
                is_out = is_left_out(job.holdout, source.name, table)
                table = table[~is_out if isinstance(batch.source, Data) else is_out]
            if isinstance(batch.source, Data) and batch.source.filter_length and len(table):
                table = _with_samples(table, batch.source.filter_length, path, notes)
            yield table


def _with_labels(table: pd.DataFrame, data: Data, has_siblings: bool, file: str) -> pd.DataFrame:
    """The table with a `track` that is the same only for one flight along one pass.

    For stacking, it is the same for all flights along one pass.
    """
    if "track" not in table:
        return table.assign(track=file)
    if "cycle" in table:
        if data.stack:
            return table
        return table.assign(track=pass_labels(table)).drop(columns="cycle")
    # Without cycles, files number their tracks on their own, so equal numbers in two files are two
    # tracks.
    prefix = f"{file}:" if has_siblings else ""
    return table.assign(track=prefix + table["track"].astype(str))


def _with_samples(
    table: pd.DataFrame, filter_length: float, path: str, notes: list[Finding]
) -> pd.DataFrame:
    """The samples are chosen here, where the lines are whole, so that all cells use the same."""
    distance = distance_run(table)
    is_sample = independent_samples(table["track"].to_numpy(), distance, filter_length)
    if not is_sample.all():
        notes.append(
            routine(
                f"{path}: the filter leaves one independent value in {filter_length / 2:g} km, so "
                f"{is_sample.sum():,} of {len(table):,} rows are used."
            )
        )
    return table.assign(distance=distance, is_sample=is_sample)
