"""What ties the cells of a sea together: one set of track corrections, one level and one
covariance.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.window import Window
from tilegeo.covariance.draws import Draws
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITIES, quantity_named
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.ocean.crossovers import TrackCorrections
from tilegeo.ocean.likelihood import SeaFit

_SMALLEST_PRIOR = 1e-4
"""In metres. A prior of 0 would mean that the track has no parameter."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """The region's adjustment of its tracks at their crossovers."""

    keys: np.ndarray
    """The tracks' names, sorted, in the order of the corrections."""
    corrections: TrackCorrections
    datum_variance: float

    def rows_of(self, window: Window) -> Integers:
        """The row in the corrections of each of the window's tracks at sea."""
        return np.searchsorted(self.keys, track_keys(window)).clip(max=self.keys.size - 1)


@dataclass(frozen=True, eq=False)
class Sea:
    tracks: Tracks
    fit: SeaFit
    fingerprint: str


def at_sea(observations: Observations) -> Flags:
    return np.array([quantity.is_sea_level for quantity in QUANTITIES])[
        observations.points.quantity
    ]


def track_keys(window: Window) -> np.ndarray:
    """A name for each of the window's tracks that is the same in every cell."""
    return (window.tracks["data"] + "/" + window.tracks["label"]).to_numpy(dtype=str)


def corrected(window: Window, tracks: Tracks, fit: SeaFit | None) -> Observations:
    """The observations less the region's corrections and level.

    What these miss, the cell's own parameters take.
    """
    observations = window.observations
    assert observations is not None
    sea = np.flatnonzero(at_sea(observations))
    corrections = tracks.corrections
    number = tracks.rows_of(window)
    track = number[observations.track[sea]]
    vectors = observations.points.vectors[:, sea]
    value = observations.value - track_corrections(window, tracks)
    bias = observations.bias_sigma.copy()
    tilt = observations.tilt_sigma.copy()
    sigma = (corrections.sigma[track] * (1.0 if fit is None else fit.track_factor)).clip(
        _SMALLEST_PRIOR
    )
    middle = (
        pd.Series(corrections.along(track, vectors)).groupby(track).transform("mean").to_numpy()
    )
    bias[sea] = (bias[sea] > 0) * np.hypot(sigma[:, 0], middle * sigma[:, 1])
    tilt[sea] = (tilt[sea] > 0) * sigma[:, 1]
    for group in observations.points.groups if fit is not None else []:
        value[group.index] -= _level(fit, group.quantity.name)  # type: ignore[arg-type]
    return replace(observations, value=value, bias_sigma=bias, tilt_sigma=tilt)


def track_corrections(window: Window, tracks: Tracks) -> Floats:
    """What the region's adjustment takes off each observation, in metres."""
    observations = window.observations
    assert observations is not None
    sea = np.flatnonzero(at_sea(observations))
    applied = np.zeros(len(observations))
    track = tracks.rows_of(window)[observations.track[sea]]
    applied[sea] = tracks.corrections.at(track, observations.points.vectors[:, sea])
    return applied


def _level(fit: SeaFit, quantity: str) -> float:
    """What is taken from observations of a quantity."""
    about = quantity_named(quantity)
    if "mean" not in about.fields or about.direction:
        return 0.0
    return fit.level_with_geoid if "gravity" in about.fields else fit.level_without_geoid


def restored(sea: Sea, quantity: str, result: Floats, draws: Draws) -> Floats:
    """A residual, its sigma and any realisations of its error, with the region's level and the
    datum's uncertainty.
    """
    about = quantity_named(quantity)
    if "mean" not in about.fields or about.direction:
        return result
    # Where only one kind of data shows a level, the other's is 0, and that one serves for both.
    level = _level(sea.fit, quantity) or sea.fit.level_with_geoid or sea.fit.level_without_geoid
    datum = np.sqrt(sea.tracks.datum_variance)
    members = [
        member + error
        for member, error in zip(result[2:], datum * draws.constant("datum"), strict=True)
    ]
    return np.array([result[0] + level, np.hypot(result[1], datum), *members])
