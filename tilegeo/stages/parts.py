"""A cell's stored rows, and the tasks that complete them: the terrain's effect, and noise that was not given."""

from functools import lru_cache

import numpy as np
import pandas as pd

from tilegeo.covariance.nugget import estimate_sigma
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import quantity_named
from tilegeo.ocean.passes import pass_labels
from tilegeo.stages.background import stored_background
from tilegeo.stages.partition import folder_of
from tilegeo.store.records import DamagedRecord, Record, Workspace
from tilegeo.threads import limited
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Data, PointSet
from tilegeo.workflow.tiling import Cell

PLACE = ["longitude", "latitude", "height"]
NOISE = "noise"
Stocked = tuple[Cell, int]
"""A cell with the number of rows that were stored for it."""


def stored_parts(job: Job, cell: Cell, source: Data | PointSet, names: list[str]) -> dict[str, pd.DataFrame]:
    """The cell's rows of one entry, by part. `names` lists the cell's records."""
    prefix = f"parts/{cell.name}/{folder_of(job, source)}-"
    return {name.rpartition("/")[2]: job.workspace.load(name)["rows"] for name in names if name.startswith(prefix)}


def stored_tables(job: Job, stocked: Stocked) -> dict[str, pd.DataFrame]:
    """By the folder of each entry that has rows here."""
    cell, expected = stocked
    names = job.workspace.names(f"parts/{cell.name}")
    parts = {folder_of(job, source): stored_parts(job, cell, source, names) for source in job.workflow.sources}
    tables = {folder: pd.concat(own.values(), ignore_index=True) for folder, own in parts.items() if own}
    if (rows := sum(map(len, tables.values()))) != expected:
        raise DamagedRecord(f"{job.store}: {cell} has {rows:,} of its {expected:,} rows. Run again.")
    return tables


def model_terrain(job: Job, stocked: Stocked, threads: int) -> None:
    """The task: the residual terrain's effect on each of a cell's observations."""
    if job.workspace.find(name := f"terrain/{stocked[0].name}") is None:
        tables, background = stored_tables(job, stocked), stored_background(job)
        effects = {
            folder: background.terrain_values(data.signal, *tables[folder][PLACE].to_numpy().T)
            for data in job.workflow.data
            if (folder := folder_of(job, data)) in tables
        }
        job.workspace.save(name, effects)


def residuals(job: Job, cell: Cell, data: Data, table: pd.DataFrame) -> pd.DataFrame:
    """With the reference model and the terrain removed, and rows that repeat another exactly left out."""
    value = table["value"] - table["reference"]
    if job.workflow.removes_terrain:
        value = value - job.workspace.load(f"terrain/{cell.name}")[folder_of(job, data)]
    around = (table["longitude"] % 360).round(9) % 360
    repeats = as_given(table).assign(longitude=around).duplicated()
    return table.assign(value=value, observed=table["value"], around=around)[~repeats]


def as_given(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that change when another row does."""
    return table.drop(columns=["reference", "position", "file", "line"], errors="ignore")


def estimate_noise(job: Job, assignment: list[tuple[Data, list[Stocked]]], threads: int) -> Record:
    """The task: a sigma, by name, for each data set that has none, from some of its cells."""
    if (sigmas := job.workspace.find(NOISE)) is not None:
        return sigmas
    sigmas = {}
    for data, cells in assignment:
        tables = [residuals(job, one[0], data, stored_tables(job, one)[folder_of(job, data)]) for one in cells]
        table = pd.concat(tables).drop_duplicates(["file", "line"])
        if "sigma" in table and table["sigma"].notna().all():
            continue
        options: Record = {name: np.asarray(table[name]) for name in ("track", "time") if name in table}
        if "cycle" in table:
            options["track"] = np.asarray(pass_labels(table))
        # From one flight to the next the sea has moved, which is no noise.
        parameters = data.parameters or ["bias"] * quantity_named(data.signal).is_oceanic
        place = table[PLACE].to_numpy().T
        try:
            with limited(1):
                sigmas[data.name] = estimate_sigma(
                    Observations.of(
                        data.signal, *place, value=table["value"], sigma=1, parameters=parameters, **options
                    )  # type: ignore[arg-type]
                )
        except InputError as error:
            raise InputError(f"data {data.name!r} has no sigma. {error}") from None
    job.workspace.save(NOISE, sigmas)
    return sigmas


def shared_record(job: Job, name: str) -> Record:
    """A record that one task wrote for all, kept in memory for the next task of the same run."""
    return _shared(job.run_id, job.workspace, name)


@lru_cache(maxsize=8)
def _shared(_run_id: str, workspace: Workspace, name: str) -> Record:
    return workspace.load(name)
