"""Blending the cells that overlap one chunk of the grids, and adding the removed parts."""

import numpy as np

from tilegeo.cell.solved import Blend, SolvedCell, calibrated
from tilegeo.checks.interpolation import Loss, loss_of_grid
from tilegeo.field.quantities import GEOIDS
from tilegeo.numerics.arrays import Floats
from tilegeo.store.cells import stored_block
from tilegeo.store.draft import drafted_grid, write_grids
from tilegeo.store.result import PARTS
from tilegeo.store.work import Folder
from tilegeo.workflow.blocks import Chunk, blocks_of, quantities_at
from tilegeo.workflow.job import Job
from tilegeo.workflow.sections import DATED


def write_chunk(job: Job, chunk: Chunk, cells: list[SolvedCell], draft: Folder) -> dict[str, Loss]:
    """Returns what interpolation loses of each grid of the geoid."""
    blends = _blended(job, chunk, cells)
    losses = {}
    for quantity in list(blends):
        reference, terrain = (drafted_grid(draft, chunk, f"{quantity}_{part}") for part in PARTS)
        blended = blends.pop(quantity).result()
        blended[..., np.isnan(reference)] = np.nan
        grids = {quantity: blended[0] + reference + terrain, f"{quantity}_sigma": blended[1]}
        if job.workflow.output.ensemble:
            grids[f"{quantity}_ensemble"] = blended[2:]
        write_grids(draft, chunk, grids, are_dated=quantity in DATED)
        if quantity in GEOIDS:
            losses[quantity] = loss_of_grid(grids[quantity])
    if not chunk.dates.start:
        write_grids(draft, chunk, {"no_data": _without_data(job, chunk, cells)}, are_dated=False)
    return losses


def _blended(job: Job, chunk: Chunk, cells: list[SolvedCell]) -> dict[str, Blend]:
    """The residuals of each quantity, from one block of one cell after another."""
    output = job.workflow.output
    blends = {
        quantity: Blend.empty(
            len(chunk.rows),
            len(chunk.columns),
            dates=(len(chunk.dates),) if quantity in DATED else (),
            members=output.ensemble,
        )
        for quantity in quantities_at(output, chunk.dates)
    }
    for solved in cells:
        for block in blocks_of(job, solved.rows.cell):
            if block.dates != chunk.dates:
                continue
            _, rows, own_rows = np.intersect1d(chunk.rows, block.rows, return_indices=True)
            _, columns, own_columns = np.intersect1d(
                chunk.columns, block.columns, return_indices=True
            )
            if not (rows.size and columns.size):
                continue
            predictions = stored_block(solved.result, block).load()
            nodes = block.nodes(job)
            factor = solved.factor(*nodes)
            in_block = np.ix_(own_rows, own_columns)
            weight = job.tiling.weight(solved.rows.cell, *nodes)[in_block]
            for quantity, blend in blends.items():
                predicted = calibrated(predictions, quantity, factor)
                blend.add(np.ix_(rows, columns), weight, predicted[..., in_block[0], in_block[1]])
    return blends


def _without_data(job: Job, chunk: Chunk, cells: list[SolvedCell]) -> Floats:
    """1 at the nodes of cells that have no data, and else 0."""
    east, north = chunk.axes(job)
    no_data = np.zeros((north.size, east.size))
    for cell in (solved.rows.cell for solved in cells if not solved.rows.has_data):
        no_data[np.ix_(cell.north_south.within(north, 0), cell.east_west.within(east, 0))] = 1
    return no_data
