"""What the region's gravity stations show: each survey's errors and offset, and a spectrum that
predicts them well.

As with the regional spectrum, the findings of an earlier run stay for as long as the data support
them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.spectra import CellCovariances, RegionalSpectrum, are_alike
from tilegeo.cell.stations import (
    LEAST_NOISE,
    OTHERS,
    StationFit,
    assumed_error,
    station_rows,
    survey_numbers,
)
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.spectrum import MAX_DEGREE
from tilegeo.covariance.varying import above_surroundings, first_short_degree
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import CellRows, ample_sample
from tilegeo.stations.likelihood import FEWEST_STATIONS, Fitted, Freedom, Likelihood
from tilegeo.stations.model import StationModel, Stations
from tilegeo.stations.surroundings import surroundings_of
from tilegeo.stations.surveys import areas_of, offsets_from, plain_offsets
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch, work_folder
from tilegeo.workflow.job import Job

_CELLS = 64
_STATIONS = 40_000
"""At most so many are read, and so many of their stations kept."""
_PER_SCALE = 600
_FEWEST_IN_SURVEY = 30
_MOST_SURVEYS = 30
"""Smaller surveys, and those beyond the largest so many, are taken together."""
_HEIGHT_SCALE = 1500.0
_LEAST_FINE = 0.2
"""Where the fit starts, in metres and mGal."""
_CONVINCING = 40.0
"""In −2 ln likelihood: three times what the spectrum's unknowns gain by chance."""
_ALIKE = 0.15
"""The share by which an earlier run's sigmas may differ from a fresh fit, and still be kept."""


@dataclass(frozen=True, eq=False)
class _Earlier:
    fit: StationFit
    key: str


def station_cells(job: Job, cells: list[CellRows]) -> list[CellRows]:
    """Those that `fit_stations` reads."""
    counts = [
        sum(rows.count(job, data) for data in job.workflow.data if data.are_stations)
        for rows in cells
    ]
    holding = [rows for rows, count in zip(cells, counts, strict=True) if count]
    return holding if len(holding) <= _CELLS else ample_sample(cells, counts, _CELLS)


def fit_stations(job: Job, cells: list[CellCovariances], regional: RegionalSpectrum) -> StationFit:
    def fit() -> StationFit:
        with reproducible():
            found = _fitted(job, cells, regional.fit)
        key = digest(
            job.model_key,
            regional.fingerprint,
            cells[0].rows.background.ground_fingerprint if cells else "",
        )
        lasting = work_folder(job.store).file("stations", _Earlier)
        if (
            (earlier := lasting.find()) is not None
            and earlier.key == key
            and _alike(earlier.fit, found)
        ):
            found = earlier.fit
        lasting.save(_Earlier(found, key), durably=True)
        return found

    return scratch(job).file("stations", StationFit).find_or_compute(fit)


def _fitted(job: Job, cells: list[CellCovariances], regional: Fit) -> StationFit:
    points, rows = _sample(job, cells)
    surveys = _surveys(job, rows)
    count = len(surveys)
    textbook = StationModel(
        regional.spectrum, np.inf, 0.0, np.ones(count), np.full(count, assumed_error(job))
    )
    textbook = replace(textbook, first_short=first_short_degree(regional.spectrum))
    unfitted = _result(textbook, False, surveys.assign(offset=0.0, offset_sigma=np.nan))
    if len(rows) < FEWEST_STATIONS:
        return unfitted

    survey = survey_numbers(surveys, rows)
    stations = Stations.plain(
        points, rows["value"].to_numpy(), survey, rows["sigma"].to_numpy() ** 2
    )
    is_estimated = np.bincount(survey, rows["is_estimated"], count) > 0
    has_ground = cells[0].rows.background.ground is not None
    only_errors = Freedom(
        False, False, is_estimated & job.workflow.stations.surveys, np.zeros(count, bool)
    )
    if job.workflow.stations.refine and job.workflow.covariance.fit == "regularised":
        freedom = replace(only_errors, spectrum=True, height_scale=has_ground)
        fitted, offsets = _with_offsets(
            job, stations, _start(textbook, has_ground), regional.split, freedom
        )
        # Where the textbook's model suits the data, more unknowns would only add their noise to it.
        if has_ground or fitted.gain > _CONVINCING:
            return _result(fitted.model, True, surveys.assign(**offsets))
    if not job.workflow.stations.surveys or not (is_estimated.any() or np.ptp(survey)):
        return unfitted
    fitted, offsets = _with_offsets(job, stations, textbook, regional.split, only_errors)
    return _result(fitted.model, False, surveys.assign(**offsets))


def _with_offsets(
    job: Job, observed: Stations, start: StationModel, split: int, freedom: Freedom
) -> tuple[Fitted, dict[str, Floats]]:
    """Offsets and blunders would pass for correlated errors and for noise.

    So a first fit finds them for a second.
    """
    options = job.workflow.stations
    areas = areas_of(observed, start.noise_factor.size)
    may_differ = np.full(areas.size, options.surveys and np.count_nonzero(areas) > 1)
    likelihood = Likelihood(observed, start, split, _PER_SCALE)
    largest = int(areas.argmax())

    first = likelihood.fit(observed, freedom)
    offset = offsets_from(first.offset_normal, first.offset_right, largest)[0] * may_differ
    stations = replace(observed, value=observed.value - offset[observed.survey])
    stations = surroundings_of(stations, first.model, job.workflow.screening.threshold).stations

    second = likelihood.fit(
        stations, replace(freedom, correlated=may_differ & (options.correlated_sigma is None))
    )
    change, sigma = offsets_from(second.offset_normal, second.offset_right, largest)
    screened = replace(stations, value=observed.value)
    spectrum = None if job.workflow.reference is None else second.model.spectrum
    offset = plain_offsets(screened, spectrum, (offset + change) * may_differ, sigma, areas)
    return second, {"offset": offset, "offset_sigma": np.where(may_differ, sigma, np.nan)}


def _start(textbook: StationModel, has_ground: bool) -> StationModel:
    """The signal beyond the spectrum is about as large as that in its last octave."""
    anomaly = quantity_named("gravity_anomaly")
    terms = (
        textbook.spectrum.terms(anomaly, anomaly, 0.0) * Points.of(anomaly.name, 0, 0).factor ** 2
    )
    fine_sigma = max(_LEAST_FINE, float(np.sqrt(terms[MAX_DEGREE // 2 :].sum())))
    return replace(
        textbook, fine_sigma=fine_sigma, height_scale=_HEIGHT_SCALE if has_ground else np.inf
    )


def _sample(job: Job, cells: list[CellCovariances]) -> tuple[Points, pd.DataFrame]:
    """The stations of all the cells, each once."""
    points = [Points.of("gravity_anomaly", [], [])]
    tables = [pd.DataFrame(columns=["data", "label", "noise"])]
    # The windows hold a station about twice.
    is_crowded = sum(cell.rows.total for cell in cells) > 2 * _STATIONS
    quota = _STATIONS // len(cells) if is_crowded else 2 * _STATIONS
    for cell in cells:
        window = cell.window(job)
        index, rows = station_rows(job, window)
        assert window.observations is not None
        stations = window.observations[index]
        own = job.tiling.owns(window.cell, stations.points.longitude, stations.points.latitude)
        kept = _kept(stations, own, quota)
        points.append(
            above_surroundings(stations.points[kept], window.background.land.surroundings)
        )
        tables.append(rows.assign(value=stations.value, sigma=stations.sigma).iloc[kept])
    return Points.concatenate(points), pd.concat(tables[1:] or tables, ignore_index=True)


def _kept(stations: Observations, own: Flags, quota: int) -> Integers:
    """Of a crowded cell: a full patch for the noise, a thinned rest for the gaps, and some of each
    survey.
    """
    index = np.random.default_rng(0).permutation(np.flatnonzero(own))
    if index.size <= quota:
        return np.sort(index)
    vectors = stations.points.vectors[:, index]
    patch = index[np.argsort(-(vectors[:, 0] @ vectors), kind="stable")[: quota // 2]]
    surveys = sorted(indices_by_label(stations.track[index]), key=len, reverse=True)[:_MOST_SURVEYS]
    of_each = [index[members[: 10 * _FEWEST_IN_SURVEY]] for members in surveys]
    return np.unique(np.concatenate([patch, index[: quota // 2], *of_each]))


def _surveys(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each large survey, and one for the rest of each data set, with the typical noise
    that is assumed.
    """
    counts = rows.groupby(["data", "label"]).size()
    large = counts[counts >= _FEWEST_IN_SURVEY].nlargest(_MOST_SURVEYS).index.tolist()
    rests = [(data.name, OTHERS) for data in job.workflow.data if data.are_stations]
    surveys = pd.DataFrame(sorted({*large, *rests}), columns=["data", "survey"])
    noise = rows["noise"].astype(float).groupby(survey_numbers(surveys, rows))
    return surveys.assign(
        stations=noise.size().reindex(surveys.index, fill_value=0), sigma=noise.median()
    )


def _result(model: StationModel, is_refined: bool, surveys: pd.DataFrame) -> StationFit:
    least = np.minimum(1.0, LEAST_NOISE / surveys["sigma"].fillna(LEAST_NOISE).to_numpy()) ** 2
    model = replace(model, noise_factor=np.maximum(model.noise_factor, least))
    surveys = surveys.assign(
        sigma=surveys["sigma"] * np.sqrt(model.noise_factor),
        correlated_sigma=model.correlated_sigma,
    )
    return StationFit(model, is_refined, surveys, digest(model, surveys))


def _alike(earlier: StationFit, fresh: StationFit) -> bool:
    old = earlier.surveys
    new = fresh.surveys
    if earlier.is_refined != fresh.is_refined or not old[["data", "survey"]].equals(
        new[["data", "survey"]]
    ):
        return False
    sigmas = [table[["sigma", "correlated_sigma"]].fillna(0).to_numpy() for table in (old, new)]
    offsets_agree = (np.abs(old["offset"] - new["offset"]) <= new["offset_sigma"].fillna(0)).all()
    spectra_agree = are_alike(earlier.model.spectrum, fresh.model.spectrum)
    return bool(offsets_agree) and spectra_agree and np.allclose(sigmas[0], sigmas[1], rtol=_ALIKE)
