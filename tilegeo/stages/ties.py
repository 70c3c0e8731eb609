"""What one cell says of its groups' biases and drifts, and where its cruises cross."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.cell.window import ReducedCell, Window, owned
from tilegeo.model.adjustment import Equations, rows_in, tile_equations
from tilegeo.model.courses import along
from tilegeo.model.groups import KINDS
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.lines import between, crossings
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class Ties:
    tiles: dict[str, list[Equations]]
    """By the kind of group."""
    crossings: pd.DataFrame
    """The `first` and `second` cruise, their `difference`, and where along each of them it is."""


def to_adjust(job: Job, region: Region) -> dict[str, pd.DataFrame]:
    """The tracks of each kind that has any. A lone survey has no offset."""
    tracks = {kind: region.of_kind(kind) for kind in KINDS}
    if len(tracks["survey"]) < 2 or not job.workflow.stations.surveys:
        del tracks["survey"]
    return {kind: table for kind, table in tracks.items() if len(table)}


def tie_cell(job: Job, cell: ReducedCell, region: Region) -> Stored[Ties]:
    def tie() -> Ties:
        adjusted = to_adjust(job, region)
        if not adjusted:
            return Ties({}, pd.DataFrame())
        window = cell.window.load()
        model = region.model
        if "survey" in adjusted:  # a survey whose offset is not yet known holds no cruise's level
            offset_sigma, _ = KINDS["survey"].free_sigmas
            surveys = adjusted["survey"].index
            groups = {
                name: replace(model.groups[name], bias_sigma=offset_sigma) for name in surveys
            }
            model = replace(model, groups=model.groups | groups)
        data = model.applied(owned(job, cell.rows.cell, window.observations))
        model = region.model_down_to(model, float(data.points.height.min(initial=0)))
        with reproducible():
            tiles = {
                kind: tile_equations(model, KINDS[kind], tracks, data)
                for kind, tracks in adjusted.items()
            }
        if "cruise" not in adjusted:
            return Ties(tiles, pd.DataFrame())
        return Ties(tiles, _crossings(job, cell, window, adjusted["cruise"]))

    stored = (scratch(job) / "ties").file(cell.rows.cell.name, Ties)
    stored.find_or_compute(tie)
    return stored


def _crossings(job: Job, cell: ReducedCell, window: Window, cruises: pd.DataFrame) -> pd.DataFrame:
    data = window.observations
    number = rows_in(cruises, data)
    order = np.lexsort([window.rows["line"], window.rows["file"], data.points.time, number])
    order = order[number[order] >= 0]
    points = data.points[order]
    found = crossings(points, number[order], data.value[order])
    position = along(cruises.iloc[number[order]], points)
    for side in ("first", "second"):
        found[f"{side}_along"] = between(position, found.pop(f"{side}_at").to_numpy())
    place = found.pop("longitude").to_numpy(), found.pop("latitude").to_numpy()
    return found[job.tiling.owns(cell.rows.cell, *place)]
