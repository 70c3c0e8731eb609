"""The land and sea floor of a run: where the ground lies, and what its masses add to a quantity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tilegeo.field.masses import is_even
from tilegeo.field.points import Points
from tilegeo.field.quantities import GRAVITY
from tilegeo.field.reference_surface import ROLL_OFF
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.separation import Topography, on_surface
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import ROCK_DENSITY, WATER_DENSITY, ResidualTerrain, plate_gradient
from tilegeo.formats.coastlines import is_dry_land
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.reduction.gaps import Gaps
from tilegeo.reduction.outline import surrounding_level
from tilegeo.workflow.sections import Terrain

_USUAL_DEGREE = 360
"""Where the residual terrain begins if no model is named.

It is restored as it was removed, so any degree is valid.
"""
_FLOOR_ERROR = 200.0
"""A point under water lies on the sea floor if it is within so many metres of it.

It must also be nearer to the floor than to the surface.
"""


@dataclass(frozen=True, eq=False)
class Ground:
    """The terrain that the data have been found to depend on."""

    masses: Relief | None
    """The masses that are removed. None where they are the DEM as it was given."""
    density: float
    """The density above sea level, in kg/m³."""
    in_the_air: list[str]
    """The folders of the [[data]] and [[points]] entries that do not lie on it."""
    relief: Surface
    """Its roughness: by how many metres it changes over a kilometre."""
    height_sigma: Surface
    """The error of the heights, in metres."""
    potential_sigma: Surface
    """What that error does to T, in m²/s²."""
    gaps: Gaps | None = None


@dataclass(frozen=True, eq=False)
class Land:
    """Heights are in metres above sea level, and places in degrees."""

    options: Terrain | None
    dem: Dem | None
    ground: Ground | None
    model_degree: int | None
    """The last degree of the reference model."""

    @property
    def rock_density(self) -> float:
        """The density of rock as it is stated, in kg/m³."""
        return ROCK_DENSITY if self.options is None else self.options.rock_density

    @property
    def water_density(self) -> float:
        return WATER_DENSITY if self.options is None else self.options.water_density

    @property
    def density(self) -> float:
        """The density of all that lies above sea level: as estimated, or else as stated."""
        return self.rock_density if self.ground is None else self.ground.density

    @property
    def _known_degree(self) -> int | None:
        """The degree up to which the terrain's attraction has gone from the data, with a model."""
        degrees = (None if self.options is None else self.options.degree, self.model_degree)
        return min(filter(None, degrees), default=None)

    @property
    def degree(self) -> int:
        """The degree beyond which the terrain is residual."""
        return (self.options and self.options.degree) or self.model_degree or _USUAL_DEGREE

    @property
    def _surface_degree(self) -> int:
        """Where the reference surface's filter halves the terrain.

        Nothing beyond a model should stay in the data.
        """
        is_given = self.options is not None and self.options.degree is not None
        if is_given or self.model_degree is None:
            return self.degree
        return int(self.model_degree / (1 + ROLL_OFF))

    @cached_property
    def _masses(self) -> Dem | None:
        """The masses that are removed."""
        if self.ground is not None:
            return self.dem if self.ground.masses is None else Dem(self.ground.masses)
        return self.dem if self.options is not None and self.options.reduction == "rtm" else None

    @cached_property
    def _terrain(self) -> ResidualTerrain | None:
        if self._masses is None:
            return None
        relief = self._masses.overview
        has_sea = ((relief.solid.height < 0) & ~relief.is_dry).any()
        terrain = ResidualTerrain(
            self._masses,
            self._surface_degree,
            rock_density=self.rock_density if has_sea else self.density,
            water_density=self.water_density if has_sea else 0.0,
            land_density=self.density,
        )
        if self._known_degree is not None:
            terrain = terrain.beyond(self._known_degree)
        return terrain if self.ground is None else terrain.rigid()

    @cached_property
    def topography(self) -> Topography | None:
        """For the geoid's separation from the height anomaly."""
        if self.dem is None:
            return None
        grid = self.dem.overview.solid
        if not is_even(grid.longitude, grid.latitude):
            return None
        return Topography(self.dem, self.density)

    def height(self, longitude: Floats, latitude: Floats) -> Floats:
        """The height of the surface on which grids are predicted."""
        if self.dem is not None and longitude.size:
            return self.dem.height(longitude, latitude)
        return self.top_of_masses(longitude, latitude)

    def top_of_masses(self, longitude: Floats, latitude: Floats) -> Floats:
        """The height of the removed masses, with the sea at 0."""
        if self.ground is None or self._masses is None or not longitude.size:
            return np.zeros(longitude.shape)
        return self._masses.height(longitude, latitude, extended=True)

    @cached_property
    def _surroundings(self) -> Surface | None:
        """The level from which ridges and valleys count, if gravity depends on the ground."""
        if self.ground is None or self._masses is None:
            return None
        return surrounding_level(self._masses.overview.surface)

    def on(self, points: Points, ground: Floats) -> Points:
        """The points with their `ground`, as `draped` gives it."""
        local_height = np.zeros(len(points))
        if self._surroundings is not None:
            level = self._surroundings.at(points.longitude, points.latitude, extended=True)
            local_height = ground - level
        return replace(points, ground=ground, local_height=local_height)

    def is_under_water(self, longitude: Floats, latitude: Floats, height: Floats) -> Flags:
        """Whether each point is below 0 at sea, as a station on its floor is."""
        is_wet = np.asarray(height < 0)
        below_zero = self.options and self.options.below_zero
        if not is_wet.any() or below_zero is not None:
            return is_wet & (below_zero == "sea")
        place = longitude[is_wet], latitude[is_wet]
        is_dry = is_dry_land(*place, height[is_wet])
        if self.dem is not None:
            is_dry |= self.dem.overview.surface.at(*place, extended=True) < 0
        is_wet[is_wet] = ~is_dry
        return is_wet

    def is_on_ground(self, folder: str) -> bool:
        return self.ground is not None and folder not in self.ground.in_the_air

    def true_heights(self, table: pd.DataFrame, on_ground: bool) -> Floats:
        """Rows without a height lie on the ground, once that is known."""
        longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
        if not on_ground or not table["lacks_height"].any():
            return height
        return np.where(table["lacks_height"], self.top_of_masses(longitude, latitude), height)

    def draped(
        self, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool
    ) -> tuple[Floats, Floats]:
        """`height` and `ground`, as `Points` has them."""
        if self.ground is None:
            return height, np.zeros(height.shape)
        ground = height
        if not on_ground:
            ground = np.minimum(height, self.top_of_masses(longitude, latitude))
        ground = np.where(self.is_under_water(longitude, latitude, height), 0.0, ground)
        return height - ground, ground

    def effects_at(
        self, longitude: Floats, latitude: Floats, height: Floats, on_ground: bool
    ) -> Callable[[str], Floats]:
        """What the residual terrain adds, as a function of the quantity's name.

        No grid passes through every station. So gravity is taken on the grid, plus a plate from
        there to the station.
        """
        if self._terrain is None or self._masses is None:
            return lambda _quantity: np.zeros(longitude.shape)
        if on_ground and self.ground is not None:
            top = self.top_of_masses(longitude, latitude)
        else:
            top = height.copy()
        density_below_zero = np.full(top.shape, self.density)
        is_wet = self.is_under_water(longitude, latitude, height)
        if is_wet.any():
            floor = self._masses.floor(longitude[is_wet], latitude[is_wet])
            is_on_floor = height[is_wet] < floor + np.minimum(_FLOOR_ERROR, -floor / 2)
            top[is_wet] = np.where(is_on_floor, floor, height[is_wet])
            contrast = self.rock_density - self.water_density
            density_below_zero[is_wet] = np.where(floor < 0, contrast, 0.0)
        on_top = on_surface(self._terrain.at, 0.0, longitude, latitude, top)
        above_zero = self.density * (height.clip(min=0) - top.clip(min=0))
        below_zero = density_below_zero * (height.clip(max=0) - top.clip(max=0))
        plate = plate_gradient(1.0) * (above_zero + below_zero)
        return lambda quantity: on_top(quantity) + (plate if quantity in GRAVITY else 0.0)
