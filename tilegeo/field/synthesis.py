"""Summing a spherical harmonic model, with its derivatives, at scattered points.

The series is summed on a lattice: rings of even colatitude θ and longitude λ, on a few spheres.
Only the rings near the points are computed. Polynomials through the lattice then give T and its
derivatives by θ, λ and u = ln r. So the cost grows with the points' range of latitude, and hardly
with their number.
"""

from functools import cached_property

import ducc0
import numpy as np
from numpy.polynomial import polynomial
from scipy.fft import irfft, next_fast_len
from scipy.special import ive

from tilegeo.field.harmonics import HarmonicModel
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label, kernel

_NODES_PER_WAVE = 6
"""The lattice has so many nodes to a wavelength of the last degree."""
_STENCIL = 16
"""The nodes that each polynomial passes through.

It then follows the last degree to 3·10⁻⁶ of itself, and half that degree to 10⁻¹⁰.
"""
_FEWEST_NODES = 1024
"""A ring has at least so many nodes. A model of low degree is then followed to rounding."""
_RINGS_AT_ONCE = 128
"""The points within so many rings share a lattice, which limits its memory."""
_LAYER_THICKNESS = 50e3
"""The points within so many metres of radius share their spheres."""
_RADIAL_ACCURACY = 1e-8
"""The polynomials between the spheres follow the last degree to this share of itself."""
_THINNEST = 0.05
"""Half a layer's least thickness, in lengths over which the last degree fades.

Less would differentiate rounding.
"""
_OFF_POLE = 1e-10
"""Points are kept so many radians from a pole, where east is not defined."""
_TENSOR_OFF_POLE = 2e-6
"""The same for second derivatives, which within 10 m of a pole would be rounding."""
_ORDERS = 3
"""The value and two derivatives."""


class Synthesis:
    """A model at points given by longitude, geocentric latitude (degrees) and radius (m).

    Axes are geocentric.
    """

    def __init__(
        self,
        model: HarmonicModel,
        longitude: Floats,
        latitude: Floats,
        radius: Floats,
        threads: int = 1,
    ):
        self._model = model
        self._radius = radius
        self._threads = threads
        self._colatitude = np.radians(90 - latitude).clip(_OFF_POLE, np.pi - _OFF_POLE)
        self._longitude = np.radians(longitude % 360)
        least_nodes = max(_NODES_PER_WAVE * (model.max_degree + 1), _FEWEST_NODES)
        self._around = 2 * next_fast_len(least_nodes // 2, real=True)
        self._step = 2 * np.pi / self._around

    def potential(self, degree_factor: Floats | None = None) -> Floats:
        """The potential in m²/s², each degree multiplied by its factor."""
        if degree_factor is None:
            return self._unfiltered[0, 0, 0]
        return self._derivatives(degree_factor, self._colatitude)[0, 0, 0]

    def gradient(self) -> Floats:
        """Rows of the derivatives towards east, north and outwards, in m/s²."""
        by = self._unfiltered
        east = by[0, 1, 0] / np.sin(self._colatitude)
        north = -by[1, 0, 0]
        outward = by[0, 0, 1]
        return np.array([east, north, outward]) / self._radius

    def tensor(self) -> Floats:
        """The second derivatives in those axes, in 1/s², with the shape (3, 3, points)."""
        colatitude = self._colatitude.clip(_TENSOR_OFF_POLE, np.pi - _TENSOR_OFF_POLE)
        is_off_poles = (colatitude == self._colatitude).all()
        by = self._unfiltered if is_off_poles else self._derivatives(1.0, colatitude)
        sine = np.sin(colatitude)
        cotangent = 1 / np.tan(colatitude)
        north_north = by[2, 0, 0] + by[0, 0, 1]
        up_up = by[0, 0, 2] - by[0, 0, 1]
        east_east = -north_north - up_up  # Laplace's equation holds at the poles too
        east_north = (cotangent * by[0, 1, 0] - by[1, 1, 0]) / sine
        east_up = (by[0, 1, 1] - by[0, 1, 0]) / sine
        north_up = by[1, 0, 0] - by[1, 0, 1]
        rows = (
            [east_east, east_north, east_up],
            [east_north, north_north, north_up],
            [east_up, north_up, up_up],
        )
        return np.array(rows) / self._radius**2

    @cached_property
    def _unfiltered(self) -> Floats:
        return self._derivatives(1.0, self._colatitude)

    def _derivatives(self, degree_factor: Floats | float, colatitude: Floats) -> Floats:
        """The potential and its derivatives at each point.

        Element [i, j, k] is differentiated i times by θ, j times by λ and k times by u.
        """
        model = self._model
        found = np.zeros((self._radius.size, _ORDERS, _ORDERS, _ORDERS))
        degree = np.arange(model.max_degree + 1)
        log_radius = np.log(self._radius / model.radius)
        even = _lagrange(np.arange(_STENCIL, dtype=float) - (_STENCIL - 1) / 2, self._step)
        row = colatitude / self._step
        column = self._longitude / self._step
        above_lowest = self._radius - self._radius.min(initial=np.inf)
        for layer in indices_by_label(above_lowest // _LAYER_THICKNESS):
            middle, half, nodes = _shells(log_radius[layer], model.max_degree)
            fading = np.exp(-np.outer(middle + half * nodes, degree + 1))
            per_degree = degree_factor * fading * model.gm / model.radius
            radial = _lagrange(nodes, half)
            from_first_ring = row[layer] - np.floor(row[layer].min())
            for members in indices_by_label(from_first_ring // _RINGS_AT_ONCE):
                index = layer[members[np.argsort(column[layer[members]])]]
                rings = _stencils(row[index])
                columns = _stencils(column[index])
                lattice = self._lattice(per_degree, rings, columns)
                places = (
                    _among(rings, row[index]),
                    _among(columns, column[index]),
                    (log_radius[index] - middle) / half,
                )
                found[index] = _interpolated(lattice, *places, even, radial)
        return np.moveaxis(found, 0, -1)

    def _lattice(self, per_degree: Floats, rings: Integers, columns: Integers) -> Floats:
        """The sums with each row of factors `per_degree`, in the shape (columns, rings, shells)."""
        coefficients, degree = self._model.complex_coefficients
        last = self._model.max_degree
        lattice = np.empty((columns.size, rings.size, len(per_degree)))
        # A ring beyond a pole is one before it, seen from the opposite meridian.
        south_pole = self._around // 2
        colatitude = self._step * np.abs((rings + south_pole) % self._around - south_pole)
        is_beyond = (rings < 0) | (rings > south_pole)
        for shell, factors in enumerate(per_degree):
            by_order = ducc0.sht.alm2leg(
                alm=(coefficients * factors[degree])[None],
                lmax=last,
                theta=colatitude.clip(0, np.pi),
                nthreads=self._threads,
            )[0]
            by_order[is_beyond, 1::2] *= -1
            around = irfft(by_order, self._around, norm="forward", workers=self._threads)
            lattice[:, :, shell] = around.take(columns, axis=1, mode="wrap").T
        return lattice


def _stencils(place: Floats) -> Integers:
    """The nodes that the polynomials around these places pass through, in ascending order."""
    below = np.unique(place.astype(int))
    offsets = np.arange(1 - _STENCIL // 2, 1 + _STENCIL // 2)
    return np.unique(below[:, None] + offsets)


def _among(nodes: Integers, place: Floats) -> Floats:
    """The places, counted in those nodes alone."""
    return np.searchsorted(nodes, place.astype(int)) + (place % 1).clip(max=1 - 1e-11)


def _shells(log_radius: Floats, max_degree: int) -> tuple[float, float, Floats]:
    """The middle and half the range of u, and Chebyshev nodes within ±1."""
    middle = (log_radius.max() + log_radius.min()) / 2
    half = max(np.ptp(log_radius) / 2, _THINNEST / (max_degree + 1))
    # The Chebyshev coefficients of exp(−n x) are Bessel functions, which tell how many nodes the
    # top degree needs.
    count = 1
    while ive(count, (max_degree + 1) * half) > _RADIAL_ACCURACY:
        count += 1
    return middle, half, np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _lagrange(nodes: Floats, unit: float) -> Floats:
    """Lagrange's polynomials and their derivatives, indexed [derivative, power, node].

    The nodes count in `unit`.
    """
    tables = np.zeros((_ORDERS, nodes.size, nodes.size))
    for number, node in enumerate(nodes):
        others = np.delete(nodes, number)
        powers = polynomial.polyfromroots(others) / np.prod(node - others)
        for order in range(_ORDERS):
            derivative = polynomial.polyder(powers, order) / unit**order
            tables[order, : nodes.size - order, number] = derivative
    return tables


@kernel
def _weights(tables: Floats, x: float, out: Floats) -> None:
    out[:] = 0.0
    for order in range(_ORDERS):
        for power in range(tables.shape[1] - 1, -1, -1):
            for node in range(tables.shape[2]):
                out[order, node] = out[order, node] * x + tables[order, power, node]


@kernel
def _interpolated(
    lattice: Floats, row: Floats, column: Floats, level: Floats, even: Floats, radial: Floats
) -> Floats:
    """The polynomials' derivatives at places in the lattice, one axis after the other."""
    shells = lattice.shape[2]
    flat = lattice.reshape(lattice.shape[0], -1)
    found = np.zeros((row.size, _ORDERS, _ORDERS, _ORDERS))
    of_row = np.empty((_ORDERS, _STENCIL))
    of_column = np.empty((_ORDERS, _STENCIL))
    of_shell = np.empty((_ORDERS, shells))
    meridian = np.empty(_STENCIL * shells)
    for point in range(row.size):
        first_row = int(row[point]) + 1 - _STENCIL // 2
        first_column = int(column[point]) + 1 - _STENCIL // 2
        _weights(even, row[point] % 1 - 0.5, of_row)
        _weights(even, column[point] % 1 - 0.5, of_column)
        _weights(radial, level[point], of_shell)
        for j in range(_ORDERS):
            meridian[:] = 0.0
            for node in range(_STENCIL):
                weight = of_column[j, node]
                values = flat[first_column + node, first_row * shells :]
                for at in range(meridian.size):
                    meridian[at] += weight * values[at]
            for i in range(_ORDERS - j):
                for shell in range(shells):
                    value = 0.0
                    for node in range(_STENCIL):
                        value += of_row[i, node] * meridian[node * shells + shell]
                    for k in range(_ORDERS - i - j):
                        found[point, i, j, k] += of_shell[k, shell] * value
    return found
