"""Blending the cells that overlap one chunk of the grids, and restoring the model and terrain."""

from dataclasses import dataclass

import numpy as np

from tilegeo.cell.solved import Blend, SolvedCell, calibrated
from tilegeo.cell.targets import is_defined
from tilegeo.checks.interpolation import Loss, loss_of_grid
from tilegeo.field.quantities import GEOIDS
from tilegeo.store.draft import write_grids
from tilegeo.store.result import CHUNK
from tilegeo.store.work import Folder
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import DATED
from tilegeo.workflow.tiling import Cell


@dataclass(frozen=True)
class Chunk:
    """The nodes of one file of the store, which only one task may write."""

    first_row: int
    first_column: int

    @property
    def name(self) -> str:
        return f"y{self.first_row // CHUNK}x{self.first_column // CHUNK}"

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + CHUNK)

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + CHUNK)


def chunks_of(job: Job) -> list[Chunk]:
    rows = range(0, job.tiling.latitude.size, CHUNK)
    columns = range(0, job.tiling.longitude.size, CHUNK)
    return [Chunk(row, column) for row in rows for column in columns]


def cells_under(job: Job, chunk: Chunk) -> list[Cell]:
    """Those that predict any of the chunk's nodes."""
    tiling = job.tiling
    north = tiling.latitude[chunk.rows]
    east = tiling.longitude[chunk.columns]
    rows = [row for row in tiling.rows if row[0].north_south.within(north, tiling.overlap).size]
    columns = [cell.column for cell in rows[0] if cell.east_west.within(east, tiling.overlap).size]
    return [row[column - 1] for row in rows for column in columns]


def write_chunk(job: Job, chunk: Chunk, cells: list[SolvedCell], draft: Folder) -> dict[str, Loss]:
    """Returns what interpolation loses of each grid of the geoid."""
    tiling = job.tiling
    output = job.workflow.output
    north = tiling.latitude[chunk.rows]
    east = tiling.longitude[chunk.columns]
    longitude, latitude = np.meshgrid(east, north)
    blends = {
        quantity: Blend.empty(
            *longitude.shape,
            dates=(len(output.dates),) if quantity in DATED else (),
            members=output.ensemble,
        )
        for quantity in output.quantities
    }
    no_data = np.zeros(longitude.shape, np.int8)
    for solved in cells:
        cell = solved.rows.cell
        result = solved.result.load()
        rows = cell.north_south.within(north, tiling.overlap)
        columns = cell.east_west.within(east, tiling.overlap)
        own_rows, own_columns = tiling.nodes_of(cell)
        in_cell = np.ix_(
            own_rows.searchsorted(rows + chunk.first_row),
            own_columns.searchsorted(columns + chunk.first_column),
        )
        in_chunk = np.ix_(rows, columns)
        weight = tiling.weight(cell, longitude[in_chunk], latitude[in_chunk])
        factor = solved.factor(
            *np.meshgrid(tiling.longitude[own_columns], tiling.latitude[own_rows])
        )
        for quantity, blend in blends.items():
            predicted = calibrated(result, quantity, factor)
            blend.add(in_chunk, weight, predicted[..., in_cell[0], in_cell[1]])
        if not solved.rows.has_data:
            core_rows = cell.north_south.within(north, 0)
            core_columns = cell.east_west.within(east, 0)
            no_data[np.ix_(core_rows, core_columns)] = 1
    background = cells[0].rows.background.load(job)
    height = background.land.height(longitude, latitude)
    of_model = background.model_at(longitude, latitude, height)
    of_terrain = background.land.effects_at(longitude, latitude, height, on_ground=True)
    grids: dict[str, np.ndarray] = {"surface_height": height, "no_data": no_data}
    for quantity, blend in blends.items():
        defined = is_defined(quantity, longitude, latitude, on_grid=True)
        blended = np.where(defined, blend.result(), np.nan)
        residual, sigma = blended[:2]
        errors = blended[2:]
        grids[f"{quantity}_sigma"] = sigma
        if output.ensemble:
            grids[f"{quantity}_ensemble"] = errors
        reference = grids[f"{quantity}_reference"] = np.where(defined, of_model(quantity), np.nan)
        terrain = grids[f"{quantity}_terrain"] = np.where(defined, of_terrain(quantity), np.nan)
        grids[quantity] = residual + reference + terrain
    write_grids(draft, (chunk.rows, chunk.columns), grids)
    return {name: loss_of_grid(grids[name]) for name in GEOIDS if name in grids}
