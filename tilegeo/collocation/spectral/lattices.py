"""Recognising observations on regular grids, and exact products with their covariance by FFT."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import binary_erosion

from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES, Quantity
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label
from tilegeo.numerics.threads import allowed_threads, in_parallel

_LEAST_FILLED = 0.9
"""The share of a grid's nodes that must have values.

MIMOST knows no gaps, and the iteration must mend each.
"""
TABLE_CARE = 30
"""Covariance tables are made for sigmas so many times smaller.

On a grid, their errors repeat and add up.
"""
_OFF_NODE = 0.02
"""A point may lie so many steps off its node, since coordinates in files are rounded."""
OTHER_SOLVER = 'Use the solver "sparse", or "auto".'


@dataclass(frozen=True)
class Axis:
    """Evenly spaced longitudes or latitudes, in degrees."""

    start: float
    step: float
    size: int

    @classmethod
    def through(cls, coordinate: Floats) -> "Axis | None":
        """The axis on whose nodes all these coordinates lie, if there is one."""
        distinct = np.unique(coordinate.round(7))
        if distinct.size < 2:
            return None
        size = round(np.ptp(distinct) / np.median(np.diff(distinct))) + 1
        axis = cls(float(distinct[0]), float(np.ptp(distinct)) / max(size - 1, 1), size)
        return axis if axis.holds(distinct) else None

    @property
    def nodes(self) -> Floats:
        return self.start + self.step * np.arange(self.size)

    def position(self, coordinate: Floats) -> Floats:
        return (coordinate - self.start) / self.step

    def nearest(self, coordinate: Floats) -> Integers:
        """The number of each coordinate's node."""
        return self.position(coordinate).round().astype(int)

    def holds(self, coordinate: Floats) -> bool:
        """Whether all these coordinates lie on nodes, were the axis endless."""
        return bool(np.abs(self.position(coordinate) - self.nearest(coordinate)).max() < _OFF_NODE)


@dataclass(frozen=True, eq=False)
class Input:
    """One quantity at one height, on a grid of its own."""

    quantity: Quantity
    height: float
    index: Integers
    track: int
    east: Axis
    north: Axis
    sigma: float

    @property
    def node_area(self) -> float:
        """The area of a node in steradians, at the middle latitude."""
        narrowing = np.cos(np.radians(self.north.nodes.mean()))
        return float(np.radians(self.east.step) * np.radians(self.north.step) * narrowing)

    @property
    def last_degree(self) -> float:
        """The radius of the disc of wavenumbers that has as many waves as the grid has nodes."""
        return float(np.sqrt(4 * np.pi / self.node_area))


def unwrapped(longitude: Floats, near: float) -> Floats:
    return near + (longitude - near + 180) % 360 - 180


def inputs_of(observations: Observations, middle: float) -> list[Input]:
    """The observations as grids, or an error that says why they are none.

    `middle` is a longitude among them.
    """
    points = observations.points
    inputs = []
    if observations.tracks() or observations.correlated_sigma.any():
        raise InputError(
            f"The spectral solver takes no track parameters or correlated errors. {OTHER_SOLVER}"
        )
    for index in indices_by_label(observations.track * len(QUANTITIES) + points.quantity):
        quantity = points[index[:1]].groups[0].quantity
        longitude = unwrapped(points.longitude[index], middle)
        latitude = points.latitude[index]
        east = Axis.through(longitude)
        north = Axis.through(latitude)
        if east is None or north is None or east.size * north.size > 4 * index.size:
            raise InputError(
                f"The spectral solver needs grids, but the {quantity.name} is scattered. "
                f"{OTHER_SOLVER}"
            )
        if quantity.spin or "gravity" not in quantity.fields or np.ptp(points.height[index]) > 1:
            raise InputError(
                f"The spectral solver needs scalars at one height, "
                f"which the {quantity.name} is not. {OTHER_SOLVER}"
            )
        missing = np.ones((north.size, east.size), bool)
        missing[north.nearest(latitude), east.nearest(longitude)] = False
        if missing.mean() > 1 - _LEAST_FILLED or binary_erosion(missing, np.ones((3, 3))).any():
            raise InputError(
                f"The grid of the {quantity.name} has large gaps "
                f"({missing.mean():.0%} of its nodes). {OTHER_SOLVER}"
            )
        sigma = float(np.mean(observations.sigma[index] ** -2) ** -0.5)
        height = float(points.height[index].mean())
        track = int(observations.track[index[0]])
        inputs.append(Input(quantity, height, index, track, east, north, sigma))
    return inputs


class ParallelsProduct:
    """The covariance of inputs that share a grid.

    Between two parallels it is a convolution in longitude, exactly.
    """

    def __init__(
        self,
        covariance: Covariance,
        inputs: list[Input],
        east: Axis,
        north: Axis,
        coloured: list[SpectralCovariance | None],
    ) -> None:
        self._columns = east.size
        self._length = 2 * fft.next_fast_len(east.size, real=True)
        lags = np.arange(east.size) * east.step
        size = north.size

        def parallels(name: str, height: float) -> tuple[Points, Points]:
            """The first node of each parallel, and all nodes."""
            first = Points.of(name, 0.0, north.nodes, height)
            return first, Points.of(name, lags, north.nodes[:, None], height)

        pairs = [parallels(one.quantity.name, one.height) for one in inputs]
        rows = Points.concatenate([first for first, _ in pairs])
        columns = Points.concatenate([nodes for _, nodes in pairs])
        table_sigma = np.repeat([one.sigma / TABLE_CARE for one in inputs], size)
        signal = covariance.between(rows, columns, table_sigma)
        noises = [
            None if one is None else one.between(*parallels("potential", 0.0)) for one in coloured
        ]
        self._kernel = np.empty((self._length // 2 + 1, len(rows), len(rows)))

        def fill(row: int) -> None:
            block = signal.block(slice(row, row + 1), slice(None)).reshape(len(inputs), size, -1)
            number, parallel = divmod(row, size)
            noise = noises[number]
            if noise is not None:
                of_noise = noise.block(slice(parallel, parallel + 1), slice(None))
                block[number] += of_noise.reshape(size, -1)
            self._kernel[:, row] = fft.dct(block.reshape(len(rows), -1), 1, len(self._kernel)).T

        in_parallel(fill, range(len(rows)))

    def __matmul__(self, grids: Floats) -> Floats:
        """The product with grids of the shape (columns, inputs × rows, vectors)."""
        waves = fft.rfft(grids, self._length, axis=0, workers=allowed_threads())
        product = (self._kernel @ waves.view(float)).view(complex)
        return fft.irfft(product, self._length, axis=0, workers=allowed_threads())[: self._columns]
