"""The two graphs of a run: which stage takes whose result. CONTRIBUTING.md draws them.

Each call through `graph.add` stands for a task, and what it returns stands for that task's result.
"""

from dataclasses import dataclass
from typing import TypeVar

from tilegeo.cell.budget import Budget
from tilegeo.cell.far_zone import cells_of_far_zone, reach_of
from tilegeo.cell.modelling import Region
from tilegeo.cell.solved import SolvedCell
from tilegeo.cell.window import ReducedCell
from tilegeo.cluster.tasks import Graph
from tilegeo.findings import Finding
from tilegeo.reduction.background import StoredBackground
from tilegeo.reduction.rows import CellRows
from tilegeo.stages.adjust import adjust_region
from tilegeo.stages.background import read_background
from tilegeo.stages.calibrate import calibrate_cell
from tilegeo.stages.check import check_data
from tilegeo.stages.chunk import write_chunk
from tilegeo.stages.empirical import estimate_covariances
from tilegeo.stages.finish import Outcome
from tilegeo.stages.gather import gather_cells
from tilegeo.stages.ground import find_ground
from tilegeo.stages.loess import map_by_loess
from tilegeo.stages.model import fit_model, leads_by_heights
from tilegeo.stages.noise import estimate_noise, telling_cells
from tilegeo.stages.partition import Batch, Tally, partition
from tilegeo.stages.points import write_points
from tilegeo.stages.pool import pool_cells
from tilegeo.stages.regional import fit_regional_spectrum
from tilegeo.stages.restore import write_removed_parts
from tilegeo.stages.sea_patch import cut_patch, patches_to_cut
from tilegeo.stages.solve import solve_cell
from tilegeo.stages.strength import Strengths, cells_with_a_say, find_strengths
from tilegeo.stages.tables import write_tables
from tilegeo.stages.terrain import model_terrain
from tilegeo.stages.ties import tie_cell
from tilegeo.store.work import Folder, Stored
from tilegeo.workflow.blocks import chunks_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

Result = TypeVar("Result")

_WHEN_IDLE = -1
"""The priority of tasks that fill the time of the regional stages."""
_CELLS_AT_ONCE = 64
"""Of a task that joins the results of cells. They take a second or two."""
SOLVING = "Solving cells"
TITLES = {
    "background": "Reading the model and terrain",
    "partition": "Reading and reducing the data",
    "check": "Checking the data",
    "ground": "Finding the ground",
    "terrain": "Removing the terrain",
    "noise": "Checking the noise",
    "empirical": "Estimating covariances",
    "pool": "Pooling the covariances",
    "regional": "Fitting the regional spectrum",
    "sea_patch": "Taking the geoid from the sea",
    "model": "Fitting the model",
    "ties": "Tying surveys and tracks",
    "adjust": "Adjusting surveys and tracks",
    "strength": "Finding where the fields are rough",
    "solve": SOLVING,
    "loess": SOLVING,
    "calibrate": "Calibrating the errors",
    "restore": "Restoring the model and terrain",
    "chunk": "Blending the cells",
    "points": "Blending points",
    "gather": "Gathering the cells",
    "tables": "Recording the cells",
}
"""What a user is told of each stage."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the first graph finds."""

    background: StoredBackground
    tallies: list[Tally]
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class CellWork:
    """What the plan gives the second graph for one cell."""

    rows: CellRows
    budget: Budget
    priority: int


def reading_graph(job: Job, batches: list[Batch]) -> tuple[Graph, Inputs]:
    graph = Graph(job)
    background = graph.add(read_background)()
    tallies = [graph.add(partition, batch.name)(batch, background) for batch in batches]
    return graph, Inputs(background, tallies, graph.add(check_data)(tallies, background))


def solving_graph(
    job: Job, work: list[CellWork], files: dict[str, list[str]], draft: Folder
) -> tuple[Graph, Outcome]:
    """`files` names those of each data set, and `draft` is the store that the last tasks fill."""
    graph = Graph(job)
    workflow = job.workflow
    planned = [one.rows for one in work]
    rows = {one.cell: one for one in planned}
    background = planned[0].background
    ground = graph.add(find_ground)(planned) if workflow.uses_heights else None
    if workflow.uses_heights or workflow.removes_terrain:
        rows = {
            one.cell: graph.add(model_terrain, one.cell)(one, ground or background)
            for one in planned
        }
    noise = graph.add(estimate_noise)([rows[one.cell] for one in telling_cells(job, planned)])

    cells = {}
    for one in work:
        cell = one.rows.cell
        reduce = graph.add(estimate_covariances, cell, priority=one.priority)
        cells[cell] = reduce(rows[cell], noise)
    region = None if workflow.solver.method == "loess" else _add_region(graph, planned, cells)
    strengths = {}
    if region is not None and _may_share_strengths(job, planned):
        for one in work:
            cell = one.rows.cell
            find = graph.add(find_strengths, cell, priority=one.priority)
            strengths[cell] = find(cells[cell], region)
    solved = {one.rows.cell: _add_cell(graph, one, cells, region, strengths) for one in work}

    urgent = len(work) + 1  # above all cells, so that the store fills while they are being solved
    if region is not None and workflow.calibrates:
        solved = {
            cell: graph.add(calibrate_cell, cell, priority=urgent)(one, _around(job, cell, solved))
            for cell, one in solved.items()
        }
    losses = []
    drafts = {}
    for chunk in chunks_of(job):
        if not chunk.dates.start:
            restore = graph.add(write_removed_parts, chunk.name, priority=_WHEN_IDLE)
            drafts[chunk.rows, chunk.columns] = restore(chunk, ground or background, draft)
        under = [solved[cell] for cell in job.tiling.predicting(*chunk.axes(job))]
        write = graph.add(write_chunk, chunk.name, priority=urgent)
        losses.append(write(chunk, under, drafts[chunk.rows, chunk.columns]))
    gathered = [
        graph.add(gather_cells, name)(some, files) for name, some in _in_batches([*solved.values()])
    ]
    notes = [graph.add(write_tables)(planned, gathered, noise, region, draft)]
    for number, points in enumerate(workflow.points):
        holding = [solved[one.cell] for one in planned if one.count(job, points)]
        notes.append(graph.add(write_points, str(number))(number, holding, draft))
    return graph, Outcome(background, ground, region, gathered, notes, losses)


def _add_region(graph: Graph, planned: list[CellRows], cells: dict[Cell, ReducedCell]) -> Region:
    job = graph.job
    with_data = [cells[one.cell] for one in planned if one.has_data]
    pools = [graph.add(pool_cells, name)(some) for name, some in _in_batches(with_data)]
    regional = graph.add(fit_regional_spectrum)(with_data, pools)
    patches = [
        graph.add(cut_patch, cell, suffix="-compact" if is_compact else "")(
            cells[cell], regional, is_compact
        )
        for cell, is_compact in patches_to_cut(job, planned)
    ]
    region = graph.add(fit_model)(with_data, pools, regional, patches)
    if not job.workflow.adjusted_data:
        return region
    holding = [one.cell for one in planned if one.count(job, *job.workflow.adjusted_data)]
    ties = [graph.add(tie_cell, cell)(cells[cell], region) for cell in holding]
    return graph.add(adjust_region)(region, ties)


def _may_share_strengths(job: Job, planned: list[CellRows]) -> bool:
    """`Region.shares_strengths`, as far as the plan can tell."""
    workflow = job.workflow
    is_sparse = leads_by_heights(job, [one for one in planned if one.has_data])
    return workflow.varies and (workflow.models_sea or is_sparse or not workflow.has_gravity)


def _add_cell(
    graph: Graph,
    work: CellWork,
    cells: dict[Cell, ReducedCell],
    region: Region | None,
    strengths: dict[Cell, Stored[Strengths]],
) -> SolvedCell:
    job = graph.job
    cell = work.rows.cell
    memory = work.budget.memory
    if region is None:
        return graph.add(map_by_loess, cell, memory=memory, priority=work.priority)(cells[cell])
    neighbours = [cells[one] for one in job.tiling.around(cell)]
    solve = graph.add(solve_cell, cell, memory=memory, priority=work.priority)
    others = [cells[one] for one in cells_of_far_zone(job, cell)]
    return solve(
        cells[cell],
        neighbours if job.workflow.covariance.smoothing else [],
        others,
        region,
        [strengths[one] for one in cells_with_a_say(job, cell)] if strengths else [],
        work.budget,
    )


def _in_batches(results: list[Result]) -> list[tuple[str, list[Result]]]:
    """Each with a name."""
    firsts = range(0, len(results), _CELLS_AT_ONCE)
    return [(str(first), results[first : first + _CELLS_AT_ONCE]) for first in firsts]


def _around(job: Job, cell: Cell, results: dict[Cell, Result]) -> list[Result]:
    return [results[one] for one in job.tiling.within_reach(cell, reach_of(job))]
