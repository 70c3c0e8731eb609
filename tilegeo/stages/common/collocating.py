"""Collocation on a cell's observations, whole or, where they are too many, in pieces that are blended."""

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.combination import split_noise
from tilegeo.collocation.screening import LeftOut, leave_one_out
from tilegeo.collocation.solvers import Solver
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.stages.common.budget import Budget
from tilegeo.stages.common.solved import Blend
from tilegeo.stages.common.splitting import Piece, split_cell
from tilegeo.stages.common.window import Window
from tilegeo.workflow.job import Job

_SPLIT = (
    "the observations were too many for one solve here, so the cell was split into pieces that were blended. "
    'A larger worker, smaller cells or solver.method = "auto" may avoid that'
)


@dataclass(frozen=True, eq=False)
class Collocated:
    signal: Floats
    variance: Floats
    """Of the signal's error."""
    left_out: LeftOut
    parameters: pd.DataFrame
    solver: str
    details: dict[str, float]
    doubt: str
    """What the solver has to say, if it could not work as asked."""
    predict_seconds: float
    pieces: int = 1

    @property
    def notes(self) -> list[str]:
        return [note for note in (self.doubt, _SPLIT * (self.pieces > 1)) if note]


def collocate(job: Job, window: Window, covariance: SpectralCovariance, targets: Points, budget: Budget) -> Collocated:
    observations = window.observations
    assert observations is not None
    sets = window.rows["data"].to_numpy()
    if not budget.may_split or budget.fits(len(observations), len(targets)):
        return _at_once(job, window, covariance, observations, sets, targets, budget)
    blend, solved = Blend.empty(len(targets)), []
    pieces = split_cell(job, window.cell, observations.points, sets, targets, budget)
    for piece in pieces:
        own = targets[piece.targets]
        if piece.observations.size:
            data = observations[piece.observations]
            found = _at_once(job, window, covariance, data, sets[piece.observations], own, budget)
            signal, variance = found.signal, found.variance
            solved.append((piece, found))
        else:
            signal, variance = np.zeros(len(own)), covariance.variance(own)
        blend.add((piece.targets,), piece.weight(own), np.array([signal, np.sqrt(variance)]))
    signal, sigma = blend.result()
    parameters = pd.concat([found.parameters for _, found in solved]).sort_values("observations", kind="stable")
    _, fullest = max(solved, key=lambda pair: pair[0].observations.size)
    return replace(
        fullest,
        signal=signal,
        variance=sigma**2,
        left_out=_joined_left_out(observations, solved),
        # Each track's parameters come from the piece that sees most of it.
        parameters=parameters.groupby(["track", "parameter"]).tail(1).sort_values("track").reset_index(drop=True),
        doubt=next((found.doubt for _, found in solved if found.doubt), ""),
        predict_seconds=sum(found.predict_seconds for _, found in solved),
        pieces=len(pieces),
    )


def _at_once(
    job: Job,
    window: Window,
    covariance: SpectralCovariance,
    observations: Observations,
    sets: Integers,
    targets: Points,
    budget: Budget,
) -> Collocated:
    """Solve, cross-validate and predict. Where outliers are to be removed, solve again without them."""
    errors, screening = window.background.errors, job.workflow.screening
    coloured = {one.name: split_noise(errors[one.name])[1] for one in job.workflow.data if one.noise_spectrum}
    noise = {track: spectrum for track, name in enumerate(window.tracks["data"]) if (spectrum := coloured.get(name))}

    def solved(data: Observations) -> Solver:
        support = job.workflow.solver.support
        return Solver(budget.solver, covariance, data, targets, support=support, memory=budget.memory, noise=noise)

    solver = solved(observations)
    left_out = leave_one_out(solver.solution, observations, sets, screening.threshold)
    if screening.remove and left_out.is_outlier.any() and not left_out.is_outlier.all():
        del solver  # not two in memory
        solver = solved(observations[np.flatnonzero(~left_out.is_outlier)])
    start = time.perf_counter()
    signal, variance = solver.predict(targets)
    seconds, solution = time.perf_counter() - start, solver.solution
    return Collocated(
        signal, variance, left_out, solution.parameters, solver.name, solution.details, solver.note, seconds
    )


def _joined_left_out(observations: Observations, solved: list[tuple[Piece, Collocated]]) -> LeftOut:
    """Each observation as judged by the piece in which it lies deepest."""
    count = len(observations)
    joined = LeftOut(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))
    nearest = np.full(count, np.inf)
    for piece, found in solved:
        beyond = piece.box.beyond(observations.points[piece.observations])
        is_deeper = beyond < nearest[piece.observations]
        rows = piece.observations[is_deeper]
        nearest[rows] = beyond[is_deeper]
        joined.residual[rows] = found.left_out.residual[is_deeper]
        joined.sigma[rows] = found.left_out.sigma[is_deeper]
        joined.is_outlier[rows] = found.left_out.is_outlier[is_deeper]
    return joined
