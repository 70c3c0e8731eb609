"""Multiple-input multiple-output system theory (MIMOST) on an endless plane grid.

With the inputs' cross-spectra P_yy, noise included, and their cross-spectra P_xy with an output,
the best estimate is P_xy P_yy⁻¹ Y and its error spectrum P_xx − P_xy P_yy⁻¹ P_yx. Waves too short
for the grid fold onto those it holds.
"""

from itertools import product

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates, uniform_filter1d

from tilegeo.collocation.spectral.lattices import Axis, Input
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.points import Points
from tilegeo.field.quantities import Quantity
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import allowed_threads

_FOLDS = np.array(list(product(range(-2, 3), repeat=2)))
"""The waves that fold onto one of the grid's, in cycles per node east and north of it."""
_PADDING = 1.3
"""The transform is so many times longer than the grid, so that opposite edges do not meet."""
_PHASES = 4
"""The error variance is found at so many places between two nodes, and interpolated."""


def transfer(quantity: Quantity, latitude: float, height: float, degree: Floats) -> Floats:
    """The factor on each degree that leads from T on the sphere to the quantity."""
    point = Points.of(quantity.name, 0.0, latitude, height)
    attenuation = np.exp(-(degree + 1) * point.elevation[0])
    return quantity.degree_factor(degree) * attenuation * point.factor[0]


def left_by(variances: Floats, inputs: list[Input], noises: list[Spectrum | None]) -> Floats:
    """The degree variances of T that remain unknown after inputs that cover the sphere.

    Aliasing is left out.
    """
    degree = np.arange(float(variances.size))
    weight = np.zeros(degree.size)
    for one, coloured in zip(inputs, noises, strict=True):
        # White noise at the nodes has the same power in each of a degree's 2n + 1 harmonics.
        noise = one.sigma**2 * one.node_area * (2 * degree + 1) / (4 * np.pi)
        if coloured is not None:
            noise += np.interp(degree, coloured.degrees, coloured.variances, right=0)
        gain = transfer(one.quantity, one.north.nodes.mean(), one.height, degree)
        weight += np.where(degree < one.last_degree, gain**2 / noise, 0.0)
    return variances / (1 + variances * weight)


class System:
    """P_yy⁻¹ of inputs that share a grid, which is padded with zeros.

    In the subscripts, a and b are inputs, f is the fold, and x and y are the eastward and the
    northward wave.
    """

    def __init__(
        self,
        variances: Floats,
        inputs: list[Input],
        noises: list[Spectrum | None],
        east: Axis,
        north: Axis,
    ):
        self._variances = variances
        self._axes = east, north
        self._latitude = float(north.nodes.mean())
        self._shape = _padded(east), _padded(north)
        steps = np.radians([east.step * np.cos(np.radians(self._latitude)), north.step])
        self._node_area = float(steps.prod())
        self._resolution = 2 * np.pi / (np.array(self._shape) * steps).min()
        """Degrees between neighbouring waves."""

        eastward, northward = np.meshgrid(
            fft.rfftfreq(self._shape[0]), fft.fftfreq(self._shape[1]), indexing="ij"
        )
        east_fold, north_fold = _FOLDS.T[:, :, None, None]
        east_step, north_step = steps
        east_frequency = (eastward + east_fold) / east_step
        north_frequency = (northward + north_fold) / north_step
        self._degree = 2 * np.pi * np.hypot(east_frequency, north_frequency)
        """The degree of each wave, indexed [f, x, y]."""
        # The real transform leaves out the westward waves, so all but the first and the last column
        # count twice.
        self._share = np.where((eastward == 0) | (eastward == 0.5), 1, 2) / np.prod(self._shape)

        self._power = self._per_node(variances)
        self._gains = np.array([self._gain(one.quantity, one.height) for one in inputs])
        spectra = np.einsum("afxy,bfxy->xyab", self._gains * self._power, self._gains)
        for number, (one, coloured) in enumerate(zip(inputs, noises, strict=True)):
            of_coloured = 0 if coloured is None else self._per_node(coloured.variances).sum(axis=0)
            spectra[..., number, number] += one.sigma**2 + of_coloured
        # The coherences are inverted, since the inputs' units lie many orders of magnitude apart.
        size = np.sqrt(np.einsum("xyaa->xya", spectra))
        scale = size[..., None] * size[..., None, :]
        self._inverse = np.linalg.inv(spectra / scale) / scale

    def _gain(self, quantity: Quantity, height: float) -> Floats:
        """`transfer` at each wave.

        The constant one stands for all that are longer than the grid, not for degree 0.
        """
        degree = np.hypot(self._degree, self._resolution / 3)
        return transfer(quantity, self._latitude, height, degree)

    def _per_node(self, variances: Floats) -> Floats:
        """The variance that a white field of each wave's power would have at the nodes."""
        degree = np.arange(variances.size + 1.0)
        density = np.append(variances, 0) * 4 * np.pi / (2 * degree + 1)
        # A wave stands for all degrees within the grid's resolution.
        density = uniform_filter1d(density, 1 + 2 * int(self._resolution / 2))
        return np.interp(self._degree, degree, density.clip(0), right=0) / self._node_area

    def solve(self, grids: Floats) -> Floats:
        """P_yy⁻¹ Y, for shape (columns, inputs, rows, vectors)."""
        options = {"s": self._shape[::-1], "axes": (2, 0), "workers": allowed_threads()}
        waves = np.ascontiguousarray(fft.rfftn(grids, **options).transpose(0, 2, 1, 3))
        solved = (self._inverse @ waves.view(float)).view(complex).transpose(0, 2, 1, 3)
        return fft.irfftn(solved, **options)[: grids.shape[0], :, : grids.shape[2]]

    def precision(self) -> Floats:
        """P_yy⁻¹ in space: [columns apart, rows apart, input, input]."""
        return fft.irfftn(self._inverse, s=self._shape[::-1], axes=(1, 0))

    def error_variance(
        self, quantity: Quantity, height: float, longitude: Floats, latitude: Floats
    ) -> Floats:
        """The sum of the error spectrum, which depends on where a point lies between the nodes."""
        gain = self._gain(quantity, height)
        degree = np.arange(float(self._variances.size))
        by_degree = self._variances * transfer(quantity, self._latitude, height, degree) ** 2
        beyond_folds = by_degree[degree > self._degree.max() / np.sqrt(2)].sum()
        total = (self._share * gain**2 * self._power).sum() + beyond_folds

        # P_xx − P_xy P_yy⁻¹ P_yx. Between the nodes, each fold enters P_xy with a phase of its own.
        cross = self._gains * gain * self._power
        phases = np.arange(_PHASES) / _PHASES
        table = np.empty((_PHASES, _PHASES))
        for i, j in np.ndindex(table.shape):
            seen = np.einsum("afxy,f->xya", cross, np.exp(2j * np.pi * _FOLDS @ phases[[i, j]]))
            explained = np.einsum(
                "xy,xya,xyab,xyb->", self._share, seen, self._inverse, seen.conj(), optimize=True
            )
            table[i, j] = total - explained.real
        east, north = self._axes
        place = [_PHASES * east.position(longitude), _PHASES * north.position(latitude)]
        return map_coordinates(table, place, order=3, mode="grid-wrap").clip(1e-12 * total)


def _padded(axis: Axis) -> int:
    """An even length for the transform along an axis, with small prime factors."""
    return 2 * fft.next_fast_len(int(_PADDING * axis.size / 2) + 2, real=True)
