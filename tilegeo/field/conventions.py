"""Conversions between tide systems and ellipsoids, and from observed gravity to an anomaly."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import (
    EARTH_RADIUS,
    ELLIPSOIDS,
    IHRS_POTENTIAL,
    geocentric,
    normal_gravity,
)
from tilegeo.field.masses import GRAVITATIONAL_CONSTANT
from tilegeo.field.quantities import MILLIGAL, Quantity
from tilegeo.numerics.arrays import Floats

TIDE_SYSTEMS = ("tide_free", "zero_tide", "mean_tide")
_LOVE_K = 0.3
"""The potential of the Earth's tidal deformation, as a share of the tide's own."""
_LOVE_H = 0.61
"""The height of that deformation, as a share of the tide's potential over gravity."""
_GRAVIMETRIC_FACTOR = 1.16
"""Tidal gravity on the deformed Earth, over that on a rigid one."""
_GEOMETRIC = {"TOPEX": (6_378_136.3, 1 / 298.257)}
"""Ellipsoids of altimetry, which have no normal field: semi-major axis and flattening."""
ELLIPSOID_NAMES = (*ELLIPSOIDS, *_GEOMETRIC)
_POTSDAM = -14.0
"""In mGal: from the Potsdam datum to IGSN71."""
_USUAL_GM = 3.986004415e14
"""In m³/s². Global models agree on it to a few millimetres of height."""


@dataclass(frozen=True)
class ZeroLevel:
    """Which level surface is the geoid, as in `ReferenceField`."""

    zero_degree: bool = True
    w0: float | None = None

    def potential(self, ellipsoid: str, latitude: Floats) -> Floats:
        """The geoid's potential in m²/s².

        To leave out the zero-degree term is to add the difference in GM, over the radius.
        """
        body = ELLIPSOIDS[ellipsoid]
        potential = self.w0 or body.reference_normal_gravity_potential
        if self.zero_degree:
            return np.full(np.shape(latitude), potential, dtype=float)
        _, radius = geocentric(latitude, 0 * latitude, ellipsoid)
        return potential + (_USUAL_GM - body.geocentric_grav_const) / radius

    def above_ihrs(self, ellipsoid: str) -> float:
        """The height of this level above that of the IHRS, in metres at 45° latitude."""
        difference = IHRS_POTENTIAL - self.potential(ellipsoid, np.array(45.0))
        return float(difference / normal_gravity(45.0, 0.0))


def gravity_above_normal(
    gravity: Floats, latitude: Floats, height: Floats, ellipsoid: str, atmosphere: bool
) -> Floats:
    """Observed less normal gravity, in mGal.

    That is an anomaly for a height above sea level, and a disturbance for an ellipsoidal height.
    """
    if atmosphere:
        gravity = gravity + _atmosphere(height)
    return gravity - normal_gravity(latitude, height, ellipsoid) / MILLIGAL


def gravity_corrections(
    names: Collection[str], latitude: Floats, height: Floats, ellipsoid: str
) -> Floats:
    """What to add to gravity that lacks the named corrections, in mGal."""
    total = np.zeros(height.shape)
    if "atmosphere" in names:
        total += _atmosphere(height)
    if "potsdam" in names:
        total += _POTSDAM
    if "1930" in names:
        normal = normal_gravity(latitude, 0 * latitude, ellipsoid) / MILLIGAL
        total += _normal_gravity_of_1930(latitude) - normal
    return total


def free_water_correction(depth: Floats, density: float) -> Floats:
    """4πGρd in mGal, for gravity that was measured `depth` metres under water of `density` kg/m³.

    The water above pulls upwards, where the field outside the Earth has it pull downwards (Prey's
    reduction; Heiskanen and Moritz, 1967, 4-3). With it, the value is that of the outer field,
    continued down to the station.
    """
    return 4 * np.pi * GRAVITATIONAL_CONSTANT * density * depth / MILLIGAL


def _atmosphere(height: Floats) -> Floats:
    """The atmospheric correction in mGal, after Wenzel (1985).

    The normal field counts the atmosphere as mass below, but it lies above.
    """
    level = height.clip(max=13_900.0)  # where the polynomial has its minimum
    return 0.874 - 9.9e-5 * level + 3.56e-9 * level**2


def _normal_gravity_of_1930(latitude: Floats) -> Floats:
    """The international gravity formula, in mGal."""
    angle = np.radians(latitude)
    return 978_049.0 * (1 + 0.0052884 * np.sin(angle) ** 2 - 0.0000059 * np.sin(2 * angle) ** 2)


def _permanent_tide(latitude: Floats) -> Floats:
    """The potential of the permanent tide over gravity, in metres."""
    return 0.099 - 0.296 * np.sin(np.radians(latitude)) ** 2


def crust_shift(latitude: Floats, source: str, target: str) -> Floats:
    """What to add to ellipsoidal heights in the `source` tide system.

    Only the tide-free crust is not the real one.
    """
    deformations_gained = int(target != "tide_free") - int(source != "tide_free")
    return _LOVE_H * _permanent_tide(latitude) * deformations_gained


def tide_shift(quantity: Quantity, latitude: Floats, source: str, target: str) -> Floats:
    """What to add to values in the `source` tide system, after Ekman (1989).

    Gradients change by less than 0.001 E.
    """
    if source == target or "gravity" not in quantity.fields or quantity.is_gradient:
        return np.zeros(latitude.shape)
    sine = np.sin(np.radians(latitude))
    tide = _permanent_tide(latitude)

    def share(deformation: float) -> float:
        """How many times the tide's direct effect the target system holds more than the source."""
        held = {"tide_free": 0.0, "zero_tide": deformation, "mean_tide": 1 + deformation}
        return held[target] - held[source]

    gamma = normal_gravity(latitude, np.zeros(latitude.shape))
    if quantity.shifts:
        return -2 * gamma * tide / EARTH_RADIUS * share(_GRAVIMETRIC_FACTOR - 1) / MILLIGAL
    if quantity.direction == "east":  # the permanent tide depends on the latitude alone
        return np.zeros(latitude.shape)
    if quantity.direction == "north":
        slope = -0.592 * sine * np.sqrt(1 - sine**2) / EARTH_RADIUS
        return -slope * share(_LOVE_K) / quantity.unit_in_si
    return tide * share(_LOVE_K) * (1.0 if quantity.is_height else gamma)


def shape_of(ellipsoid: str) -> tuple[float, float]:
    """Semi-major axis in metres, and flattening."""
    if ellipsoid in _GEOMETRIC:
        return _GEOMETRIC[ellipsoid]
    body = ELLIPSOIDS[ellipsoid]
    return body.semimajor_axis, body.flattening


def level_shift(
    quantity: Quantity, latitude: Floats, source: str, target: str, level: ZeroLevel
) -> Floats:
    """What a geoid gains in metres, because each ellipsoid brings its own W₀.

    The sea's surface is no level surface, and gains nothing.
    """
    if not quantity.is_height or quantity.is_oceanic or not {source, target} <= ELLIPSOIDS.keys():
        return np.zeros(latitude.shape)
    fall = level.potential(source, latitude) - level.potential(target, latitude)
    return fall / normal_gravity(latitude, 0 * latitude)


def ellipsoid_shift(
    quantity: Quantity,
    latitude: Floats,
    height: Floats,
    source: str,
    target: str,
    level: ZeroLevel | None = None,
) -> Floats:
    """What to add to values that refer to the `source` ellipsoid.

    Both ellipsoids are taken to have the same centre, and a zero `level` chosen in the same way.
    """
    if source == target or "gravity" not in quantity.fields:
        return np.zeros(latitude.shape)
    axis, flattening = shape_of(source)
    new_axis, new_flattening = shape_of(target)
    sine = np.sin(np.radians(latitude))
    if quantity.is_height:
        geometric = axis - new_axis - (axis * flattening - new_axis * new_flattening) * sine**2
        return geometric + level_shift(quantity, latitude, source, target, level or ZeroLevel())
    if quantity.direction and quantity.is_gradient:  # less than 10⁻⁵ E
        return np.zeros(latitude.shape)
    if quantity.direction == "east":  # the normals of both lie in the meridian's plane
        return np.zeros(latitude.shape)
    if quantity.direction == "north":
        turn = (flattening - new_flattening) * np.sin(np.radians(2 * latitude))
        return turn / quantity.unit_in_si
    if source not in ELLIPSOIDS:
        raise InputError(
            f"The {source} ellipsoid has no normal field, so no {quantity.name} can refer to it."
        )
    difference = normal_gravity(latitude, height, source) - normal_gravity(latitude, height, target)
    # Normal fields differ chiefly in GM. The k-th radial derivative of GM/r is k! r^(1 − k) times
    # its attraction.
    order = len(quantity.shifts)
    per_attraction = math.factorial(order) * (EARTH_RADIUS + height) ** (1.0 - order)
    return quantity.weight * difference * per_attraction / quantity.unit_in_si
