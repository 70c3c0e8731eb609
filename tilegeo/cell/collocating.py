"""Collocation on a cell's observations: whole or, where they are too many, in blended pieces."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from tilegeo.cell.budget import Budget
from tilegeo.cell.ensemble import draws_of, prediction_errors
from tilegeo.cell.far_zone import sets_of
from tilegeo.cell.solved import Blend
from tilegeo.cell.splitting import Box, split_cell
from tilegeo.cell.targets import Outline
from tilegeo.cell.window import coloured_noise
from tilegeo.collocation.screening import LeftOut
from tilegeo.collocation.solvers import Solver
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.findings import Finding, routine, warning
from tilegeo.model.model import Model
from tilegeo.model.solution import screened
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.reduction.rows import CellRows
from tilegeo.workflow.job import Job

_SPLIT = (
    "the observations were too many for one solve here, so the cell was split into pieces that "
    'were blended. A larger worker, smaller cells or solver.method = "auto" may avoid that'
)


class Predicted(NamedTuple):
    signal: Floats
    variance: Floats
    """Of the signal's error."""
    errors: Floats
    """Its realisations, one column for each member of the ensemble."""


@dataclass(frozen=True, eq=False)
class Collocated:
    """What a solution says of its data, and of itself."""

    left_out: LeftOut
    weight: Floats
    ratios: Floats
    """All three as in `Screened`."""
    parameters: pd.DataFrame
    solver: str
    details: dict[str, float]
    doubt: Finding | None = None
    """What the solver has to say, if it could not work as asked."""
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


class Collocator(Protocol):
    def predict(self, targets: Points) -> Predicted: ...

    def collocated(self) -> Collocated:
        """A prediction may change the solver, so this is asked after the last."""
        ...


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a cell's solutions have in common."""

    job: Job
    cell: CellRows
    model: Model
    budget: Budget


def collocator_for(setting: Setting, data: Observations, targets: Outline) -> Collocator:
    """The model has been applied to the `data`."""
    budget = setting.budget
    if not budget.may_split or budget.fits(len(data), targets.size):
        return _unsplit(setting, data, targets)
    return _InPieces(setting, data)


def _unsplit(setting: Setting, data: Observations, targets: Outline) -> Collocator:
    return _Whole(setting, data, targets) if len(data) else _WithoutData(setting)


class _Whole:
    def __init__(self, setting: Setting, data: Observations, targets: Outline) -> None:
        job = setting.job
        covariance = setting.model.covariance
        noise = coloured_noise(job, setting.cell.background.load(job), data)

        def solve(observations: Observations) -> Solver:
            return Solver(
                setting.budget.solver,
                covariance,
                observations,
                targets.extremes,
                predictions=targets.size,
                support=job.workflow.solver.support,
                memory=setting.budget.memory,
                noise=noise,
            )

        self._setting = setting
        self._found = screened(setting.model, data, solve)
        self._errors_at = prediction_errors(draws_of(job), covariance, self._found.solver)

    def predict(self, targets: Points) -> Predicted:
        # The errors are least exact at the rim, where blending gives them next to no weight.
        tiling = self._setting.job.tiling
        importance = tiling.weight(self._setting.cell.cell, targets.longitude, targets.latitude)
        signal, variance = self._found.solver.predict(targets, importance)
        return Predicted(signal, variance, self._errors_at(targets, np.sqrt(variance)))

    def collocated(self) -> Collocated:
        found = self._found
        solver = found.solver
        return Collocated(
            found.left_out,
            found.weight,
            found.ratios,
            solver.solution.parameters,
            solver.name,
            solver.solution.details,
            # Where the dense solver has taken over, the result is exact after all.
            warning(solver.note, only_if=solver.name != "dense") if solver.note else None,
        )


class _WithoutData:
    """Nothing is known, so the error is the whole signal."""

    def __init__(self, setting: Setting) -> None:
        self._covariance = setting.model.covariance
        self._draws = draws_of(setting.job)

    def predict(self, targets: Points) -> Predicted:
        errors = np.empty((len(targets), 0))
        if self._draws.members:
            errors = -self._covariance.drawn(targets, self._draws)
        return Predicted(np.zeros(len(targets)), self._covariance.variance(targets), errors)

    def collocated(self) -> Collocated:
        none = np.empty(0)
        return Collocated(LeftOut(none, none, none), none, none, pd.DataFrame(), "none", {})


class _InPieces:
    """Only one piece's solver fits into memory, so each prediction solves its pieces anew."""

    def __init__(self, setting: Setting, data: Observations) -> None:
        self._setting = setting
        self._data = data
        self._solved: dict[Box, tuple[Integers, Collocated]] = {}
        """For each piece, the positions of its observations and what it has found."""

    def predict(self, targets: Points) -> Predicted:
        setting = self._setting
        job = setting.job
        data = self._data
        blend = Blend.empty(len(targets), members=draws_of(job).members)
        sets = sets_of(job, data)
        for piece in split_cell(job, setting.cell.cell, data.points, sets, targets, setting.budget):
            own = targets[piece.targets]
            collocator = _unsplit(setting, data[piece.observations], Outline.of(own))
            found = collocator.predict(own)
            self._solved[piece.box] = piece.observations, collocator.collocated()
            del collocator  # not two in memory
            stacked = np.array([found.signal, np.sqrt(found.variance), *found.errors.T])
            blend.add((piece.targets,), piece.weight(own), stacked)
        blended = blend.result()
        return Predicted(blended[0], blended[1] ** 2, blended[2:].T)

    def collocated(self) -> Collocated:
        solved = [found for _, found in self._solved.values()]
        fullest = max(solved, key=lambda found: found.weight.size)
        # Each track's parameters come from the piece that sees most of it.
        parameters = pd.concat([found.parameters for found in solved if len(found.weight)])
        parameters = parameters.sort_values("observations", kind="stable")
        parameters = parameters.groupby(["track", "parameter"]).tail(1).sort_values("track")
        doubts = [found.doubt for found in solved if found.doubt]
        left_out, weight, ratios = self._joined_screening()
        return replace(
            fullest,
            left_out=left_out,
            weight=weight,
            ratios=ratios,
            parameters=parameters.reset_index(drop=True),
            doubt=max(doubts, key=lambda one: one.is_warning, default=None),
            pieces=len(solved),
        )

    def _joined_screening(self) -> tuple[LeftOut, Floats, Floats]:
        """Each observation as judged by the piece in which it lies deepest."""
        data = self._data
        joined = np.tile([[np.nan], [np.nan], [1.0], [1.0], [np.nan]], len(data))
        nearest = np.full(len(data), np.inf)
        for box, (index, found) in self._solved.items():
            beyond = box.beyond(data.points[index])
            is_deeper = beyond < nearest[index]
            rows = index[is_deeper]
            nearest[rows] = beyond[is_deeper]
            own = found.left_out
            judged = np.array([own.residual, own.sigma, own.weight, found.weight, found.ratios])
            joined[:, rows] = judged[:, is_deeper]
        residual, sigma, deserved, weight, ratios = joined
        return LeftOut(residual, sigma, deserved), weight, ratios
