"""The task that solves one cell."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
import pandas as pd

from tilegeo.collocation.solvers import Solver
from tilegeo.collocation.sparse import NotConverged
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import SolverError
from tilegeo.field.points import Points
from tilegeo.pipeline.job import Job
from tilegeo.pipeline.spectra import cell_spectrum
from tilegeo.pipeline.tiling import Cell
from tilegeo.pipeline.window import grid_of, read_window
from tilegeo.pipeline.workspace import Record, Workspace
from tilegeo.threads import limited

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
    return job.ledger.load(_index(job.run_id, job.workspace)[cell.name])


@lru_cache(maxsize=1)
def _index(_run_id: str, workspace: Workspace) -> Record:
    return workspace.load(INDEX)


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
    cell, solver, memory = assignment.cell, assignment.solver, assignment.memory
    if job.ledger.find(assignment.record) is not None:  # its worker died after writing
        return True
    clock = [time.perf_counter()]
    window = read_window(job, cell, assignment.rows)
    observations = window.observations
    nodes = grid_of(job, cell)
    grids, shape = {name: Points.of(name, *nodes) for name in job.workflow.output.quantities}, nodes[0].shape
    wanted = grids | window.points
    targets = Points.concatenate(list(wanted.values()))
    lowest = min(targets.height.min(initial=0), 0 if observations is None else observations.points.height.min())
    with limited(1):  # so that the fit's many decisions do not depend on the size of the cluster
        fit, origin, empiricals = cell_spectrum(job, cell, float(lowest))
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
            if isinstance(error, NotConverged) and assignment.more_memory:
                return False
            raise type(error)(f"{cell}: {error}") from None
        if solved.note and assignment.more_memory:
            return False
        solver, note, solution = solved.name, solved.note, solved.solution
        details = solution.details
        tracks = window.tracks.iloc[solution.parameters["track"]].reset_index(drop=True)
        record["parameters"] = solution.parameters.assign(data=tracks["data"], track=tracks["label"])
        record["covariances"] = Statistics(empiricals, bands(fit.split)).table(fit.spectrum)
    clock.append(time.perf_counter())
    pieces = np.split(np.stack([signal, np.sqrt(variance)]), np.cumsum([len(p) for p in wanted.values()])[:-1], axis=1)
    for name, piece in zip(wanted, pieces, strict=True):
        record[name] = piece.reshape(2, *shape) if name in grids else piece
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
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        **details,
        **dict(zip(("fit_seconds", "solve_seconds", "predict_seconds"), np.diff(clock).tolist(), strict=True)),
    }
    job.ledger.save(assignment.record, record, durably=True)
    return True
