"""Spherical harmonic models and their synthesis at scattered points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ducc0
import numpy as np
from scipy.special import ive

from tilegeo.arrays import Floats, indices_by_label
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS

# The permanent deformation of the Earth in the normalised C20: zero-tide less tide-free, as EGM2008 uses it.
PERMANENT_TIDE_C20 = -4.1736e-9
_ACCURACY = 1e-10
_LAYER_THICKNESS = 50e3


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

    @property
    def max_degree(self) -> int:
        return self.cosine.shape[0] - 1

    def truncated(self, max_degree: int) -> "HarmonicModel":
        if max_degree > self.max_degree:
            raise InputError(f"{self.name} ends at degree {self.max_degree}. Set max_degree to that or less.")
        keep = slice(max_degree + 1)
        error_power = None if self.error_power is None else self.error_power[keep]
        return replace(self, cosine=self.cosine[keep, keep], sine=self.sine[keep, keep], error_power=error_power)

    def in_tide_system(self, tide_system: str) -> "HarmonicModel":
        """Convert between "tide_free" and "zero_tide". A model that names no system is taken to be in the given one."""
        if self.tide_system in (tide_system, "unknown"):
            return replace(self, tide_system=tide_system)
        if {self.tide_system, tide_system} != {"tide_free", "zero_tide"}:
            raise InputError(f"{self.name} cannot be converted from {self.tide_system}. Leave tide_system out.")
        cosine = self.cosine.copy()
        cosine[2, 0] += PERMANENT_TIDE_C20 if tide_system == "zero_tide" else -PERMANENT_TIDE_C20
        return replace(self, cosine=cosine, tide_system=tide_system)

    def error_degree_variances(self) -> Floats | None:
        """Degree variances of the model's error in T, in m⁴/s⁴ on the sphere of radius `EARTH_RADIUS`."""
        if self.error_power is None:
            return None
        degree = np.arange(self.max_degree + 1)
        return self.error_power * (self.gm / self.radius) ** 2 * (self.radius / EARTH_RADIUS) ** (2 * degree + 2)


class Synthesis:
    """Sums a model at points given by longitude, geocentric latitude (degrees) and radius (m).

    The series is summed on a few spheres by non-uniform transforms and interpolated in radius, so the cost hardly
    depends on the number of points.
    """

    def __init__(self, model: HarmonicModel, longitude: Floats, latitude: Floats, radius: Floats, threads: int = 1):
        self._model, self._radius, self._threads = model, radius, threads
        self._location = np.column_stack([np.radians(90 - latitude).clip(0, np.pi), np.radians(longitude % 360)])
        order, self._degree = np.triu_indices(model.max_degree + 1)
        # ducc0 uses orthonormal complex harmonics with the Condon-Shortley phase.
        norm = np.sqrt(np.where(order == 0, 4 * np.pi, 2 * np.pi)) * np.where(order % 2, -1, 1)
        self._coefficients = norm * (model.cosine[self._degree, order] - 1j * model.sine[self._degree, order])

    def potential(self, degree_factor: Floats | None = None) -> Floats:
        """The potential in m²/s², each degree multiplied by its factor."""
        return self._sum(np.ones(self._model.max_degree + 1) if degree_factor is None else degree_factor, spin=0)[0]

    def horizontal_gradient(self) -> tuple[Floats, Floats]:
        """The potential's gradient towards geocentric north and east, in m/s²."""
        degree = np.arange(self._model.max_degree + 1)
        south, east = self._sum(np.sqrt(degree * (degree + 1.0)), spin=1) / self._radius
        return -south, east

    def _sum(self, degree_factor: Floats, spin: int) -> Floats:
        model = self._model
        degree = np.arange(model.max_degree + 1)
        total = np.zeros((1 + spin, self._radius.size))
        if not self._radius.size:
            return total
        for index in indices_by_label((self._radius - self._radius.min()) // _LAYER_THICKNESS):
            location = self._location[index]
            for log_radius, weight in _shells(np.log(self._radius[index] / model.radius), model.max_degree):
                per_degree = degree_factor * np.exp(-(degree + 1) * log_radius) * model.gm / model.radius
                total[:, index] += weight * ducc0.sht.synthesis_general(
                    alm=(self._coefficients * per_degree[self._degree])[None],
                    spin=spin,
                    lmax=model.max_degree,
                    loc=location,
                    epsilon=_ACCURACY,
                    nthreads=self._threads,
                    mode="GRAD_ONLY" if spin else "STANDARD",
                )
        return total


def _shells(log_radius: Floats, max_degree: int) -> list[tuple[float, Floats]]:
    """Chebyshev nodes in log radius, each with its Lagrange weight at every point."""
    middle, half = (log_radius.max() + log_radius.min()) / 2, np.ptp(log_radius) / 2
    # The Chebyshev coefficients of exp(−n x) are Bessel functions, which tell how many nodes the top degree needs.
    count = 1
    while ive(count, (max_degree + 1) * half) > 100 * _ACCURACY:
        count += 1
    nodes = middle + half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    shells = []
    for node in nodes:
        weight = np.ones(log_radius.size)
        for other in nodes[nodes != node]:
            weight *= (log_radius - other) / (node - other)
        shells.append((float(node), weight))
    return shells
