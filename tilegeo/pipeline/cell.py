"""The task that solves one cell."""

import time

import numpy as np
import pandas as pd

from tilegeo.collocation.solvers import Solver
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import SolverError
from tilegeo.field.points import Points
from tilegeo.pipeline.background import stored_background
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.spectra import cell_spectrum
from tilegeo.pipeline.tiling import Cell
from tilegeo.pipeline.window import read_window
from tilegeo.pipeline.workspace import Record
from tilegeo.threads import limited

STORED_DEGREES = np.union1d(np.arange(100), np.geomspace(100, 21_600, 400).round().astype(int))
"""The degrees at which a store keeps each cell's spectrum."""


def result_name(cell: Cell) -> str:
    return f"cells/{cell.name}"


def solve_cell(job: Job, assignment: tuple[Cell, str, float], threads: int) -> None:
    """Fit, solve and predict; store the residuals and their sigmas at the cell's nodes and points."""
    cell, solver, memory = assignment
    clock = [time.perf_counter()]
    window = read_window(job, cell)
    observations = window.observations
    grids, shape = _grids(job, cell)
    wanted = grids | {name: points for name, (points, _) in window.points.items()}
    targets = Points.concatenate(list(wanted.values()))
    lowest = min(targets.height.min(initial=0), 0 if observations is None else observations.points.height.min())
    with limited(1):  # so that the fit's many decisions do not depend on the size of the cluster
        fit, origin, empiricals = cell_spectrum(job, cell, observations is not None, float(lowest))
    clock.append(time.perf_counter())
    record: Record = {"parameters": pd.DataFrame(), "covariances": pd.DataFrame()}
    covariance = SpectralCovariance(fit.spectrum)
    if observations is None:
        solver, details, note = "none", {}, ""
        clock.append(time.perf_counter())
        signal, variance = np.zeros(len(targets)), covariance.variance(targets)
    else:
        try:
            solved = Solver(
                solver, covariance, observations, targets, support=job.workflow.solver.support, memory=memory
            )
            clock.append(time.perf_counter())
            signal, variance = solved.predict(targets)
        except SolverError as error:
            raise type(error)(f"{cell}: {error}") from None
        solver, note, solution = solved.name, solved.note, solved.solution
        details = solution.details
        tracks = window.tracks.iloc[solution.parameters["track"]].reset_index(drop=True)
        record["parameters"] = solution.parameters.assign(data=tracks["data"], track=tracks["label"])
        record["covariances"] = Statistics(empiricals, bands(fit.split)).table(fit.spectrum)
    clock.append(time.perf_counter())
    pieces = np.split(np.stack([signal, np.sqrt(variance)]), np.cumsum([len(p) for p in wanted.values()])[:-1], axis=1)
    for name, piece in zip(wanted, pieces, strict=True):
        record[name] = piece.reshape(2, *shape) if name in grids else piece
    record |= {f"{name}-position": position for name, (_, position) in window.points.items()}
    variances = fit.spectrum.variances
    record["degree_variance"] = np.where(
        variances.size > STORED_DEGREES, variances.take(STORED_DEGREES, mode="clip"), 0
    )
    record["summary"] = {
        "no_data": observations is None,
        "observations": 0 if observations is None else len(observations),
        "repeated": window.repeated,
        "spectrum": origin,
        "regularisation": fit.regularisation,
        "misfit": fit.misfit,
        "solver": solver,
        "note": note,
        **details,
        **dict(zip(("fit_seconds", "solve_seconds", "predict_seconds"), np.diff(clock).tolist(), strict=True)),
    }
    job.workspace.save(result_name(cell), record)


def _grids(job: Job, cell: Cell) -> tuple[dict[str, Points], tuple[int, ...]]:
    rows, columns = job.tiling.nodes_of(cell)
    longitude, latitude = np.meshgrid(job.tiling.longitude[columns], job.tiling.latitude[rows])
    height = stored_background(job).height(longitude, latitude)
    return {name: Points.of(name, longitude, latitude, height) for name in job.workflow.output.quantities}, height.shape
