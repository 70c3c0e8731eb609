"""Bringing observations into one tide system and onto one ellipsoid, and observed gravity to an anomaly."""

import math

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS, normal_gravity
from tilegeo.field.quantities import MILLIGAL, Quantity

_LOVE_K = 0.3
"""The potential of the Earth's tidal deformation, as a share of the tide's own."""
_GRAVIMETRIC_FACTOR = 1.16
"""Tidal gravity on the deformed Earth, over that on a rigid one."""
_GEOMETRIC = {"TOPEX": (6_378_136.3, 1 / 298.257)}
"""Ellipsoids of altimetry, which have no normal field: semi-major axis and flattening."""
ELLIPSOID_NAMES = (*ELLIPSOIDS, *_GEOMETRIC)


def gravity_above_normal(gravity: Floats, latitude: Floats, height: Floats, ellipsoid: str, atmosphere: bool) -> Floats:
    """Observed less normal gravity in mGal: an anomaly for a height above sea level, else a disturbance.

    The normal field counts the atmosphere as mass below, but it lies above; the correction is Wenzel's (1985).
    """
    level = height.clip(max=13_900.0)  # where the polynomial has its minimum
    correction = (0.874 - 9.9e-5 * level + 3.56e-9 * level**2) * atmosphere
    return gravity + correction - normal_gravity(latitude, height, ellipsoid) / MILLIGAL


def tide_shift(quantity: Quantity, latitude: Floats, source: str, target: str) -> Floats:
    """What to add to values in the `source` tide system, after Ekman (1989). Gradients change by less than 0.001 E."""
    if source == target or "gravity" not in quantity.fields or len(quantity.shifts) > 1:
        return np.zeros(latitude.shape)
    sine = np.sin(np.radians(latitude))
    tide = 0.099 - 0.296 * sine**2  # the permanent tide's potential over gravity, in metres

    def share(deformation: float) -> float:
        """How many times the tide's direct effect the target system holds more than the source."""
        held = {"tide_free": 0.0, "zero_tide": deformation, "mean_tide": 1 + deformation}
        return held[target] - held[source]

    gamma = normal_gravity(latitude, np.zeros(latitude.shape))
    if quantity.shifts:
        return -2 * gamma * tide / EARTH_RADIUS * share(_GRAVIMETRIC_FACTOR - 1) / MILLIGAL
    if quantity.direction:
        slope = -0.592 * sine * np.sqrt(1 - sine**2) * (quantity.direction == "north") / EARTH_RADIUS
        return -slope * share(_LOVE_K) / quantity.unit_in_si
    return tide * share(_LOVE_K) * (1.0 if quantity.is_height else gamma)


def shape_of(ellipsoid: str) -> tuple[float, float]:
    """Semi-major axis in metres, and flattening."""
    return _GEOMETRIC.get(ellipsoid) or (ELLIPSOIDS[ellipsoid].semimajor_axis, ELLIPSOIDS[ellipsoid].flattening)


def ellipsoid_shift(quantity: Quantity, latitude: Floats, height: Floats, source: str, target: str) -> Floats:
    """What to add to values that refer to the `source` ellipsoid, which is taken to have the same centre."""
    if source == target or "gravity" not in quantity.fields:
        return np.zeros(latitude.shape)
    (axis, flattening), (new_axis, new_flattening) = shape_of(source), shape_of(target)
    sine = np.sin(np.radians(latitude))
    if quantity.is_height:
        return axis - new_axis - (axis * flattening - new_axis * new_flattening) * sine**2
    if quantity.direction:
        turn = (flattening - new_flattening) * np.sin(np.radians(2 * latitude))
        return turn * (quantity.direction == "north") / quantity.unit_in_si
    if source not in ELLIPSOIDS:
        raise InputError(f"The {source} ellipsoid has no normal field, so no {quantity.name} can refer to it.")
    change = normal_gravity(latitude, height, source) - normal_gravity(latitude, height, target)
    # Normal fields differ chiefly in GM. The k-th radial derivative of GM/r is k! r^(1 − k) times its attraction.
    order = len(quantity.shifts)
    return change * (math.factorial(order) * (EARTH_RADIUS + height) ** (1.0 - order)) / quantity.unit_in_si
