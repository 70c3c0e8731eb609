"""Joining what some cells found out, so that the one task that writes it has little left to do."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.solved import SolvedCell
from tilegeo.findings import Finding
from tilegeo.numerics.arrays import Floats
from tilegeo.store.cells import CellResult
from tilegeo.store.models import Models, at_stored_degrees, model_tables
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class Gathered:
    summary: pd.DataFrame
    spectra: Floats
    """Both have a row for each cell."""
    models: Models
    tables: dict[str, pd.DataFrame]
    """Those of the store in which the cells have rows."""
    remarks: dict[str, list[Finding]]
    """By the name of each cell."""
    informed: list[str]


@dataclass(frozen=True, eq=False)
class GatheredCells:
    content: Stored[Gathered]
    results: list[Stored[CellResult]]
    kept: int
    """How many of the cells an earlier run had solved."""


def gather_cells(job: Job, cells: list[SolvedCell], files: dict[str, list[str]]) -> GatheredCells:
    """`files` names those of each data set."""
    results = {}
    summaries = []
    tables = defaultdict(list)
    for solved, stored in zip(cells, loaded([one.result for one in cells]), strict=True):
        cell = solved.rows.cell
        results[cell.name] = result = _calibrated(solved, stored)
        place = {"cell": cell.name, "row": cell.row, "column": cell.column, **cell.bounds}
        note = "; ".join(remark.text for remark in result.remarks)
        summaries.append(place | result.summary | {"note": note})
        of_model = {} if result.model is None else model_tables(cell.name, result.model)
        for name, table in (result.tables | of_model).items():
            if len(table):
                table = _located(job, solved, table, files) if name == "outliers" else table
                tables[name].append(table.assign(cell=cell.name))
    gathered = Gathered(
        pd.DataFrame(summaries),
        np.array([at_stored_degrees(one.model) for one in results.values()]),
        Models.of({name: one.model for name, one in results.items() if one.model is not None}),
        {name: pd.concat(parts) for name, parts in tables.items()},
        {name: one.remarks for name, one in results.items()},
        sorted({label for one in results.values() for label in one.informed}),
    )
    handle = (scratch(job) / "gathered").file(f"{job.run_id}-{cells[0].rows.cell.name}", Gathered)
    handle.save(gathered)
    kept = sum(cell.was_kept for cell in cells)
    return GatheredCells(handle, [cell.result for cell in cells], kept)


def _calibrated(solved: SolvedCell, result: CellResult) -> CellResult:
    """Its result, with the calibration in its model and its tables."""
    if result.model is None or solved.calibration is None:
        return result
    if (sample := result.tables.get("coverage")) is not None:
        sample["ratio"] /= solved.factor(*sample[["longitude", "latitude"]].to_numpy().T)
    summary = result.summary | {"calibration": float(solved.calibration.height.mean())}
    model = replace(result.model, calibration=solved.calibration)
    return replace(result, summary=summary, model=model)


def _located(
    job: Job, solved: SolvedCell, outliers: pd.DataFrame, files: dict[str, list[str]]
) -> pd.DataFrame:
    """The outliers with their file, line and observed value."""
    found = solved.window.load().rows.iloc[outliers["observation"]].reset_index(drop=True)
    names = [
        files[data][number] for data, number in zip(outliers["data"], found["file"], strict=True)
    ]
    return outliers.assign(file=names, line=found["line"], observed=found["observed"])
