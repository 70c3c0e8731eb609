"""What the region's gravity stations show: each survey's errors and offset, and a spectrum that predicts them well.

As with the regional spectrum, the findings of an earlier run stay for as long as the data support them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.arrays import Flags, Integers, indices_by_label
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.spectrum import MAX_DEGREE
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.stages.common.rows import CellRows, ample_sample
from tilegeo.stages.common.spectra import CellCovariances, RegionalSpectrum, are_alike
from tilegeo.stages.common.stations import LEAST_NOISE, OTHERS, StationFit, assumed_error, station_rows, survey_numbers
from tilegeo.stations.likelihood import FEWEST_STATIONS, Freedom, Likelihood
from tilegeo.stations.model import StationModel, Stations
from tilegeo.stations.surroundings import surroundings_of
from tilegeo.stations.surveys import areas_of, offsets_from, plain_offsets
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch, work_folder
from tilegeo.threads import limited
from tilegeo.workflow.job import Job

_CELLS, _STATIONS = 64, 40_000
"""At most so many are read, and so many of their stations kept."""
_PER_SCALE = 600
_FEWEST_IN_SURVEY, _MOST_SURVEYS = 30, 30
"""Smaller surveys, and those beyond the largest so many, are taken together."""
_HEIGHT_SCALE, _LEAST_FINE = 1500.0, 0.2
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
    counts = [sum(rows.count(job, data) for data in job.workflow.data if data.are_stations) for rows in cells]
    holding = [rows for rows, count in zip(cells, counts, strict=True) if count]
    return holding if len(holding) <= _CELLS else ample_sample(cells, counts, _CELLS)


def fit_stations(job: Job, cells: list[CellCovariances], regional: RegionalSpectrum) -> StationFit:
    def fit() -> StationFit:
        with limited(1):
            found = _fitted(job, cells, regional.fit)
        key = digest(job.model_key, regional.fingerprint, cells[0].rows.background.ground_fingerprint if cells else "")
        lasting = work_folder(job.store).file("stations", _Earlier)
        if (earlier := lasting.find()) is not None and earlier.key == key and _alike(earlier.fit, found):
            found = earlier.fit
        lasting.save(_Earlier(found, key), durably=True)
        return found

    return scratch(job).file("stations", StationFit).find_or_compute(fit)


def _fitted(job: Job, cells: list[CellCovariances], regional: Fit) -> StationFit:
    options = job.workflow.stations
    points, rows = _sample(job, cells)
    surveys = _surveys(job, rows)
    given = assumed_error(job)
    textbook = StationModel(regional.spectrum, np.inf, 0.0, np.ones(len(surveys)), np.full(len(surveys), given))
    offset = sigma = np.zeros(len(surveys))
    if len(rows) < FEWEST_STATIONS:
        return _result(textbook, False, surveys.assign(offset=offset, offset_sigma=np.nan))

    survey = survey_numbers(surveys, rows)
    observed = Stations.plain(points, rows["value"].to_numpy(), survey, rows["sigma"].to_numpy() ** 2)
    areas, has_ground = areas_of(observed, len(surveys)), cells[0].rows.background.ground is not None
    is_estimated = np.bincount(survey, rows["is_estimated"], len(surveys)) > 0
    may_differ = np.full(len(surveys), options.surveys and np.count_nonzero(areas) > 1)
    refines = options.refine and job.workflow.covariance.fit == "regularised"
    for refining in (True, False)[not refines :]:
        start = _start(textbook, has_ground) if refining else textbook
        likelihood = Likelihood(observed, start, regional.split, _PER_SCALE)
        freedom = Freedom(refining, refining and has_ground, is_estimated & options.surveys, 0 * may_differ > 0)
        stations, offset = observed, np.zeros(len(surveys))
        for is_last in (False, True):
            fitted = likelihood.fit(stations, freedom)
            change, sigma = offsets_from(fitted.offset_normal, fitted.offset_right, int(areas.argmax()))
            offset = offset + change * may_differ
            if not is_last:
                # Offsets and blunders would pass for correlated errors and for noise, so they go first.
                stations = replace(observed, value=observed.value - offset[survey])
                stations = surroundings_of(stations, fitted.model, job.workflow.screening.threshold).stations
                freedom = replace(freedom, correlated=may_differ & (options.correlated_sigma is None))
        if has_ground or fitted.gain > _CONVINCING:
            break
    offset = plain_offsets(replace(stations, value=observed.value), fitted.model.spectrum, offset, sigma, areas)
    return _result(
        fitted.model, refining, surveys.assign(offset=offset, offset_sigma=np.where(may_differ, sigma, np.nan))
    )


def _start(textbook: StationModel, has_ground: bool) -> StationModel:
    """The signal beyond the spectrum is about as large as that in its last octave."""
    anomaly = quantity_named("gravity_anomaly")
    terms = textbook.spectrum.terms(anomaly, anomaly, 0.0) * Points.of(anomaly.name, 0, 0).factor ** 2
    fine_sigma = max(_LEAST_FINE, float(np.sqrt(terms[MAX_DEGREE // 2 :].sum())))
    return replace(textbook, fine_sigma=fine_sigma, height_scale=_HEIGHT_SCALE if has_ground else np.inf)


def _sample(job: Job, cells: list[CellCovariances]) -> tuple[Points, pd.DataFrame]:
    """The stations of all the cells, each once."""
    points, tables = [Points.of("gravity_anomaly", [], [])], [pd.DataFrame(columns=["data", "label", "noise"])]
    for cell in cells:
        window = cell.window(job)
        index, rows = station_rows(job, window)
        assert window.observations is not None
        stations = window.observations[index]
        own = job.tiling.owns(window.cell, stations.points.longitude, stations.points.latitude)
        kept = _kept(
            stations, own, _STATIONS // len(cells) if sum(one.rows.total for one in cells) > 2 * _STATIONS else 10**9
        )
        points.append(stations.points[kept])
        tables.append(rows.assign(value=stations.value, sigma=stations.sigma).iloc[kept])
    return Points.concatenate(points), pd.concat(tables[1:] or tables, ignore_index=True)


def _kept(stations: Observations, own: Flags, quota: int) -> Integers:
    """Of a crowded cell: a patch at full density for the noise, a thinned rest for the gaps, and some of each survey."""
    index = np.random.default_rng(0).permutation(np.flatnonzero(own))
    if index.size <= quota:
        return np.sort(index)
    vectors = stations.points.vectors[:, index]
    patch = index[np.argsort(-(vectors[:, 0] @ vectors), kind="stable")[: quota // 2]]
    surveys = sorted(indices_by_label(stations.track[index]), key=len, reverse=True)[:_MOST_SURVEYS]
    of_each = [index[members[: 10 * _FEWEST_IN_SURVEY]] for members in surveys]
    return np.unique(np.concatenate([patch, index[: quota // 2], *of_each]))


def _surveys(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each large survey, and one for the rest of each data set, with the typical noise that is assumed."""
    counts = rows.groupby(["data", "label"]).size()
    large = counts[counts >= _FEWEST_IN_SURVEY].nlargest(_MOST_SURVEYS).index.tolist()
    rests = [(data.name, OTHERS) for data in job.workflow.data if data.are_stations]
    surveys = pd.DataFrame(sorted({*large, *rests}), columns=["data", "survey"])
    noise = rows["noise"].astype(float).groupby(survey_numbers(surveys, rows))
    return surveys.assign(stations=noise.size().reindex(surveys.index, fill_value=0), sigma=noise.median())


def _result(model: StationModel, is_refined: bool, surveys: pd.DataFrame) -> StationFit:
    least = np.minimum(1.0, LEAST_NOISE / surveys["sigma"].fillna(LEAST_NOISE).to_numpy()) ** 2
    model = replace(model, noise_factor=np.maximum(model.noise_factor, least))
    surveys = surveys.assign(
        sigma=surveys["sigma"] * np.sqrt(model.noise_factor), correlated_sigma=model.correlated_sigma
    )
    return StationFit(model, is_refined, surveys, digest(model, surveys))


def _alike(earlier: StationFit, fresh: StationFit) -> bool:
    old, new = earlier.surveys, fresh.surveys
    if earlier.is_refined != fresh.is_refined or not old[["data", "survey"]].equals(new[["data", "survey"]]):
        return False
    sigmas = [table[["sigma", "correlated_sigma"]].fillna(0).to_numpy() for table in (old, new)]
    offsets_agree = (np.abs(old["offset"] - new["offset"]) <= new["offset_sigma"].fillna(0)).all()
    spectra_agree = are_alike(earlier.model.spectrum, fresh.model.spectrum)
    return bool(offsets_agree) and spectra_agree and np.allclose(*sigmas, rtol=_ALIKE)
