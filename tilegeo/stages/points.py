"""Blending the cells' predictions at a set of points, and comparing them with the given values."""

import numpy as np
import pandas as pd

from tilegeo.cell.judging import judged
from tilegeo.cell.solved import SolvedCell, calibrated
from tilegeo.cell.targets import is_defined
from tilegeo.cell.validation import SURROUNDINGS
from tilegeo.findings import Finding
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.rows import folder_of, points_folder, stored_pieces
from tilegeo.store import draft as drafts
from tilegeo.store.work import DamagedWork, Folder
from tilegeo.workflow.entries import PointSet
from tilegeo.workflow.job import Job


def write_points(job: Job, number: int, cells: list[SolvedCell], draft: Folder) -> list[Finding]:
    """For the [[points]] entry of this number, from the cells that hold any of it. Gives notes."""
    source = job.workflow.points[number]
    folder = points_folder(job, source)
    pieces = {name: folder.file(name, pd.DataFrame).load() for name in folder.names()}
    table = pd.concat(pieces.values(), ignore_index=True).rename(columns={"value": "observed"})
    blended = _blended(job, source, pieces, cells)
    predicted, surroundings = np.split(blended, [-len(SURROUNDINGS) - 1])
    nearby_noise, relief, distance, is_data = surroundings
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    reference = np.full(len(table), np.nan)
    terrain = np.full(len(table), np.nan)
    if cells:
        background = cells[0].rows.background.load(job)
        inside = job.tiling.contains(longitude, latitude)
        on_ground = background.land.is_on_ground(folder_of(job, source))
        height = background.land.true_heights(table.iloc[inside], on_ground)
        place = longitude[inside], latitude[inside], height
        reference[inside] = background.model_values(source.signal, *place)
        terrain[inside] = background.terrain_values(source.signal, *place, on_ground)
        with_reference = table.assign(reference=reference).iloc[inside]
        terrain[inside] += background.gap_correction(source.signal, with_reference, on_ground)
        table.loc[inside, "height"] = height
        table["height"] = table.get("given_height", table["height"])
    defined = is_defined(source.signal, longitude, latitude, on_grid=False)
    predicted = np.where(defined, predicted, np.nan)
    residual, sigma = predicted[:2]
    errors = predicted[2:]
    stated_noise = np.asarray(table.get("sigma", np.nan))
    noise = np.where(np.isnan(stated_noise), np.nan_to_num(nearby_noise), stated_noise)
    table = table.assign(
        reference=reference,
        predicted=reference + terrain + residual,
        predicted_sigma=sigma,
        misfit_sigma=np.hypot(sigma, noise),
        relief=relief,
        distance=distance,
    )
    statistics, findings = judged(source.name, source.signal, table.assign(is_data=is_data > 0))
    drafts.write_points(draft, source.name, source.signal, table, errors, statistics)
    return findings


def _blended(
    job: Job, source: PointSet, pieces: dict[str, pd.DataFrame], cells: list[SolvedCell]
) -> Floats:
    """Rows of the residual, its sigma, any ensemble, `SURROUNDINGS` and `is_data`, by point."""
    size = 3 + job.workflow.output.ensemble + len(SURROUNDINGS)
    # A cell without like data knows nothing of the surroundings, so each row has its own weights.
    totals = {name: np.zeros((2, size, len(rows))) for name, rows in pieces.items()}
    for solved in cells:
        own_pieces = stored_pieces(job, solved.rows, source)
        places = pd.concat(own_pieces.values())[["longitude", "latitude"]].to_numpy()
        factor = solved.factor(*places.T)
        predicted = calibrated(solved.result.load().points, folder_of(job, source), factor)
        start = 0
        for name, rows in own_pieces.items():
            if name not in totals:
                raise DamagedWork(
                    f"{job.store}: stored points of {source.name} are missing. Run again."
                )
            longitude = rows["longitude"].to_numpy()
            latitude = rows["latitude"].to_numpy()
            weight = job.tiling.weight(solved.rows.cell, longitude, latitude)
            own = predicted[:, start : start + len(rows)]
            value_and_count = np.array([np.nan_to_num(own), np.isfinite(own)])
            totals[name][:, : len(own), rows["position"]] += weight * value_and_count
            start += len(rows)
    total, weight = np.concatenate(list(totals.values()), axis=2)
    return total / np.where(weight > 0, weight, np.nan)
