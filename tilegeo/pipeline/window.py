"""What one cell reads back from storage: its observations, and the points that it must predict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.pipeline.background import stored_background
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.partition import folder_of
from tilegeo.pipeline.tiling import Cell
from tilegeo.pipeline.workflow import Data, PointSet
from tilegeo.pipeline.workspace import DamagedRecord, digest

_PLACE = ["longitude", "latitude", "height"]


@dataclass(frozen=True, eq=False)
class Window:
    observations: Observations | None
    tracks: pd.DataFrame
    """The data set and the user's label of each track number."""
    repeated: int
    """Rows that repeat another in every column, and so count once."""
    points: dict[str, Points]
    """By the folder of their [[points]] entry."""
    fingerprint: str
    """Of the rows as the user gave them, and of how they are to be treated."""


def stored_parts(job: Job, cell: Cell, source: Data | PointSet, names: list[str]) -> dict[str, pd.DataFrame]:
    """The cell's rows of one entry, by part. `names` lists the cell's records."""
    prefix = f"parts/{cell.name}/{folder_of(job, source)}-"
    return {name.rpartition("/")[2]: job.workspace.load(name)["rows"] for name in names if name.startswith(prefix)}


def read_window(job: Job, cell: Cell, expected: int) -> Window:
    """`expected` is the number of rows that were stored for the cell."""
    names = job.workspace.names(f"parts/{cell.name}")
    sets, tracks, points, repeated, rows = [], [], {}, 0, 0
    content: list[object] = []
    for source in job.workflow.sources:
        if not (tables := stored_parts(job, cell, source, names)):
            continue
        table = pd.concat(tables.values(), ignore_index=True)
        given = table.drop(columns=["reference", "position"], errors="ignore")
        rows += len(table)
        content += [source.model_dump(exclude={"path", "columns", "margin"}), given]
        if isinstance(source, PointSet):
            points[folder_of(job, source)] = Points.of(source.quantity, *table[_PLACE].to_numpy().T)
            content.append(folder_of(job, source))
            continue
        around = (table["longitude"] % 360).round(9) % 360
        repeats = given.assign(longitude=around).duplicated()
        repeated += int(repeats.sum())
        table = table.assign(value=table["value"] - table["reference"], around=around)[~repeats]
        labels, track = np.unique(np.asarray(table.get("track", [""] * len(table)), dtype=str), return_inverse=True)
        tracks += [(source.name, str(label)) for label in labels]
        sets.append(_observations(source, _merge_coincident(table.assign(track=track))))
    if rows != expected:
        raise DamagedRecord(f"{job.store}: {cell} has {rows:,} of its {expected:,} rows. Run again.")
    observations = Observations.concatenate(sets) if sets else None
    labelled = pd.DataFrame(tracks, columns=["data", "label"])
    return Window(observations, labelled, repeated, points, digest(*content))


def _merge_coincident(table: pd.DataFrame) -> pd.DataFrame:
    """Replace measurements of one thing at one place by their weighted mean, which leaves the solution as it is."""
    place = [name for name in ("around", "latitude", "height", "track", "time") if name in table]
    if not table.duplicated(place).any():
        return table
    weight = table["sigma"] ** -2
    groups = table.assign(weight=weight, value=table["value"] * weight).groupby(place, sort=False, dropna=False)
    merged = groups.agg({"longitude": "first", "value": "sum", "weight": "sum"}).reset_index()
    return merged.assign(value=merged["value"] / merged["weight"], sigma=merged["weight"] ** -0.5)


def _observations(data: Data, table: pd.DataFrame) -> Observations:
    return Observations.of(
        data.quantity,
        table["longitude"],
        table["latitude"],
        table["height"],
        value=table["value"],
        sigma=table["sigma"],
        track=table["track"],
        time=table.get("time", np.nan),
        parameters=data.parameters,
        bias_sigma=data.bias_sigma or np.inf,
        tilt_sigma=data.tilt_sigma or np.inf,
    )


def grid_of(job: Job, cell: Cell) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude and height of the nodes that the cell predicts."""
    rows, columns = job.tiling.nodes_of(cell)
    longitude, latitude = np.meshgrid(job.tiling.longitude[columns], job.tiling.latitude[rows])
    return longitude, latitude, stored_background(job).height(longitude, latitude)
