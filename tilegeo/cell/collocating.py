"""Collocation on a cell's observations, whole or, where they are too many, in pieces that are
blended.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.budget import Budget
from tilegeo.cell.ensemble import draws_of, prediction_errors
from tilegeo.cell.ocean import at_sea, track_keys
from tilegeo.cell.solved import Blend
from tilegeo.cell.splitting import Piece, split_cell
from tilegeo.cell.window import Window, coloured_noise
from tilegeo.collocation.screening import LeftOut, leave_one_out, leave_tracks_out
from tilegeo.collocation.solvers import Solver
from tilegeo.covariance.model import Covariance
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.findings import Finding, routine, warning
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.workflow.job import Job

_GROSS = 1.5
"""In thresholds.

An outlier within this pulls its neighbours too little to be worth a second solve.
"""
_SPLIT = (
    "the observations were too many for one solve here, so the cell was split into pieces that were blended. "
    'A larger worker, smaller cells or solver.method = "auto" may avoid that'
)


@dataclass(frozen=True, eq=False)
class Collocated:
    signal: Floats
    variance: Floats
    """Of the signal's error."""
    errors: Floats
    """Its realisations, one column for each member of the ensemble."""
    left_out: LeftOut
    blunder: Floats
    """The variance that each observation got as a gross error; infinite if it was removed."""
    ratios: Floats
    """Residual/sigma of the sound observations, for calibration.

    At sea, whole passes are left out.
    """
    parameters: pd.DataFrame
    solver: str
    details: dict[str, float]
    doubt: Finding | None
    """What the solver has to say, if it could not work as asked."""
    predict_seconds: float
    pieces: int = 1

    @property
    def weight(self) -> Floats:
        """The share of its pull that each observation has kept."""
        return np.where(self.blunder > 0, 1 / (1 + self.blunder / self.left_out.sigma**2), 1.0)

    @property
    def remarks(self) -> list[Finding]:
        return [
            one
            for one in (self.doubt, routine(_SPLIT) if self.pieces > 1 else None)
            if one is not None
        ]


def collocate(
    job: Job, window: Window, covariance: Covariance, targets: Points, budget: Budget
) -> Collocated:
    observations = window.observations
    assert observations is not None
    sets = window.rows["data"].to_numpy()
    everything = np.arange(len(observations))
    if not budget.may_split or budget.fits(len(observations), len(targets)):
        return _at_once(job, window, covariance, everything, targets, budget)
    draws = draws_of(job)
    blend = Blend.empty(len(targets), members=draws.members)
    solved = []
    pieces = split_cell(job, window.cell, observations.points, sets, targets, budget)
    for piece in pieces:
        own = targets[piece.targets]
        if piece.observations.size:
            found = _at_once(job, window, covariance, piece.observations, own, budget)
            signal = found.signal
            variance = found.variance
            errors = found.errors
            solved.append((piece, found))
        else:
            signal, variance, errors = without_data(job, covariance, own)
        blend.add(
            (piece.targets,), piece.weight(own), np.array([signal, np.sqrt(variance), *errors.T])
        )
    (signal, sigma), errors = np.split(blend.result(), [2])
    parameters = pd.concat([found.parameters for _, found in solved]).sort_values(
        "observations", kind="stable"
    )
    _, fullest = max(solved, key=lambda pair: pair[0].observations.size)
    doubts = [found.doubt for _, found in solved if found.doubt]
    left_out, blunder = _joined_screening(observations, solved)
    return replace(
        fullest,
        signal=signal,
        variance=sigma**2,
        errors=errors.T,
        left_out=left_out,
        blunder=blunder,
        ratios=np.concatenate([found.ratios for _, found in solved]),
        # Each track's parameters come from the piece that sees most of it.
        parameters=parameters.groupby(["track", "parameter"])
        .tail(1)
        .sort_values("track")
        .reset_index(drop=True),
        doubt=max(doubts, key=lambda one: one.is_warning, default=None),
        predict_seconds=sum(found.predict_seconds for _, found in solved),
        pieces=len(pieces),
    )


def without_data(
    job: Job, covariance: Covariance, targets: Points
) -> tuple[Floats, Floats, Floats]:
    """The signal, its error's variance and that error's realisations, where nothing is known."""
    draws = draws_of(job)
    errors = -covariance.drawn(targets, draws) if draws.members else np.empty((len(targets), 0))
    return np.zeros(len(targets)), covariance.variance(targets), errors


def _at_once(
    job: Job,
    window: Window,
    covariance: Covariance,
    index: Integers,
    targets: Points,
    budget: Budget,
) -> Collocated:
    """Solve with the observations `index`, cross-validate and predict.

    Where outliers call for it, solve again.
    """
    assert window.observations is not None
    observations = window.observations[index]
    rows = window.rows.iloc[index]
    noise = coloured_noise(job, window)
    threshold = job.workflow.screening.threshold * rows["tolerance"].to_numpy()

    def solved(blunder: Floats) -> Solver:
        data = replace(observations, sigma=np.sqrt(observations.sigma**2 + blunder))[
            np.flatnonzero(blunder < np.inf)
        ]
        support = job.workflow.solver.support
        return Solver(
            budget.solver,
            covariance,
            data,
            targets,
            support=support,
            memory=budget.memory,
            noise=noise,
        )

    blunder = rows["blunder"].to_numpy()
    solver = solved(blunder)
    found = leave_one_out(solver.solution, observations, rows["data"].to_numpy(), threshold)
    # A known blunder is listed with the sigma that it would have had if it were sound.
    sound_sigma = np.sqrt(
        np.maximum(found.sigma**2 - blunder, observations.sigma**2 * (blunder > 0))
    )
    left_out = LeftOut(found.residual, sound_sigma, found.is_outlier | (blunder > 0))
    is_pass = at_sea(observations) & job.workflow.models_sea & job.workflow.calibrates
    of_passes = leave_tracks_out(
        solver.solution, observations, np.flatnonzero(is_pass & ~left_out.is_outlier)
    )
    ratios = np.concatenate([left_out.ratio[~left_out.is_outlier & ~is_pass], of_passes])
    if (further := _further_blunders(job, found, left_out, threshold)) is not None:
        blunder = blunder + further
        if not solver.raise_noise(np.sqrt(observations.sigma**2 + blunder)):
            del solver  # not two in memory
            solver = solved(blunder)
    start = time.perf_counter()
    # The errors are least exact at the rim of the overlap, where blending gives them next to no
    # weight.
    signal, variance = solver.predict(
        targets, job.tiling.weight(window.cell, targets.longitude, targets.latitude)
    )
    errors = prediction_errors(
        draws_of(job), covariance, solver, track_keys(window), targets, np.sqrt(variance)
    )
    seconds = time.perf_counter() - start
    solution = solver.solution
    return Collocated(
        signal,
        variance,
        errors,
        left_out,
        blunder,
        ratios,
        solution.parameters,
        solver.name,
        solution.details,
        # Where the dense solver has taken over, the result is exact after all.
        warning(solver.note, only_if=solver.name != "dense") if solver.note else None,
        seconds,
    )


def _further_blunders(job: Job, new: LeftOut, known: LeftOut, threshold: Floats) -> Floats | None:
    """The variances for a second solve, or None if none is needed.

    `new` holds what the first solve has found.
    """
    if job.workflow.screening.remove:
        return np.where(known.is_outlier, np.inf, 0.0) if 0 < known.is_outlier.mean() < 1 else None
    if (
        not job.workflow.downweights
        or not (new.is_outlier & (np.abs(new.ratio) > _GROSS * threshold)).any()
    ):
        return None
    return np.where(new.is_outlier, new.residual**2 - (threshold * new.sigma) ** 2, 0.0).clip(0)


def _joined_screening(
    observations: Observations, solved: list[tuple[Piece, Collocated]]
) -> tuple[LeftOut, Floats]:
    """Each observation as judged by the piece in which it lies deepest."""
    count = len(observations)
    joined = LeftOut(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))
    nearest = np.full(count, np.inf)
    blunder = np.zeros(count)
    for piece, found in solved:
        beyond = piece.box.beyond(observations.points[piece.observations])
        is_deeper = beyond < nearest[piece.observations]
        rows = piece.observations[is_deeper]
        nearest[rows] = beyond[is_deeper]
        joined.residual[rows] = found.left_out.residual[is_deeper]
        joined.sigma[rows] = found.left_out.sigma[is_deeper]
        joined.is_outlier[rows] = found.left_out.is_outlier[is_deeper]
        blunder[rows] = found.blunder[is_deeper]
    return joined, blunder
