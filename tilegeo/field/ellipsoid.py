"""Reference ellipsoids and their normal gravity field."""

import warnings

import boule
import numpy as np
from numpy.typing import ArrayLike

from tilegeo.numerics.arrays import Floats

EARTH_RADIUS = 6_371_000.0
"""Radius in metres of the sphere on which residuals and degree variances live."""
IHRS_POTENTIAL = 62_636_853.4
"""W₀ of the International Height Reference System, in m²/s² (IAG resolution 1 of 2015)."""

ELLIPSOIDS = {
    "GRS80": boule.GRS80,
    "WGS84": boule.WGS84,
    "GRS67": boule.Ellipsoid(
        name="GRS67",
        semimajor_axis=6_378_160.0,
        flattening=1 / 298.247167427,
        geocentric_grav_const=3.98603e14,
        angular_velocity=7.2921151467e-5,
    ),
}


def normal_gravity(latitude: ArrayLike, height: ArrayLike, ellipsoid: str = "GRS80") -> Floats:
    """Normal gravity in m/s² at a geodetic latitude (degrees) and a height (m)."""
    with warnings.catch_warnings():
        # Below the ellipsoid the closed formula gives the harmonic continuation, which is what
        # Bruns' formula needs.
        warnings.filterwarnings("ignore", message="Formulas used are valid for points outside")
        return ELLIPSOIDS[ellipsoid].normal_gravity(
            (None, np.asarray(latitude), np.asarray(height)), si_units=True
        )


def geocentric(latitude: Floats, height: Floats, ellipsoid: str = "GRS80") -> tuple[Floats, Floats]:
    """Geocentric latitude and radius from geodetic latitude and height, in degrees and metres."""
    _, geocentric_latitude, radius = ELLIPSOIDS[ellipsoid].geodetic_to_spherical(
        (None, latitude, height)
    )
    return geocentric_latitude, radius


def normal_zonals(ellipsoid: str, gm: float, radius: float) -> Floats:
    """Fully normalised zonal coefficients of the normal gravitational potential.

    They are scaled to a model's GM and radius, and run from degree 0 to 20 (Heiskanen and Moritz,
    1967, 2-90 and 2-92).
    """
    body = ELLIPSOIDS[ellipsoid]
    e2 = body.first_eccentricity**2
    second = body.second_eccentricity
    a = body.semimajor_axis
    b = body.semiminor_axis
    m = body.angular_velocity**2 * a**2 * b / body.geocentric_grav_const
    # The closed form of q0 loses five digits to cancellation; its series does not.
    q0 = sum(
        (-1) ** (k + 1) * 2 * k * second ** (2 * k + 1) / ((2 * k + 1) * (2 * k + 3))
        for k in range(1, 10)
    )
    j2 = e2 / 3 * (1 - 2 / 15 * m * second / q0)
    k = np.arange(11)
    j = (-1.0) ** (k + 1) * 3 * e2**k / ((2 * k + 1) * (2 * k + 3)) * (1 - k + 5 * k * j2 / e2)
    normalised = -j / np.sqrt(4 * k + 1)
    zonals = np.zeros(21)
    zonals[::2] = normalised * body.geocentric_grav_const / gm * (a / radius) ** (2 * k)
    return zonals
