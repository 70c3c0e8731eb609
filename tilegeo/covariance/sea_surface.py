"""The covariance of the dynamic topography: Butterworth degree variances after Knudsen (1991)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Floats, kernel, row_of
from tilegeo.numerics.elementary import decay

GRAVITY = 9.806
"""Turns the topography's heights into a potential. The points' own γ turns it back within 0.3%."""
_SPLIT_DEGREE = 10.0
_LAST_DEGREE = 12_000
_SEASON = 90.0
"""In days. What lasts so long cannot be told from the mean in a record of a few weeks."""
_NEVER = 1e8
"""In days, beyond any date."""
_STEPS = 10_000
"""Of an integral over a record. Thirty years then have one for each day."""
_SMOOTH_RATE = 2.1462
"""The a at which (1 + a) exp(−a) is 1/e."""


class Fading(NamedTuple):
    """The correlation of the varying sea in time. It falls to 1/e in so many `days`.

    It is exp(−a), or (1 + a) exp(−a) if it `is_smooth`, where a grows with |Δt|. The `slow_share`
    of the variance takes a season instead.
    """

    days: float
    is_smooth: bool = False
    slow_share: float = 0.0

    def mean_over(self, days: float) -> float:
        """The share of the variance that a mean over so many days T keeps.

        It is (2/T) ∫ (1 − t/T) F(t) dt from 0 to T, for the correlation F.
        """
        share = (np.arange(_STEPS) + 0.5) / _STEPS
        correlation = np.ones((1, _STEPS))
        fade_in_time(np.zeros(1), days * share, self, correlation)
        return float(2 * np.mean((1 - share) * correlation))

    def frequencies(self, random: np.random.Generator, count: int) -> Floats:
        """In radians a day. Both forms have Student's law, with 1 and 3 degrees of freedom."""
        days = np.where(random.random(count) < self.slow_share, _SEASON, self.days)
        if self.is_smooth:
            return random.standard_t(3, count) / math.sqrt(3) * _SMOOTH_RATE / days
        return random.standard_cauchy(count) / days


@dataclass(frozen=True)
class SeaSurface:
    """The statistics of the mean dynamic topography and of the sea level's variation about it.

    Each part has a standard deviation in metres and the degree beyond which its degree variances
    fall as n⁻³. Both lie on a Bjerhammar sphere `depth` metres down, which damps their shortest
    waves. The varying part's covariance is that in space times exp(−|Δt| / `correlation_days`).
    """

    mean_sigma: float = 0.1
    mean_degree: float = 80.0
    varying_sigma: float = 0.0
    varying_degree: float = 120.0
    correlation_days: float = 15.0
    depth: float = 10e3

    def __post_init__(self) -> None:
        sizes = (self.mean_degree, self.varying_degree, self.correlation_days, self.depth)
        if not (min(sizes) > 0 and min(self.mean_sigma, self.varying_sigma) >= 0):
            raise InputError(
                "The sea surface's degrees, days and depth must be positive, "
                "and its sigmas not negative."
            )

    @property
    def fading(self) -> Fading:
        return Fading(float(self.correlation_days))

    @cached_property
    def spectra(self) -> dict[str, Spectrum]:
        """Of γ times each part, by the name of its field."""
        mean = butterworth(self.mean_degree, self.depth, varying=False)
        varying = butterworth(self.varying_degree, self.depth, varying=True)
        parts = {"mean": self.mean_sigma**2 * mean, "varying": self.varying_sigma**2 * varying}
        return {
            name: Spectrum(GRAVITY**2 * variances)
            for name, variances in parts.items()
            if variances.any()
        }


def butterworth(corner: float, depth: float, varying: bool) -> Floats:
    """Degree variances that sum to 1: a band-pass of third order from degree 1 to `corner`.

    They lie on a sphere `depth` metres down, without which the currents would have no finite
    variance. The varying part also lacks the waves below degree 10.
    """
    degree = np.arange(_LAST_DEGREE + 1.0)
    low = 1 / (1 + (degree / min(1.0, corner / 2)) ** 3)
    high = 1 / (1 + (degree / corner) ** 3)
    attenuation = (1 - depth / EARTH_RADIUS) ** (2 * degree + 2)
    variances = (high - low) * attenuation
    if varying:
        long_waves = 1 / (1 + (degree / _SPLIT_DEGREE) ** 3)
        variances *= 1 - long_waves
    return variances / variances.sum()


def fade_in_time(rows: Floats, columns: Floats, fading: Fading, out: Floats) -> None:
    """Multiply by the correlation in time, which is 0 for a time of NaN."""
    # Far apart in opposite directions, so that two such times are not alike either.
    first = np.where(np.isnan(rows), -_NEVER, rows)
    second = np.where(np.isnan(columns), _NEVER, columns)
    _fade(first, second, fading, out)


@kernel
def _fade(rows: Floats, columns: Floats, fading: Fading, out: Floats) -> None:
    rate = _SMOOTH_RATE if fading.is_smooth else 1.0
    fast_rate = np.float32(rate / fading.days)
    slow_rate = np.float32(rate / _SEASON)
    rounding = np.float32(fading.is_smooth)
    slow_share = np.float32(fading.slow_share)
    one = np.float32(1)
    correlation = np.empty(columns.size, np.float32)
    for i in range(rows.size):
        own = rows[i]
        own_out = row_of(out, i)
        for j in range(columns.size):
            apart = np.float32(abs(own - columns[j]))
            fast = (one + rounding * fast_rate * apart) * decay(fast_rate * apart)
            slow = (one + rounding * slow_rate * apart) * decay(slow_rate * apart)
            correlation[j] = fast + slow_share * (slow - fast)
        for j in range(columns.size):
            own_out[j] *= correlation[j]
