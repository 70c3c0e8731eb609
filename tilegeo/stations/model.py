"""The covariance of gravity stations, as a sum of parts whose variances can be fitted.

It is that of `VaryingCovariance`, with two errors for each survey: a white one, and one that is correlated over some
tens of kilometres. Here it is needed only within small sets of stations, and only to a few digits.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tilegeo.arrays import Flags, Floats, Integers, kernel
from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.varying import FINE_CHORD, rise, short_share
from tilegeo.elementary import logarithm
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.stations.neighbours import chords_within

ERROR_LENGTH = 50.0
"""Kilometres in which the correlation of a survey's errors falls to 1/e: about the spacing of its base stations."""
_TABLE_SCALE, _TABLE_STEP = 100.0 / EARTH_RADIUS, 0.008
"""The tables' distances are `_TABLE_SCALE` × sinh(position × `_TABLE_STEP`): fine enough to be joined by lines."""
_JITTER = 2e-5
"""As a share of the variance. It covers the error of those lines, so that each matrix stays positive definite."""


@dataclass(frozen=True, eq=False)
class Stations:
    """Residual gravity in mGal, one array element for each station."""

    points: Points
    value: Floats
    survey: Integers
    noise: Floats
    """The variance of the white error, before the factor of its survey."""
    strength: Floats
    """Of the short waves."""
    blunder: Floats
    """The variance that takes a gross error's weight away; 0 for a sound station."""

    def __len__(self) -> int:
        return self.value.size

    @classmethod
    def plain(cls, points: Points, value: Floats, survey: Integers, noise: Floats) -> "Stations":
        return cls(points, value, survey, noise, np.ones(value.size), np.zeros(value.size))


@dataclass(frozen=True, eq=False)
class StationModel:
    spectrum: Spectrum
    height_scale: float
    fine_sigma: float
    """Both as in `VaryingCovariance`."""
    noise_factor: Floats
    """For each survey, on the variance of its white error."""
    correlated_sigma: Floats
    """For each survey, in mGal."""

    def with_spectrum(self, spectrum: Spectrum) -> "StationModel":
        return replace(self, spectrum=spectrum)


@cache
def _table_chords() -> Floats:
    return _TABLE_SCALE * np.sinh(_TABLE_STEP * np.arange(np.arcsinh(2 / _TABLE_SCALE) / _TABLE_STEP + 2))


class Bands:
    """The covariance of gravity over distance, for some shares of a spectrum, each cut into long and short waves."""

    def __init__(self, spectrum: Spectrum, shares: Floats, points: Points) -> None:
        """`shares` has one row for each band and one column for each degree.

        All stations are taken at their median height. Where heights matter, they are counted from the ground.
        """
        anomaly, short = quantity_named("gravity_anomaly"), short_share(spectrum.degrees)
        terms = spectrum.terms(anomaly, anomaly, 2 * np.median(points.elevation)) * np.median(points.factor) ** 2
        parts = np.vstack([shares * (1 - short), shares * short]) * terms
        used = np.flatnonzero(parts.sum(axis=1) > 1e-9 * terms.sum())
        self.band: Integers = used % len(shares)
        self.is_short: Flags = used >= len(shares)
        table = legendre_series(parts[used], _table_chords().clip(max=2.0) ** 2).astype(np.float32)
        self._tables = [np.ascontiguousarray(table[own].T) for own in (~self.is_short, self.is_short)]

    def at(self, chords: Floats) -> tuple[Floats, Floats]:
        """The long and the short waves, each with a last axis for its parts."""
        long, short = (_interpolated(table, chords.ravel()).reshape(*chords.shape, -1) for table in self._tables)
        return long, short


@kernel
def _interpolated(table: Floats, chords: Floats) -> Floats:
    """Linearly between the rows of a table over `_table_chords`."""
    position, found = np.empty(chords.size), np.empty((chords.size, table.shape[1]), table.dtype)
    for i in range(chords.size):
        scaled = chords[i] * (1 / _TABLE_SCALE)
        position[i] = logarithm(scaled + np.sqrt(scaled * scaled + 1)) * (1 / _TABLE_STEP)  # the inverse of sinh
    for i in range(chords.size):
        below = int(position[i])
        fraction = np.float32(position[i] - below)
        for part in range(table.shape[1]):
            found[i, part] = table[below, part] + fraction * (table[below + 1, part] - table[below, part])
    return found


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """What does not change during a fit, for rows of stations. Matrices have the shape (rows, size, size)."""

    rows: Integers
    long: Floats
    short: Floats
    """Both with a last axis for their bands."""
    fine: Floats
    rise: Floats
    """Of the ground, from one station to another."""
    shared_error: Floats
    """The correlation of the surveys' errors."""

    @classmethod
    def of(cls, stations: Stations, rows: Integers, bands: Bands) -> "Neighbourhoods":
        chords = chords_within(stations.points.vectors, rows)
        ground, survey = stations.points.ground[rows], stations.survey[rows]
        is_one_survey = survey[:, :, None] == survey[:, None, :]
        return cls(
            rows,
            *bands.at(chords),
            fine=np.exp(-chords / FINE_CHORD),
            rise=rise(ground[:, :, None] - ground[:, None, :]),
            shared_error=is_one_survey * np.exp(-chords * (EARTH_RADIUS / (1e3 * ERROR_LENGTH))),
        )


class Prediction:
    """Of the last station in each row from the others."""

    def __init__(
        self, near: Neighbourhoods, stations: Stations, model: StationModel, long: Floats, short: Floats
    ) -> None:
        """`long` and `short` are the covariances of the model's spectrum within the rows."""
        rows, diagonal = near.rows, np.arange(near.rows.shape[1])
        strength, survey = stations.strength[rows], stations.survey[rows]
        self.strengths = strength[:, :, None] * strength[:, None, :]
        self.levelness = 1 / (1 + near.rise / model.height_scale)
        self.short = self.strengths * self.levelness * short
        self.fine = self.strengths * near.fine * model.fine_sigma**2
        self.correlated = near.shared_error * model.correlated_sigma[survey][:, :, None] ** 2
        self.noise = stations.noise[rows] * model.noise_factor[survey]

        matrix = long + self.short + self.fine + self.correlated
        matrix[:, diagonal, diagonal] *= 1 + _JITTER
        matrix[:, diagonal, diagonal] += self.noise
        # A blunder counts little as a neighbour, but is itself judged as if it were sound.
        matrix[:, diagonal[:-1], diagonal[:-1]] += stations.blunder[rows[:, :-1]]
        self.among_neighbours = matrix[:, :-1, :-1]
        weights = np.linalg.solve(self.among_neighbours, matrix[:, :-1, -1:])[:, :, 0]
        self.contrast = np.column_stack([-weights, np.ones(len(rows))])
        """The combination of each row's values that is its residual."""
        self.residual = (self.contrast * stations.value[rows]).sum(axis=1)
        self.variance = np.maximum((self.contrast * matrix[:, -1]).sum(axis=1), self.noise[:, -1])

    def times_contrast(self, part: Floats) -> Floats:
        return (part @ self.contrast[:, :, None])[:, :, 0]

    def share_of(self, part: Floats) -> Floats:
        """How much of each residual's variance a part of the covariance accounts for."""
        return (self.times_contrast(part) * self.contrast).sum(axis=1) / self.variance
