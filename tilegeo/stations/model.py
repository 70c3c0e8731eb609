"""The covariance of gravity stations, as a sum of parts whose variances can be fitted.

It is that of `VaryingCovariance`, with two errors for each survey: a white one, and one that is
correlated over some tens of kilometres. Here it is needed only within small sets of stations, and
only to a few digits.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.varying import FINE_CHORD, FIRST_SHORT, rise, short_share
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.quantities import quantity_named
from tilegeo.numerics.arrays import Flags, Floats, Integers, kernel
from tilegeo.numerics.elementary import decay, inverse_sinh
from tilegeo.stations.batches import contrasts_of, pair, products

ERROR_LENGTH = 50.0
"""Kilometres in which the correlation of a survey's errors falls to 1/e: about the spacing of its
base stations.
"""
_TABLE_SCALE = 100.0 / EARTH_RADIUS
_TABLE_STEP = 0.008
"""The tables' distances are `_TABLE_SCALE` × sinh(position × `_TABLE_STEP`): fine enough to be
joined by lines.
"""
_JITTER = 2e-5
"""As a share of the variance.

It covers the error of those lines, so that each matrix stays positive definite.
"""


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
    first_short: float = FIRST_SHORT
    """The degree at which the short waves begin."""

    def with_spectrum(self, spectrum: Spectrum) -> "StationModel":
        return replace(self, spectrum=spectrum)


@cache
def _table_chords() -> Floats:
    return _TABLE_SCALE * np.sinh(
        _TABLE_STEP * np.arange(np.arcsinh(2 / _TABLE_SCALE) / _TABLE_STEP + 2)
    )


class Bands:
    """The covariance of gravity over distance, for some shares of a spectrum, each cut into long
    and short waves.
    """

    def __init__(self, model: StationModel, shares: Floats, points: Points) -> None:
        """`shares` has one row for each band and one column for each degree.

        All stations are taken at their median height and footprint. Heights count from the ground,
        where that matters.
        """
        anomaly = replace(
            quantity_named("gravity_anomaly"), footprint=float(np.median(points.footprint))
        )
        spectrum = model.spectrum
        short = short_share(spectrum.degrees, model.first_short)
        terms = (
            spectrum.terms(anomaly, anomaly, 2 * np.median(points.elevation))
            * np.median(points.factor) ** 2
        )
        parts = np.vstack([shares * (1 - short), shares * short]) * terms
        used = np.flatnonzero(parts.sum(axis=1) > 1e-9 * terms.sum())
        self.band: Integers = used % len(shares)
        self.is_short: Flags = used >= len(shares)
        table = legendre_series(parts[used], _table_chords().clip(max=2.0) ** 2).astype(np.float32)
        self._tables = [table[own] for own in (~self.is_short, self.is_short)]

    def at(self, chords: Floats) -> tuple[Floats, Floats]:
        """The long and the short waves, each with a first axis for its parts."""
        long, short = (
            _interpolated(table, chords.ravel()).reshape(len(table), *chords.shape)
            for table in self._tables
        )
        return long, short


@kernel
def _interpolated(table: Floats, chords: Floats) -> Floats:
    """Linearly between the columns of a table over `_table_chords`."""
    found = np.empty((len(table), chords.size), table.dtype)
    below = np.empty(chords.size, np.uint32)
    fraction = np.empty(chords.size, np.float32)
    for i in range(chords.size):
        position = inverse_sinh(chords[i] * (1 / _TABLE_SCALE)) * (1 / _TABLE_STEP)
        below[i] = np.int32(position)
        fraction[i] = position - np.int32(position)
    for part in range(len(table)):
        values = table[part]
        following = table[part, 1:]
        own = found[part]
        for i in range(chords.size):
            own[i] = values[below[i]] + fraction[i] * (following[below[i]] - values[below[i]])
    return found


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """What does not change during a fit, for rows of stations.

    Matrices and vectors are laid out as in `batches`.
    """

    members: Integers
    """Each row's stations, as one column."""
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
        points = stations.points
        members = np.ascontiguousarray(rows.T)
        chords, others = _of_pairs(
            points.vectors.take(members, axis=1), points.ground[members], stations.survey[members]
        )
        return cls(members, *bands.at(chords), *others)


@kernel
def _of_pairs(vectors: Floats, ground: Floats, survey: Integers) -> tuple[Floats, np.ndarray]:
    """The chords; and `Neighbourhoods.fine`, `rise` and `shared_error`."""
    (size, count) = ground.shape
    x = vectors[0]
    y = vectors[1]
    z = vectors[2]
    chords = np.empty((pair(size, 0), count))
    found = np.empty((3, pair(size, 0), count), np.float32)
    for i in range(size):
        for j in range(i + 1):
            at = pair(i, j)
            chord = chords[at]
            fine = found[0, at]
            rises = found[1, at]
            shared_error = found[2, at]
            for n in range(count):
                chord[n] = np.sqrt(
                    (x[i, n] - x[j, n]) ** 2 + (y[i, n] - y[j, n]) ** 2 + (z[i, n] - z[j, n]) ** 2
                )
            for n in range(count):
                fine[n] = decay(np.float32(chord[n] * (1 / FINE_CHORD)))
            for n in range(count):
                rises[n] = rise(ground[i, n] - ground[j, n])
            for n in range(count):
                shared = decay(np.float32(chord[n] * (EARTH_RADIUS / (1e3 * ERROR_LENGTH))))
                shared_error[n] = shared * (survey[i, n] == survey[j, n])
    return chords, found


class Prediction:
    """Of the last station in each row from the others."""

    def __init__(
        self,
        near: Neighbourhoods,
        stations: Stations,
        model: StationModel,
        long: Floats,
        short: Floats,
    ) -> None:
        """`long` and `short` are the covariances of the model's spectrum within the rows."""
        members = near.members
        survey = stations.survey[members]
        self.noise = stations.noise[members] * model.noise_factor[survey]
        # A blunder counts little as a neighbour, but is itself judged as if it were sound.
        white = self.noise.copy()
        white[:-1] += stations.blunder[members[:-1]]
        of_stations = stations.strength[members], model.correlated_sigma[survey], white
        of_pairs = long, short, near.fine, near.rise, near.shared_error
        matrices, self.on_short, parts = _covariances(
            *of_stations, *of_pairs, model.fine_sigma, model.height_scale
        )
        self.contrast = contrasts_of(matrices, len(members))
        """The combination u of each row's values that is its residual."""
        self.factors = matrices
        """Cholesky's, of the rows' covariances."""
        self.short, self.fine, self.uneven, self.correlated = products(parts, self.contrast)
        """C u for parts C of the covariance. `uneven` is its derivative by ln(1/H₀)."""
        self.residual = (self.contrast * stations.value[members]).sum(axis=0)
        self.variance = np.maximum(self.factors[-1] ** 2, self.noise[-1])

    def share_of(self, image: Floats) -> Floats:
        """How much of each residual's variance a part of the covariance accounts for, given its C
        u.
        """
        return (image * self.contrast).sum(axis=0) / self.variance


@kernel
def _covariances(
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
) -> tuple[Floats, np.ndarray, np.ndarray]:
    """Each row's covariance matrix, the factors on `short` within it, and `Prediction`'s four parts
    of it.
    """
    size, count = strength.shape
    matrices = np.empty(long.shape)
    on_short = np.empty(long.shape, np.float32)
    parts = np.empty((4, *long.shape), np.float32)
    levelness = np.empty(count)
    for i in range(size):
        for j in range(i + 1):
            at = pair(i, j)
            # Each loop writes one array, so that it compiles to vector instructions.
            for n in range(count):
                levelness[n] = 1 / (1 + rises[at, n] * (1 / height_scale))
            for n in range(count):
                on_short[at, n] = strength[i, n] * strength[j, n] * levelness[n]
            for n in range(count):
                parts[0, at, n] = on_short[at, n] * short[at, n]
            for n in range(count):
                parts[1, at, n] = strength[i, n] * strength[j, n] * fine[at, n] * fine_sigma**2
            for n in range(count):
                parts[2, at, n] = on_short[at, n] * short[at, n] * (levelness[n] - 1)
            for n in range(count):
                parts[3, at, n] = shared_error[at, n] * error_sigma[i, n] ** 2
            for n in range(count):
                matrices[at, n] = (
                    np.float64(long[at, n]) + parts[0, at, n] + parts[1, at, n] + parts[3, at, n]
                )
        for n in range(count):
            matrices[pair(i, i), n] += _JITTER * matrices[pair(i, i), n] + white[i, n]
    return matrices, on_short, parts
