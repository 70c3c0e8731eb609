"""The real Earth as a truth: a model of high degree, the terrain beyond it, and a sea in motion."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

from tilegeo.field.conventions import tide_shift
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS, normal_gravity
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import quantity_named
from tilegeo.field.separation import plate_separation
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.background import Background

_WAVES = 100
_DENSITY_SHARE = 0.1
"""Rocks differ in density by about a tenth. No estimator is told how."""
_DENSITY_LENGTH = 100e3
"""In metres: the distance over which their density changes."""
_EDDY_SIGMA = 0.04
"""In metres: the eddies' height, as in the Mediterranean."""
_EDDY_LENGTH = 60e3
"""In metres: their correlation length there."""
_EDDY_DAYS = 20.0
"""Their correlation time there."""
_SHORE_WIDTH = 3.0
"""In nodes: the topography's grid is carried on so smoothly beyond where it is known."""
_POINTS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class RandomField:
    """A sum of plane waves in space and time.

    Its variance is 1, and its covariance exp(−(d/length)² − (t/days)²).
    """

    wavenumbers: Floats
    phases: Floats

    @classmethod
    def draw(cls, length: float, days: float, random: np.random.Generator) -> "RandomField":
        scales = np.array([*[length / EARTH_RADIUS] * 3, days])
        wavenumbers = random.normal(0, np.sqrt(2) / scales, (_WAVES, 4))
        phases = random.uniform(0, 2 * np.pi, (_WAVES, 1))
        return cls(wavenumbers, phases)

    def at(self, longitude: Floats, latitude: Floats, days: Floats) -> Floats:
        places = np.vstack([unit_vectors(longitude, latitude), days])
        parts = np.array_split(places, 1 + days.size // _POINTS_AT_ONCE, axis=1)
        sums = [np.cos(self.wavenumbers @ part + self.phases).sum(axis=0) for part in parts]
        return np.sqrt(2 / _WAVES) * np.concatenate(sums)


class RealEarth:
    """The true field and sea.

    `background` holds the true model and the DEM, and `topography` the sea's mean dynamic
    topography in metres.
    """

    def __init__(
        self, background: Background, topography: Surface | None, random: np.random.Generator
    ) -> None:
        self._background = background
        self._topography = topography
        self._density = RandomField.draw(_DENSITY_LENGTH, np.inf, random)
        self._eddies = RandomField.draw(_EDDY_LENGTH, _EDDY_DAYS, random)
        if topography is not None:
            filled = gaussian_filter(topography.filled().height, _SHORE_WIDTH)
            height = np.where(np.isnan(topography.height), filled, topography.height)
            self._spline = RectBivariateSpline(topography.latitude, topography.longitude, height)

    def height(self, longitude: Floats, latitude: Floats) -> Floats:
        return self._background.land.height(longitude, latitude)

    def field(self, quantity: str, longitude: Floats, latitude: Floats, height: Floats) -> Floats:
        """The true values of a quantity.

        The density changes so slowly beside the terrain's waves that it may scale their effect.
        """
        place = longitude, latitude, height
        excess = self._density_excess(longitude, latitude)
        terrain = self._background.terrain_values(quantity, *place, on_ground=False)
        values = self._background.model_values(quantity, *place) + (1 + excess) * terrain
        if quantity == "geoid":  # the same rock lies between the ground and the geoid
            density = self._background.land.rock_density
            values += excess * plate_separation(0 * height, latitude, height, density)
        return values

    def _density_excess(self, longitude: Floats, latitude: Floats) -> Floats:
        """The rock's excess of density, as a share of that which the estimator assumes."""
        return _DENSITY_SHARE * self._density.at(longitude, latitude, np.zeros(longitude.size))

    def sea_surface(self, longitude: Floats, latitude: Floats, days: Floats) -> Floats:
        """The sea's height above the ellipsoid, mean-tide, as an altimeter sees it.

        Without a topography the sea is at rest.
        """
        geoid = self.field("height_anomaly", longitude, latitude, np.zeros(longitude.size))
        system = self._background.conventions["tide_system"]
        if system != "unknown":
            geoid += tide_shift(quantity_named("geoid"), latitude, system, "mean_tide")
        if self._topography is None:
            return geoid
        eddies = _EDDY_SIGMA * self._eddies.at(longitude, latitude, days)
        return geoid + self._mean_sea(longitude, latitude) + eddies

    def circulation(self, longitude: Floats, latitude: Floats) -> dict[str, Floats]:
        """The topography ζ, and in m/s the currents (−∂ζ/∂y, ∂ζ/∂x) γ/f.

        They are NaN where its grid is.
        """
        if self._topography is None:
            return {}
        known = np.where(self._topography.covers(longitude, latitude), 1.0, np.nan)
        rotation = ELLIPSOIDS["GRS80"].angular_velocity
        coriolis = 2 * rotation * np.sin(np.radians(np.where(latitude == 0, np.nan, latitude)))
        speed = known * normal_gravity(latitude, 0 * latitude) / coriolis / np.radians(EARTH_RADIUS)
        north_slope = self._mean_sea(longitude, latitude, northward=1)
        east_slope = self._mean_sea(longitude, latitude, eastward=1)
        return {
            "mean_dynamic_topography": known * self._mean_sea(longitude, latitude),
            "current_east": -speed * north_slope,
            "current_north": speed * east_slope / np.cos(np.radians(latitude)),
        }

    def _mean_sea(
        self, longitude: Floats, latitude: Floats, eastward: int = 0, northward: int = 0
    ) -> Floats:
        """The mean topography, or its derivatives per degree. Beyond the grid, its edge holds."""
        assert self._topography is not None
        longitude = self._topography.unwrapped(longitude)
        return self._spline.ev(latitude, longitude, dx=northward, dy=eastward)
