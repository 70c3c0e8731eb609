"""The quantities, each as a factor on the degrees of one or more potentials."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS, normal_gravity

MILLIGAL = 1e-5
EOTVOS = 1e-9
ARC_SECOND = np.pi / 648_000
EQUATORIAL_BAND = 5.0
"""Degrees of latitude within which the Coriolis force is too weak for geostrophic currents."""

Field = Literal["gravity", "mean", "varying"]
"""Independent potentials: T, and γ times the mean and the time-varying dynamic topography."""


@dataclass(frozen=True)
class Quantity:
    """A linear functional of the sum of its `fields`, in spherical approximation.

    Degree n is multiplied by (n + shift)/r for each of `shifts`, differentiated towards `direction`, divided by normal
    gravity if `is_height`, and expressed in `unit`. Every auto- and cross-covariance follows from these factors.
    """

    name: str
    long_name: str
    unit: str
    """The unit as CF spells it."""
    unit_in_si: float
    limit: float
    """No true value on Earth is larger than this in magnitude."""
    shifts: tuple[int, ...] = ()
    is_height: bool = False
    at_sea_level: bool = False
    """Its residual lies at height 0."""
    standard_name: str | None = None
    direction: Literal["north", "east"] | None = None
    fields: tuple[Field, ...] = ("gravity",)

    @property
    def is_oceanic(self) -> bool:
        return self.fields != ("gravity",)

    def degree_factor(self, degree: Floats) -> Floats:
        """The part of the factor that depends on the degree; for a horizontal derivative, its root mean square."""
        factor = np.ones(np.shape(degree)) if self.direction is None else np.sqrt(degree * (degree + 1) / 2)
        for shift in self.shifts:
            factor = factor * (degree + shift)
        return factor

    def point_factor(self, latitude: Floats, height: Floats) -> Floats:
        """The part of the factor that depends on the point, with the conversion to `unit`."""
        factor = (EARTH_RADIUS + height) ** -float(len(self.shifts) + bool(self.direction)) / self.unit_in_si
        if self.direction and self.is_oceanic:
            return factor / coriolis(latitude) * (-1 if self.direction == "north" else 1)
        if self.direction:
            return -factor / normal_gravity(latitude, height)
        return factor / normal_gravity(latitude, height) if self.is_height else factor


def coriolis(latitude: Floats) -> Floats:
    """The Coriolis parameter in 1/s. It is held finite in the equatorial band, where callers give no currents."""
    away = np.copysign(np.maximum(np.abs(latitude), EQUATORIAL_BAND), latitude)
    return 2 * ELLIPSOIDS["GRS80"].angular_velocity * np.sin(np.radians(away))


def _level(name: str, long_name: str, limit: float, standard_name: str, *fields: Field) -> Quantity:
    return Quantity(name, long_name, "m", 1.0, limit, (), True, True, standard_name, None, fields)


def _current(towards: str, slope: Literal["north", "east"]) -> Quantity:
    standard_name = f"surface_geostrophic_{towards}ward_sea_water_velocity"
    about = (f"current_{towards}", f"mean {towards}ward geostrophic current", "m s-1", 1.0, 10)
    return Quantity(*about, at_sea_level=True, standard_name=standard_name, direction=slope, fields=("mean",))


def _deflection(towards: Literal["north", "east"]) -> Quantity:
    long_name = f"deflection of the vertical, {towards} component"
    return Quantity(f"deflection_{towards}", long_name, "arc_second", ARC_SECOND, 300, direction=towards)


_ABOVE = "sea_surface_height_above_"
QUANTITIES = (
    Quantity("height_anomaly", "height anomaly", "m", 1.0, 200, is_height=True),
    _level("geoid", "geoid height", 200, "geoid_height_above_reference_ellipsoid", "gravity"),
    _level(
        "sea_surface_height", "sea surface height", 200, f"{_ABOVE}reference_ellipsoid", "gravity", "mean", "varying"
    ),
    Quantity("gravity_anomaly", "gravity anomaly", "mGal", MILLIGAL, 3000, shifts=(-1,)),
    Quantity("gravity_disturbance", "gravity disturbance", "mGal", MILLIGAL, 3000, shifts=(1,)),
    Quantity("potential", "disturbing potential", "m2 s-2", 1.0, 2000),
    Quantity("potential_rr", "second radial derivative of the disturbing potential", "1e-9 s-2", EOTVOS, 5000, (1, 2)),
    _deflection("north"),
    _deflection("east"),
    _level("absolute_dynamic_topography", "absolute dynamic topography", 10, f"{_ABOVE}geoid", "mean", "varying"),
    _level("mean_dynamic_topography", "mean dynamic topography", 10, f"{_ABOVE}geoid", "mean"),
    _level("sea_level_anomaly", "sea level anomaly", 10, f"{_ABOVE}mean_sea_level", "varying"),
    _current("east", "north"),
    _current("north", "east"),
)
QUANTITY_NAMES = tuple(quantity.name for quantity in QUANTITIES)


def quantity_named(name: str) -> Quantity:
    """Look a quantity up by the name that workflows and stores use."""
    if name not in QUANTITY_NAMES:
        raise InputError(f"{name!r} is not a quantity. Use one of: {', '.join(QUANTITY_NAMES)}.")
    return QUANTITIES[QUANTITY_NAMES.index(name)]
