"""The two graphs of a run: which stage takes whose result. docs/architecture.md draws them.

Each call through `graph.add` stands for a task, and what it returns stands for that task's result.
"""

from dataclasses import dataclass

from tilegeo.cell.budget import Budget
from tilegeo.cell.cruises import Cruises, cruise_count
from tilegeo.cell.ocean import Sea
from tilegeo.cell.solved import SolvedCell
from tilegeo.cell.spectra import CellCovariances, RegionalSpectrum
from tilegeo.cell.stations import StationFit
from tilegeo.cluster.tasks import Graph
from tilegeo.covariance.fitting import Fit
from tilegeo.findings import Finding
from tilegeo.reduction.background import StoredBackground
from tilegeo.reduction.rows import CellRows, Noise
from tilegeo.stages.background import read_background
from tilegeo.stages.check import check_data
from tilegeo.stages.chunk import cells_under, chunks_of, write_chunk
from tilegeo.stages.courses import find_courses
from tilegeo.stages.crossovers import altimetry_count, find_crossovers
from tilegeo.stages.cruises import adjust_fleet
from tilegeo.stages.empirical import estimate_covariances
from tilegeo.stages.finish import Outcome
from tilegeo.stages.first_spectrum import fit_first_spectrum
from tilegeo.stages.ground import find_ground
from tilegeo.stages.loess import map_by_loess
from tilegeo.stages.noise import estimate_noise, telling_cells
from tilegeo.stages.partition import Batch, Tally, partition
from tilegeo.stages.points import write_points
from tilegeo.stages.regional import fit_regional_spectrum
from tilegeo.stages.sea import fit_region_sea
from tilegeo.stages.sea_patch import cut_patch, patches_to_cut
from tilegeo.stages.solve import solve_cell
from tilegeo.stages.stations import fit_stations, station_cells
from tilegeo.stages.tables import write_tables
from tilegeo.stages.terrain import model_terrain
from tilegeo.stages.ties import tie_cell
from tilegeo.stages.tracks import adjust_region
from tilegeo.store.work import Folder
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

SOLVING = "Solving cells"
TITLES = {
    "background": "Reading the model and terrain",
    "partition": "Reading and reducing the data",
    "check": "Checking the data",
    "ground": "Finding the ground",
    "terrain": "Removing the terrain",
    "noise": "Checking the noise",
    "empirical": "Estimating covariances",
    "crossovers": "Finding crossovers",
    "tracks": "Adjusting the tracks",
    "first_spectrum": "Fitting a first spectrum",
    "sea_patch": "Taking the geoid from the sea",
    "sea": "Fitting the sea",
    "regional": "Fitting the regional spectrum",
    "stations": "Fitting the stations and their surveys",
    "courses": "Following the cruises",
    "ties": "Tying the cruises",
    "cruises": "Adjusting the cruises",
    "solve": SOLVING,
    "loess": SOLVING,
    "chunk": "Blending and restoring",
    "points": "Blending points",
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
    ground = graph.add(find_ground)(planned) if workflow.uses_heights else None
    if workflow.uses_heights or workflow.removes_terrain:
        rows = {
            one.cell: graph.add(model_terrain, one.cell)(one, ground or one.background)
            for one in planned
        }
    noise = graph.add(estimate_noise)([rows[one.cell] for one in telling_cells(job, planned)])

    covariances = {}
    for one in work:
        cell = one.rows.cell
        covariances[cell] = graph.add(estimate_covariances, cell, priority=one.priority)(
            rows[cell], noise
        )
    with_data = [covariances[one.cell] for one in planned if one.has_data]

    sea = regional = stations = cruises = None
    if workflow.models_sea and any(altimetry_count(job, one) for one in planned):
        first = (
            None if workflow.covariance.fit == "fixed" else graph.add(fit_first_spectrum)(with_data)
        )
        sea = _add_sea(graph, planned, rows, noise, covariances, first)
    if workflow.covariance.fit != "fixed" and workflow.solver.method != "loess":
        regional = graph.add(fit_regional_spectrum)(with_data, sea)
    if regional is not None and workflow.fits_stations:
        stations = graph.add(fit_stations)(
            [covariances[one.cell] for one in station_cells(job, planned)], regional
        )
    if regional is not None and (sailed := [one for one in planned if cruise_count(job, one)]):
        fleet = graph.add(find_courses)(sailed)
        ties = [
            graph.add(tie_cell, one.cell)(covariances[one.cell], fleet, regional, sea)
            for one in sailed
        ]
        cruises = graph.add(adjust_fleet)(fleet, ties)

    solved = {
        one.rows.cell: _add_cell(graph, one, covariances, regional, stations, sea, cruises)
        for one in work
    }

    urgent = len(work) + 1  # above all cells, so that the store fills while they are being solved
    for chunk in chunks_of(job):
        under = [solved[cell] for cell in cells_under(job, chunk)]
        graph.add(write_chunk, chunk.name, priority=urgent)(chunk, under, draft)
    notes = [graph.add(write_tables)(list(solved.values()), stations, cruises, files, draft)]
    for number, points in enumerate(workflow.points):
        holding = [solved[one.cell] for one in planned if one.count(job, points)]
        notes.append(graph.add(write_points, str(number))(number, holding, draft))
    return graph, Outcome(ground, regional, sea, list(solved.values()), notes)


def _add_sea(
    graph: Graph,
    planned: list[CellRows],
    rows: dict[Cell, CellRows],
    noise: Noise,
    covariances: dict[Cell, CellCovariances],
    first_spectrum: Fit | None,
) -> Sea:
    at_sea = [one.cell for one in planned if altimetry_count(graph.job, one)]
    crossovers = [graph.add(find_crossovers, cell)(rows[cell], noise) for cell in at_sea]
    tracks = graph.add(adjust_region)(crossovers)
    patches = []
    for cell, compact in patches_to_cut(graph.job, planned):
        cut = graph.add(cut_patch, cell, suffix="-compact" * compact)
        neighbours = _neighbours(graph.job, cell, covariances)
        patches.append(cut(covariances[cell], neighbours, first_spectrum, tracks, compact))
    return graph.add(fit_region_sea)(patches, tracks)


def _add_cell(
    graph: Graph,
    work: CellWork,
    covariances: dict[Cell, CellCovariances],
    regional: RegionalSpectrum | None,
    stations: StationFit | None,
    sea: Sea | None,
    cruises: Cruises | None,
) -> SolvedCell:
    cell = work.rows.cell
    memory = work.budget.memory
    if graph.job.workflow.solver.method == "loess":
        return graph.add(map_by_loess, cell, memory=memory, priority=work.priority)(
            covariances[cell]
        )
    solve = graph.add(solve_cell, cell, memory=memory, priority=work.priority)
    neighbours = _neighbours(graph.job, cell, covariances)
    cruises = cruises if cruise_count(graph.job, work.rows) else None
    return solve(covariances[cell], neighbours, regional, stations, sea, cruises, work.budget)


def _neighbours(
    job: Job, cell: Cell, covariances: dict[Cell, CellCovariances]
) -> list[CellCovariances]:
    """Those whose covariances join the cell's own."""
    return (
        [covariances[one] for one in job.tiling.around(cell)]
        if job.workflow.covariance.smoothing
        else []
    )
