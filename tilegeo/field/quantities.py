"""The quantities that are observed and predicted. To add one, append one object to `QUANTITIES`.

Its covariances, its reductions and its place in a workflow all follow from that object.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import j1

from tilegeo.errors import InputError
from tilegeo.field import functionals
from tilegeo.field.ellipsoid import EARTH_RADIUS, ELLIPSOIDS, normal_gravity
from tilegeo.numerics.arrays import Floats

MILLIGAL = 1e-5
EOTVOS = 1e-9
ARC_SECOND = np.pi / 648_000
EQUATORIAL_BAND = 5.0
"""Degrees of latitude within which the Coriolis force is too weak for geostrophic currents."""

Field = Literal["gravity", "mean", "varying"]
"""Independent potentials: T, and γ times the mean and the time-varying dynamic topography."""


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A linear functional of the sum of its `fields`, in spherical approximation.

    Degree n is multiplied by (n + shift)/r for each of `shifts`, differentiated towards
    `direction`, divided by normal gravity if `is_height`, and expressed in `unit`. A horizontal
    gradient is `weight` times that, plus a `shear`. Every auto- and cross-covariance follows from
    these factors.
    """

    name: str
    long_name: str
    unit: str
    """The unit as CF spells it."""
    unit_in_si: float
    limit: float
    """No true value on Earth is larger than this in magnitude."""
    reference_value: Callable[[functionals.ModelField], Floats]
    """Its value in a global model, in SI units."""
    terrain_effect: Callable[[functionals.KnownField], Floats]
    """What the residual terrain adds to it, in SI units."""
    shifts: tuple[int, ...] = ()
    """One for each radial derivative."""
    is_height: bool = False
    at_sea_level: bool = False
    """Its residual lies at height 0."""
    standard_name: str | None = None
    direction: Literal["north", "east"] | None = None
    fields: tuple[Field, ...] = ("gravity",)
    weight: float = 1.0
    shear: float | None = None
    """Degrees from east towards north of the direction p.

    With q at right angles to it, the shear is ∂²T/∂p∂q.
    """
    footprint: float = 0.0
    """The radius in radians of the cap over which it is averaged.

    Only a `Group` of means has one.
    """
    is_from_satellites: bool = False
    """Its data usually lie at the height of an orbit, from where they see a wide area."""
    is_dated: bool = False
    """Its grids have a dimension of time. Those of the other quantities show the mean sea."""

    @property
    def is_oceanic(self) -> bool:
        return self.fields != ("gravity",)

    @property
    def is_sea_level(self) -> bool:
        """Whether an altimeter sees it."""
        return self.is_oceanic and self.direction is None

    @property
    def is_current(self) -> bool:
        return self.is_oceanic and self.direction is not None

    @property
    def has_ellipsoidal_heights(self) -> bool:
        """Whether its heights are, by convention, above the ellipsoid.

        All other heights are above sea level, except those of satellites.
        """
        return self.name == "gravity_disturbance"

    @property
    def is_gradient(self) -> bool:
        return len(self.shifts) + bool(self.direction) == 2

    @property
    def spin(self) -> int:
        """The number of horizontal derivatives: 0 if it is the same in all directions."""
        return int(bool(self.direction)) if self.shear is None else 2

    @property
    def components(self) -> list["Quantity"]:
        """Parts that add up to it, and each have one `spin`."""
        if self.shear is None or not self.weight:
            return [self]
        return [replace(self, shear=None), replace(self, weight=0)]

    def degree_factor(self, degree: Floats) -> Floats:
        """The part of the factor that depends on the degree.

        For a horizontal derivative it is the root mean square. A mean over a cap of radius ψ has
        Pellinen's factor, which is 2 J₁(x)/x with x = (n + ½) ψ.
        """
        factor = self.weight * spin_factor(bool(self.direction), degree)
        for shift in self.shifts:
            factor = factor * (degree + shift)
        if self.shear is not None:
            factor = np.hypot(factor, spin_factor(2, degree))
        if self.footprint:
            x = (degree + 0.5) * self.footprint
            factor = factor * 2 * j1(x) / x
        return factor

    def point_factor(self, latitude: Floats, height: Floats) -> Floats:
        """The part of the factor that depends on the point, with the conversion to `unit`."""
        derivatives = len(self.shifts) + bool(self.direction)
        factor = (EARTH_RADIUS + height) ** -float(derivatives) / self.unit_in_si
        if self.is_current:
            # Geostrophy: u = −(γ/f) ∂ζ/∂north and v = (γ/f) ∂ζ/∂east.
            return factor / coriolis(latitude) * (-1 if self.direction == "north" else 1)
        if self.direction:
            return -factor if self.is_gradient else -factor / normal_gravity(latitude, height)
        return factor / normal_gravity(latitude, height) if self.is_height else factor


def spin_factor(spin: int, degree: Floats) -> Floats:
    """The rms of a harmonic's value, slope or shear on the unit sphere, over that of its value."""
    if spin == 0:
        return np.ones(np.shape(degree))
    square = degree * (degree + 1)
    if spin == 1:
        return np.sqrt(square / 2)
    return np.sqrt(np.abs(square * (square - 2)) / 8)


def coriolis(latitude: Floats) -> Floats:
    """The Coriolis parameter in 1/s.

    It is held finite in the equatorial band, where callers give no currents.
    """
    away = np.copysign(np.maximum(np.abs(latitude), EQUATORIAL_BAND), latitude)
    return 2 * ELLIPSOIDS["GRS80"].angular_velocity * np.sin(np.radians(away))


def _topography(name: str, *, above: str, fields: tuple[Field, ...]) -> Quantity:
    """A height of the sea from which the geoid has been taken."""
    return Quantity(
        name=name,
        long_name=name.replace("_", " "),
        standard_name=f"sea_surface_height_above_{above}",
        unit="m",
        unit_in_si=1.0,
        limit=10,
        is_height=True,
        at_sea_level=True,
        fields=fields,
        is_dated="varying" in fields,
        reference_value=functionals.nothing,
        terrain_effect=functionals.nothing,
    )


def _current(towards: Literal["north", "east"]) -> Quantity:
    """A geostrophic current, which flows across the slope of the topography.

    Without a time, it is that of the mean topography.
    """
    return Quantity(
        name=f"current_{towards}",
        long_name=f"mean {towards}ward geostrophic current",
        standard_name=f"surface_geostrophic_{towards}ward_sea_water_velocity",
        unit="m s-1",
        unit_in_si=1.0,
        limit=10,
        at_sea_level=True,
        direction="north" if towards == "east" else "east",
        fields=("mean", "varying"),
        reference_value=functionals.nothing,
        terrain_effect=functionals.nothing,
    )


def _dated_current(towards: Literal["north", "east"], *, is_anomaly: bool = False) -> Quantity:
    """That of the absolute topography, or of the sea level anomaly."""
    current = replace(
        _current(towards),
        name=f"absolute_current_{towards}",
        long_name=f"{towards}ward geostrophic current",
        is_dated=True,
    )
    if not is_anomaly:
        return current
    return replace(
        current,
        name=f"current_anomaly_{towards}",
        long_name=f"anomaly of the {current.long_name}",
        standard_name=f"{current.standard_name}_assuming_mean_sea_level_for_geoid",
        fields=("varying",),
    )


def _deflection(
    towards: Literal["north", "east"], functional: Callable[[functionals.KnownField], Floats]
) -> Quantity:
    return Quantity(
        name=f"deflection_{towards}",
        long_name=f"deflection of the vertical, {towards} component",
        unit="arc_second",
        unit_in_si=ARC_SECOND,
        limit=300,
        direction=towards,
        reference_value=functional,
        terrain_effect=functional,
    )


def _gradient(axes: str, description: str, **form: Any) -> Quantity:
    """An element of the tensor of second derivatives, in the axes east, north and up (r)."""
    element = functionals.TensorElement("enr".index(axes[0]), "enr".index(axes[1]))
    return Quantity(
        name=f"potential_{axes}",
        long_name=f"{description} of the disturbing potential",
        unit="1e-9 s-2",
        unit_in_si=EOTVOS,
        limit=5000,
        is_from_satellites=True,
        reference_value=element,
        terrain_effect=element,
        **form,
    )


# Points name their quantity by its position here, also in stores. So the order stays, and new ones
# go at the end.
QUANTITIES = [
    Quantity(
        name="height_anomaly",
        long_name="height anomaly",
        unit="m",
        unit_in_si=1.0,
        limit=200,
        is_height=True,
        reference_value=functionals.height_above_datum,
        terrain_effect=functionals.bruns_height,
    ),
    Quantity(
        name="geoid",
        long_name="geoid height",
        standard_name="geoid_height_above_reference_ellipsoid",
        unit="m",
        unit_in_si=1.0,
        limit=200,
        is_height=True,
        at_sea_level=True,
        reference_value=functionals.height_above_datum,
        terrain_effect=functionals.bruns_height,
    ),
    Quantity(
        name="sea_surface_height",
        long_name="sea surface height",
        standard_name="sea_surface_height_above_reference_ellipsoid",
        unit="m",
        unit_in_si=1.0,
        limit=200,
        is_height=True,
        at_sea_level=True,
        fields=("gravity", "mean", "varying"),
        reference_value=functionals.height_above_datum,
        terrain_effect=functionals.bruns_height,
    ),
    Quantity(
        name="gravity_anomaly",
        long_name="gravity anomaly",
        unit="mGal",
        unit_in_si=MILLIGAL,
        limit=3000,
        shifts=(-1,),
        reference_value=functionals.exact_anomaly,
        terrain_effect=functionals.spherical_anomaly,
    ),
    Quantity(
        name="gravity_disturbance",
        long_name="gravity disturbance",
        unit="mGal",
        unit_in_si=MILLIGAL,
        limit=3000,
        shifts=(1,),
        reference_value=functionals.exact_disturbance,
        terrain_effect=functionals.linear_disturbance,
    ),
    Quantity(
        name="potential",
        long_name="disturbing potential",
        unit="m2 s-2",
        unit_in_si=1.0,
        limit=2000,
        is_from_satellites=True,
        reference_value=functionals.potential,
        terrain_effect=functionals.potential,
    ),
    Quantity(
        name="potential_rr",
        long_name="second radial derivative of the disturbing potential",
        unit="1e-9 s-2",
        unit_in_si=EOTVOS,
        limit=5000,
        shifts=(1, 2),
        is_from_satellites=True,
        reference_value=functionals.second_radial_derivative,
        terrain_effect=functionals.second_radial_derivative,
    ),
    _deflection("north", functionals.deflection_north),
    _deflection("east", functionals.deflection_east),
    _topography("absolute_dynamic_topography", above="geoid", fields=("mean", "varying")),
    _topography("mean_dynamic_topography", above="geoid", fields=("mean",)),
    _topography("sea_level_anomaly", above="mean_sea_level", fields=("varying",)),
    _current("east"),
    _current("north"),
    # Laplace's equation makes T_ee + T_nn = −T_rr, and their difference is twice a shear.
    _gradient("ee", "second eastward derivative", shifts=(1, 2), weight=-0.5, shear=-45.0),
    _gradient("nn", "second northward derivative", shifts=(1, 2), weight=-0.5, shear=45.0),
    _gradient("en", "eastward and northward derivative", shifts=(1, 2), weight=0.0, shear=0.0),
    _gradient("er", "eastward and radial derivative", shifts=(2,), direction="east"),
    _gradient("nr", "northward and radial derivative", shifts=(2,), direction="north"),
    _dated_current("east"),
    _dated_current("north"),
    _dated_current("east", is_anomaly=True),
    _dated_current("north", is_anomaly=True),
]
QUANTITY_NAMES = tuple(quantity.name for quantity in QUANTITIES)
GEOIDS = ("geoid", "height_anomaly")
"""What turns GNSS heights into levelled ones."""
SLOPE = "sea_surface_slope"
"""Along an altimeter's track. It is no `Quantity`, since it is summed to heights as it is read."""
GRAVITY = ("gravity_anomaly", "gravity_disturbance")
"""What a gravimeter measures. The two differ only in their longest waves."""


def quantity_named(name: str) -> Quantity:
    """Look a quantity up by the name that workflows and stores use."""
    for quantity in QUANTITIES:
        if quantity.name == name:
            return quantity
    raise InputError(f"{name!r} is not a quantity. Use one of: {', '.join(QUANTITY_NAMES)}.")


def like_quantities(name: str) -> list[str]:
    """The names of the quantities that the same instruments measure as this one."""
    families = (
        GRAVITY,
        GEOIDS,
        ("deflection_north", "deflection_east"),
        [one.name for one in QUANTITIES if one.is_sea_level],
        [one.name for one in QUANTITIES if one.is_current],
    )
    for family in families:
        if name in family:
            return list(family)
    return [name]
