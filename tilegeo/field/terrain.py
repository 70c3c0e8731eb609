"""Residual terrain modelling: the effect of the masses between a DEM and its own long waves."""

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct, idct
from scipy.ndimage import map_coordinates

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field import prisms
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import Points
from tilegeo.field.prisms import Cells, Densities, Steps
from tilegeo.field.quantities import MILLIGAL, quantity_named
from tilegeo.field.surface import Surface
from tilegeo.threads import in_parallel

GRAVITATIONAL_CONSTANT = 6.6743e-11
ROCK_DENSITY, WATER_DENSITY = 2670.0, 1030.0
_ROLL_OFF = 0.15
"""The filter falls from 1 to 0 within this share of the degree on either side; a sharp one would ring at the edges."""
_BAND_WIDTH = 0.1
"""In ln cos(latitude): the filter takes a new scale of longitude wherever that has changed by about a tenth."""
_NARROWEST_PARALLEL = 0.05
"""The least cos(latitude) that the filter allows for, so that a pole does not need endless bands."""
_LIFT_SHARE, _LEAST_LIFT = 1e-3, 10.0
"""T_rr is a difference of attractions over this share of the point's height, and over at least these metres."""
ABOVE_ALL_TERRAIN = 25e3
"""Metres from which a point needs no DEM beneath it."""
_POINTS_AT_ONCE = 2000
_CELL_FIELDS = prisms.CELL.names or ()
_CELL_IN_DOUBLES = np.dtype([(name, float) for name in _CELL_FIELDS])
"""Moments are small differences of squared heights, which single precision would lose."""


class ResidualTerrain:
    """The terrain that a global model to `degree` does not hold. Densities are in kg/m³.

    Negative heights are sea floor under water of `water_density`; with 0 they are dry land.
    """

    def __init__(
        self, dem: Surface, degree: int, *, rock_density: float = ROCK_DENSITY, water_density: float = WATER_DENSITY
    ) -> None:
        self._dem = dem
        self._is_dry, self._bends = water_density == 0, True
        self._densities = Densities(land=float(rock_density), sea=float(rock_density - water_density))
        self._steps = Steps(*(float(np.radians(np.diff(axis).mean())) for axis in (dem.latitude, dem.longitude)))
        for axis in (dem.latitude, dem.longitude):
            if np.abs(axis - np.linspace(axis[0], axis[-1], axis.size)).max() > 0.1 * np.diff(axis).mean():
                raise InputError(f"{dem.name}: the nodes are not evenly spaced, as terrain modelling needs. Regrid it.")
        height = dem.filled().height
        # What the model holds is mass, so the filter works on rock-equivalent heights.
        lightness = self._densities.sea / rock_density
        rock_equivalent = np.where(height < 0, lightness * height, height)
        smooth = _long_waves(rock_equivalent, dem.latitude, self._steps, degree)
        self.smooth: Floats = np.where(smooth < 0, smooth / lightness, smooth)
        """The reference surface in metres, on the DEM's nodes."""
        self._terrain = np.where(np.isnan(dem.height), self.smooth, height)

    def rigid(self) -> "ResidualTerrain":
        """The same masses, which are not bent to pass through a low point. So they suit points in the air."""
        other = copy(self)
        other._bends = False
        return other

    def evaluate(self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike) -> Floats:
        """The effect on a quantity, in its unit, at degrees and metres; harmonic also below the reference surface."""
        shape = np.broadcast(longitude, latitude, height).shape
        wanted = quantity_named(quantity)
        points = Points.of(quantity, longitude, latitude, height)
        if not len(points):
            return np.zeros(shape)
        return (wanted.terrain_effect(_TerrainAtPoints(self, points)) / wanted.unit_in_si).reshape(shape)

    def _potential_and_gradient(self, points: Points, lift: Floats | float = 0.0) -> Floats:
        """Rows of T in m²/s² and its derivatives towards east, north and up, at `lift` metres above the points."""
        low = points.height < ABOVE_ALL_TERRAIN
        self._dem.at(points.longitude[low], points.latitude[low])  # refuses what the DEM does not cover
        row = (points.latitude - self._dem.latitude[0]) / np.degrees(self._steps.latitude)
        column = (self._dem.unwrapped(points.longitude) - self._dem.longitude[0]) / np.degrees(self._steps.longitude)
        places = np.column_stack([row, column, np.radians(points.latitude), points.height + lift])
        totals = np.zeros((len(points), 4))
        levels, steps, densities = self._levels, self._steps, self._densities

        def add_batch(start: int) -> None:
            batch = slice(start, start + _POINTS_AT_ONCE)
            near = self._terrain, self.smooth, places[batch], steps, densities, self._is_dry, self._bends
            prisms.add_near(*near, totals[batch])
            for level, cells in enumerate(levels):
                is_coarsest = level == len(levels) - 1
                prisms.add_far(cells, 2**level, is_coarsest, places[batch], steps, densities, totals[batch])

        in_parallel(add_batch, range(0, len(points), _POINTS_AT_ONCE))
        return GRAVITATIONAL_CONSTANT * (totals.T + self._harmonic_correction(places))

    def _harmonic_correction(self, places: Floats) -> Floats:
        """A point under the reference surface lies in the masses. This continues the outer field down to it instead.

        At a depth d in a Bouguer plate of density ρ, the outer potential differs from the inner by −2πGρd². The rows
        are that and its derivatives towards east, north and up, over G.
        """
        row, column, latitude, height = places.T

        def surface(rows_away: float, columns_away: float) -> Floats:
            return map_coordinates(self.smooth, [row + rows_away, column + columns_away], order=1, mode="nearest")

        depth = (surface(0, 0) - height).clip(0)
        cell_width = EARTH_RADIUS * self._steps.longitude * np.cos(latitude).clip(1e-6)
        slope_east = (surface(0, 0.5) - surface(0, -0.5)) / cell_width
        slope_north = (surface(0.5, 0) - surface(-0.5, 0)) / (EARTH_RADIUS * self._steps.latitude)
        upward = 4 * np.pi * self._densities.land * depth
        return np.array([-upward * depth / 2, -upward * slope_east, -upward * slope_north, upward])

    @cached_property
    def _levels(self) -> list[Cells]:
        """The cells of `prisms.add_far`: the DEM's own, and ever larger ones until a few cover it all."""
        cells = np.zeros(self._terrain.shape, prisms.CELL)
        cells["land_base"] = self.smooth.clip(min=0)
        cells["land_top"] = self._terrain.clip(min=0)
        cells["sea_base"] = self.smooth.clip(max=0)
        cells["sea_top"] = self._terrain.clip(max=0)
        levels = [cells]
        while max(levels[-1].shape) > 4 * prisms.LINE_REACH:
            levels.append(self._merged_in_fours(levels[-1], size=2 ** (len(levels) - 1)))
        return levels

    def _merged_in_fours(self, cells: Cells, size: int) -> Cells:
        """The next level from `cells`, which are `size` of the DEM's wide. It keeps their mass and its first moment.

        A merged cell has the mean heights of its four quarters, which keeps the mass. But its lines stand at its
        centre, so its dipole makes up for the shift. With σ a quarter's mass per area and (x, y) its place in the cell:

            east = mean(quarters' east) + mean(σ x)
            north = mean(quarters' north) + mean(σ y)
            up = mean(quarters' up) + mean(quarters' vertical moments) − the merged cell's vertical moment
        """
        rows, columns = cells.shape
        padded = np.zeros((rows + rows % 2, columns + columns % 2), _CELL_IN_DOUBLES)
        padded[:rows, :columns] = cells
        south_west, south_east = padded[0::2, 0::2], padded[0::2, 1::2]
        north_west, north_east = padded[1::2, 0::2], padded[1::2, 1::2]
        quarters = (south_west, south_east, north_west, north_east)

        merged = np.zeros(south_west.shape, _CELL_IN_DOUBLES)
        for name in _CELL_FIELDS:
            merged[name] = sum(quarter[name] for quarter in quarters) / 4

        middle_row = (2 * np.arange(len(merged)) + 1) * size - 0.5
        latitude = np.radians(self._dem.latitude[0]) + middle_row * self._steps.latitude
        x = EARTH_RADIUS * size * self._steps.longitude / 2 * np.cos(latitude)[:, None]
        y = EARTH_RADIUS * size * self._steps.latitude / 2
        mass, moment = self._mass_per_area, self._vertical_moment
        merged["dipole_east"] += (mass(south_east) - mass(south_west) + mass(north_east) - mass(north_west)) / 4 * x
        merged["dipole_north"] += (mass(north_west) - mass(south_west) + mass(north_east) - mass(south_east)) / 4 * y
        merged["dipole_up"] += sum(moment(quarter) for quarter in quarters) / 4 - moment(merged)
        return merged.astype(prisms.CELL)

    def _mass_per_area(self, cells: Cells) -> Floats:
        """σ = Σ ρ (top − base) over the two layers, in kg/m²."""
        land = cells["land_top"] - cells["land_base"]
        sea = cells["sea_top"] - cells["sea_base"]
        return self._densities.land * land + self._densities.sea * sea

    def _vertical_moment(self, cells: Cells) -> Floats:
        """∫ ρ z dz = Σ ρ (top² − base²)/2 over the two layers, in kg/m."""
        land = cells["land_top"] ** 2 - cells["land_base"] ** 2
        sea = cells["sea_top"] ** 2 - cells["sea_base"] ** 2
        return (self._densities.land * land + self._densities.sea * sea) / 2


class _TerrainAtPoints:
    """The residual terrain as a `functionals.KnownField`."""

    def __init__(self, terrain: ResidualTerrain, points: Points) -> None:
        self._terrain = terrain
        self._points = points
        self.radius = EARTH_RADIUS + points.height
        self.gamma = normal_gravity(points.latitude, points.height)

    @cached_property
    def _sums(self) -> Floats:
        return self._terrain._potential_and_gradient(self._points)

    @property
    def potential(self) -> Floats:
        return self._sums[prisms.POTENTIAL]

    @property
    def gradient(self) -> tuple[Floats, Floats, Floats]:
        return self._sums[prisms.EAST], self._sums[prisms.NORTH], self._sums[prisms.UP]

    @cached_property
    def second_radial_derivative(self) -> Floats:
        lift = np.maximum(_LIFT_SHARE * self._points.height, _LEAST_LIFT)
        above = self._terrain._potential_and_gradient(self._points, lift)
        return (above[prisms.UP] - self._sums[prisms.UP]) / lift


def _long_waves(height: Floats, latitude: Floats, steps: Steps, degree: int) -> Floats:
    """Low-pass a grid, mirrored at its edges. Bands of latitude get their own scale of longitude, and are blended.

    A plane wave of k radians per radian of arc stands for the degree k − ½.
    """
    spectrum = dct(dct(height, axis=0), axis=1)
    rows, columns = height.shape
    per_latitude = np.pi * np.arange(rows) / (rows * steps.latitude)
    per_longitude = np.pi * np.arange(columns) / (columns * steps.longitude)
    log_cosine = np.log(np.cos(np.radians(latitude)).clip(_NARROWEST_PARALLEL))
    bands = np.linspace(log_cosine.min(), log_cosine.max() + 1e-9, 2 + int(np.ptp(log_cosine) / _BAND_WIDTH))
    smooth = np.zeros_like(height)
    for band, is_this_band in zip(bands, np.eye(bands.size), strict=True):
        wavenumber = np.hypot(per_latitude[:, None], per_longitude / np.exp(band))
        beyond_cut = (wavenumber / (degree + 0.5) - 1) / _ROLL_OFF
        passed = spectrum * (1 - np.sin(np.pi / 2 * beyond_cut.clip(-1, 1))) / 2
        share_of_row = np.interp(log_cosine, bands, is_this_band)
        smooth += share_of_row[:, None] * idct(idct(passed, axis=0), axis=1)
    return smooth


def plate_gradient(density: float) -> float:
    """2πGρ: the attraction of a Bouguer plate, in mGal for each metre of its thickness."""
    return 2 * np.pi * GRAVITATIONAL_CONSTANT * density / MILLIGAL


def geoid_separation(anomaly: Floats, latitude: Floats, height: Floats, density: float = ROCK_DENSITY) -> Floats:
    """Geoid less height anomaly in metres: the Bouguer anomaly times the height over mean normal gravity.

    `anomaly` is the free-air anomaly in mGal on the surface, at `height` metres.
    """
    bouguer = MILLIGAL * (anomaly - plate_gradient(density) * height)
    return bouguer * height / normal_gravity(latitude, height / 2)
