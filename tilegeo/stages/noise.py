"""The noise of each data set that states none, estimated once for the region."""

from typing import Any

import numpy as np
import pandas as pd

from tilegeo.covariance.nugget import estimate_sigma
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import quantity_named
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.passes import pass_labels
from tilegeo.reduction.rows import PLACE, CellRows, Noise, fullest_cells, residuals, stored_table
from tilegeo.store.work import scratch
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job


def telling_cells(job: Job, cells: list[CellRows]) -> list[CellRows]:
    """Those that `estimate_noise` reads."""
    chosen = {rows.cell for data in _without_sigma(job) for rows in fullest_cells(job, data, cells)}
    return [rows for rows in cells if rows.cell in chosen]


def estimate_noise(job: Job, cells: list[CellRows]) -> Noise:
    return scratch(job).file("noise", Noise).find_or_compute(lambda: _noise(job, cells))


def _without_sigma(job: Job) -> list[Data]:
    return [
        data for data in job.workflow.data if data.sigma is None and data.error_covariance is None
    ]


def _noise(job: Job, cells: list[CellRows]) -> Noise:
    sigmas = {}
    notes = {}
    for data in _without_sigma(job):
        tables = [
            residuals(job, rows, data, stored_table(job, rows, data))
            for rows in fullest_cells(job, data, cells)
        ]
        if not tables:
            continue
        table = pd.concat(tables).drop_duplicates(["file", "line"])
        if "sigma" in table and table["sigma"].notna().all():
            continue
        sigmas[data.name] = _sigma_of(data, table)
        unit = quantity_named(data.signal).unit
        notes[data.name] = (
            f"{data.name}: no sigma is given; the data show {sigmas[data.name]:g} {unit}."
        )
    return Noise(sigmas, notes)


def _sigma_of(data: Data, table: pd.DataFrame) -> float:
    options: dict[str, Any] = {
        name: np.asarray(table[name]) for name in ("track", "time") if name in table
    }
    if "cycle" in table:
        options["track"] = np.asarray(pass_labels(table))
    # From one flight to the next the sea has moved, which is no noise.
    options["parameters"] = data.parameters or ["bias"] * quantity_named(data.signal).is_sea_level
    longitude, latitude, height = table[PLACE].to_numpy().T
    try:
        observations = Observations.of(
            data.signal,
            longitude,
            latitude,
            height,
            value=table["value"],
            sigma=1,
            mean_over=data.mean_over,
            **options,
        )
        with reproducible():
            return estimate_sigma(observations)
    except InputError as error:
        raise InputError(f"data {data.name!r} has no sigma. {error}") from None
