"""Gathering what each cell found out into the store's tables."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.cell.notes import notes_on
from tilegeo.cell.solved import SolvedCell
from tilegeo.findings import Finding
from tilegeo.reduction.rows import Noise
from tilegeo.store import result as store
from tilegeo.store.cells import STORED_DEGREES, CellResult
from tilegeo.store.draft import write_cells, write_table
from tilegeo.store.models import Models, at_stored_degrees
from tilegeo.store.work import Folder, loaded
from tilegeo.workflow.job import Job


def write_tables(
    job: Job,
    cells: list[SolvedCell],
    noise: Noise,
    region: Region | None,
    files: dict[str, list[str]],
    draft: Folder,
) -> list[Finding]:
    """`files` names those of each data set. Returns notes."""
    summaries = []
    spectra = []
    models = Models()
    remarks = defaultdict(list)
    informed = set[str]()
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in store.TABLES}
    for solved, stored in zip(cells, loaded([one.result for one in cells]), strict=True):
        cell = solved.rows.cell
        result = _calibrated(solved, stored)
        place = {"cell": cell.name, "row": cell.row, "column": cell.column, **cell.bounds}
        note = "; ".join(remark.text for remark in result.remarks)
        summaries.append(place | result.summary | {"note": note})
        for remark in result.remarks:
            remarks[remark].append(cell.name)
        informed.update(result.informed)
        spectra.append(at_stored_degrees(result.model))
        if result.model is not None:
            models.add(cell.name, result.model)
        for name, table in result.tables.items():
            if len(table):
                table = _located(job, solved, table, files) if name == "outliers" else table
                tables[name].append(table.assign(cell=cell.name))
    if region is not None:
        tables["surveys"] = _surveys(job, region)
        tables["cruises"] = _cruises(job, region)
    summary = pd.DataFrame(summaries).set_index("cell")
    counts = pd.DataFrame(
        {data.name: [one.rows.count(job, data) for one in cells] for data in job.workflow.data}
    )
    write_cells(draft, summary, counts, STORED_DEGREES, np.array(spectra))
    tables |= models.write(draft)
    for name, found in tables.items():
        write_table(draft, name, found)
    return notes_on(job, noise, summary, tables, remarks, informed)


def _calibrated(solved: SolvedCell, result: CellResult) -> CellResult:
    """Its result, with the calibration in its model and its tables."""
    if result.model is None or solved.calibration is None:
        return result
    if (sample := result.tables.get("coverage")) is not None:
        sample["ratio"] /= solved.factor(*sample[["longitude", "latitude"]].to_numpy().T)
    summary = result.summary | {"calibration": float(solved.calibration.height.mean())}
    model = replace(result.model, calibration=solved.calibration)
    return replace(result, summary=summary, model=model)


def _surveys(job: Job, region: Region) -> list[pd.DataFrame]:
    table = region.of_kind("survey")
    groups = [region.model.groups[name] for name in table.index]
    surveys = table.assign(
        data=[job.workflow.data[number].name for number in table["data"]],
        survey=table["label"],
        stations=table["observations"],
        sigma=table["noise"] / table["places"] * [group.noise_factor for group in groups],
        correlated_sigma=[group.correlated_sigma for group in groups],
        offset=np.nan_to_num(table.get("bias", 0.0)),
        offset_sigma=table.get("bias_sigma", np.nan),
    )
    return [surveys] if len(surveys) else []


def _cruises(job: Job, region: Region) -> list[pd.DataFrame]:
    table = region.of_kind("cruise")
    if not len(table):
        return []
    cruises = table.assign(
        data=[job.workflow.data[number].name for number in table["data"]],
        cruise=table["label"],
        drift=table["drift"] * table["length"],
        drift_sigma=table["drift_sigma"] * table["length"],
        crossovers=table["crossovers"].astype(int),
    )
    return [cruises]


def _located(
    job: Job, solved: SolvedCell, outliers: pd.DataFrame, files: dict[str, list[str]]
) -> pd.DataFrame:
    """The outliers with their file, line and observed value."""
    found = solved.window.load().rows.iloc[outliers["observation"]].reset_index(drop=True)
    names = [
        files[data][number] for data, number in zip(outliers["data"], found["file"], strict=True)
    ]
    return outliers.assign(file=names, line=found["line"], observed=found["observed"])
