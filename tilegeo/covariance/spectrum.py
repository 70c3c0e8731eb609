"""Degree variances of the disturbing potential."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.quantities import MILLIGAL, Quantity
from tilegeo.numerics.arrays import Floats

MAX_DEGREE = 21_600
"""Where modelled spectra end: a half wavelength of 30 arc seconds."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Degree variances of T in m⁴/s⁴ on the sphere of radius 6,371,000 m.

    Element n belongs to degree n.
    """

    variances: Floats

    def __post_init__(self) -> None:
        variances = np.asarray(self.variances, dtype=float)
        are_valid = np.isfinite(variances).all() and (variances >= 0).all()
        if variances.ndim != 1 or not are_valid or not variances.any():
            raise InputError(
                "Degree variances must be one finite, non-negative number per degree, "
                "and not all zero."
            )
        object.__setattr__(self, "variances", variances)

    @classmethod
    def tscherning_rapp(
        cls,
        amplitude: float = 425.28,
        b: float = 24.0,
        s: float = 0.999617,
        max_degree: int = MAX_DEGREE,
    ) -> "Spectrum":
        """Model 4 of Tscherning and Rapp (1974).

        `amplitude` is in mGal², and s = (Bjerhammar radius / R)².
        """
        n = np.arange(3.0, max_degree + 1)
        anomaly = np.concatenate([[7.5], amplitude * (n - 1) / ((n - 2) * (n + b)) * s ** (n + 2)])
        potential = anomaly * (MILLIGAL * EARTH_RADIUS / np.arange(1.0, max_degree)) ** 2
        return cls(np.concatenate([[0.0, 0.0], potential]))

    @property
    def degrees(self) -> Floats:
        return np.arange(float(self.variances.size))

    def lowered(self, depth: float) -> "Spectrum":
        """The same field with its sources `depth` metres deeper."""
        if not depth:
            return self
        return Spectrum(self.variances * (1 - depth / EARTH_RADIUS) ** (2 * self.degrees + 2))

    def terms(self, first: Quantity, second: Quantity, elevation: float) -> Floats:
        """Coefficients of P_n in a covariance, without the points' factors.

        `elevation` is the pair's −ln s.
        """
        size = self.variances.size
        attenuation = np.exp(-(self.degrees + 1) * elevation)
        return self.variances * _factors(first, size) * _factors(second, size) * attenuation


@lru_cache(maxsize=32)  # those of a block mean take Bessel's function, which is slow
def _factors(quantity: Quantity, degrees: int) -> Floats:
    return quantity.degree_factor(np.arange(float(degrees)))
