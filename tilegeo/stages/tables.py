"""Writing what the cells and the region found out into the store's tables."""

from collections import defaultdict

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.cell.notes import notes_on
from tilegeo.findings import Finding
from tilegeo.reduction.rows import CellRows, Noise
from tilegeo.stages.gather import GatheredCells
from tilegeo.store.cells import STORED_DEGREES
from tilegeo.store.draft import write_cells, write_table
from tilegeo.store.models import write_models
from tilegeo.store.result import TABLES
from tilegeo.store.work import Folder, loaded
from tilegeo.workflow.job import Job


def write_tables(
    job: Job,
    cells: list[CellRows],
    gathered: list[GatheredCells],
    noise: Noise,
    region: Region | None,
    draft: Folder,
) -> list[Finding]:
    """Returns notes."""
    parts = [*loaded([one.content for one in gathered])]
    tables = {name: [one.tables[name] for one in parts if name in one.tables] for name in TABLES}
    if region is not None:
        tables["surveys"] = _surveys(job, region)
        tables["cruises"] = _cruises(job, region)
    summary = pd.concat([part.summary for part in parts]).set_index("cell")
    counts = pd.DataFrame(
        {data.name: [rows.count(job, data) for rows in cells] for data in job.workflow.data}
    )
    write_cells(draft, summary, counts, STORED_DEGREES, np.vstack([one.spectra for one in parts]))
    write_models(draft, [part.models for part in parts])
    for name, found in tables.items():
        write_table(draft, name, found)

    remarks = defaultdict(list)
    for cell, own in (item for part in parts for item in part.remarks.items()):
        for remark in own:
            remarks[remark].append(cell)
    informed = {label for part in parts for label in part.informed}
    return notes_on(job, noise, summary, tables, remarks, informed)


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
