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
    """A field's quantities at points of the surface; its geoid under them, through a plate of this
    `density`.
    """
    above, at_sea_level = (field_at(longitude, latitude, level) for level in (height, 0 * height))

    def value_of(quantity: str) -> Floats:
        if quantity == "geoid":
            return above("height_anomaly") + plate_separation(
                above("gravity_anomaly"), latitude, height, density
            )
        return (at_sea_level if quantity_named(quantity).at_sea_level else above)(quantity)

    return value_of


class Topography:
    """The rock above sea level, as far as it differs from the plate through each point."""

    def __init__(self, dem: Dem, density: float) -> None:
        def layers(relief: Relief) -> list[Layer]:
            # The base is one metre high, and each point multiplies it by its own height.
            top = np.nan_to_num(relief.solid.height).clip(0)
            return [
                Layer(
                    top,
                    1.0 * np.isfinite(relief.solid.height),
                    Densities(land=float(density), sea=0.0),
                )
            ]

        self._dem = dem
        self._density = density
        self._masses = Masses(dem, layers)
        self._lakes = (
            None if dem.overview.lake_depth is None else Masses(dem, partial(missing_rock, density))
        )

    def separation(self, longitude: Floats, latitude: Floats) -> Floats:
        """What the terrain correction and the potential term add to `plate_separation`, in metres,
        on the DEM.
        """
        height = self._dem.height(longitude, latitude, extended=True)
        ends = np.concatenate([height, np.zeros(height.size)])
        never = np.zeros((1, 2 * height.size), bool)
        both = Stations(
            np.tile(longitude, 2),
            np.tile(latitude, 2),
            ends,
            np.tile(height.clip(0), 2),
            never,
            never[0],
        )
        field = self._masses.field(both)
        if self._lakes is not None:
            field += self._lakes.field(both._replace(base_factor=np.ones(ends.size)))
        on_surface, at_sea_level = np.split(field, 2, axis=1)
        potential_term = at_sea_level[prisms.POTENTIAL] - on_surface[prisms.POTENTIAL]
        within = on_surface[prisms.UP] * height + potential_term
        return (within + self._beyond(longitude, latitude, height.clip(0))) / normal_gravity(
            latitude, height / 2
        )

    def _beyond(self, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        """The same in m²/s² for the land beyond the DEM, which is taken to go on at the height h of
        its edge.

        From a distance s onwards, it gives πGρ (H − h) H²/s. That is averaged over the directions.
        """
        grid = self._dem.overview.surface
        total = np.zeros(height.size)
        longitude = grid.unwrapped(longitude)
        narrowing = np.cos(np.radians(latitude)).clip(1e-3)
        for azimuth in 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS:
            east = np.sin(azimuth) / narrowing
            north = np.cos(azimuth)
            to_side = (np.where(east > 0, grid.longitude[-1], grid.longitude[0]) - longitude) / east
            arc = np.minimum(
                to_side, (grid.latitude[-1 if north > 0 else 0] - latitude) / north
            ).clip(0)
            edge = grid.at(longitude + arc * east, latitude + arc * north, extended=True).clip(0)
            total += (height - edge) / np.hypot(EARTH_RADIUS * np.radians(arc), height + 1.0)
        return MILLIGAL * plate_gradient(self._density) / 2 * height**2 * total / _DIRECTIONS
