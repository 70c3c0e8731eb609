"""The covariance of the dynamic topography: Butterworth degree variances after Knudsen (1991)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Floats, kernel

GRAVITY = 9.806
"""Turns the topography's heights into a potential. The points' own γ turns it back within 0.3%."""
_SPLIT_DEGREE = 10.0
_LAST_DEGREE = 12_000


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


@kernel
def fade_in_time(rows: Floats, columns: Floats, days: float, out: Floats) -> None:
    """Multiply by the correlation in time, which is 0 for a time of NaN."""
    for i in range(rows.size):
        for j in range(columns.size):
            apart = abs(rows[i] - columns[j]) / days
            out[i, j] *= math.exp(-apart) if apart < 40 else 0.0
