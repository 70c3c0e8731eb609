"""The quantities of the gravity field, each as a factor on the degrees of the disturbing potential T."""

from dataclasses import dataclass

import numpy as np

from tilegeo.arrays import Floats
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity

MILLIGAL = 1e-5
EOTVOS = 1e-9


@dataclass(frozen=True)
class Quantity:
    """A linear functional of T in spherical approximation.

    Degree n of T is multiplied by (n + shift)/r for each of `shifts`, divided by normal gravity if `is_height`, and
    expressed in `unit`. Every auto- and cross-covariance follows from these factors.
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
    """Defined at height 0 only."""
    standard_name: str | None = None

    def degree_factor(self, degree: Floats) -> Floats:
        """The part of the factor that depends on the degree."""
        factor = np.ones(np.shape(degree))
        for shift in self.shifts:
            factor = factor * (degree + shift)
        return factor

    def point_factor(self, latitude: Floats, height: Floats) -> Floats:
        """The part of the factor that depends on the point, with the conversion to `unit`."""
        factor = (EARTH_RADIUS + height) ** -float(len(self.shifts)) / self.unit_in_si
        return factor / normal_gravity(latitude, height) if self.is_height else factor


QUANTITIES = (
    Quantity("height_anomaly", "height anomaly", "m", 1.0, 200, is_height=True),
    Quantity(
        "geoid",
        "geoid height",
        "m",
        1.0,
        200,
        is_height=True,
        at_sea_level=True,
        standard_name="geoid_height_above_reference_ellipsoid",
    ),
    Quantity("sea_surface_height", "sea surface height", "m", 1.0, 200, is_height=True, at_sea_level=True),
    Quantity("gravity_anomaly", "gravity anomaly", "mGal", MILLIGAL, 3000, shifts=(-1,)),
    Quantity("gravity_disturbance", "gravity disturbance", "mGal", MILLIGAL, 3000, shifts=(1,)),
    Quantity("potential", "disturbing potential", "m2 s-2", 1.0, 2000),
    Quantity("potential_rr", "second radial derivative of the disturbing potential", "1e-9 s-2", EOTVOS, 5000, (1, 2)),
)
QUANTITY_NAMES = tuple(quantity.name for quantity in QUANTITIES)


def quantity_named(name: str) -> Quantity:
    """Look a quantity up by the name that workflows and stores use."""
    if name not in QUANTITY_NAMES:
        raise InputError(f"{name!r} is not a quantity. Use one of: {', '.join(QUANTITY_NAMES)}.")
    return QUANTITIES[QUANTITY_NAMES.index(name)]
