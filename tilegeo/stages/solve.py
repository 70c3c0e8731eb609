"""Fitting a cell's model, solving, and predicting the residuals at its nodes and points."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pandas as pd

from tilegeo.cell.budget import Budget, NeedsMoreMemory
from tilegeo.cell.collocating import Collocated, Collocator, Setting, collocator_for
from tilegeo.cell.ensemble import draws_of
from tilegeo.cell.far_zone import are_alike, far_zone
from tilegeo.cell.modelling import Region, cell_model, first_step, with_own_groups
from tilegeo.cell.solved import SolvedCell, solved_in_this_run, solved_once
from tilegeo.cell.targets import Outline, Targets, predicted_in_blocks
from tilegeo.cell.validation import check_point_rows, covariances_of, tables_of
from tilegeo.cell.window import ReducedCell, Window
from tilegeo.collocation.solvers import NotConverged
from tilegeo.errors import InputError, SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.findings import routine
from tilegeo.model.calibration import tests_of
from tilegeo.model.gravity import surface_gravity
from tilegeo.model.ground_errors import ground_errors
from tilegeo.model.model import Model
from tilegeo.model.solution import with_geoid_heights_raised
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import reproducible
from tilegeo.stages.strength import Strengths, with_strengths
from tilegeo.store.cells import CellResult, Predictions
from tilegeo.store.earlier import kept
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class _Surroundings:
    far: Observations
    neighbours: list[str]
    """Their fingerprints."""


def solve_cell(
    job: Job,
    cell: ReducedCell,
    neighbours: list[ReducedCell],
    others: list[ReducedCell],
    region: Region,
    strengths: list[Stored[Strengths]],
    budget: Budget,
) -> SolvedCell:
    """`neighbours` are those whose covariances join the cell's own, and `others` those that
    make its far zone. The `strengths` are as in `with_strengths`.
    """
    if (solved := solved_in_this_run(job, cell)) is not None:
        return solved
    window = cell.window.load()
    far = far_zone(job, cell.rows.cell, window, others)
    around = _with_earlier(
        job, cell, region, _Surroundings(far, [one.fingerprint for one in neighbours])
    )
    far = around.far
    model = with_own_groups(region, window, far)
    region = replace(region, model=with_strengths(job, cell.rows.cell, region, model, strengths))
    inputs = [digest(region.model, region.fit, region.has_one_spectrum, around)]
    solve = partial(_solve, job, cell, window, far, neighbours, region, budget)
    return solved_once(job, cell, inputs, solve)


def _with_earlier(
    job: Job, cell: ReducedCell, region: Region, fresh: _Surroundings
) -> _Surroundings:
    """Those of the earlier run, if the cell's data are unchanged, and its far zone nearly so."""

    def is_supported(earlier: _Surroundings) -> bool:
        return are_alike(job, region.model, earlier.far, fresh.far)

    if not len(fresh.far):
        return fresh
    return kept(job, f"around-{cell.rows.cell.name}", fresh, is_supported, cell.fingerprint)


def _solve(
    job: Job,
    cell: ReducedCell,
    window: Window,
    far: Observations,
    neighbours: list[ReducedCell],
    region: Region,
    budget: Budget,
    stored: Stored[CellResult],
) -> CellResult:
    started = time.perf_counter()
    outline = Outline.of_cell(job, cell.rows, window)
    everything = outline.extremes, window.observations.points, far.points
    lowest = min(one.height.min(initial=0) for one in everything)
    with reproducible():
        fit = first_step(job, cell, neighbours, region, float(lowest))
        model = cell_model(job, cell.rows.background.load(job), region, fit, window)
    fitted = time.perf_counter()

    setting = Setting(job, cell.rows, model, budget)
    observations = window.observations.continued_by(far)
    with _naming_the_cell(setting):
        data = model.applied(observations)
        data = with_geoid_heights_raised(model, data, partial(_first_solution, setting))
        collocator = collocator_for(setting, data, outline)
        solved = time.perf_counter()
        predict = partial(_predictions, setting, collocator, data.points)
        points, informed = predicted_in_blocks(job, cell.rows, window, stored, predict)
        found = _vouched(setting, collocator).of_first(len(window.observations))
    predicted = time.perf_counter()
    data = data[: len(window.observations)]
    for folder, rows in check_point_rows(job, cell.rows, window, data, found.left_out).items():
        points.whole[folder] = np.vstack([points.whole[folder], rows])

    tables = {}
    misfit = np.nan
    if len(data):
        dem = cell.rows.background.load(job).dem
        tables = tables_of(job, cell.rows.cell, window, data, found.left_out, found.weight, dem)
        tables["covariances"], misfit = covariances_of(cell.empiricals.load(), model, data)
        tables["parameters"] = _labelled(job, window, model, observations, found.parameters)
    if model.ground_error is not None and len(gravity := surface_gravity(data)):
        weight = found.weight[data.points.is_surface_gravity]
        tables["ground_errors"] = _ground_errors(job, cell, model, gravity, weight)
    origin = "cell" if fit.is_fitted else "regional" if region.fit.is_fitted else "prior"
    summary = {
        "no_data": not len(data),
        "observations": len(data),
        "repeated": window.repeated,
        "spectrum": "fixed" if job.workflow.covariance.fit == "fixed" else origin,
        "misfit": misfit if fit.is_fitted or region.has_one_spectrum else np.nan,
        **fit.parameters,
        "solver": found.solver,
        "calibration": 1.0,
        "pieces": found.pieces,
        **found.details,
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "fit_seconds": fitted - started,
        "solve_seconds": solved - fitted,
        "predict_seconds": predicted - solved,
    }
    remarks = [routine(fit.note)] if fit.note else []
    if window.spikes:
        remarks.append(routine("spikes were left out before the altimetry was averaged"))
    remarks += found.remarks
    tests = tests_of(data.points, found.ratios) if job.workflow.calibrates else pd.DataFrame()
    return CellResult(job.run_id, points, summary, model, tables, remarks, informed, tests)


def _first_solution(setting: Setting, data: Observations, points: Points) -> tuple[Floats, Floats]:
    """The signal and its error variance at some of the cell's own data."""
    collocator = collocator_for(setting, data, Outline.of(points))
    signal, variance, _ = collocator.predict(points)
    _vouched(setting, collocator)
    # The pieces of a split cell do not reach into its margin.
    is_known = np.isfinite(signal)
    variance = np.where(is_known, variance, setting.model.covariance.variance(points))
    return np.where(is_known, signal, 0.0), variance


def _predictions(
    setting: Setting, collocator: Collocator, data: Points, targets: Targets
) -> tuple[Predictions, list[str]]:
    """Those of one block, and the grids that the `data` have informed there."""
    model = setting.model
    points = targets.points
    found = collocator.predict(points)
    signal, variance = model.restored(points, found.signal, found.variance)
    of_datum = np.outer(model.datum_sigma(points), draws_of(setting.job).constant("datum"))
    whole = targets.results(signal, variance, found.errors + of_datum)
    own = targets.combined(*found) if setting.job.workflow.calibrates else {}
    informed = targets.informed(found.variance, model.covariance.variance(points), data)
    return Predictions(whole, own), informed


def _vouched(setting: Setting, collocator: Collocator) -> Collocated:
    """What it has found, unless it has a doubt that more memory might remove."""
    found = collocator.collocated()
    is_last_resort = setting.budget.solver == "auto" and found.solver == "dense"
    if found.doubt and setting.budget.could_get_more and not is_last_resort:
        raise NotConverged(found.doubt.text)
    return found


@contextmanager
def _naming_the_cell(setting: Setting) -> Iterator[None]:
    name = setting.cell.cell
    try:
        yield
    except (SolverError, InputError) as error:
        if isinstance(error, NotConverged) and setting.budget.could_get_more:
            text = f"{name} needs more memory, and will get a worker to itself."
            raise NeedsMoreMemory(text) from None
        raise type(error)(f"{name}: {error}") from None


def _ground_errors(
    job: Job, cell: ReducedCell, model: Model, gravity: Observations, weight: Floats
) -> pd.DataFrame:
    """Those of the cell's own blocks, without the outliers."""
    with reproducible():
        table = ground_errors(model, gravity[np.flatnonzero(weight == weight.max())])
    place = table["longitude"].to_numpy(), table["latitude"].to_numpy()
    return table[job.tiling.owns(cell.rows.cell, *place)]


def _labelled(
    job: Job, window: Window, model: Model, data: Observations, parameters: pd.DataFrame
) -> pd.DataFrame:
    """The tracks' parameters with what the region had found, under the user's names.

    The `data` are those of the window, and then those of the far zone.
    """
    applied = model.applied(data)
    known = data.value - model.level(data.points) - applied.value
    members = {
        data.track[index[0]]: index for index in applied.tracks() if index[0] < len(window.rows)
    }
    parameters = parameters[parameters["track"].isin(members)]
    estimates = []
    for track, kind, estimate in parameters[["track", "parameter", "estimate"]].to_numpy():
        index = members[track]
        column = np.ones(index.size) if kind == "bias" else data.along_track(index)
        estimates.append(estimate + column @ known[index] / max(float(column @ column), 1e-30))
    rows = window.rows.iloc[[members[track][0] for track in parameters["track"]]]
    names = [job.workflow.data[number].name for number in rows["data"]]
    return parameters.assign(estimate=estimates, data=names, track=rows["label"].to_numpy())
