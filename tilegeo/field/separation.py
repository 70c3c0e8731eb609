"""Geoid less height anomaly, after Flury and Rummel (2009).

    N − ζ = (Δg − A) H/γ̄ + (V₀ − V)/γ̄

Δg is the free-air anomaly on the surface, at the height H. A is the attraction of the topography
there, V its potential there, and V₀ its potential at sea level. For a Bouguer plate, A = 2πGρH and
V₀ = V.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tilegeo.field import prisms
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.lakes import missing_rock
from tilegeo.field.masses import Layer, Masses, Stations
from tilegeo.field.prisms import Densities
from tilegeo.field.quantities import MILLIGAL, quantity_named
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.terrain import plate_gradient
from tilegeo.numerics.arrays import Floats

_DIRECTIONS = 16
"""The land beyond the DEM is averaged over so many azimuths."""


def plate_separation(anomaly: Floats, latitude: Floats, height: Floats, density: float) -> Floats:
    """N − ζ in metres under a plate, from Δg in mGal.

    Above a depression, the geoid lies in the air, with no plate.
    """
    bouguer = MILLIGAL * (anomaly - plate_gradient(density) * height.clip(0))
    return bouguer * height / normal_gravity(latitude, height / 2)


def on_surface(
    field_at: Callable[..., Callable[[str], Floats]],
    density: float,
    longitude: Floats,
    latitude: Floats,
    height: Floats,
) -> Callable[[str], Floats]:
    """A field's quantities at points of the surface.

    The geoid is that under them, through a plate of this `density`.
    """
    above = field_at(longitude, latitude, height)
    at_sea_level = field_at(longitude, latitude, 0 * height)

    def value_of(quantity: str) -> Floats:
        if quantity == "geoid":
            separation = plate_separation(above("gravity_anomaly"), latitude, height, density)
            return above("height_anomaly") + separation
        if quantity_named(quantity).at_sea_level:
            return at_sea_level(quantity)
        return above(quantity)

    return value_of


class Topography:
    """The rock above sea level, as far as it differs from the plate through each point."""

    def __init__(self, dem: Dem, density: float) -> None:
        def layers(relief: Relief) -> list[Layer]:
            # The base is one metre high, and each point multiplies it by its own height.
            top = np.nan_to_num(relief.solid.height).clip(0)
            base = np.isfinite(relief.solid.height).astype(float)
            return [Layer(top, base, Densities(land=float(density), sea=0.0))]

        self._dem = dem
        self._density = density
        self._masses = Masses(dem, layers)
        has_lakes = dem.overview.lake_depth is not None
        self._lakes = Masses(dem, partial(missing_rock, density)) if has_lakes else None

    def separation(self, longitude: Floats, latitude: Floats) -> Floats:
        """What the terrain correction and the potential term add to `plate_separation`.

        It is in metres, for points on the DEM.
        """
        height = self._dem.height(longitude, latitude, extended=True)
        ends = np.concatenate([height, np.zeros(height.size)])
        both = Stations(
            longitude=np.tile(longitude, 2),
            latitude=np.tile(latitude, 2),
            height=ends,
            base_factor=np.tile(height.clip(0), 2),
            bends=np.zeros((1, ends.size), bool),
            is_sunken=np.zeros(ends.size, bool),
        )
        field = self._masses.field(both)
        if self._lakes is not None:
            field += self._lakes.field(both._replace(base_factor=np.ones(ends.size)))
        on_surface, at_sea_level = np.split(field, 2, axis=1)
        potential_term = at_sea_level[prisms.POTENTIAL] - on_surface[prisms.POTENTIAL]
        within = on_surface[prisms.UP] * height + potential_term
        beyond = self._beyond(longitude, latitude, height.clip(0))
        return (within + beyond) / normal_gravity(latitude, height / 2)

    def _beyond(self, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        """The same terms for the land beyond the DEM, in m²/s².

        That land is taken to go on at the height h of the DEM's edge. From a distance s onwards, it
        gives πGρ (H − h) H²/s. That is averaged over the directions.
        """
        grid = self._dem.overview.surface
        total = np.zeros(height.size)
        longitude = grid.unwrapped(longitude)
        narrowing = np.cos(np.radians(latitude)).clip(1e-3)
        for azimuth in 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS:
            east = np.sin(azimuth) / narrowing
            north = np.cos(azimuth)
            to_side = (np.where(east > 0, grid.longitude[-1], grid.longitude[0]) - longitude) / east
            to_end = (grid.latitude[-1 if north > 0 else 0] - latitude) / north
            arc = np.minimum(to_side, to_end).clip(0)
            edge = grid.at(longitude + arc * east, latitude + arc * north, extended=True).clip(0)
            total += (height - edge) / np.hypot(EARTH_RADIUS * np.radians(arc), height + 1.0)
        return MILLIGAL * plate_gradient(self._density) / 2 * height**2 * total / _DIRECTIONS
