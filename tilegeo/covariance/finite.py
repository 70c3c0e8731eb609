"""Covariances that vanish beyond a distance.

They follow Sansò and Schuh (1987), and Arabelos and Tscherning.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilegeo.covariance.draws import Draws
from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.model import Matrix, SpectralCovariance
from tilegeo.covariance.spectrum import MAX_DEGREE
from tilegeo.field.points import Group, Points
from tilegeo.numerics.arrays import Floats, Selection, kernel

HALF_LENGTH = 0.749424 / 2
"""The share of its support at which the finite function has fallen to one half."""
_TAPER_HALF_LENGTHS = 10
"""By default, a taper's support is so many times the longest half-length of the covariances."""


@kernel
def sanso_schuh(x: float) -> float:
    """The planar self-convolution of (R² − r²)₊, scaled to 1 at 0.

    x is the distance over the support 2R.
    """
    if x >= 1.0:
        return 0.0
    x2 = x * x
    root = x * math.sqrt(1.0 - x2) * (3.0 + 16.0 * x2 - 4.0 * x2 * x2) / 3.0
    return 2.0 / math.pi * ((1.0 - 6.0 * x2) * math.acos(x) + root)


@kernel
def _taper(rows: Floats, columns: Floats, support: float, out: Floats) -> None:
    for i in range(rows.shape[1]):
        for j in range(columns.shape[1]):
            chord2 = (rows[0, i] - columns[0, j]) ** 2 + (rows[1, i] - columns[1, j]) ** 2
            chord2 += (rows[2, i] - columns[2, j]) ** 2
            out[i, j] *= sanso_schuh(math.sqrt(chord2) / support)


@dataclass(frozen=True)
class FiniteCovariance:
    """A full covariance made finite; `support` is a chord on the unit sphere.

    With `substitute`, the finite function replaces the correlation. That is valid for one quantity
    only: for several, it multiplies all their covariances, which keeps the joint matrix positive
    definite.
    """

    full: SpectralCovariance
    support: float
    substitute: bool

    @classmethod
    def suited_to(
        cls, full: SpectralCovariance, points: Points, support: float | None = None
    ) -> "FiniteCovariance":
        """The form for a problem whose data and predictions are `points`.

        A `support` in degrees asks for the taper.
        """
        if support is not None:
            return cls(full, 2 * math.sin(math.radians(support) / 2), substitute=False)
        lengths = [_half_length(full, points, group) for group in points.groups]
        if len(lengths) == 1 and not points.groups[0].quantity.spin and full.sea is None:
            return cls(full, lengths[0] / HALF_LENGTH, substitute=True)
        return cls(full, min(2.0, _TAPER_HALF_LENGTHS * max(lengths)), substitute=False)

    @property
    def degrees(self) -> float:
        """The support as an angle."""
        return math.degrees(2 * math.asin(min(1.0, self.support / 2)))

    @property
    def last_degree(self) -> int:
        return MAX_DEGREE

    def variance(self, points: Points) -> Floats:
        return self.full.variance(points)

    def drawn(self, points: Points, draws: Draws) -> Floats:
        """The field is the full one. Only its estimator is cut short."""
        return self.full.drawn(points, draws)

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        base: Matrix
        if self.substitute:
            base = _Outer(np.sqrt(self.variance(rows)), np.sqrt(self.variance(columns)))
        else:
            base = self.full.between(rows, columns, noise)
        return _Tapered(base, rows.vectors, columns.vectors, self.support)


def _half_length(full: SpectralCovariance, points: Points, group: Group) -> float:
    """The chord at which a group's correlation, at its mean height, first falls to one half."""
    chords = np.append(0.0, np.geomspace(1e-5, 2.0, 1000))
    terms = full.terms(group.quantity, group.quantity, 2 * points.elevation[group.index].mean())
    if not terms.any():
        terms = full.terms(group.quantity, group.quantity, 0.0, varying=True)
    correlation = legendre_series(terms[None], chords**2)[0] / terms.sum()
    below = np.flatnonzero(correlation < 0.5)
    if not below.size:
        return 2.0
    around = [below[0], below[0] - 1]
    return float(np.interp(0.5, correlation[around], chords[around]))


@dataclass(frozen=True, eq=False)
class _Outer(Matrix):
    rows: Floats
    columns: Floats

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        return np.multiply(self.rows[rows, None], self.columns[columns], out=out)


@dataclass(frozen=True, eq=False)
class _Tapered(Matrix):
    base: Matrix
    rows: Floats
    columns: Floats
    support: float

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        out = self.base.block(rows, columns, out)
        _taper(self.rows[:, rows].copy(), self.columns[:, columns].copy(), self.support, out)
        return out
