"""A covariance whose short waves are stronger in some places than in others.

    C(p, q) = C_long(p, q) + D(p) D(q) [C_short(p, q) / (1 + rise(H_p − H_q) / H₀) + f² exp(−distance / 300 m)]

D is the local strength, H the ground's height above its surroundings, and `rise` about the size of
its argument. Stations on a ridge and in a valley differ by more than their distance explains, which
the scale H₀ allows for. f is the gravity that is too short for the spectrum. Each factor is
positive definite, so C is too, for any mixture of quantities.

What depends on H is no harmonic field, and so hardly reaches the geoid. Were H the height above the
sea, that part would take up the gravity of a whole mountain, and the geoid there would be
centimetres off. The potential itself, and so the geoid, is too smooth to tell a ridge from a
valley, and has H = 0.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tilegeo.covariance.draws import WAVES, Draws
from tilegeo.covariance.model import Matrix, SpectralCovariance
from tilegeo.covariance.spectrum import MAX_DEGREE, Spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import (
    Floats,
    Integers,
    Selection,
    distance_from_box,
    inlined,
    kernel,
    row_of,
    taken,
)
from tilegeo.numerics.elementary import decay

FIRST_SHORT = 400.0
"""The degree at which waves begin to turn from long to short, unless the field is rough."""
_TURNED = 3.0
"""At so many times that degree, all are short."""
_MOST_BENT = 100.0
"""In m², as in `first_short_degree`. ln D changes by 1 over some 50 km, so this keeps the geoid's
error under 2 mm.
"""
_ROUNDING = 150.0
FINE_CHORD = 300.0 / EARTH_RADIUS
"""The correlation length of the signal beyond the spectrum, whose shortest half wave is 900 m."""
_FINE_REACH = 20 * FINE_CHORD
"""Beyond this, its correlation is below the error of the tables."""


@inlined
def rise(difference: float) -> float:
    """√(ΔH² + a²) − a in metres, which is a valid variogram.

    A corner at 0 would keep far blocks from compressing.
    """
    return math.sqrt(difference**2 + _ROUNDING**2) - _ROUNDING


def above_surroundings(points: Points, surroundings: Surface | None) -> Points:
    """With H in the place of `ground`."""
    if surroundings is None:
        return points
    return replace(
        points,
        ground=points.ground - surroundings.at(points.longitude, points.latitude, extended=True),
    )


def short_share(degree: Floats, first_short: float = FIRST_SHORT) -> Floats:
    """The share of each degree's variance that counts as short.

    It is never quite 0 or 1, so neither part is empty.
    """
    position = np.log(np.maximum(degree, 1) / first_short) / np.log(_TURNED)
    return (np.sin(np.pi / 2 * position.clip(0, 1)) ** 2).clip(1e-12, 1 - 1e-12)


def first_short_degree(spectrum: Spectrum) -> float:
    """The lowest degree from which D may scale the waves, without spoiling the geoid.

    D times a harmonic field is harmonic only where D is smooth beside its waves. A wave of degree
    n, with a geoid height N_n, gets an error of about N_n (R/n) |∇ ln D|. So Σ N_n² (R/n)², over
    the short waves, must stay small: the rougher the field, the later they begin.
    """
    degree = np.maximum(spectrum.degrees, 1)
    bent = spectrum.variances * (EARTH_RADIUS / degree / normal_gravity(45.0, 0.0)) ** 2
    candidates = np.geomspace(FIRST_SHORT, MAX_DEGREE, 40)
    return float(
        next(
            one
            for one in candidates
            if short_share(degree, one) @ bent < _MOST_BENT**2 or one == MAX_DEGREE
        )
    )


@dataclass(frozen=True, eq=False)
class VaryingCovariance:
    even: SpectralCovariance
    """What holds where the strength is 1, on level ground."""
    strength: Surface | None = None
    """D."""
    height_scale: float = math.inf
    """H₀, in metres."""
    fine_sigma: float = 0.0
    """f, in mGal."""
    surroundings: Surface | None = None
    """The level from which H counts."""
    first_short: float = FIRST_SHORT

    @property
    def last_degree(self) -> int:
        """The ground has waves of all lengths, and passes them on."""
        return self.even.last_degree if math.isinf(self.height_scale) else MAX_DEGREE

    @cached_property
    def _parts(self) -> tuple[SpectralCovariance, SpectralCovariance]:
        variances = self.even.spectrum.variances
        share = short_share(self.even.spectrum.degrees, self.first_short)
        long = SpectralCovariance(Spectrum(variances * (1 - share)), self.even.sea)
        return long, SpectralCovariance(Spectrum(variances * share))

    def variance(self, points: Points) -> Floats:
        long, short = self._parts
        return long.variance(points) + self._strength(points) ** 2 * (
            short.variance(points) + self._fine(points) ** 2
        )

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        long, short = self._parts
        short_noise = None if noise is None else noise / self._strength(rows)
        matrices = long.between(rows, columns, noise), short.between(rows, columns, short_noise)
        return _VaryingMatrix(
            *matrices, self._packed(rows), self._packed(columns), self.height_scale
        )

    def drawn(self, points: Points, draws: Draws) -> Floats:
        """1/(1 + x) is the mean of exp(−s x) for exponential s.

        And exp(−c rise(ΔH)) is that of cos(ω ΔH), where ω is normal with a variance of Wald's law.
        """
        (long, short) = self._parts
        (*_, strength, ground, fine) = self._packed(points)
        random = draws.random("height")
        in_height = None
        if math.isfinite(self.height_scale):
            rate = random.exponential(1 / self.height_scale, WAVES)
            in_height = (
                ground,
                np.sqrt(random.wald(rate / _ROUNDING, rate**2).clip(0))
                * random.standard_normal(WAVES),
            )
        rough = draws.spectral("short", "gravity", short.spectrum, points, in_height)
        index = np.flatnonzero(fine)
        rough[index] += fine[index, None] * draws.exponential(
            "fine", points.vectors[:, index], FINE_CHORD
        )
        return long.drawn(points, draws) + strength[:, None] * rough

    def _strength(self, points: Points) -> Floats:
        if self.strength is None:
            return np.ones(len(points))
        return self.strength.at(points.longitude, points.latitude, extended=True)

    def _fine(self, points: Points) -> Floats:
        return np.where(points.is_surface_gravity, self.fine_sigma, 0.0)

    def _packed(self, points: Points) -> Floats:
        ground = above_surroundings(points, self.surroundings).ground.copy()
        strength = self._strength(points)
        for group in points.groups:
            # So that the sea's own blocks are skipped.
            strength[group.index] *= "gravity" in group.quantity.fields
            ground[group.index] *= (
                bool(group.quantity.shifts or group.quantity.direction)
                and not group.quantity.is_oceanic
            )
        return np.vstack([points.vectors, strength, ground, self._fine(points)])


@dataclass(frozen=True, eq=False)
class _VaryingMatrix(Matrix):
    long: Matrix
    short: Matrix
    rows: Floats
    columns: Floats
    height_scale: float

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        out = self.long.block(rows, columns, out)
        first = taken(self.rows, rows)
        second = taken(self.columns, columns)
        if first[3].any() and second[3].any():
            _add_short(first, second, self.short.block(rows, columns), 1 / self.height_scale, out)
            if first[5].any() and second[5].any():
                _add_fine(first, second, out)
        return out


@kernel
def _add_short(rows: Floats, columns: Floats, short: Floats, per_metre: float, out: Floats) -> None:
    """With r = `rise`, the short waves lose the share r/(H₀ + r).

    Single precision serves for that lesser part.
    """
    strength = columns[3]
    ground = columns[4].astype(np.float32)
    rounding = np.float32(_ROUNDING)
    steepness = np.float32(per_metre)
    lost = np.empty(strength.size, np.float32)
    for i in range(rows.shape[1]):
        own_strength = rows[3, i]
        own_ground = np.float32(rows[4, i])
        own_short = short[i]
        own_out = row_of(out, i)
        # Each loop is kept plain, so that it compiles to vector instructions.
        for j in range(lost.size):
            square = (own_ground - ground[j]) * (own_ground - ground[j])
            lost[j] = (
                steepness
                * square
                / (np.sqrt(square + rounding * rounding) + rounding + steepness * square)
            )
        for j in range(lost.size):
            own_out[j] += own_strength * strength[j] * own_short[j] * (1.0 - lost[j])


@kernel
def _add_fine(rows: Floats, columns: Floats, out: Floats) -> None:
    """It reaches few of the pairs."""
    down = _within_reach(rows, columns)
    across = _within_reach(columns, rows)
    if not down.size:
        return
    x = columns[0][across]
    y = columns[1][across]
    z = columns[2][across]
    size = columns[3][across] * columns[5][across]
    shared = np.empty(across.size)
    for i in down:
        own_x = rows[0, i]
        own_y = rows[1, i]
        own_z = rows[2, i]
        own_size = rows[3, i] * rows[5, i]
        for j in range(across.size):
            chord2 = (own_x - x[j]) ** 2 + (own_y - y[j]) ** 2 + (own_z - z[j]) ** 2
            shared[j] = (
                own_size * size[j] * decay(np.sqrt(np.float32(chord2 * (1 / FINE_CHORD**2))))
            )
        for j in range(across.size):
            out[i, across[j]] += shared[j]


@kernel
def _within_reach(points: Floats, others: Floats) -> Integers:
    """Those that see the fine signal, and lie close to the box around the `others`."""
    bounds = np.empty((2, 3))
    for axis in range(3):
        bounds[0, axis] = others[axis].min()
        bounds[1, axis] = others[axis].max()
    return np.flatnonzero((distance_from_box(points, bounds) < _FINE_REACH) & (points[5] > 0))
