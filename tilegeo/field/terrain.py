"""Residual terrain modelling: the effect of the masses between a DEM and its own long waves."""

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
from tilegeo.field.quantities import quantity_named
from tilegeo.field.surface import Surface
from tilegeo.threads import in_parallel

GRAVITATIONAL_CONSTANT = 6.6743e-11
ROCK_DENSITY, WATER_DENSITY = 2670.0, 1030.0
_ROLL_OFF = 0.15
"""The filter falls from 1 to 0 within this share of the degree on either side; a sharp one would ring at the edges."""
ABOVE_ALL_TERRAIN = 25e3
_POINTS_AT_ONCE = 2000


class ResidualTerrain:
    """The terrain that a global model to `degree` does not hold. Densities are in kg/m³.

    Negative heights are sea floor under water of `water_density`; with 0 they are dry land.
    """

    def __init__(
        self, dem: Surface, degree: int, *, rock_density: float = ROCK_DENSITY, water_density: float = WATER_DENSITY
    ) -> None:
        self._dem, self._is_dry = dem, water_density == 0
        self._densities = np.array([rock_density, rock_density - water_density])
        self._steps = np.radians([np.diff(axis).mean() for axis in (dem.latitude, dem.longitude)])
        for axis in (dem.latitude, dem.longitude):
            if np.abs(axis - np.linspace(axis[0], axis[-1], axis.size)).max() > 0.1 * np.diff(axis).mean():
                raise InputError(f"{dem.name}: the nodes are not evenly spaced, as terrain modelling needs. Regrid it.")
        unknown, height = np.isnan(dem.height), dem.filled().height
        # What the model holds is mass, so the filter works on rock-equivalent heights.
        lightness = self._densities[1] / rock_density
        smooth = _long_waves(np.where(height < 0, lightness * height, height), dem.latitude, self._steps, degree)
        self.smooth: Floats = np.where(smooth < 0, smooth / lightness, smooth)
        """The reference surface in metres, on the DEM's nodes."""
        self._terrain = np.where(unknown, self.smooth, height)

    def evaluate(self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike) -> Floats:
        """The effect on a quantity, in its unit, at degrees and metres; harmonic also below the reference surface."""
        shape, about = np.broadcast(longitude, latitude, height).shape, quantity_named(quantity)
        points = Points.of(quantity, longitude, latitude, height)
        if "gravity" not in about.fields or not len(points):
            return np.zeros(shape)
        low = points.height < ABOVE_ALL_TERRAIN
        self._dem.at(points.longitude[low], points.latitude[low])  # refuses what the DEM does not cover
        potential, east, north, up = self._effects(points, 0.0)
        gamma = normal_gravity(points.latitude, points.height)
        if about.is_height:
            value = potential / gamma
        elif about.direction:
            value = -(north if about.direction == "north" else east) / gamma
        elif quantity == "potential_rr":
            step = np.maximum(1e-3 * points.height, 10.0)
            value = (self._effects(points, step)[3] - up) / step
        else:
            anomaly = -up - 2 * potential / (EARTH_RADIUS + points.height)
            value = {"potential": potential, "gravity_disturbance": -up, "gravity_anomaly": anomaly}[quantity]
        return (value / about.unit_in_si).reshape(shape)

    def _effects(self, points: Points, lift: Floats | float) -> Floats:
        dem, degrees, levels = self._dem, np.degrees(self._steps), self._levels
        middle = (dem.longitude[0] + dem.longitude[-1]) / 2
        column = (middle + (points.longitude - middle + 180) % 360 - 180 - dem.longitude[0]) / degrees[1]
        row, height = (points.latitude - dem.latitude[0]) / degrees[0], points.height + lift
        places, out = np.column_stack([row, column, np.radians(points.latitude), height]), np.zeros((len(points), 4))

        def add(start: int) -> None:
            part, common = slice(start, start + _POINTS_AT_ONCE), (self._steps, self._densities)
            prisms.add_near(self._terrain, self.smooth, places[part], *common, self._is_dry, out[part])
            for level, cells in enumerate(levels):
                prisms.add_far(cells, 2**level, cells is levels[-1], places[part], *common, out[part])

        in_parallel(add, range(0, len(points), _POINTS_AT_ONCE))
        return GRAVITATIONAL_CONSTANT * (out.T + self._harmonic_correction(places))

    def _harmonic_correction(self, places: Floats) -> Floats:
        """A point under the reference surface lies in the masses. This continues the outer field down to it instead."""
        row, column, latitude, height = places.T

        def surface(down: float, across: float) -> Floats:
            return map_coordinates(self.smooth, [row + down, column + across], order=1, mode="nearest")

        depth, factor = (surface(0, 0) - height).clip(0), 4 * np.pi * self._densities[0]
        east = (surface(0, 0.5) - surface(0, -0.5)) / (EARTH_RADIUS * self._steps[1] * np.cos(latitude).clip(1e-6))
        north = (surface(0.5, 0) - surface(-0.5, 0)) / (EARTH_RADIUS * self._steps[0])
        return factor * depth * np.array([-depth / 2, -east, -north, np.ones(depth.size)])

    @cached_property
    def _levels(self) -> list[Floats]:
        """The cells of `prisms.add_far`, from the DEM's own to a few large ones."""
        base, top = self.smooth, self._terrain
        cells = np.zeros((*top.shape, 7), np.float32)
        for layer, surface in enumerate((base.clip(0), top.clip(0), base.clip(max=0), top.clip(max=0))):
            cells[..., layer] = surface
        levels: list[Floats] = [cells]  # type: ignore[list-item]
        while max(levels[-1].shape[:2]) > 4 * prisms.LINE_REACH:
            levels.append(self._halved(levels[-1], 2 ** (len(levels) - 1)))
        return levels

    def _halved(self, cells: Floats, size: int) -> Floats:
        def height_moment(of: Floats) -> Floats:
            return (of[..., 1:4:2] ** 2 - of[..., 0:4:2] ** 2) @ self._densities / 2

        rows, columns = cells.shape[:2]
        padded = np.pad(cells.astype(float), ((0, rows % 2), (0, columns % 2), (0, 0)))
        fours = padded.reshape(padded.shape[0] // 2, 2, -1, 2, 7)
        mass, coarse = (fours[..., 1:4:2] - fours[..., 0:4:2]) @ self._densities, fours.mean(axis=(1, 3))
        latitude = np.radians(self._dem.latitude[0]) + ((2 * np.arange(len(coarse)) + 1) * size - 0.5) * self._steps[0]
        half = EARTH_RADIUS * size * self._steps / 2
        coarse[..., 4] += (mass[..., 1] - mass[..., 0]).sum(axis=1) / 4 * half[1] * np.cos(latitude)[:, None]
        coarse[..., 5] += (mass[:, 1] - mass[:, 0]).sum(axis=2) / 4 * half[0]
        coarse[..., 6] += height_moment(fours).mean(axis=(1, 3)) - height_moment(coarse)
        return coarse.astype(np.float32)


def _long_waves(height: Floats, latitude: Floats, steps: Floats, degree: int) -> Floats:
    """Low-pass a grid, mirrored at its edges. Bands of latitude get their own scale of longitude, and are blended."""
    spectrum = dct(dct(height, axis=0), axis=1)
    north, east = (np.pi * np.arange(count) / (count * step) for count, step in zip(height.shape, steps, strict=True))
    scale = np.log(np.cos(np.radians(latitude)).clip(0.05))
    bands = np.linspace(scale.min(), scale.max() + 1e-9, 2 + int(np.ptp(scale) / 0.1))
    smooth = np.zeros_like(height)
    for band, unit in zip(bands, np.eye(bands.size), strict=True):
        beyond = (np.hypot(north[:, None], east / np.exp(band)) / (degree + 0.5) - 1) / _ROLL_OFF
        passed = spectrum * (1 - np.sin(np.pi / 2 * beyond.clip(-1, 1))) / 2
        smooth += np.interp(scale, bands, unit)[:, None] * idct(idct(passed, axis=0), axis=1)
    return smooth


def geoid_separation(anomaly: Floats, latitude: Floats, height: Floats, density: float = ROCK_DENSITY) -> Floats:
    """Geoid less height anomaly in metres: the Bouguer anomaly times the height over mean normal gravity.

    `anomaly` is the free-air anomaly in mGal on the surface, at `height` metres.
    """
    bouguer = 1e-5 * anomaly - 2 * np.pi * GRAVITATIONAL_CONSTANT * density * height
    return bouguer * height / normal_gravity(latitude, height / 2)
