"""Blending the cells' predictions at one set of points, and comparing them with the values given there."""

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.field.quantities import quantity_named
from tilegeo.heights.correctors import after_datum_fit
from tilegeo.stages.common.rows import folder_of, points_folder, stored_pieces
from tilegeo.stages.common.solved import SolvedCell
from tilegeo.stages.common.targets import is_defined
from tilegeo.stages.common.validation import SURROUNDINGS
from tilegeo.store import result as store
from tilegeo.store.work import DamagedWork, Folder
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import PointSet

_DATUM_PARAMETERS = 4
_FEWEST_FOR_DATUM = 2 * _DATUM_PARAMETERS


def write_points(job: Job, number: int, cells: list[SolvedCell], draft: Folder) -> list[str]:
    """For the [[points]] entry of this number, from the cells that hold any of it. Returns notes."""
    source = job.workflow.points[number]
    folder = points_folder(job, source)
    pieces = {name: folder.file(name, pd.DataFrame).load() for name in folder.names()}
    table = pd.concat(pieces.values(), ignore_index=True).rename(columns={"value": "observed"})
    blended = _blended(job, source, pieces, cells)
    predicted, (noise, relief, distance) = np.split(blended, [-len(SURROUNDINGS)])
    longitude, latitude = table["longitude"].to_numpy(), table["latitude"].to_numpy()
    reference = np.full(len(table), np.nan)
    if cells:
        background, inside = cells[0].rows.background.load(job), job.tiling.contains(longitude, latitude)
        on_ground = background.is_on_ground(folder_of(job, source))
        height = background.true_heights(table.iloc[inside], on_ground)
        reference[inside] = background.values(longitude[inside], latitude[inside], height, on_ground)(source.quantity)
        table.loc[inside, "height"] = height
    defined = is_defined(source.quantity, longitude, latitude, on_grid=False)
    (residual, sigma), errors = np.split(np.where(defined, predicted, np.nan), [2])
    noise = np.where(np.isnan(own := np.asarray(table.get("sigma", np.nan))), np.nan_to_num(noise), own)
    table = table.assign(reference=reference, predicted=reference + residual, predicted_sigma=sigma)
    table = table.assign(misfit_sigma=np.hypot(sigma, noise), relief=relief, distance=distance)
    statistics = _statistics(source.quantity, table)
    store.write_points(draft, source.name, source.quantity, table, errors, statistics)
    return [_described(source.name, quantity_named(source.quantity).unit, statistics)] if statistics else []


def _blended(job: Job, source: PointSet, pieces: dict[str, pd.DataFrame], cells: list[SolvedCell]) -> Floats:
    """Rows of the residual, its sigma, any ensemble and the `SURROUNDINGS`, for all points in their order."""
    size = 2 + job.workflow.output.ensemble + len(SURROUNDINGS)
    # A cell without like data knows nothing of the surroundings, so each row has its own weights.
    totals = {name: np.zeros((2, size, len(rows))) for name, rows in pieces.items()}
    for solved in cells:
        predicted, start = solved.result.load().predictions[folder_of(job, source)], 0
        for name, rows in stored_pieces(job, solved.rows, source).items():
            if name not in totals:
                raise DamagedWork(f"{job.store}: stored points of {source.name} are missing. Run again.")
            weight = job.tiling.weight(solved.rows.cell, rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
            own = predicted[:, start : start + len(rows)]
            totals[name][:, : len(own), rows["position"]] += weight * np.array([np.nan_to_num(own), np.isfinite(own)])
            start += len(rows)
    total, weight = np.concatenate(list(totals.values()), axis=2)
    return total / np.where(weight > 0, weight, np.nan)


def _statistics(quantity: str, table: pd.DataFrame) -> dict[str, float]:
    """Of observed less predicted values; for heights also after a four-parameter datum fit."""
    if "observed" not in table or len(table := table.dropna(subset=["observed", "predicted"])) < 2:
        return {}
    difference = (table["observed"] - table["predicted"]).to_numpy()
    statistics = {
        "mean": difference.mean(),
        "sd": difference.std(ddof=1),
        "sd_of_reference": (table["observed"] - table["reference"]).std(),
        "predicted_error": np.sqrt(np.mean(table["predicted_sigma"] ** 2)),
        "error_over_sigma": np.sqrt(np.mean((difference / table["misfit_sigma"].clip(lower=1e-30)) ** 2)),
    }
    if quantity in ("height_anomaly", "geoid") and len(table) >= _FEWEST_FOR_DATUM:
        left = after_datum_fit(difference, table["longitude"], table["latitude"])
        statistics["sd_after_datum_fit"] = left.std(ddof=_DATUM_PARAMETERS)
    return {"count": len(table)} | {name: float(value) for name, value in statistics.items()}


def _described(name: str, unit: str, statistics: dict[str, float]) -> str:
    fitted = statistics.get("sd_after_datum_fit")
    after = "" if fitted is None else f" ({fitted:.3g} after a four-parameter datum fit)"
    return (
        f"{name}: observed − predicted at {statistics['count']:,} points has mean {statistics['mean']:.3g} and sd "
        f"{statistics['sd']:.3g} {unit}{after}; "
        f"the reference alone leaves {statistics['sd_of_reference']:.3g}."
    )
