"""Blending the cells' predictions at one set of points, and comparing them with the values given there."""

import numpy as np
import pandas as pd

from tilegeo.field.quantities import quantity_named
from tilegeo.heights.correctors import after_datum_fit
from tilegeo.stages.common.rows import folder_of, points_folder, stored_pieces
from tilegeo.stages.common.solved import Blend, SolvedCell
from tilegeo.stages.common.targets import is_defined
from tilegeo.store import result as store
from tilegeo.store.work import DamagedWork, Folder
from tilegeo.workflow.job import Job

_FEWEST_FOR_DATUM = 8
"""Twice the parameters of the datum fit."""


def write_points(job: Job, number: int, cells: list[SolvedCell], draft: Folder) -> list[str]:
    """For the [[points]] entry of this number, from the cells that hold any of it. Returns notes."""
    source = job.workflow.points[number]
    folder = points_folder(job, source)
    pieces = {name: folder.file(name, pd.DataFrame).load() for name in folder.names()}
    blends = {name: Blend.empty(len(rows)) for name, rows in pieces.items()}
    for solved in cells:
        predicted, start = solved.result.load().predictions[folder_of(job, source)], 0
        for name, rows in stored_pieces(job, solved.rows, source).items():
            if name not in blends:
                raise DamagedWork(f"{job.store}: stored points of {source.name} are missing. Run again.")
            weight = job.tiling.weight(solved.rows.cell, rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
            blends[name].add((rows["position"].to_numpy(),), weight, predicted[:, start : start + len(rows)])
            start += len(rows)
    table = pd.concat(pieces.values(), ignore_index=True).rename(columns={"value": "observed"})
    residual, sigma = np.concatenate([blend.result() for blend in blends.values()], axis=1)
    defined = is_defined(source.quantity, table["longitude"].to_numpy(), table["latitude"].to_numpy(), on_grid=False)
    residual, sigma = np.where(defined, [residual, sigma], np.nan)
    table = table.assign(predicted=table["reference"] + residual, predicted_sigma=sigma)
    statistics = _statistics(source.quantity, table)
    store.write_points(draft, source.name, source.quantity, table, statistics)
    return [_described(source.name, quantity_named(source.quantity).unit, statistics)] if statistics else []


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
    }
    if quantity in ("height_anomaly", "geoid") and len(table) >= _FEWEST_FOR_DATUM:
        left = after_datum_fit(difference, table["longitude"], table["latitude"])
        statistics["sd_after_datum_fit"] = left.std(ddof=1)
    return {"count": len(table)} | {name: float(value) for name, value in statistics.items()}


def _described(name: str, unit: str, statistics: dict[str, float]) -> str:
    fitted = statistics.get("sd_after_datum_fit")
    after = "" if fitted is None else f" ({fitted:.3g} after a four-parameter datum fit)"
    return (
        f"{name}: observed − predicted at {statistics['count']:,} points has mean {statistics['mean']:.3g} and sd "
        f"{statistics['sd']:.3g} {unit}{after}; "
        f"the reference alone leaves {statistics['sd_of_reference']:.3g}."
    )
