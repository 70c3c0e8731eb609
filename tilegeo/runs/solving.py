"""The stages from partitioned rows to solved cells. Each does only what the ledger lacks."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np

from tilegeo.cluster.executor import Executor, joined
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.errors import InputError, TilegeoError
from tilegeo.field.quantities import quantity_named
from tilegeo.runs.planning import Plan
from tilegeo.stages.loess import smooth_cell
from tilegeo.stages.parts import Stocked, estimate_noise, model_terrain
from tilegeo.stages.sea import adjust_region, cut_patch, find_crossovers, fit_region_sea
from tilegeo.stages.solve import INDEX, Assignment, solve_cell, whole_results
from tilegeo.stages.spectra import estimate_covariances, fit_first_spectrum, fit_regional_spectrum
from tilegeo.store.identity import listed
from tilegeo.store.lock import Lock
from tilegeo.store.records import digest
from tilegeo.workflow.schema import Workflow

_CHECKED_AT_ONCE = 50
_NOISE_CELLS = _SEA_PATCHES = 8
_REGIONAL_NOTES = {
    "kept": "The regional spectrum of the earlier run still fits the data, and was kept.",
    "replaced": "The change moves the regional spectrum, from which every cell's fit starts, so it touches all cells.",
}
_NO_MODEL = (
    "Without [reference], the fit must guess the long waves, which a small region does not show. The geoid's level and "
    "tilt may then be off by far more than its errors say. Name a model, or give covariance.degree_variances."
)
log = logging.getLogger("tilegeo")


def complete_rows(executor: Executor, plan: Plan, rows: dict[str, int]) -> list[str]:
    """Remove the terrain, and estimate the noise where none is given. Returns notes."""
    job = executor.job
    stocked = {cell.name: (cell, rows[cell.name]) for cell in job.tiling.cells if plan.cells["observations"][cell.name]}
    if job.workflow.removes_terrain:
        executor.map("Removing the terrain", model_terrain, list(stocked.values()))
    unknown = [
        (data, [stocked[name] for name in counts[counts > 0].nlargest(_NOISE_CELLS).index])
        for data in job.workflow.data
        if data.sigma is None and data.error_covariance is None and (counts := plan.counts[data.name]).any()
    ]
    sigmas = executor.one("Checking the noise", estimate_noise, unknown)
    return [
        f"{data.name}: no sigma is given; the data show {sigmas[data.name]:g} {quantity_named(data.signal).unit}."
        for data in job.workflow.data
        if data.name in sigmas
    ]


def name_results(executor: Executor, plan: Plan, rows: dict[str, int], shared: str) -> tuple[dict[str, str], list[str]]:
    """Estimate the covariances. Returns the name of each cell's result, by its fingerprint, and notes."""
    job, notes = executor.job, complete_rows(executor, plan, rows)
    cells, workflow = job.tiling.cells, job.workflow
    found = executor.map("Estimating covariances", estimate_covariances, [(c, rows.get(c.name, 0)) for c in cells])
    own = dict(zip(cells, found, strict=True))
    if workflow.covariance.smoothing:
        own = {cell: digest([own[one] for one in (cell, *job.tiling.around(cell))]) for cell in cells}
    common = [
        shared,
        workflow.model_dump(include={"solver", "screening"}),
        workflow.output.model_dump(exclude={"path"}, mode="json"),
    ]
    with_data, sea = [(cell, rows[cell.name]) for cell in cells if plan.cells["observations"][cell.name]], None
    if workflow.models_sea:
        sea, fingerprint = _fit_sea(executor, plan, with_data)
        common.append(fingerprint)
    if workflow.covariance.fit != "fixed" and workflow.solver.method != "loess":
        regional = executor.one("Fitting the regional spectrum", fit_regional_spectrum, (with_data, shared, sea))
        common.append(regional["fingerprint"])
        if _guesses_long_waves(workflow):
            notes.append(_NO_MODEL)
        if regional["note"]:
            notes.append(f"For the regional spectrum, {regional['note']}.")
        elif not regional["is_fitted"] and any("gravity" in quantity_named(one.signal).fields for one in workflow.data):
            notes.append("The data are too few to fit a spectrum, so the prior is used and errors are rough guesses.")
        elif regional["fate"] in _REGIONAL_NOTES:
            notes.append(_REGIONAL_NOTES[regional["fate"]])
    index = {cell.name: f"cells/{cell.name}-{digest(common, own[cell])}" for cell in cells}
    job.workspace.save(INDEX, index)
    return index, notes


def _guesses_long_waves(workflow: Workflow) -> bool:
    """Whether a geoid is asked of data that lack its long waves, with no word on how large those are."""
    geoids = {"geoid", "height_anomaly", "potential", "sea_surface_height"}
    unbiased = {one.signal for one in workflow.data if not one.parameters}
    if workflow.models_sea:
        unbiased.discard("sea_surface_height")
    is_stated = workflow.reference is not None or workflow.covariance.degree_variances is not None
    return bool(geoids.intersection(workflow.output.quantities)) and not is_stated and not geoids & unbiased


def _fit_sea(executor: Executor, plan: Plan, with_data: list[Stocked]) -> tuple[SeaSurface, str]:
    """The sea's covariance, and the fingerprint of all that the cells share of the sea."""
    job = executor.job
    counts = plan.counts[[data.name for data in job.workflow.data if quantity_named(data.signal).is_oceanic]].sum(
        axis=1
    )
    stocked = {cell.name: (cell, rows) for cell, rows in with_data if counts[cell.name]}
    if not stocked:
        raise InputError("No altimetry lies in the region, so the sea cannot be mapped. Check region.bounds.")
    executor.map("Finding crossovers", find_crossovers, list(stocked.values()))
    tracks = executor.one("Adjusting the tracks", adjust_region, [cell for cell, _ in stocked.values()])
    if job.workflow.covariance.fit != "fixed":
        executor.one("Fitting a first spectrum", fit_first_spectrum, with_data)
    ample = counts.index[counts >= counts.max() / 4]
    chosen = ample[np.unique(np.linspace(0, ample.size - 1, _SEA_PATCHES).round().astype(int))]
    patches = [(stocked[name], False) for name in chosen] + [(stocked[name], True) for name in chosen[::2]]
    executor.map("Taking the geoid from the sea", cut_patch, patches)
    record = executor.one("Fitting the sea", fit_region_sea, None)
    return SeaSurface(**record["sea"]), digest(tracks, record)


def solve_missing(executor: Executor, plan: Plan, rows: dict[str, int], index: dict[str, str], lock: Lock) -> None:
    job, resources = executor.job, executor.resources
    present = sorted(set(job.ledger.names("cells")) & set(index.values()))
    done: set[str] = set()
    if present:
        batches = [present[start : start + _CHECKED_AT_ONCE] for start in range(0, len(present), _CHECKED_AT_ONCE)]
        done = done.union(*executor.map("Checking finished cells", whole_results, batches))
        log.warning("%d of %d cells are solved already, and are kept.", len(done), len(index))
    cells, share = {cell.name: cell for cell in job.tiling.cells}, resources.memory / resources.slots
    assignments = []
    for row in plan.cells.sort_values("seconds", ascending=False, kind="stable").itertuples():
        if index[row.Index] not in done:
            memory = row.memory if row.solver != "sparse" else max(row.memory, min(share, 3 * row.memory))
            more = memory < 0.99 * resources.task_memory
            # Stacking and block means leave fewer observations than the plan counts, so such a cell chooses again.
            name, solver = row.Index, job.workflow.solver.method if row.solver == "sparse" else row.solver
            assignments.append(Assignment(cells[name], rows.get(name, 0), index[name], solver, memory, more))
    clock, failures = _Clock(plan, assignments, resources.cores), {}
    lock.news["finish"] = clock.finish()

    def note(assignment: Assignment, result: Any) -> None:
        if isinstance(result, TilegeoError):
            failures[assignment.cell.name] = result
            lock.news["failed"] = {name: job.short(str(error)) for name, error in failures.items()}
        clock.left.pop(assignment.cell.name, None)
        lock.news["finish"] = clock.finish()

    task = smooth_cell if job.workflow.solver.method == "loess" else solve_cell
    solved = executor.map("Solving cells", task, assignments, [one.memory for one in assignments], note)
    if cramped := [one for one, result in zip(assignments, solved, strict=True) if result is False]:
        memory = executor.resources.task_memory
        alone = [replace(one, memory=memory, more_memory=False) for one in cramped]
        executor.map("Solving hard cells alone", solve_cell, alone, [memory] * len(alone), note)
    if failures:
        heading = (
            f"{len(failures)} of {len(index)} cells failed: {listed(sorted(failures))}. The others are kept. Mend the "
            "cause and run again; with --update if that changes the workflow or an input."
        )
        raise joined(list(failures.values()), heading)


class _Clock:
    """The plan's estimates, scaled by how long the cells solved so far really took."""

    def __init__(self, plan: Plan, assignments: list[Assignment], cores: int) -> None:
        seconds = plan.cells["seconds"].to_dict()
        self.left = {one.cell.name: seconds[one.cell.name] for one in assignments}
        self._total, self._cores, self._start = sum(self.left.values()), cores, time.time()

    def finish(self) -> float:
        left, now = sum(self.left.values()), time.time()
        done = self._total - left
        return now + left * ((now - self._start) / done if done > 1e-6 else 1 / self._cores)
