"""The errors that collocation cannot know of: those of the ground's height, and of its density."""

import numpy as np

from tilegeo.covariance.draws import Draws
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import GRAVITY, MILLIGAL, quantity_named
from tilegeo.field.terrain import plate_gradient
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.reduction.background import Background

_DENSITY_DOUBT = 0.1
"""Common rocks, from sediments to basalt, lie within about this share of 2,670 kg/m³."""
_HILL_LENGTH = 2e3
"""In gravity, these errors are taken to be correlated over the metres of a hill."""
_ROCK_LENGTH = 25e3
"""In the geoid, they are taken to be correlated over the metres of a body of rock."""


def terrain_variance(
    background: Background,
    quantity: str,
    longitude: Floats,
    latitude: Floats,
    height: Floats,
    lacks_height: Flags | bool,
) -> Floats:
    """The variance of these errors, in the square of the quantity's unit.

    `lacks_height` marks the points that take their height from the ground.

    Geoid less height anomaly is (Δg − 2πGρH) H/γ, so an error of the density gives 2πG δρ H²/γ, and
    one of the height about 2πGρH δH/γ.
    """
    options = background.workflow.covariance
    ground = background.ground
    variance = np.zeros(longitude.shape)
    gamma = normal_gravity(latitude, 0.0)
    if options.fit == "fixed" or not options.terrain_errors:
        return variance
    plate = MILLIGAL * plate_gradient(background.land.density) * height
    if quantity == "geoid":
        variance += (_DENSITY_DOUBT * plate * height / gamma) ** 2
    if ground is None or quantity_named(quantity).is_oceanic:
        return variance
    if quantity in ("height_anomaly", "geoid"):
        variance += (ground.potential_sigma.at(longitude, latitude, extended=True) / gamma) ** 2
    if background.dem is None:  # otherwise the results hold for the DEM's heights, right or wrong
        height_sigma = ground.height_sigma.at(longitude, latitude, extended=True)
        if quantity in GRAVITY:
            # In a gap, even a point's own height does not tell which part of it the model holds
            # already.
            weight: Floats | float = 1.0
            if ground.gaps is not None:
                weight = ground.gaps.weight.at(longitude, latitude, extended=True)
            unknown = np.where(lacks_height, 1.0, 1 - weight)
            variance += unknown * (plate_gradient(ground.density) * height_sigma) ** 2
        if quantity == "geoid":
            variance += lacks_height * (plate * height_sigma / gamma) ** 2
    return variance


def drawn_terrain_errors(
    draws: Draws, quantity: str, longitude: Floats, latitude: Floats, variance: Floats
) -> Floats:
    """Realisations (columns) of errors with that `variance`."""
    if not draws.members or not variance.any():
        return np.zeros((variance.size, draws.members))
    length = _HILL_LENGTH if quantity in GRAVITY else _ROCK_LENGTH
    vectors = unit_vectors(longitude, latitude)
    pattern = draws.exponential(f"terrain {length}", vectors, length / EARTH_RADIUS)
    return np.sqrt(variance)[:, None] * pattern
