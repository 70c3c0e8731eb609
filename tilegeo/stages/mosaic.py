"""The tasks that blend the cells, restore the reference model and fill the store; each writes what no other does."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.field.quantities import quantity_named
from tilegeo.stages.background import stored_background
from tilegeo.stages.partition import folder_of
from tilegeo.stages.parts import stored_parts
from tilegeo.stages.solve import STORED_DEGREES, result_of
from tilegeo.stages.targets import is_defined
from tilegeo.stages.validation import check_statistics, described_check, located
from tilegeo.store import result as store
from tilegeo.store.lock import require_lock
from tilegeo.store.records import DamagedRecord
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import DATED, PointSet
from tilegeo.workflow.tiling import Cell

_SHORT_TRACK = 3
_POOR_CALIBRATION = 2.0
Chunk = tuple[slice, slice]


def chunks_of(job: Job) -> list[Chunk]:
    side, tiling = store.CHUNK, job.tiling
    rows, columns = range(0, tiling.latitude.size, side), range(0, tiling.longitude.size, side)
    return [(slice(row, row + side), slice(column, column + side)) for row in rows for column in columns]


@dataclass
class _Blend:
    """Weighted means of residuals and of sigmas.

    Neighbours share most of their data, so their errors are close to fully correlated, and then sigmas average
    linearly. For any lesser correlation that mean is on the safe side.
    """

    total: Floats
    weight: Floats

    @classmethod
    def empty(cls, *shape: int, dates: tuple[int, ...] = ()) -> "_Blend":
        return cls(np.zeros((2, *dates, *shape)), np.zeros(shape))

    def add(self, where: tuple[Any, ...], weight: Floats, values: Floats) -> None:
        self.total[(..., *where)] += weight * values
        self.weight[where] += weight

    def result(self) -> Floats:
        return self.total / np.where(self.weight > 0, self.weight, np.nan)


def write_chunk(job: Job, chunk: Chunk, threads: int) -> None:
    tiling, background = job.tiling, stored_background(job)
    north, east = tiling.latitude[chunk[0]], tiling.longitude[chunk[1]]
    longitude, latitude = np.meshgrid(east, north)
    output = job.workflow.output
    blends = {
        quantity: _Blend.empty(*longitude.shape, dates=(len(output.dates),) if quantity in DATED else ())
        for quantity in output.quantities
    }
    no_data = np.zeros(longitude.shape, np.int8)
    for row in tiling.rows:
        rows = row[0].north_south.within(north, tiling.overlap)
        for cell in row if rows.size else []:
            columns = cell.east_west.within(east, tiling.overlap)
            if not columns.size:
                continue
            result, (own_rows, own_columns) = result_of(job, cell), tiling.nodes_of(cell)
            there = np.ix_(
                own_rows.searchsorted(rows + chunk[0].start), own_columns.searchsorted(columns + chunk[1].start)
            )
            here = np.ix_(rows, columns)
            weight = tiling.weight(cell, longitude[here], latitude[here])
            for quantity, blend in blends.items():
                blend.add(here, weight, result[quantity][(..., *there)])
            if result["summary"]["no_data"]:
                no_data[np.ix_(cell.north_south.within(north, 0), cell.east_west.within(east, 0))] = 1
    height = background.height(longitude, latitude)
    grids: dict[str, np.ndarray] = {"surface_height": height, "no_data": no_data}
    for quantity, blend in blends.items():
        defined = is_defined(quantity, longitude, latitude, on_grid=True)
        residual, grids[f"{quantity}_sigma"] = np.where(defined, blend.result(), np.nan)
        grids[quantity] = residual + background.values(quantity, longitude, latitude, height)
    require_lock(job)
    store.write_grids(job.store, chunk, grids)


def write_points(job: Job, assignment: tuple[PointSet, list[Cell]], threads: int) -> list[str]:
    """Returns how the predictions compare with the given values."""
    source, cells = assignment
    workspace = job.workspace
    parts = {name.rpartition("/")[2]: workspace.load(name)["rows"] for name in workspace.names(folder_of(job, source))}
    blends = {name: _Blend.empty(len(rows)) for name, rows in parts.items()}
    for cell in cells:
        predicted, start = result_of(job, cell)[folder_of(job, source)], 0
        for name, rows in stored_parts(job, cell, source, workspace.names(f"parts/{cell.name}")).items():
            weight = job.tiling.weight(cell, rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
            blends[name].add((rows["position"].to_numpy(),), weight, predicted[:, start : start + len(rows)])
            start += len(rows)
        if start != predicted.shape[1]:
            raise DamagedRecord(f"{job.store}: {cell} has lost points of {source.name}. Run again.")
    table = pd.concat(parts.values(), ignore_index=True).rename(columns={"value": "observed"})
    residual, sigma = np.concatenate([blend.result() for blend in blends.values()], axis=1)
    defined = is_defined(source.quantity, table["longitude"].to_numpy(), table["latitude"].to_numpy(), on_grid=False)
    residual, sigma = np.where(defined, [residual, sigma], np.nan)
    table = table.assign(predicted=table["reference"] + residual, predicted_sigma=sigma)
    require_lock(job)
    statistics = check_statistics(source.quantity, table)
    store.write_points(job.store, source.name, source.quantity, table, statistics)
    return [described_check(source.name, quantity_named(source.quantity).unit, statistics)] if statistics else []


def write_cells(
    job: Job, assignment: tuple[pd.DataFrame, dict[str, int], dict[str, list[str]]], threads: int
) -> list[str]:
    """Gather what each cell found out. Returns what the user should know of it."""
    summaries, spectra = [], []
    counts, rows, files = assignment
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in store.TABLES}
    for cell in job.tiling.cells:
        result = result_of(job, cell)
        summaries.append(
            {"cell": cell.name, "row": cell.row, "column": cell.column, **cell.bounds, **result["summary"]}
        )
        if len(result["outliers"]):
            result["outliers"] = located(job, cell, rows[cell.name], result["outliers"], files)
        spectra.append(result["degree_variance"])
        for name, found in tables.items():
            found += [result[name].assign(cell=cell.name)] if len(result[name]) else []
    summary = pd.DataFrame(summaries).set_index("cell")
    require_lock(job)
    store.write_cells(job.store, summary, counts, STORED_DEGREES, np.array(spectra))
    for name, found in tables.items():
        store.write_table(job.store, name, found)
    remarks = {
        "have no data, and hold the reference model with its prior error": summary["no_data"]
        & (summary["solver"] != "loess"),
        "have too few data for a fit, and use the regional spectrum": (summary["spectrum"] == "regional")
        & ~summary["no_data"],
        "hold rows that repeat another exactly; each counts once": summary["repeated"] > 0,
        f"misfit their own data over {_POOR_CALIBRATION:g} times more than predicted, and their errors are scaled up. "
        'Check the sigmas and units; for an offset, give its data set parameters = ["bias"]': summary["calibration"]
        > _POOR_CALIBRATION,
    }
    notes = [f"{_listed(summary.index[which])} {remark}." for remark, which in remarks.items() if which.any()]
    notes += [f"In {_listed(own.index)}, {note}." for note, own in summary.groupby("note") if note]
    if tables["parameters"]:
        longest = pd.concat(tables["parameters"]).groupby(["data", "track"])["observations"].max()
        for name, short in longest[longest < _SHORT_TRACK].groupby("data"):
            notes.append(
                f"{name}: {len(short):,} track(s) have fewer than {_SHORT_TRACK} points, such as {short.index[0][1]}. "
                "Their bias and tilt take up most of what they say."
            )
    if tables["outliers"]:
        fate = "removed" if job.workflow.screening.remove else "flagged, but used"
        for name, own in pd.concat(tables["outliers"]).groupby("data"):
            worst = own.sort_values("ratio", key=abs, ascending=False).head(3)
            shown = "; ".join(f"{row.file}, line {row.line}" for row in worst.itertuples())
            notes.append(
                f"{name}: {len(own):,} outlier(s) {fate}. The worst: {shown}. All are in the group `outliers`."
            )
    return notes


def _listed(names: pd.Index) -> str:
    return f"{len(names)} cell(s) ({', '.join(names[:6])}{', …' if len(names) > 6 else ''})"
