"""The covariance of gravity stations, as a sum of parts whose variances can be fitted.

It is that of `VaryingCovariance`, with two errors for each survey: a white one, and one that is correlated over some
tens of kilometres. Here it is needed only within small sets of stations, and only to a few digits.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tilegeo.arrays import Flags, Floats, Integers, kernel, reducing_kernel
from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.varying import FINE_CHORD, rise, short_share
from tilegeo.elementary import decay, inverse_sinh
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.stations.batches import contrast_of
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

        All stations are taken at their median height and footprint. Heights count from the ground, where that matters.
        """
        anomaly = replace(quantity_named("gravity_anomaly"), footprint=float(np.median(points.footprint)))
        short = short_share(spectrum.degrees)
        terms = spectrum.terms(anomaly, anomaly, 2 * np.median(points.elevation)) * np.median(points.factor) ** 2
        parts = np.vstack([shares * (1 - short), shares * short]) * terms
        used = np.flatnonzero(parts.sum(axis=1) > 1e-9 * terms.sum())
        self.band: Integers = used % len(shares)
        self.is_short: Flags = used >= len(shares)
        table = legendre_series(parts[used], _table_chords().clip(max=2.0) ** 2).astype(np.float32)
        self._tables = [table[own] for own in (~self.is_short, self.is_short)]

    def at(self, chords: Floats) -> tuple[Floats, Floats]:
        """The long and the short waves, each with a first axis for its parts."""
        long, short = (
            _interpolated(table, chords.ravel()).reshape(len(table), *chords.shape) for table in self._tables
        )
        return long, short


@kernel
def _interpolated(table: Floats, chords: Floats) -> Floats:
    """Linearly between the columns of a table over `_table_chords`."""
    position, found = np.empty(chords.size), np.empty((len(table), chords.size), table.dtype)
    for i in range(chords.size):
        position[i] = inverse_sinh(chords[i] * (1 / _TABLE_SCALE)) * (1 / _TABLE_STEP)
    for i in range(chords.size):
        below = int(position[i])
        fraction = np.float32(position[i] - below)
        for part in range(len(table)):
            found[part, i] = table[part, below] + fraction * (table[part, below + 1] - table[part, below])
    return found


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """What does not change during a fit, for rows of stations. Matrices have the shape (rows, size, size)."""

    rows: Integers
    long: Floats
    short: Floats
    """Both with a first axis for their bands."""
    fine: Floats
    rise: Floats
    """Of the ground, from one station to another."""
    shared_error: Floats
    """The correlation of the surveys' errors."""

    @classmethod
    def of(cls, stations: Stations, rows: Integers, bands: Bands) -> "Neighbourhoods":
        chords = chords_within(stations.points.vectors, rows)
        return cls(rows, *bands.at(chords), *_of_pairs(chords, stations.points.ground[rows], stations.survey[rows]))


@kernel
def _of_pairs(chords: Floats, ground: Floats, survey: Integers) -> np.ndarray:
    """`Neighbourhoods.fine`, `rise` and `shared_error`."""
    found, pairs = np.empty((3, *chords.shape), np.float32), chords.ravel()
    fine, shared_error = found[0].ravel(), found[2].ravel()
    for pair in range(pairs.size):
        fine[pair] = decay(np.float32(pairs[pair] * (1 / FINE_CHORD)))
    for pair in range(pairs.size):
        shared_error[pair] = decay(np.float32(pairs[pair] * (EARTH_RADIUS / (1e3 * ERROR_LENGTH))))
    for row in range(len(chords)):
        for i in range(chords.shape[1]):
            for j in range(chords.shape[2]):
                found[1, row, i, j] = rise(ground[row, i] - ground[row, j])
                found[2, row, i, j] *= survey[row, i] == survey[row, j]
    return found


class Prediction:
    """Of the last station in each row from the others."""

    def __init__(
        self, near: Neighbourhoods, stations: Stations, model: StationModel, long: Floats, short: Floats
    ) -> None:
        """`long` and `short` are the covariances of the model's spectrum within the rows."""
        rows = near.rows
        survey = stations.survey[rows]
        self.noise = stations.noise[rows] * model.noise_factor[survey]
        # A blunder counts little as a neighbour, but is itself judged as if it were sound.
        white = self.noise + stations.blunder[rows] * (np.arange(rows.shape[1]) < rows.shape[1] - 1)
        of_stations = stations.strength[rows], model.correlated_sigma[survey], white
        of_pairs = long, short, near.fine, near.rise, near.shared_error
        lower, contrast, self.on_short, images = _predicted(
            *of_stations, *of_pairs, model.fine_sigma, model.height_scale
        )
        self.among_neighbours = lower[:, :-1, :-1]
        """The factors of their covariances."""
        self.contrast = contrast
        """The combination u of each row's values that is its residual."""
        self.short, self.fine, self.uneven, self.correlated = images
        """C u for parts C of the covariance. `uneven` is its derivative by ln(1/H₀)."""
        self.residual = (contrast * stations.value[rows]).sum(axis=1)
        self.variance = np.maximum(lower[:, -1, -1] ** 2, self.noise[:, -1])

    def share_of(self, image: Floats) -> Floats:
        """How much of each residual's variance a part of the covariance accounts for, given its C u."""
        return (image * self.contrast).sum(axis=1) / self.variance


@reducing_kernel
def _predicted(
    strength: Floats,
    error_sigma: Floats,
    white: Floats,
    long: Floats,
    short: Floats,
    fine: Floats,
    rises: Floats,
    shared_error: Floats,
    fine_sigma: float,
    height_scale: float,
) -> tuple[Floats, Floats, np.ndarray, Floats]:
    """For each row: the Cholesky factor, u, the factors on `short` times u, and C u of `Prediction`'s four parts."""
    count, size = strength.shape
    lower, contrast, images = np.zeros((count, size, size)), np.empty((count, size)), np.empty((4, count, size))
    on_short, parts, matrix = (
        np.empty((count, size, size), np.float32),
        np.empty((4, size, size)),
        np.empty((size, size)),
    )
    for row in range(count):
        for i in range(size):
            for j in range(size):
                strengths, levelness = strength[row, i] * strength[row, j], 1 / (1 + rises[row, i, j] / height_scale)
                on_short[row, i, j] = strengths * levelness
                parts[0, i, j] = strengths * levelness * short[row, i, j]
                parts[1, i, j] = strengths * fine[row, i, j] * fine_sigma**2
                parts[2, i, j] = parts[0, i, j] * (levelness - 1)
                parts[3, i, j] = shared_error[row, i, j] * error_sigma[row, i] ** 2
                matrix[i, j] = long[row, i, j] + parts[0, i, j] + parts[1, i, j] + parts[3, i, j]
            matrix[i, i] += _JITTER * matrix[i, i] + white[row, i]
        contrast_of(matrix, lower[row], contrast[row])
        for i in range(size):
            for j in range(size):
                on_short[row, i, j] *= contrast[row, j]
            for part in range(4):
                total = 0.0
                for j in range(size):
                    total += parts[part, i, j] * contrast[row, j]
                images[part, row, i] = total
    return lower, contrast, on_short, images
