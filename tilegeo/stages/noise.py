"""Which data sets are one, and the noise of those that state none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.cell.window import observations_of
from tilegeo.errors import InputError, listed
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.findings import routine, warning
from tilegeo.model.noise import FEWEST, are_alike, is_gridded, noise_of
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.passes import pass_labels
from tilegeo.reduction.rows import (
    MEASUREMENT,
    CellRows,
    Noise,
    fullest_cells,
    residuals,
    stored_table,
)
from tilegeo.store.earlier import ALIKE, kept
from tilegeo.store.work import scratch
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job


def telling_cells(job: Job, cells: list[CellRows]) -> list[CellRows]:
    """Those that `estimate_noise` reads."""
    chosen = {rows.cell for sets in _in_question(job) for rows in _cells_of(job, sets, cells)}
    return [rows for rows in cells if rows.cell in chosen]


def estimate_noise(job: Job, cells: list[CellRows]) -> Noise:
    def estimate() -> Noise:
        with reproducible():
            fresh = _noise(job, cells)
        return kept(job, "noise", fresh, lambda earlier: _is_supported(earlier, fresh))

    return scratch(job).file("noise", Noise).find_or_compute(estimate)


def _in_question(job: Job) -> list[list[Data]]:
    """The data sets that the workflow describes alike, if they are several or lack a sigma."""
    alike = job.workflow.like_sets
    return [sets for sets in alike if len(sets) > 1 or not sets[0].states_errors]


def _cells_of(job: Job, sets: list[Data], cells: list[CellRows]) -> list[CellRows]:
    """The fullest of each set, and of all together."""
    chosen = [
        rows
        for own in (sets, *([data] for data in sets))
        for rows in fullest_cells(job, own, cells)
    ]
    return [rows for rows in cells if rows in chosen]


def _noise(job: Job, cells: list[CellRows]) -> Noise:
    noise = Noise({}, {}, {}, [])
    for sets in _in_question(job):
        table = _own_rows(job, sets, _cells_of(job, sets, cells))
        sets = [data for data in sets if (table["data"] == data.name).any()]
        pools = (
            [sets]
            if len(sets) > 1 and _are_one(job, sets, table, cells)
            else [[one] for one in sets]
        )
        for pool in pools:
            noise.pools.update({data.name: pool[0].name for data in pool})
            if len(pool) > 1:
                names = listed([data.name for data in pool])
                text = f"{names} differ neither in level nor in noise, and are taken as one set."
                noise.notes[names] = routine(text)
            chosen = [rows.cell.name for rows in fullest_cells(job, pool, cells)]
            own = table[
                table["data"].isin([data.name for data in pool]) & table["cell"].isin(chosen)
            ]
            if not pool[0].states_errors and own["sigma"].isna().any():
                _add_sigma(job, noise, pool[0], own, cells[0])
            place = Points.of("potential", own["longitude"], own["latitude"])
            if pool[0].are_stations and len(own) and is_gridded(place):
                noise.grids.append(pool[0].name)
    return _with_tested_grids(job, noise)


def _with_tested_grids(job: Job, noise: Noise) -> Noise:
    """A grid's errors are smooth, so it looks perfect by itself. Only measurements show them."""
    gravity = [data.name for data in job.workflow.data if data.signal in GRAVITY]
    is_tested = any(noise.pools.get(name, name) not in noise.grids for name in gravity)
    return noise if is_tested and job.workflow.models_surveys else replace(noise, grids=[])


def _own_rows(job: Job, sets: list[Data], cells: list[CellRows]) -> pd.DataFrame:
    """The residuals that the cells own, with the names of their `data` set and `cell`."""
    tables = []
    for rows in cells:
        for data in (data for data in sets if rows.count(job, data)):
            table = residuals(job, rows, data, stored_table(job, rows, data))
            place = table["longitude"].to_numpy(), table["latitude"].to_numpy()
            is_own = job.tiling.owns(rows.cell, *place) | (len(cells) < len(job.tiling.cells))
            track = pass_labels(table) if "cycle" in table else table.get("track", "")
            columns = " ".join(sorted(table.columns))
            table = table.assign(data=data.name, cell=rows.cell.name, columns=columns, track=track)
            tables.append(table[is_own].assign(sigma=table.get("sigma", np.nan)))
    return pd.concat(tables or [pd.DataFrame(columns=["data"])], ignore_index=True)


def _observations(job: Job, data: Data, table: pd.DataFrame, rows: CellRows) -> Observations:
    """Each track keeps a bias of its own, since from one pass to the next the sea has moved."""
    track = table["data"] + "/" + table["track"].astype(str) if data.has_tracks else ""
    as_free = data.model_copy(update={"tilt_sigma": None, "correlated_sigma": None})
    found = observations_of(
        rows.background.load(job), as_free, table.assign(sigma=1.0, track=track)
    )
    return replace(found, points=replace(found.points, height=table["height"].to_numpy()))


def _distinct(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop_duplicates([*MEASUREMENT, *(["time"] if "time" in table else [])])


def _are_one(job: Job, sets: list[Data], table: pd.DataFrame, cells: list[CellRows]) -> bool:
    if table["columns"].nunique() > 1:
        return False
    table = _distinct(table)
    try:
        return are_alike(_observations(job, sets[0], table, cells[0]), table["data"].to_numpy())
    except InputError:  # they cannot be compared
        return False


def _add_sigma(job: Job, noise: Noise, data: Data, table: pd.DataFrame, rows: CellRows) -> None:
    table = _distinct(table)
    try:
        sigma = noise_of(_observations(job, data, table, rows))
    except InputError as error:
        raise InputError(f"data {data.name!r} has no sigma. {error}") from None
    noise.sigmas[data.name] = sigma
    amount = f"{sigma:g} {quantity_named(data.signal).unit}"
    noise.notes[data.name] = routine(f"{data.name}: no sigma is given; the data show {amount}.")
    if len(table) < FEWEST:
        noise.notes[data.name] = warning(
            f"{data.name}: no sigma is given, and fewer than {FEWEST} observations cannot tell "
            f"their noise. {amount} is a guess. Give a `sigma`."
        )


def _is_supported(earlier: Noise, fresh: Noise) -> bool:
    if earlier.grids != fresh.grids:
        return False
    if earlier.pools != fresh.pools or earlier.sigmas.keys() != fresh.sigmas.keys():
        return False
    return all(
        abs(earlier.sigmas[name] / sigma - 1) < ALIKE for name, sigma in fresh.sigmas.items()
    )
