"""Collocation on a cell's observations: whole or, where they are too many, in blended pieces."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.budget import Budget
from tilegeo.cell.ensemble import draws_of, prediction_errors
from tilegeo.cell.far_zone import sets_of
from tilegeo.cell.solved import Blend
from tilegeo.cell.splitting import Piece, split_cell
from tilegeo.cell.window import coloured_noise
from tilegeo.collocation.screening import LeftOut
from tilegeo.collocation.solvers import Solver
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.findings import Finding, routine, warning
from tilegeo.model.model import Model
from tilegeo.model.solution import screened
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.rows import CellRows
from tilegeo.workflow.job import Job

_SPLIT = (
    "the observations were too many for one solve here, so the cell was split into pieces that "
    'were blended. A larger worker, smaller cells or solver.method = "auto" may avoid that'
)


@dataclass(frozen=True, eq=False)
class Collocated:
    signal: Floats
    variance: Floats
    """Of the signal's error."""
    errors: Floats
    """Its realisations, one column for each member of the ensemble."""
    left_out: LeftOut
    weight: Floats
    ratios: Floats
    """All three as in `Screened`."""
    parameters: pd.DataFrame
    solver: str
    details: dict[str, float]
    doubt: Finding | None = None
    """What the solver has to say, if it could not work as asked."""
    predict_seconds: float = 0.0
    pieces: int = 1

    def of_first(self, count: int) -> "Collocated":
        """With the residuals and weights of the first so many observations alone."""
        own = self.left_out
        left_out = LeftOut(own.residual[:count], own.sigma[:count], own.weight[:count])
        return replace(
            self, left_out=left_out, weight=self.weight[:count], ratios=self.ratios[:count]
        )

    @property
    def remarks(self) -> list[Finding]:
        remarks = [] if self.doubt is None else [self.doubt]
        return [*remarks, routine(_SPLIT)] if self.pieces > 1 else remarks


def collocate(
    job: Job,
    cell: CellRows,
    model: Model,
    data: Observations,
    targets: Points,
    budget: Budget,
) -> Collocated:
    """The model has been applied to the `data`."""
    if not budget.may_split or budget.fits(len(data), len(targets)):
        return _at_once(job, cell, model, data, targets, budget)
    blend = Blend.empty(len(targets), members=draws_of(job).members)
    solved = []
    for piece in split_cell(job, cell.cell, data.points, sets_of(job, data), targets, budget):
        own = targets[piece.targets]
        found = _at_once(job, cell, model, data[piece.observations], own, budget)
        stacked = np.array([found.signal, np.sqrt(found.variance), *found.errors.T])
        blend.add((piece.targets,), piece.weight(own), stacked)
        solved.append((piece, found))
    signal, sigma, *errors = blend.result()
    _, fullest = max(solved, key=lambda pair: pair[0].observations.size)
    # Each track's parameters come from the piece that sees most of it.
    parameters = pd.concat([found.parameters for _, found in solved if len(found.weight)])
    parameters = parameters.sort_values("observations", kind="stable")
    parameters = parameters.groupby(["track", "parameter"]).tail(1).sort_values("track")
    doubts = [found.doubt for _, found in solved if found.doubt]
    left_out, weight, ratios = _joined_screening(data, solved)
    return replace(
        fullest,
        signal=signal,
        variance=sigma**2,
        errors=np.reshape(errors, (-1, len(targets))).T,
        left_out=left_out,
        weight=weight,
        ratios=ratios,
        parameters=parameters.reset_index(drop=True),
        doubt=max(doubts, key=lambda one: one.is_warning, default=None),
        predict_seconds=sum(found.predict_seconds for _, found in solved),
        pieces=len(solved),
    )


def _at_once(
    job: Job, cell: CellRows, model: Model, data: Observations, targets: Points, budget: Budget
) -> Collocated:
    covariance = model.covariance
    draws = draws_of(job)
    if not len(data):
        return _without_data(job, model, targets)
    noise = coloured_noise(job, cell.background.load(job), data)

    def solve(observations: Observations) -> Solver:
        options = {"support": job.workflow.solver.support, "memory": budget.memory, "noise": noise}
        return Solver(budget.solver, covariance, observations, targets, **options)  # type: ignore[arg-type]

    found = screened(model, data, solve)
    solver = found.solver
    start = time.perf_counter()
    # The errors are least exact at the rim, where blending gives them next to no weight.
    importance = job.tiling.weight(cell.cell, targets.longitude, targets.latitude)
    signal, variance = solver.predict(targets, importance)
    errors = prediction_errors(draws, covariance, solver, targets, np.sqrt(variance))
    return Collocated(
        signal,
        variance,
        errors,
        found.left_out,
        found.weight,
        found.ratios,
        solver.solution.parameters,
        solver.name,
        solver.solution.details,
        # Where the dense solver has taken over, the result is exact after all.
        warning(solver.note, only_if=solver.name != "dense") if solver.note else None,
        time.perf_counter() - start,
    )


def _without_data(job: Job, model: Model, targets: Points) -> Collocated:
    """Nothing is known, so the error is the whole signal."""
    draws = draws_of(job)
    errors = (
        -model.covariance.drawn(targets, draws) if draws.members else np.empty((len(targets), 0))
    )
    variance = model.covariance.variance(targets)
    none = np.empty(0)
    left_out = LeftOut(none, none, none)
    signal = np.zeros(len(targets))
    return Collocated(signal, variance, errors, left_out, none, none, pd.DataFrame(), "none", {})


def _joined_screening(
    data: Observations, solved: list[tuple[Piece, Collocated]]
) -> tuple[LeftOut, Floats, Floats]:
    """Each observation as judged by the piece in which it lies deepest."""
    joined = np.tile([[np.nan], [np.nan], [1.0], [1.0], [np.nan]], len(data))
    nearest = np.full(len(data), np.inf)
    for piece, found in solved:
        beyond = piece.box.beyond(data.points[piece.observations])
        is_deeper = beyond < nearest[piece.observations]
        rows = piece.observations[is_deeper]
        nearest[rows] = beyond[is_deeper]
        own = found.left_out
        judged = np.array([own.residual, own.sigma, own.weight, found.weight, found.ratios])
        joined[:, rows] = judged[:, is_deeper]
    residual, sigma, deserved, weight, ratios = joined
    return LeftOut(residual, sigma, deserved), weight, ratios
