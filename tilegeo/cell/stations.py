"""Applying what the region's stations have shown to one cell: its offsets, noise, blunders and
covariance.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.cell.window import Window
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.varying import VaryingCovariance, above_surroundings, first_short_degree
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import LAYER_TOPS, Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.reduction.rows import folder_of
from tilegeo.stations.likelihood import FEWEST_STATIONS, Freedom, Likelihood
from tilegeo.stations.model import ERROR_LENGTH, StationModel, Stations
from tilegeo.stations.surroundings import Surroundings, Variation, surroundings_of
from tilegeo.workflow.job import Job

OTHERS = ""
"""The label of the stations that belong to no large survey."""
LEAST_NOISE = 0.15
"""In mGal. Half a metre of height makes as much.

Gridded data have no white noise, but the solver needs some.
"""
_CORRELATED_SIGMA = 0.3
"""In mGal, where nothing tells better: a base station's tie, or a metre's error in a survey's
heights.
"""
_FEWEST_TO_SCREEN = 30
_PER_SCALE = 300


@dataclass(frozen=True, eq=False)
class StationFit:
    model: StationModel
    is_refined: bool
    """Whether its signal is the likelihood's, and not the regional fit's."""
    surveys: pd.DataFrame
    """The store's table of that name, in the order of the model's arrays."""
    fingerprint: str


@dataclass(frozen=True, eq=False)
class CellStations:
    window: Window
    """With the offsets taken off, each station's own errors, and `blunder` and `tolerance` in its
    rows.
    """
    model: StationModel
    strength: Surface | None = None
    optimism: float = 1.0

    def covariance(self, fit: Fit, sea: SeaSurface | None) -> Covariance:
        even = SpectralCovariance(fit.spectrum, sea)
        if self.strength is None and self.model.fine_sigma == 0:
            return even
        surroundings = self.window.background.land.surroundings
        model = self.model
        return VaryingCovariance(
            even,
            self.strength,
            model.height_scale,
            model.fine_sigma,
            surroundings,
            model.first_short,
        )


def assumed_error(job: Job) -> float:
    """The sigma in mGal of a survey's correlated error, until the data tell better, and of its
    level in a cell.
    """
    given = job.workflow.stations.correlated_sigma
    return _CORRELATED_SIGMA if given is None else given


def station_rows(job: Job, window: Window) -> tuple[Integers, pd.DataFrame]:
    """The positions of the window's stations, and their rows with the name of their data set and
    their label.
    """
    observations = window.observations
    ground = window.background.ground
    assert observations is not None
    flying = [] if ground is None else ground.in_the_air
    # A set that the user has put at height 0 is at sea, and still one of stations.
    eligible = [
        data.are_stations and (folder_of(job, data) not in flying or data.height == 0)
        for data in job.workflow.data
    ]
    index = np.flatnonzero(
        np.array(eligible)[window.rows["data"]] & observations.points.is_surface_gravity
    )
    labels = window.tracks.iloc[observations.track[index]]
    return index, window.rows.iloc[index].assign(
        data=labels["data"].to_numpy(), label=labels["label"].to_numpy()
    )


def survey_numbers(surveys: pd.DataFrame, rows: pd.DataFrame) -> Integers:
    known = pd.MultiIndex.from_frame(surveys[["data", "survey"]])
    own = known.get_indexer(pd.MultiIndex.from_arrays([rows["data"], rows["label"]]))
    rest = known.get_indexer(pd.MultiIndex.from_arrays([rows["data"], np.full(len(rows), OTHERS)]))
    return np.where(own >= 0, own, rest)


def cell_stations(job: Job, window: Window, regional: StationFit, start: Fit) -> CellStations:
    """`start` is the cell's fit to its empirical covariances, which the likelihood refines."""
    model = replace(
        regional.model, spectrum=start.spectrum, first_short=first_short_degree(start.spectrum)
    )
    if window.observations is None:
        return CellStations(window, model)
    index, rows = station_rows(job, window)
    survey = survey_numbers(regional.surveys, rows)
    sailed = _adjusted_cruises(job, window)
    offset = np.append(regional.surveys["offset"].to_numpy()[survey], np.zeros(sailed.size))
    # The cruises are one more survey, whose errors are known. Without them, the land would speak
    # for the sea.
    survey = np.append(survey, np.full(sailed.size, len(regional.surveys)))
    index = np.append(index, sailed)
    model = replace(
        model,
        noise_factor=np.append(model.noise_factor, 1.0),
        correlated_sigma=np.append(model.correlated_sigma, assumed_error(job)),
    )
    data = window.observations[index]
    is_cruise = survey == len(regional.surveys)
    points = above_surroundings(data.points, window.background.land.surroundings)
    stations = Stations.plain(points, data.value - offset, survey, data.sigma**2)
    found = Surroundings(stations, None)
    if len(stations) >= _FEWEST_TO_SCREEN:
        ground = window.background.ground
        is_estimated = window.rows["is_estimated"].to_numpy()[index]
        variation = Variation(is_estimated, None if ground is None else ground.relief, is_cruise)
        found = surroundings_of(
            stations,
            model.with_spectrum(regional.model.spectrum),
            job.workflow.screening.threshold,
            variation if job.workflow.stations.varying else None,
        )
        stations = found.stations
    if regional.is_refined and len(stations) >= FEWEST_STATIONS:
        fixed = np.zeros(model.noise_factor.size, bool)
        freedom = Freedom(
            spectrum=True,
            height_scale=bool(np.isfinite(model.height_scale)),
            noise=fixed,
            correlated=fixed,
        )
        model = Likelihood(stations, model, start.split, _PER_SCALE).fit(stations, freedom).model
    if regional.is_refined:
        model = model.with_spectrum(
            _with_long_waves(model.spectrum, regional.model.spectrum, start.split)
        )
    sigma = np.sqrt(stations.noise * model.noise_factor[survey])
    sigma = np.maximum(sigma, np.minimum(data.sigma, LEAST_NOISE))
    window = _with_errors(job, window, index, found, sigma)
    window = _with_surveys(job, window, index[~is_cruise], survey[~is_cruise], model)
    return CellStations(window, model, found.strength, found.optimism)


def _adjusted_cruises(job: Job, window: Window) -> Integers:
    """The positions of the observations at sea level whose biases the region has taken off."""
    assert window.observations is not None
    is_adjusted = np.array([data in job.workflow.cruise_data for data in job.workflow.data])[
        window.rows["data"]
    ]
    return np.flatnonzero(
        is_adjusted & (window.observations.points.height == 0) & (window.observations.error_row < 0)
    )


def _with_long_waves(own: Spectrum, regional: Spectrum, split: int) -> Spectrum:
    """Below the `split`, the region's.

    A window holds too few of these waves, and cells that differ in them tilt.
    """
    return Spectrum(np.where(own.degrees < split, regional.variances, own.variances))


def level_of_stations(
    job: Job, window: Window, parameters: pd.DataFrame, targets: Points
) -> Floats:
    """What the solve has taken off the stations as a whole, in mGal, as far as each target is to
    get it back.

    It must not reach the geoid, where one mGal makes a decimetre. But gravity gets it back, so that
    a map of gravity keeps the datum of its stations. That ends where other data lie nearer, as
    ships and altimetry do at sea.
    """
    sets = [data.name for data in job.workflow.data if data.are_stations]
    level = np.zeros(len(targets))
    own = parameters[window.tracks["data"].iloc[parameters["track"]].isin(sets).to_numpy()]
    if not len(own):
        return level
    assert window.observations is not None
    points = window.observations.points
    gravity = np.flatnonzero(targets.is_surface_gravity)
    is_station = window.tracks["data"].isin(sets).to_numpy()[window.observations.track]
    is_other = ~is_station & (points.height <= LAYER_TOPS[0])
    to_station, to_other = (
        cKDTree(points.vectors[:, which].T).query(targets.vectors[:, gravity].T)[0]
        for which in (is_station, is_other)
    )
    level[gravity] = np.average(own["estimate"], weights=own["observations"]) / (
        1 + (to_station / (to_other + 1e-9)) ** 2
    )
    return level


def _changed(values: np.ndarray, index: Integers, of_stations: np.ndarray | float) -> np.ndarray:
    values = values.copy()
    values[index] = of_stations
    return values


def _with_errors(
    job: Job, window: Window, index: Integers, found: Surroundings, sigma: Floats
) -> Window:
    """With each station's own value, noise and blunder."""
    observations = window.observations
    stations = found.stations
    assert observations is not None
    treated = replace(
        observations,
        value=_changed(observations.value, index, stations.value),
        sigma=_changed(observations.sigma, index, sigma),
    )
    rows = window.rows.assign(
        noise=window.rows["noise"] * treated.sigma / observations.sigma,
        blunder=_changed(
            np.zeros(len(observations)), index, stations.blunder * job.workflow.downweights
        ),
        tolerance=_changed(np.ones(len(observations)), index, found.tolerance),
    )
    return replace(window, observations=treated, rows=rows)


def _with_surveys(
    job: Job, window: Window, index: Integers, survey: Integers, model: StationModel
) -> Window:
    """The stations of a survey share their error, which the solvers know by their sharing a track."""
    observations = window.observations
    assert observations is not None
    _, first, member = np.unique(survey, return_index=True, return_inverse=True)
    correlated = model.correlated_sigma[survey]
    chord = (correlated > 0) * 1e3 * ERROR_LENGTH / EARTH_RADIUS
    treated = replace(
        observations,
        track=_changed(observations.track, index, observations.track[index][first][member]),
        bias_sigma=_changed(observations.bias_sigma, index, assumed_error(job)),
        correlated_sigma=_changed(observations.correlated_sigma, index, correlated),
        correlation_chord=_changed(observations.correlation_chord, index, chord),
    )
    return replace(window, observations=treated)
