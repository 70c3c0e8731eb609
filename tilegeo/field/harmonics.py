"""Spherical harmonic models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS
from tilegeo.numerics.arrays import Floats, Integers

PERMANENT_TIDE_C20 = -4.1736e-9
"""The Earth's permanent deformation in the normalised C20: zero-tide less tide-free (EGM2008)."""
_TIDE_FREE_C20 = -4.841651e-4
"""The Earth's normalised C20 in the tide-free system, at `_USUAL_RADIUS`."""
_USUAL_RADIUS = 6_378_136.3
"""The reference radius of EGM2008, in metres."""
_STEEP = 10.0
"""Over its last third of degrees, a satellite model's error variances grow by more than this.

Short waves fade on their way up to an orbit. Ground data would keep the errors level.
"""
_UNDERSTATED = 4.0
"""The factor by which a satellite model's true error variances may exceed those that it states."""


@dataclass(frozen=True, eq=False)
class HarmonicModel:
    """Fully normalised coefficients of a gravitational potential, indexed [degree, order]."""

    name: str
    gm: float
    """m³/s²"""
    radius: float
    """m"""
    cosine: Floats
    sine: Floats
    error_power: Floats | None = None
    """Per degree, the sum over the orders of the coefficients' variances."""
    tide_system: str = "unknown"
    notes: Sequence[str] = ()
    """What its reader assumed."""
    satellite_power: Floats | None = None
    """For a mean of several models, the least `error_power` of those from satellites alone."""

    @property
    def max_degree(self) -> int:
        return self.cosine.shape[0] - 1

    def truncated(self, max_degree: int) -> "HarmonicModel":
        if max_degree > self.max_degree:
            raise InputError(
                f"{self.name} ends at degree {self.max_degree}. Set max_degree to that or less."
            )
        keep = slice(max_degree + 1)
        error_power = None if self.error_power is None else self.error_power[keep]
        satellite_power = None if self.satellite_power is None else self.satellite_power[keep]
        return replace(
            self,
            cosine=self.cosine[keep, keep],
            sine=self.sine[keep, keep],
            error_power=error_power,
            satellite_power=satellite_power,
        )

    def in_tide_system(self, tide_system: str) -> "HarmonicModel":
        """Convert between "tide_free" and "zero_tide".

        A model that names no system is taken to be in the given one.
        """
        if self.tide_system in (tide_system, "unknown"):
            return replace(self, tide_system=tide_system)
        if {self.tide_system, tide_system} != {"tide_free", "zero_tide"}:
            raise InputError(
                f"{self.name} cannot be converted from {self.tide_system}. Leave tide_system out."
            )
        cosine = self.cosine.copy()
        cosine[2, 0] += PERMANENT_TIDE_C20 if tide_system == "zero_tide" else -PERMANENT_TIDE_C20
        return replace(self, cosine=cosine, tide_system=tide_system)

    @property
    def apparent_tide_system(self) -> str | None:
        """The tide system that the model's C20 points to, if any.

        The Earth's C20 is known far better than the two systems differ.
        """
        if self.max_degree < 2:
            return None
        c20 = self.cosine[2, 0] * (self.radius / _USUAL_RADIUS) ** 2
        candidates = {"tide_free": _TIDE_FREE_C20, "zero_tide": _TIDE_FREE_C20 + PERMANENT_TIDE_C20}
        for name, expected in candidates.items():
            if abs(c20 - expected) < abs(PERMANENT_TIDE_C20) / 4:
                return name
        return None

    def error_degree_variances(self) -> Floats | None:
        """Degree variances of the model's error in T, in m⁴/s⁴ on the sphere of `EARTH_RADIUS`."""
        return None if self.error_power is None else self._on_sphere(self.error_power)

    @property
    def power_by_satellites(self) -> Floats | None:
        """The error power that satellites alone vouch for, if the model holds such a solution."""
        power = self.error_power
        if self.satellite_power is not None or power is None:
            return self.satellite_power
        return power if power[-1] > _STEEP * power[2 * self.max_degree // 3] > 0 else None

    def error_ceiling(self) -> Floats | None:
        """The most that the `error_degree_variances` can be in any region, if satellites tell.

        Their errors are much the same everywhere, unlike those of a model's ground data.
        """
        power = self.power_by_satellites
        if power is None or self.error_power is None:
            return None
        return self._on_sphere(np.maximum(_UNDERSTATED * power, self.error_power))

    def _on_sphere(self, power: Floats) -> Floats:
        degree = np.arange(self.max_degree + 1)
        continuation = (self.radius / EARTH_RADIUS) ** (2 * degree + 2)
        return power * (self.gm / self.radius) ** 2 * continuation

    def degree_variances(self) -> Floats:
        """Degree variances of the model's own potential on the Earth's surface, in m⁴/s⁴.

        Those up to degree 10 hold the flattening.

        The coefficients hold on a sphere that touches the equator. There the field of a latitude φ
        has faded by (1 − f sin²φ)^(n+1), which is undone in the mean over the surface.
        """
        sine, weight = np.polynomial.legendre.leggauss(64)
        degree = np.arange(self.max_degree + 1)
        flattening = ELLIPSOIDS["GRS80"].flattening
        fading = (1 - flattening * sine**2) ** (2 * degree[:, None] + 2) @ weight / 2
        return (self.cosine**2 + self.sine**2).sum(axis=1) * (self.gm / self.radius) ** 2 / fading

    @cached_property
    def complex_coefficients(self) -> tuple[NDArray[np.complex128], Integers]:
        """The complex coefficients, order by order, and the degree of each.

        They are those of orthonormal harmonics with the Condon-Shortley phase.
        """
        order, degree = np.triu_indices(self.max_degree + 1)
        norm = np.sqrt(np.where(order == 0, 4 * np.pi, 2 * np.pi)) * np.where(order % 2, -1, 1)
        return norm * (self.cosine[degree, order] - 1j * self.sine[degree, order]), degree
