"""The ground that the stations' heights outline, and how well any ground is known."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, cg

from tilegeo.covariance.kriging import kriging_residuals
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.threads import allowed_threads

_METRES_PER_DEGREE = np.radians(EARTH_RADIUS)
_AT_ONCE = 100_000
"""Stations whose kriging systems fit in memory together."""
_NUGGET = 0.15
"""The variance of a station's height about its node's, as a share of the variogram at one node's
distance.
"""
_COARSEST = 8
_ITERATIONS = 80
"""The side of the coarsest grid, and the steps on each grid.

They leave errors far below the kriging's own.
"""
_SHARED_FROM = 50_000
"""Nodes from which a transform gains by several threads."""
_ROUGHNESS_REACH = 0.15
"""In degrees: the standard deviation of the bell within which the ground counts as equally rough.
"""
_FEWEST_NODES = 20
_USUAL_SLOPE = 1.0
"""Fewer nodes with stations show no variogram.

That of hill country is then taken: 30 m over a kilometre.
"""
_FLATTEST = 3.0
"""Metres of relief that even a plain has, so that its logarithm exists."""
_SURROUNDINGS = 2e3
"""In metres: the standard deviation of a bell that is about as wide as a valley."""
_TO_NEAREST_NODE = 0.383
"""The mean distance from the centre of a square, in its sides."""
_STOKES_REACH = 100e3
"""Metres within which errors of the ground add to the geoid's.

The reference model holds what lies beyond.
"""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How well a surface is known, under a linear variogram: half the mean square of a difference
    in height is b d.
    """

    slope: Surface
    """b, in metres."""
    distance: Floats
    """Metres from each node to the nearest known height."""

    @property
    def relief(self) -> Surface:
        """The root of the variogram at one kilometre, in metres."""
        return replace(self.slope, height=np.sqrt(1e3 * self.slope.height) + _FLATTEST)

    def height_sigma(self, degree: int) -> Surface:
        """In metres. The kriging variance is about b d, and a model to `degree` leaves at most b
        R/degree.
        """
        return replace(
            self.slope,
            height=np.sqrt(self.slope.height * self.distance.clip(max=EARTH_RADIUS / degree)),
        )

    def potential_sigma(self, degree: int, plate: float) -> Surface:
        """What that error does to T, in m²/s².

        `plate` is the attraction of one metre of rock, in m/s².

        In the plane, Stokes's formula is T = ∫ Δg / (2π r) dA. The error of Δg holds over an area A
        = π d², so the variance of T is ∫ σ² A / (2π r)² dA. A patch is no point, so r² gains A/4π,
        which gives it a disc's own share. A node's own cell may hold many patches, so it is
        integrated over. The sum cannot exceed all the terrain that the model lacks, whose variance
        is plate² b (R/degree)³/3.
        """
        north, east = self.slope.node_spacings
        offsets = [
            np.arange(-(reach := int(_STOKES_REACH / step)), reach + 1) * step
            for step in (north, east)
        ]
        distance2 = offsets[0][:, None] ** 2 + offsets[1] ** 2
        area = np.pi * self.distance.clip(1.0, EARTH_RADIUS / degree) ** 2
        source = (plate * self.height_sigma(degree).height) ** 2 * area
        size_class = np.log2(area).astype(int)
        variance = np.zeros(area.shape)
        for number in np.unique(size_class):
            is_member = size_class == number
            patch = area[is_member].mean()
            kernel = (
                north * east * (distance2 <= _STOKES_REACH**2) / (distance2 + patch / (4 * np.pi))
            )
            kernel[distance2 == 0] = np.pi * np.log1p(4 * north * east / patch)
            variance += fftconvolve(source * is_member, kernel, "same") / (2 * np.pi) ** 2
        most = plate**2 * self.slope.height * (EARTH_RADIUS / degree) ** 3 / 3
        return replace(
            self.slope, height=np.sqrt(variance.clip(0) * most / (variance.clip(0) + most + 1e-30))
        )


class Outline:
    """The ground between the stations, on the nodes of given axes.

    Heights are added in parts, and averaged by node.
    """

    def __init__(self, longitude: Floats, latitude: Floats) -> None:
        self._grid = Surface(
            "the stations' heights", longitude, latitude, np.zeros((latitude.size, longitude.size))
        )
        self._count, self._total = np.zeros((2, *self._grid.height.shape))

    def add(self, longitude: Floats, latitude: Floats, height: Floats) -> None:
        grid = self._grid
        axes = (grid.latitude, latitude), (grid.longitude, grid.unwrapped(longitude))
        node = tuple(
            np.rint(np.interp(along, axis, np.arange(axis.size))).astype(int)
            for axis, along in axes
        )
        np.add.at(self._count, node, 1)
        np.add.at(self._total, node, height)

    @property
    def _mean(self) -> Floats:
        return self._total / np.maximum(self._count, 1)

    def surface(self, is_sea: Flags) -> Surface:
        """Kriged from the stations. The sea lies at 0."""
        mean = self._mean
        height = self.kriged(is_sea, np.zeros(mean.shape)).height.clip(
            min(0.0, mean.min()), mean.max()
        )
        return replace(self._grid, height=np.where(is_sea & (self._count == 0), 0.0, height))

    def kriged(self, is_sea: Flags, at_sea: Floats) -> Surface:
        """Whatever was added, with the values `at_sea` on the sea's nodes."""
        known = np.where(self._count > 0, self._mean, at_sea * is_sea)
        # Unknown nodes beyond the edges change little, and make the transforms several times
        # faster.
        beyond = [(0, next_fast_len(size, real=True) - size) for size in known.shape]
        height = _kriged(
            np.pad(known, beyond),
            np.pad((self._count > 0) | is_sea, beyond),
            self._grid.node_spacings,
        )
        return replace(self._grid, height=height[: known.shape[0], : known.shape[1]])

    def uncertainty(self, is_sea: Flags) -> Uncertainty:
        has_station = self._count > 0
        longitude, latitude = (
            axis[has_station] for axis in np.meshgrid(self._grid.longitude, self._grid.latitude)
        )
        slopes = np.zeros(has_station.shape)
        slopes[has_station] = _USUAL_SLOPE
        parts = np.array_split(np.arange(longitude.size), 1 + longitude.size // _AT_ONCE)
        for part in parts if longitude.size >= _FEWEST_NODES else []:
            vectors = unit_vectors(longitude[part], latitude[part])
            residuals, variance = kriging_residuals(vectors, self._mean[has_station][part, None])
            slopes.flat[np.flatnonzero(has_station)[part]] = residuals[:, 0] ** 2 / variance
        slope = _local_mean(self._grid, slopes, has_station)
        # A station lies anywhere within half a spacing of its node.
        distance = np.hypot(self.distance(is_sea), np.sqrt(np.prod(self._grid.node_spacings)) / 2)
        return Uncertainty(replace(self._grid, height=slope), distance * (has_station | ~is_sea))

    def distance(self, is_sea: Flags) -> Floats:
        """Metres from each node to the nearest that has a station, or lies at sea."""
        return distance_transform_edt(
            ~((self._count > 0) | is_sea), sampling=self._grid.node_spacings
        )


def _kriged(heights: Floats, is_known: Flags, spacings: tuple[float, float]) -> Floats:
    """A grid filled in under a linear variogram, as suits real terrain.

    `heights` is 0 where it is not known.

    That variogram has the spectrum k⁻³, so the surface S minimises Σ (S − h)²/nugget + Sᵀ k³ S.
    Cosine transforms apply k³, and conjugate gradients solve for all nodes at once, which leaves no
    seams between neighbourhoods. They are slow to fill wide gaps, so they start from the same
    problem on every second node.
    """
    shape = heights.shape
    start = np.full(shape, heights[is_known].mean())
    if max(shape) > _COARSEST:
        total, count = (
            np.add.reduceat(
                np.add.reduceat(one, range(0, shape[0], 2)), range(0, shape[1], 2), axis=1
            )
            for one in (heights, 1.0 * is_known)
        )
        coarse = _kriged(total / np.maximum(count, 1), count > 0, spacings)
        start = map_coordinates(coarse, (np.indices(shape) - 0.5) / 2, order=3, mode="reflect")
    rows, columns = (
        np.pi * np.arange(size) / size / step for size, step in zip(shape, spacings, strict=True)
    )
    stiffness = (
        _NUGGET * (np.hypot(rows[:, None], columns) * np.sqrt(np.prod(spacings))) ** 3 / (2 * np.pi)
    )

    threads = allowed_threads() if heights.size > _SHARED_FROM else 1

    def normal(values: Floats) -> Floats:
        waves = stiffness * dctn(values.reshape(shape), workers=threads)
        return is_known.ravel() * values + idctn(waves, workers=threads).ravel()

    operator = LinearOperator((heights.size, heights.size), normal)
    return cg(operator, heights.ravel(), start.ravel(), rtol=1e-9, maxiter=_ITERATIONS)[0].reshape(
        shape
    )


def uncertainty_of_dem(dem: Surface, spacing: Floats | float) -> Uncertainty:
    """A DEM misses what lies between its nodes.

    `spacing` is theirs in degrees, before they were thinned to `dem`.
    """
    spacings = dem.node_spacings
    steps = [np.diff(dem.height, axis=axis, append=dem.height.take([-1], axis)) for axis in (0, 1)]
    slopes = (steps[0] ** 2 / spacings[0] + steps[1] ** 2 / spacings[1]) / 4
    slope = _local_mean(dem, slopes, np.ones(dem.height.shape, bool))
    side = _METRES_PER_DEGREE * spacing * np.sqrt(spacings[1] / spacings[0])
    return Uncertainty(replace(dem, height=slope), np.full(slope.shape, _TO_NEAREST_NODE * side))


def surrounding_level(top: Surface) -> Surface:
    """The ground without its ridges and valleys."""
    return replace(
        top,
        height=gaussian_filter(top.filled().height, _SURROUNDINGS / np.array(top.node_spacings)),
    )


def _local_mean(grid: Surface, values: Floats, is_known: Flags) -> Floats:
    """Of the known values under a bell.

    Where that holds few, the mean under a wider bell comes in, and then of all.
    """
    widths = _ROUGHNESS_REACH * _METRES_PER_DEGREE / np.array(grid.node_spacings)
    mean = np.full(values.shape, values[is_known].mean())
    for bell in (3 * widths, widths):
        total, count = (
            gaussian_filter(one, bell) * 2 * np.pi * bell.prod() for one in (values, 1.0 * is_known)
        )
        mean = (total + 3 * mean) / (count + 3)
    return mean
