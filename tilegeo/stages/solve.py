"""The task that solves one cell."""

import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from tilegeo.collocation.combination import split_noise
from tilegeo.collocation.screening import LeftOut, calibration, leave_one_out
from tilegeo.collocation.solvers import Solver
from tilegeo.collocation.sparse import NotConverged
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import InputError, SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.ocean.likelihood import less_sea
from tilegeo.stages.background import stored_background
from tilegeo.stages.parts import shared_record
from tilegeo.stages.sea import corrected, restored, stored_sea, whole_parameters
from tilegeo.stages.spectra import cell_spectrum
from tilegeo.stages.targets import Targets
from tilegeo.stages.validation import coverage_of, validation_of
from tilegeo.stages.window import Window, read_window
from tilegeo.store.records import Record
from tilegeo.store.result import TABLES
from tilegeo.threads import limited
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

STORED_DEGREES = np.union1d(np.arange(100), np.geomspace(100, 21_600, 400).round().astype(int))
"""The degrees at which a store keeps each cell's spectrum."""
INDEX = "index"
"""The record that names each cell's result."""


@dataclass(frozen=True)
class Assignment:
    cell: Cell
    rows: int
    record: str
    """The result's name in the ledger. It holds the fingerprint of all that decides the result."""
    solver: str
    memory: float
    """Bytes that the solver may take."""
    more_memory: bool
    """Whether the cell could get more by running alone."""

    def __str__(self) -> str:
        return str(self.cell)


def result_of(job: Job, cell: Cell) -> Record:
    return job.ledger.load(shared_record(job, INDEX)[cell.name])


def whole_results(job: Job, names: list[str], threads: int) -> list[str]:
    """Those of the cells' records that can be read. The others are removed."""
    whole = [name for name in names if job.ledger.find(name) is not None]
    for name in set(names) - set(whole):
        job.ledger.remove(f"{name}.npz")
    return whole


def solve_cell(job: Job, assignment: Assignment, threads: int) -> bool:
    """Fit, solve and predict; store the residuals and their sigmas at the cell's nodes and points.

    Returns False where the solver could do better with more memory. Settling for less would make the result depend on
    how many cells run together.
    """
    cell = assignment.cell
    if job.ledger.find(assignment.record) is not None:  # its worker died after writing
        return True
    clock = [time.perf_counter()]
    window = read_window(job, (cell, assignment.rows))
    sea_fit = stored_sea(job) if job.workflow.models_sea else None
    sea = None if sea_fit is None else sea_fit.sea
    if sea_fit is not None and window.observations is not None:
        window = replace(window, observations=corrected(job, window, sea_fit))
    targets, observations = Targets(job, cell, window), window.observations
    lowest = min(targets.points.height.min(initial=0), 0 if observations is None else observations.points.height.min())
    with limited(1):  # so that the fit's many decisions do not depend on the size of the cluster
        fit, origin, empiricals = cell_spectrum(job, cell, float(lowest), sea)
    covariance = SpectralCovariance(fit.spectrum, sea)
    clock.append(time.perf_counter())
    record: Record = {name: pd.DataFrame() for name in TABLES} | {"coverage": coverage_of(job, cell, window)}
    summary: Record = {"solver": "none", "calibration": 1.0, "note": fit.note}
    if observations is None:
        clock.append(time.perf_counter())
        signal, variance = np.zeros(len(targets.points)), covariance.variance(targets.points)
    else:
        try:
            solver, left_out = _screened(job, assignment, covariance, window, targets.points)
            clock.append(time.perf_counter())
            signal, variance = solver.predict(targets.points)
        except (SolverError, InputError) as error:
            if isinstance(error, NotConverged) and assignment.more_memory:
                return False
            raise type(error)(f"{cell}: {error}") from None
        if solver.note and assignment.more_memory:
            return False
        factor = calibration(left_out) if job.workflow.calibrates else 1.0
        variance *= factor**2
        notes = "; ".join(filter(None, [fit.note, solver.note]))
        summary = {"solver": solver.name, "calibration": factor, "note": notes, **solver.solution.details}
        parameters = solver.solution.parameters
        if sea is not None:
            parameters = parameters.assign(estimate=whole_parameters(job, window, parameters))
        tracks = window.tracks.iloc[parameters["track"]].reset_index(drop=True)
        record["parameters"] = parameters.assign(data=tracks["data"], track=tracks["label"])
        record["covariances"] = Statistics(less_sea(empiricals, sea), bands(fit.split)).table(fit.spectrum)
        record |= validation_of(job, cell, window, left_out)
    clock.append(time.perf_counter())
    variances = fit.spectrum.variances
    record["degree_variance"] = variances.take(STORED_DEGREES, mode="clip") * (variances.size > STORED_DEGREES)
    record["summary"] = {
        "no_data": observations is None,
        "observations": 0 if observations is None else len(observations),
        "repeated": window.repeated,
        "spectrum": origin,
        "misfit": fit.misfit,
        **fit.parameters,
        **summary,
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        **dict(zip(("fit_seconds", "solve_seconds", "predict_seconds"), np.diff(clock).tolist(), strict=True)),
    }
    for name, result in targets.results(signal, variance).items():
        record[name] = result if sea_fit is None else restored(job, sea_fit, targets.quantities[name], result)
    job.ledger.save(assignment.record, record, durably=True)
    return True


def _screened(
    job: Job, assignment: Assignment, covariance: SpectralCovariance, window: Window, targets: Points
) -> tuple[Solver, LeftOut]:
    """Solve and cross-validate; where outliers are to be removed, solve again without them."""
    observations, options = window.observations, job.workflow.screening
    assert observations is not None

    errors = stored_background(job).errors
    coloured = {one.name: split_noise(errors[one.name])[1] for one in job.workflow.data if one.noise_spectrum}
    noise = {track: spectrum for track, name in enumerate(window.tracks["data"]) if (spectrum := coloured.get(name))}

    def solved(data: Observations) -> Solver:
        support = job.workflow.solver.support
        return Solver(
            assignment.solver, covariance, data, targets, support=support, memory=assignment.memory, noise=noise
        )

    solver = solved(observations)
    left_out = leave_one_out(solver.solution, observations, window.rows["data"].to_numpy(), options.threshold)
    if options.remove and left_out.is_outlier.any() and not left_out.is_outlier.all():
        del solver  # not two in memory
        solver = solved(observations[np.flatnonzero(~left_out.is_outlier)])
    return solver, left_out
