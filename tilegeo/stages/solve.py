"""Fitting a cell's spectrum, solving, and predicting the residuals and their sigmas at its nodes
and points.
"""

import time
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.cell.budget import Budget, NeedsMoreMemory
from tilegeo.cell.collocating import Collocated, collocate, without_data
from tilegeo.cell.cruises import Cruises, less_cruises
from tilegeo.cell.ensemble import draws_of
from tilegeo.cell.ocean import Sea, corrected, restored, track_corrections
from tilegeo.cell.solved import SolvedCell, solved_once
from tilegeo.cell.spectra import CellCovariances, RegionalSpectrum, cell_spectrum, with_floor
from tilegeo.cell.stations import StationFit, cell_stations, level_of_stations
from tilegeo.cell.targets import Targets
from tilegeo.cell.validation import coverage_of, is_also_data, surroundings_at, validation_of
from tilegeo.cell.window import Window
from tilegeo.collocation.screening import calibration
from tilegeo.collocation.solvers import NotConverged
from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.covariance.statistics import Statistics, bands
from tilegeo.errors import InputError, SolverError
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.field.separation import plate_separation
from tilegeo.findings import routine
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.likelihood import less_sea
from tilegeo.store.cells import STORED_DEGREES, CellResult
from tilegeo.workflow.job import Job


def solve_cell(
    job: Job,
    cell: CellCovariances,
    neighbours: list[CellCovariances],
    regional: RegionalSpectrum | None,
    stations: StationFit | None,
    sea: Sea | None,
    cruises: Cruises | None,
    budget: Budget,
) -> SolvedCell:
    """`neighbours` are those whose covariances join the cell's own.

    With a fixed spectrum there is no `regional`.
    """
    shared = regional, stations, sea, cruises
    inputs = [one.fingerprint for one in (*neighbours, *shared) if one is not None]
    return solved_once(job, cell, inputs, lambda: _solve(job, cell, neighbours, *shared, budget))


def _solve(
    job: Job,
    cell: CellCovariances,
    neighbours: list[CellCovariances],
    regional: RegionalSpectrum | None,
    stations: StationFit | None,
    sea: Sea | None,
    cruises: Cruises | None,
    budget: Budget,
) -> CellResult:
    started = time.perf_counter()
    window = cell.window(job)
    applied = np.zeros(len(window.rows))  # the corrections that the region has found for the tracks
    if cruises is not None:
        window, applied = less_cruises(window, cruises)
    if sea is not None and window.observations is not None:
        applied = applied + track_corrections(window, sea.tracks)
        window = replace(window, observations=corrected(window, sea.tracks, sea.fit))
    targets = Targets(job, window)
    surface = None if sea is None else sea.fit.sea
    with reproducible():
        first_fit = None if regional is None else regional.fit
        if first_fit is not None and stations is not None:
            first_fit = replace(first_fit, spectrum=stations.model.spectrum)
        spectrum = cell_spectrum(
            job, cell, neighbours, first_fit, surface, _lowest(window, targets.points)
        )
        fit = spectrum.fit
        own = None
        if stations is not None:
            own = cell_stations(job, window, stations, fit)
            window = own.window
            fit = replace(fit, spectrum=own.model.spectrum)
    fit = with_floor(window.background, fit)
    covariance = (
        SpectralCovariance(fit.spectrum, surface) if own is None else own.covariance(fit, surface)
    )
    fitted = time.perf_counter()

    tables = {}
    blunder = np.empty(0)
    informed = []
    remarks = [routine(fit.note)] if fit.note else []
    remarks += [routine("spikes were left out of the stacked passes")] if window.spikes else []
    outcome: dict[str, Any] = {"solver": "none", "calibration": 1.0, "pieces": 1}
    if window.observations is None:
        (signal, variance, errors) = without_data(job, covariance, targets.points)
        predict_seconds = 0.0
    else:
        places = window.observations.points
        window = _with_geoid_heights_raised(job, window, covariance, budget)
        found = _collocated(job, window, covariance, targets.points, budget)
        informed = targets.informed(found.variance, covariance.variance(targets.points), places)
        factor = (
            calibration(found.ratios * (1.0 if own is None else own.optimism))
            if job.workflow.calibrates
            else 1.0
        )
        signal = found.signal
        variance = found.variance * factor**2
        predict_seconds = found.predict_seconds
        errors = found.errors * factor
        if own is not None:
            signal = signal + level_of_stations(job, window, found.parameters, targets.points)
        remarks += found.remarks
        outcome = {
            "solver": found.solver,
            "calibration": factor,
            "pieces": found.pieces,
            **found.details,
        }
        statistics = Statistics(less_sea(spectrum.empiricals, surface), bands(fit.split))
        tables["covariances"] = statistics.table(fit.spectrum)
        tables["parameters"] = _labelled(job, window, found.parameters, applied)
        tables["coverage"] = coverage_of(
            job, window, found.left_out.ratio / factor, found.left_out.residual
        )
        tables |= validation_of(job, window, found.left_out, found.weight)
        blunder = np.where(
            found.left_out.is_outlier, np.nan_to_num(found.left_out.residual) ** 2, 0.0
        )

    predictions = targets.results(signal, variance, errors)
    if sea is not None:
        predictions = {
            name: restored(sea, targets.quantities[name], one, draws_of(job))
            for name, one in predictions.items()
        }
    for folder, (source, table) in window.points.items():
        places = Points.of(source.quantity, table["longitude"], table["latitude"])
        surroundings = surroundings_at(window, source.quantity, places, blunder)
        predictions[folder] = np.vstack(
            [predictions[folder], surroundings, is_also_data(job, cell.rows, source, table)]
        )
    summary = {
        "no_data": window.observations is None,
        "observations": len(window.rows),
        "repeated": window.repeated,
        "spectrum": spectrum.origin,
        "misfit": fit.misfit,
        **fit.parameters,
        **outcome,
        "solved_at": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "fit_seconds": fitted - started,
        "solve_seconds": time.perf_counter() - fitted - predict_seconds,
        "predict_seconds": predict_seconds,
    }
    variances = fit.spectrum.variances
    degree_variance = variances.take(STORED_DEGREES, mode="clip") * (
        variances.size > STORED_DEGREES
    )
    return CellResult(job.run_id, predictions, summary, degree_variance, tables, remarks, informed)


def _lowest(window: Window, targets: Points) -> float:
    """The height in metres down to which the spectrum must converge."""
    of_data = 0.0 if window.observations is None else window.observations.points.height.min()
    return float(min(targets.height.min(initial=0), of_data))


def _with_geoid_heights_raised(
    job: Job, window: Window, covariance: Covariance, budget: Budget
) -> Window:
    """Residual geoid heights under the ground as height anomalies on it: ζ = N − Δg H/γ.

    The residual field has its sources below the ground, and cannot be continued down to the geoid.
    So a first solve predicts Δg there, and its error joins the noise.
    """
    data = window.observations
    assert data is not None
    index = np.flatnonzero(
        (data.points.quantity == QUANTITY_NAMES.index("geoid")) & (data.points.ground != 0)
    )
    if not index.size:
        return window
    points = data.points[index]
    anomalies = replace(
        points, quantity=np.full(index.size, QUANTITY_NAMES.index("gravity_anomaly"))
    )
    per_anomaly = plate_separation(np.ones(index.size), points.latitude, points.ground, density=0.0)

    def raised(anomaly: Floats | float, variance: Floats) -> Window:
        value = data.value.copy()
        sigma = data.sigma.copy()
        value[index] -= per_anomaly * anomaly
        sigma[index] = np.sqrt(sigma[index] ** 2 + per_anomaly**2 * variance)
        return replace(window, observations=replace(data, value=value, sigma=sigma))

    # The unknown term is much alike at neighbouring points, so it must not pass for noise that
    # averages away.
    first = _collocated(
        job, raised(0.0, index.size * covariance.variance(anomalies)), covariance, anomalies, budget
    )
    return raised(first.signal, first.variance)


def _collocated(
    job: Job, window: Window, covariance: Covariance, targets: Points, budget: Budget
) -> Collocated:
    cramped = NeedsMoreMemory(f"{window.cell} needs more memory, and will get a worker to itself.")
    try:
        found = collocate(job, window, covariance, targets, budget)
    except (SolverError, InputError) as error:
        if isinstance(error, NotConverged) and budget.could_get_more:
            raise cramped from None
        raise type(error)(f"{window.cell}: {error}") from None
    if found.doubt and budget.could_get_more:
        raise cramped
    return found


def _labelled(job: Job, window: Window, parameters: pd.DataFrame, applied: Floats) -> pd.DataFrame:
    """The tracks' parameters as the store keeps them: with what was `applied` before, and under the
    user's names.
    """
    observations = window.observations
    assert observations is not None
    members = {
        observations.track[index[0]]: index
        for index in observations.tracks()
        if applied[index].any()
    }
    estimate = parameters["estimate"].to_numpy(copy=True)
    for row, (track, kind) in enumerate(
        zip(parameters["track"], parameters["parameter"], strict=True)
    ):
        if (index := members.get(track)) is not None:
            along = np.ones(index.size) if kind == "bias" else observations.along_track(index)
            estimate[row] += along @ applied[index] / (along @ along)
    tracks = window.tracks.iloc[parameters["track"]].reset_index(drop=True)
    # A survey's level in one cell only carries its doubt into the errors. The offsets that count
    # are the region's.
    is_asked_for = tracks["data"].isin([data.name for data in job.workflow.data if data.parameters])
    return parameters.assign(estimate=estimate, data=tracks["data"], track=tracks["label"])[
        is_asked_for
    ]
