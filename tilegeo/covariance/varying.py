"""Covariances that are stronger in some places than in others.

    short waves:  C(p, q) = D(p) D(q) C_short(p, q) / (1 + rise(H_p − H_q) / H₀)
    exponential:  C(p, q) = D(p) D(q) f² exp(−distance / L)

D is the local strength, and H the ground's height above its surroundings. Each factor is positive
definite, so the products are too, for any mixture of quantities.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilegeo.covariance.draws import WAVES, Draws
from tilegeo.covariance.model import AddedMatrix, Matrix, SpectralCovariance
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import (
    Floats,
    Integers,
    Selection,
    distance_from_box,
    kernel,
    row_of,
    taken,
)
from tilegeo.numerics.elementary import decay

_ROUNDING = 150.0
"""a in rise(ΔH) = √(ΔH² + a²) − a, in metres. A corner would keep far blocks from compressing."""


def strength_at(strength: Surface | None, points: Points) -> Floats:
    if strength is None:
        return np.ones(len(points))
    return strength.at(points.longitude, points.latitude, extended=True)


class _Scales(NamedTuple):
    strength: Floats
    """D; 0 for a quantity that does not see the gravity field."""
    height: Floats
    """H; 0 for the potential, which is too smooth to tell a ridge from a valley."""


@dataclass(frozen=True, eq=False)
class ShortCovariance:
    spectrum: Spectrum
    strength: Surface | None = None
    height_scale: float = math.inf
    """H₀, in metres."""

    @property
    def last_degree(self) -> int:
        """The ground has waves of all lengths, and passes them on."""
        if math.isinf(self.height_scale):
            return SpectralCovariance(self.spectrum).last_degree
        return MAX_DEGREE

    def variance(self, points: Points) -> Floats:
        even = SpectralCovariance(self.spectrum).variance(points)
        return strength_at(self.strength, points) ** 2 * even

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        if noise is not None:
            noise = noise / strength_at(self.strength, rows)
        even = SpectralCovariance(self.spectrum).between(rows, columns, noise)
        return _ShortMatrix(even, self._scales(rows), self._scales(columns), self.height_scale)

    def drawn(self, points: Points, draws: Draws) -> Floats:
        """1/(1 + x) is the mean of exp(−s x) for exponential s.

        And exp(−c rise(ΔH)) is that of cos(ω ΔH), where ω is normal with a variance of Wald's law.
        """
        scales = self._scales(points)
        in_height = None
        if math.isfinite(self.height_scale):
            random = draws.random("height")
            rate = random.exponential(1 / self.height_scale, WAVES)
            variance = random.wald(rate / _ROUNDING, rate**2).clip(0)
            in_height = scales.height, np.sqrt(variance) * random.standard_normal(WAVES)
        even = draws.spectral("short", "gravity", self.spectrum, points, in_height)
        return scales.strength[:, None] * even

    def in_height(self, points: Points) -> Floats:
        """The matrix of the factors by which their covariances exceed the spectrum's."""
        scales = self._scales(points)
        factors = np.zeros((len(points), len(points)))
        _add_short(scales, scales, np.ones(factors.shape), 1 / self.height_scale, factors)
        return factors

    def _scales(self, points: Points) -> _Scales:
        height = np.zeros(len(points))
        for group in points.groups:
            quantity = group.quantity
            if (quantity.shifts or quantity.direction) and not quantity.is_oceanic:
                height[group.index] = points.local_height[group.index]
        return _Scales(strength_at(self.strength, points) * points.sees("gravity"), height)


@dataclass(frozen=True, eq=False)
class _ShortMatrix(AddedMatrix):
    even: Matrix
    rows: _Scales
    columns: _Scales
    height_scale: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.strength.size, self.columns.strength.size

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        first = _Scales(self.rows.strength[rows], self.rows.height[rows])
        second = _Scales(self.columns.strength[columns], self.columns.height[columns])
        if first.strength.any() and second.strength.any():
            _add_short(first, second, self.even.block(rows, columns), 1 / self.height_scale, out)
        return out


@kernel
def _add_short(
    rows: _Scales, columns: _Scales, even: Floats, per_metre: float, out: Floats
) -> None:
    """The waves lose the share rise/(H₀ + rise). Single precision serves for that lesser part."""
    strength = columns.strength
    height = columns.height.astype(np.float32)
    rounding = np.float32(_ROUNDING)
    steepness = np.float32(per_metre)
    lost = np.empty(strength.size, np.float32)
    for i in range(rows.strength.size):
        own_strength = rows.strength[i]
        own_height = np.float32(rows.height[i])
        own_even = even[i]
        own_out = row_of(out, i)
        # Each loop is kept plain, so that it compiles to vector instructions.
        for j in range(lost.size):
            square = (own_height - height[j]) * (own_height - height[j])
            root = np.sqrt(square + rounding * rounding)
            lost[j] = steepness * square / (root + rounding + steepness * square)
        for j in range(lost.size):
            own_out[j] += own_strength * strength[j] * own_even[j] * (1.0 - lost[j])


@dataclass(frozen=True, eq=False)
class ExponentialCovariance:
    """Of a field that only gravity near the ground has."""

    name: str
    sigma: float
    """f, in mGal."""
    length: float
    """L, in metres."""
    strength: Surface | None = None
    last_degree = 0
    """It is no harmonic field, whose waves a solver would have to resolve."""

    @property
    def _chord(self) -> float:
        return self.length / EARTH_RADIUS

    def variance(self, points: Points) -> Floats:
        return self._size(points) ** 2

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        first = np.vstack([rows.vectors, self._size(rows)])
        second = np.vstack([columns.vectors, self._size(columns)])
        return _ExponentialMatrix(first, second, self._chord)

    def drawn(self, points: Points, draws: Draws) -> Floats:
        size = self._size(points)
        index = np.flatnonzero(size)
        found = np.zeros((len(points), draws.members))
        found[index] = draws.exponential(self.name, points.vectors[:, index], self._chord)
        return size[:, None] * found

    def _size(self, points: Points) -> Floats:
        # A mean over an area much wider than the length has next to none of it.
        sigma = self.sigma / np.hypot(1.0, points.footprint / self._chord)
        return sigma * strength_at(self.strength, points) * points.is_surface_gravity


@dataclass(frozen=True, eq=False)
class _ExponentialMatrix(AddedMatrix):
    rows: Floats
    columns: Floats
    """Both hold x, y, z and the signal's size."""
    chord: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[1], self.columns.shape[1]

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        if out.size:
            _add_exponential(taken(self.rows, rows), taken(self.columns, columns), self.chord, out)
        return out


@kernel
def _add_exponential(rows: Floats, columns: Floats, chord: float, out: Floats) -> None:
    down = _within_reach(rows, columns, chord)
    if not down.size:
        return
    across = _within_reach(columns, rows, chord)
    x, y, z, size = columns[:, across]
    shared = np.empty(across.size)
    per_square = 1 / chord**2
    for i in down:
        own_x, own_y, own_z, own_size = rows[:, i]
        for j in range(across.size):
            chord2 = (own_x - x[j]) ** 2 + (own_y - y[j]) ** 2 + (own_z - z[j]) ** 2
            lengths = np.sqrt(np.float32(chord2 * per_square))
            shared[j] = own_size * size[j] * decay(lengths)
        for j in range(across.size):
            out[i, across[j]] += shared[j]


@kernel
def _within_reach(points: Floats, others: Floats, chord: float) -> Integers:
    """Those that have the signal, and lie close to the box around the `others`."""
    bounds = np.empty((2, 3))
    for axis in range(3):
        bounds[0, axis] = others[axis].min()
        bounds[1, axis] = others[axis].max()
    size = points[3]
    # Beyond 20 lengths, the correlation is below the error of the tables.
    return np.flatnonzero((distance_from_box(points, bounds) < 20 * chord) & (size > 0))
