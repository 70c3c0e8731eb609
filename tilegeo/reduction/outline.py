"""The ground that the stations' heights outline, and how well any ground is known."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates
from scipy.sparse.linalg import LinearOperator, cg

from tilegeo.covariance.kriging import kriging_residuals
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import allowed_threads

_METRES_PER_DEGREE = np.radians(EARTH_RADIUS)
_AT_ONCE = 100_000
"""Stations whose kriging systems fit in memory together."""
_NUGGET = 0.15
"""The variance of a station's height about its node's, as a share of the variogram at one step."""
_COARSEST = 8
_ITERATIONS = 80
"""The side of the coarsest grid, and the steps on each grid.

They leave errors far below the kriging's own.
"""
_SHARED_FROM = 50_000
"""Nodes from which a transform gains by several threads."""
_ROUGHNESS_REACH = 0.15
"""In degrees: the standard deviation of the bell within which ground counts as equally rough."""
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
    """How well a surface is known, under a linear variogram.

    Half the mean square of a difference in height over a distance d is b d.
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
        """In metres: √(b d), as in kriging. A model to `degree` leaves at most d = R/degree."""
        distance = self.distance.clip(max=EARTH_RADIUS / degree)
        return replace(self.slope, height=np.sqrt(self.slope.height * distance))

    def potential_sigma(self, degree: int, plate: float) -> Surface:
        """What that error does to T, in m²/s².

        `plate` is the attraction of one metre of rock, in m/s².

        In the plane, Stokes's formula is T = ∫ Δg / (2π r) dA. The error of Δg holds over an area
        A = π d², so the variance of T is ∫ σ² A / (2π r)² dA. A patch is no point, so r² gains
        A/4π, which gives it a disc's own share. A node's own cell may hold many patches, so it is
        integrated over. The sum cannot exceed all the terrain that the model lacks, whose variance
        is plate² b (R/degree)³/3.
        """
        from scipy.signal import fftconvolve  # it is slow to load, and few jobs need it

        north, east = self.slope.node_spacings
        distance2 = _within_reach(north)[:, None] ** 2 + _within_reach(east) ** 2
        is_within_reach = distance2 <= _STOKES_REACH**2
        area = np.pi * self.distance.clip(1.0, EARTH_RADIUS / degree) ** 2
        source = (plate * self.height_sigma(degree).height) ** 2 * area
        size_class = np.log2(area).astype(int)
        variance = np.zeros(area.shape)
        for number in np.unique(size_class):
            is_member = size_class == number
            patch = area[is_member].mean()
            kernel = north * east * is_within_reach / (distance2 + patch / (4 * np.pi))
            kernel[distance2 == 0] = np.pi * np.log1p(4 * north * east / patch)
            variance += fftconvolve(source * is_member, kernel, "same") / (2 * np.pi) ** 2
        most = plate**2 * self.slope.height * (EARTH_RADIUS / degree) ** 3 / 3
        variance = variance.clip(0)
        bounded = variance * most / (variance + most + 1e-30)
        return replace(self.slope, height=np.sqrt(bounded))


def _within_reach(step: float) -> Floats:
    """The offsets in metres of the nodes along one axis, out to `_STOKES_REACH` either way."""
    reach = int(_STOKES_REACH / step)
    return np.arange(-reach, reach + 1.0) * step


class Outline:
    """The ground between the stations, on the nodes of given axes.

    Heights are added in parts, and averaged by node.
    """

    def __init__(self, longitude: Floats, latitude: Floats) -> None:
        shape = latitude.size, longitude.size
        self._grid = Surface("the stations' heights", longitude, latitude, np.zeros(shape))
        self._count = np.zeros(shape)
        self._total = np.zeros(shape)

    def add(self, longitude: Floats, latitude: Floats, height: Floats) -> None:
        grid = self._grid
        row = _nearest_node(grid.latitude, latitude)
        column = _nearest_node(grid.longitude, grid.unwrapped(longitude))
        np.add.at(self._count, (row, column), 1)
        np.add.at(self._total, (row, column), height)

    @property
    def _mean(self) -> Floats:
        return self._total / np.maximum(self._count, 1)

    def surface(self, is_sea: Flags) -> Surface:
        """Kriged from the stations. The sea lies at 0."""
        mean = self._mean
        kriged = self.kriged(is_sea, np.zeros(mean.shape))
        height = kriged.height.clip(min(0.0, mean.min()), mean.max())
        return replace(self._grid, height=np.where(is_sea & (self._count == 0), 0.0, height))

    def kriged(self, is_sea: Flags, at_sea: Floats) -> Surface:
        """Whatever was added, with the values `at_sea` on the sea's nodes."""
        known = np.where(self._count > 0, self._mean, at_sea * is_sea)
        is_known = (self._count > 0) | is_sea
        # Unknown nodes beyond the edges change little, and speed the transforms up several times.
        beyond = [(0, next_fast_len(size, real=True) - size) for size in known.shape]
        height = _kriged(np.pad(known, beyond), np.pad(is_known, beyond), self._grid.node_spacings)
        return replace(self._grid, height=height[: known.shape[0], : known.shape[1]])

    def uncertainty(self, is_sea: Flags) -> Uncertainty:
        has_station = self._count > 0
        rows, columns = np.nonzero(has_station)
        longitude = self._grid.longitude[columns]
        latitude = self._grid.latitude[rows]
        slopes = np.zeros(has_station.shape)
        slopes[has_station] = _USUAL_SLOPE
        if longitude.size >= _FEWEST_NODES:
            height = self._mean[has_station]
            for part in np.array_split(np.arange(longitude.size), 1 + longitude.size // _AT_ONCE):
                vectors = unit_vectors(longitude[part], latitude[part])
                residuals, variance = kriging_residuals(vectors, height[part, None])
                slopes[rows[part], columns[part]] = residuals[:, 0] ** 2 / variance
        slope = _local_mean(self._grid, slopes, has_station)
        # A station lies anywhere within half a spacing of its node.
        distance = np.hypot(self.distance(is_sea), np.sqrt(np.prod(self._grid.node_spacings)) / 2)
        return Uncertainty(replace(self._grid, height=slope), distance * (has_station | ~is_sea))

    def distance(self, is_sea: Flags) -> Floats:
        """Metres from each node to the nearest that has a station, or lies at sea."""
        is_known = (self._count > 0) | is_sea
        return distance_transform_edt(~is_known, sampling=self._grid.node_spacings)


def _nearest_node(axis: Floats, along: Floats) -> Integers:
    return np.rint(np.interp(along, axis, np.arange(axis.size))).astype(int)


def _coarse_sums(values: Floats) -> Floats:
    """Over blocks of two by two nodes."""
    rows, columns = values.shape
    by_rows = np.add.reduceat(values, range(0, rows, 2))
    return np.add.reduceat(by_rows, range(0, columns, 2), axis=1)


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
        total = _coarse_sums(heights)
        count = _coarse_sums(is_known.astype(float))
        coarse = _kriged(total / np.maximum(count, 1), count > 0, spacings)
        start = map_coordinates(coarse, (np.indices(shape) - 0.5) / 2, order=3, mode="reflect")
    north, east = spacings
    northward = np.pi * np.arange(shape[0]) / shape[0] / north
    eastward = np.pi * np.arange(shape[1]) / shape[1] / east
    wavenumber = np.hypot(northward[:, None], eastward)
    stiffness = _NUGGET * (wavenumber * np.sqrt(north * east)) ** 3 / (2 * np.pi)

    threads = allowed_threads() if heights.size > _SHARED_FROM else 1

    def normal(values: Floats) -> Floats:
        waves = stiffness * dctn(values.reshape(shape), workers=threads)
        return is_known.ravel() * values + idctn(waves, workers=threads).ravel()

    operator = LinearOperator((heights.size, heights.size), normal)
    surface, _ = cg(operator, heights.ravel(), start.ravel(), rtol=1e-9, maxiter=_ITERATIONS)
    return surface.reshape(shape)


def uncertainty_of_dem(dem: Surface, spacing: Floats | float) -> Uncertainty:
    """A DEM misses what lies between its nodes.

    `spacing` is theirs in degrees, before they were thinned to `dem`.
    """
    north, east = dem.node_spacings
    rise_north = np.diff(dem.height, axis=0, append=dem.height[-1:])
    rise_east = np.diff(dem.height, axis=1, append=dem.height[:, -1:])
    slopes = (rise_north**2 / north + rise_east**2 / east) / 4
    slope = _local_mean(dem, slopes, np.ones(dem.height.shape, bool))
    side = _METRES_PER_DEGREE * spacing * np.sqrt(east / north)
    return Uncertainty(replace(dem, height=slope), np.full(slope.shape, _TO_NEAREST_NODE * side))


def surrounding_level(top: Surface) -> Surface:
    """The ground without its ridges and valleys."""
    widths = _SURROUNDINGS / np.array(top.node_spacings)
    return replace(top, height=gaussian_filter(top.filled().height, widths))


def _local_mean(grid: Surface, values: Floats, is_known: Flags) -> Floats:
    """Of the known values under a bell.

    Where that holds few, the mean under a wider bell comes in, and then of all.
    """
    widths = _ROUGHNESS_REACH * _METRES_PER_DEGREE / np.array(grid.node_spacings)
    mean = np.full(values.shape, values[is_known].mean())
    for bell in (3 * widths, widths):
        total = gaussian_filter(values, bell) * 2 * np.pi * bell.prod()
        count = gaussian_filter(1.0 * is_known, bell) * 2 * np.pi * bell.prod()
        mean = (total + 3 * mean) / (count + 3)
    return mean
