"""Residual terrain modelling: the effect of the masses between a DEM and its own long waves."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.field import prisms
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.lakes import missing_rock
from tilegeo.field.long_waves import long_waves
from tilegeo.field.masses import (
    ABOVE_ALL_TERRAIN,
    GRAVITATIONAL_CONSTANT,
    Aside,
    Layer,
    Masses,
    Stations,
    steps_of,
)
from tilegeo.field.points import Points
from tilegeo.field.prisms import Densities
from tilegeo.field.quantities import MILLIGAL, quantity_named
from tilegeo.field.reference_surface import ReferenceSurface
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.surface import Surface
from tilegeo.field.synthesis import Synthesis
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.threads import allowed_threads

ROCK_DENSITY = 2670.0
WATER_DENSITY = 1030.0
_LIFT_SHARE = 1e-3
"""A gradient is a difference of attractions over this share of the point's height."""
_LEAST_LIFT = 10.0
"""That difference is taken over at least so many metres, for points near sea level."""


class ResidualTerrain:
    """The terrain that a global model to `degree` does not hold. Densities are in kg/m³.

    Negative heights are sea floor under water of `water_density`; with 0 they are dry land.
    `land_density` holds above sea level, where that differs from `rock_density`, as ice does.
    """

    def __init__(
        self,
        dem: Surface | Dem,
        degree: int,
        *,
        rock_density: float = ROCK_DENSITY,
        water_density: float = WATER_DENSITY,
        land_density: float | None = None,
    ) -> None:
        if isinstance(dem, Surface):
            dem = Dem(Relief(dem, (dem.height < 0) & (water_density == 0)))
        self._dem = dem
        self._bends = True
        self._long_waves: HarmonicModel | None = None
        self._rock = float(rock_density)
        self._water = float(water_density)
        self._densities = Densities(
            land=float(land_density or rock_density), sea=self._rock - self._water
        )
        self._reference = ReferenceSurface(dem, degree, self._densities)
        self.smooth: Floats = self._reference.height
        """The reference surface in metres, on the DEM's nodes."""
        self._masses = Masses(dem, self._layers)
        self._lakes = None if dem.overview.lake_depth is None else Masses(dem, self._lake_layers)

    def _lake_layers(self, relief: Relief) -> list[Layer]:
        return missing_rock(self._densities.land, relief)

    def _layers(self, relief: Relief) -> list[Layer]:
        """The residual masses, as one layer or two.

        The first takes all that lies below 0 for sea. The second takes the water out of dry
        depressions again.
        """
        grid = relief.solid
        smooth = self._reference.on(relief.solid)
        top = np.where(np.isnan(grid.height), smooth, grid.height)
        layers = [Layer(top, smooth, self._densities)]
        if self._water and relief.is_dry.any():
            dry_floor = top * relief.is_dry
            water = Densities(land=0.0, sea=self._water)
            layers.append(Layer(dry_floor, np.zeros(top.shape), water))
        return layers

    def rigid(self) -> "ResidualTerrain":
        """The same masses, which are not bent to pass through a low point.

        So they suit points in the air.
        """
        other = copy(self)
        other._bends = False
        return other

    def beyond(self, degree: int) -> "ResidualTerrain":
        """The same masses, less their potential's harmonics up to `degree`.

        Add this one to a model of that degree, which holds those harmonics already. Otherwise they
        would count twice.
        """
        relief = self._dem.overview
        other = copy(self)
        lakes = [] if self._lakes is None else self._lake_layers(relief)
        layers = self._layers(relief) + lakes
        are_means = self._dem.halvings > 0
        other._long_waves = long_waves(layers, relief.solid, degree, are_means)
        return other

    def evaluate(
        self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike
    ) -> Floats:
        """The effect on a quantity, in its unit, at coordinates in degrees and metres.

        It is harmonic below the reference surface too.
        """
        return self.at(longitude, latitude, height)(quantity)

    def at(
        self, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike
    ) -> Callable[[str], Floats]:
        """As `evaluate`, but a function of the quantity's name.

        All quantities share one sum over the masses.
        """
        shape = np.broadcast(longitude, latitude, height).shape
        points = Points.of("potential", longitude, latitude, height)
        field = _TerrainAtPoints(self, points)
        harmonics = self._long_waves
        in_model = None if harmonics is None else _HarmonicsAtPoints(harmonics, points)

        def effect_on(quantity: str) -> Floats:
            wanted = quantity_named(quantity)
            if not len(points):
                return np.zeros(shape)
            effect = wanted.terrain_effect(field)
            if in_model is not None:
                effect = effect - wanted.terrain_effect(in_model)
            return (effect / wanted.unit_in_si).reshape(shape)

        return effect_on

    def _potential_and_gradient(
        self, points: Points, lift: Floats | float = 0.0, aside: Aside = (0.0, 0.0)
    ) -> Floats:
        """Rows of T in m²/s² and of its derivatives towards east, north and up.

        They are taken `lift` metres above the points.
        """
        longitude = points.longitude
        latitude = points.latitude
        height = points.height + lift
        low = points.height < ABOVE_ALL_TERRAIN
        ground = np.zeros(len(points))
        # Refuses what is not covered.
        ground[low] = self._dem.overview.surface.at(longitude[low], latitude[low])
        is_sunken = (ground < 0) | (self._water == 0)
        bends = np.array([np.full(len(points), True), is_sunken]) & self._bends
        stations = Stations(
            longitude, latitude, height, np.ones(len(points)), bends, is_sunken, aside
        )
        field = self._masses.field(stations)
        if self._lakes is not None:
            field += self._lakes.field(stations._replace(bends=np.zeros_like(bends)))
        correction = self._harmonic_correction(longitude, latitude, height, is_sunken)
        return field + GRAVITATIONAL_CONSTANT * correction

    def _harmonic_correction(
        self, longitude: Floats, latitude: Floats, height: Floats, is_sunken: Flags
    ) -> Floats:
        """What continues the outer field down to a point in the masses under the reference surface.

        At a depth d in a Bouguer plate of density ρ, the outer potential differs from the inner by
        −2πGρd². The rows are that and its derivatives towards east, north and up, over G. The
        masses above the point are rock down to sea level, and rock in place of water below it. In a
        dry depression, that water is missing too.
        """
        row, column = self._dem.places(longitude, latitude)
        steps = steps_of(self._dem.overview.solid)
        node = 1 / 2**self._dem.halvings  # the full grid's spacing, in the overview's

        def surface(rows_away: float, columns_away: float) -> Floats:
            return self._reference.at(row + node * rows_away, column + node * columns_away)

        cell_width = EARTH_RADIUS * node * steps.longitude * np.cos(np.radians(latitude)).clip(1e-6)
        slope_east = (surface(0, 0.5) - surface(0, -0.5)) / cell_width
        slope_north = (surface(0.5, 0) - surface(-0.5, 0)) / (EARTH_RADIUS * node * steps.latitude)
        level = surface(0, 0)
        # Each slab has its density, and the point's depths under its top and under its bottom.
        slabs: list[tuple[Floats | float, Floats, Floats]] = [
            (self._densities.land, level.clip(0) - height, -height),
            (self._densities.sea, level.clip(max=0) - height, 0 * height),
            (np.where(is_sunken, self._water, 0.0), -height, 0 * height),
        ]
        potential, up = np.zeros((2, height.size))
        for density, under_top, under_bottom in slabs:
            potential -= 2 * np.pi * density * (under_top.clip(0) ** 2 - under_bottom.clip(0) ** 2)
            up += 4 * np.pi * density * (under_top.clip(0) - under_bottom.clip(0))
        # Only the reference surface slopes.
        density_at_level = np.where(level > 0, self._densities.land, self._densities.sea)
        by_level = -4 * np.pi * density_at_level * (level - height).clip(0)
        return np.array([potential, by_level * slope_east, by_level * slope_north, up])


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
    def _step(self) -> Floats:
        return np.maximum(_LIFT_SHARE * self._points.height, _LEAST_LIFT)

    @cached_property
    def _lifted(self) -> Floats:
        return self._terrain._potential_and_gradient(self._points, self._step)

    @property
    def second_radial_derivative(self) -> Floats:
        return (self._lifted - self._sums)[prisms.UP] / self._step

    @cached_property
    def tensor(self) -> Floats:
        """Differences of attractions. Horizontal ones are taken lifted, clear of the masses."""
        step = self._step

        def derivative_towards(aside: Aside) -> Floats:
            moved = self._terrain._potential_and_gradient(self._points, step, aside)
            return (moved - self._lifted) / step

        east_up, north_up, up_up = (self._lifted - self._sums)[prisms.EAST :] / step
        eastward = derivative_towards((step, 0.0))
        northward = derivative_towards((0.0, step))
        shear = (eastward[prisms.EAST] - northward[prisms.NORTH]) / 2
        east_north = (eastward[prisms.NORTH] + northward[prisms.EAST]) / 2
        return np.array(
            [
                [shear - up_up / 2, east_north, east_up],
                [east_north, -shear - up_up / 2, north_up],
                [east_up, north_up, up_up],
            ]
        )


class _HarmonicsAtPoints:
    """Harmonics on the sphere R as a `functionals.KnownField`."""

    def __init__(self, model: HarmonicModel, points: Points) -> None:
        self.radius = EARTH_RADIUS + points.height
        self.gamma = normal_gravity(points.latitude, points.height)
        self._synthesis = Synthesis(
            model, points.longitude, points.latitude, self.radius, allowed_threads()
        )

    @property
    def potential(self) -> Floats:
        return self._synthesis.potential()

    @property
    def gradient(self) -> tuple[Floats, Floats, Floats]:
        east, north, up = self._synthesis.gradient()
        return east, north, up

    @property
    def tensor(self) -> Floats:
        return self._synthesis.tensor()

    @property
    def second_radial_derivative(self) -> Floats:
        return self.tensor[2, 2]


def plate_gradient(density: float) -> float:
    """2πGρ: the attraction of a Bouguer plate, in mGal for each metre of its thickness."""
    return 2 * np.pi * GRAVITATIONAL_CONSTANT * density / MILLIGAL
