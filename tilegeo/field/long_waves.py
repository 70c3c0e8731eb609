"""The spherical harmonics of residual masses, up to the degree that a global model holds already.

Filtering the heights does not filter their potential. Mass above the reference surface lies higher
than the deficit below it, so rough terrain is a dipole layer, whose potential πGρ⟨δh²⟩ is as smooth
as the roughness: 2 cm in the Alps.
"""

from typing import NamedTuple

import ducc0
import numpy as np

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.masses import GRAVITATIONAL_CONSTANT, Layer, cells_of, steps_of
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import allowed_threads

_NEGLIGIBLE = 1e-2
"""The series in the height ends at a term that is this share of the first.

The terms are compared at the last degree and the highest peak.
"""


class _Slab(NamedTuple):
    """Masses of one density in kg/m³, between two surfaces that are given as u = ln(r/R)."""

    top: Floats
    base: Floats
    density: float


def long_waves(
    layers: list[Layer], grid: Surface, degree: int, are_means: bool
) -> HarmonicModel | None:
    """The potential of masses on the nodes of a grid, on the sphere R. None if there are no masses.

    With u = ln(r/R), orthonormal harmonics Y, and dσ the area of a node on the unit sphere:

        V_nm = 4πG R²/(2n + 1) Σ_k (n + 3)^k/k! ∫ μ_k Y*_nm dσ,    μ_k = ∫ ρ u^k du

    This is Newton's integral (Heiskanen and Moritz, 1967, 2-38) with (r/R)^(n+3) as a series in u.
    It ends at `degree`, or at the shortest wave that the grid holds. `are_means` is as in
    `cells_of`.
    """
    slabs = [slab for layer in layers for slab in _slabs(layer) if (slab.top != slab.base).any()]
    steps = steps_of(grid)
    cosine = np.cos(np.radians(grid.latitude))
    degree = min(degree, int(np.pi / max(steps.latitude, steps.longitude * cosine.max())))
    if not slabs or degree < 2:
        return None
    farthest = max(np.abs(end).max() for slab in slabs for end in (slab.top, slab.base))
    area = (steps.latitude * steps.longitude * cosine)[:, None]
    order_of, degree_of = np.triu_indices(degree + 1)

    total = np.zeros(degree_of.size, complex)
    factor = np.ones(degree + 1)
    power = 1
    while factor[-1] * farthest ** (power - 1) > _NEGLIGIBLE or power <= 2:
        moments = [density * (top**power - base**power) / power for top, base, density in slabs]
        moment = np.sum(moments, axis=0)
        if power == 2:
            dipoles = sum(cells_of(layer, are_means)["dipole_up"] for layer in layers)
            moment += dipoles / EARTH_RADIUS**2
        total += factor[degree_of] * _harmonics(moment * area, grid, degree)
        factor = factor * (np.arange(degree + 1) + 3) / power
        power += 1

    # From orthonormal harmonics with the Condon-Shortley phase to geodesy's, for a GM of 1.
    norm = np.sqrt(np.where(order_of == 0, 4 * np.pi, 2 * np.pi)) * np.where(order_of % 2, -1, 1)
    total *= 4 * np.pi * GRAVITATIONAL_CONSTANT * EARTH_RADIUS**3 / (2 * degree_of + 1) / norm
    cosines, sines = np.zeros((2, degree + 1, degree + 1))
    cosines[degree_of, order_of] = total.real
    sines[degree_of, order_of] = -total.imag
    return HarmonicModel(
        "the long waves of the residual terrain", 1.0, EARTH_RADIUS, cosines, sines
    )


def _slabs(layer: Layer) -> list[_Slab]:
    """The part of the layer above sea level, and the part below it."""
    top = np.log1p(np.asarray(layer.top, float) / EARTH_RADIUS)
    base = np.log1p(np.asarray(layer.base, float) / EARTH_RADIUS)
    return [
        _Slab(top.clip(min=0), base.clip(min=0), layer.densities.land),
        _Slab(top.clip(max=0), base.clip(max=0), layer.densities.sea),
    ]


def _harmonics(values: Floats, grid: Surface, degree: int) -> np.ndarray:
    """Σ values · Y*_nm over the nodes, order by order."""
    angle = np.outer(np.radians(grid.longitude), np.arange(degree + 1))
    by_order = values @ np.cos(angle) - 1j * (values @ np.sin(angle))
    colatitude = np.radians(90 - grid.latitude).clip(0, np.pi)
    (coefficients,) = ducc0.sht.leg2alm(
        leg=by_order[None], lmax=degree, theta=colatitude, nthreads=allowed_threads()
    )
    return coefficients
