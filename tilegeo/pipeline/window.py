"""What one cell reads back from storage: its observations, and the points that it must predict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.partition import folder_of
from tilegeo.pipeline.tiling import Cell
from tilegeo.pipeline.workflow import Data, PointSet


@dataclass(frozen=True, eq=False)
class Window:
    observations: Observations | None
    tracks: pd.DataFrame
    """The data set and the user's label of each track number."""
    repeated: int
    """Rows that repeat another in every column, and so count once."""
    points: dict[str, tuple[Points, np.ndarray]]
    """Per part of a [[points]] entry, its points here and their positions in the part."""


def read_window(job: Job, cell: Cell) -> Window:
    workspace = job.workspace
    names = workspace.names(f"parts/{cell.name}")

    def parts(source: Data | PointSet) -> dict[str, pd.DataFrame]:
        prefix = f"parts/{cell.name}/{folder_of(job, source)}-"
        return {name.rpartition("/")[2]: workspace.load(name)["rows"] for name in names if name.startswith(prefix)}

    sets, tracks, repeated = [], [], 0
    for data in job.workflow.data:
        if tables := parts(data):
            table = pd.concat(tables.values(), ignore_index=True)
            # The residuals of twins may differ by the rounding of the synthesis.
            key = table.assign(longitude=table["longitude"].round(9) % 360).round({"value": 7, "longitude": 9})
            repeats = key.duplicated()
            repeated += int(repeats.sum())
            table = table[~repeats]
            labels, track = np.unique(np.asarray(table.get("track", [""] * len(table)), dtype=str), return_inverse=True)
            tracks += [(data.name, str(label)) for label in labels]
            sets.append(_observations(data, _merge_coincident(table.assign(track=track, around=key["longitude"]))))
    points = {
        name: (
            Points.of(source.quantity, rows["longitude"], rows["latitude"], rows["height"]),
            rows["position"].to_numpy(),
        )
        for source in job.workflow.points
        for name, rows in parts(source).items()
    }
    observations = Observations.concatenate(sets) if sets else None
    return Window(observations, pd.DataFrame(tracks, columns=["data", "label"]), repeated, points)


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
