"""A given mean dynamic topography, and its geostrophic currents."""

from dataclasses import replace

import numpy as np

from tilegeo.field.ellipsoid import normal_gravity
from tilegeo.field.quantities import quantity_named
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats


def prior_values(topography: Surface, quantity: str, longitude: Floats, latitude: Floats) -> Floats:
    """The topography in metres, or a current in m/s.

    Beyond the grid its edge holds, as for data in a margin.
    """
    about = quantity_named(quantity)
    if about.direction is None:
        return topography.at(longitude, latitude, extended=True)
    axis, angles = (
        (0, topography.latitude) if about.direction == "north" else (1, topography.longitude)
    )
    gradient = np.gradient(topography.height, np.radians(angles), axis=axis)
    slope = replace(topography, height=gradient).at(longitude, latitude, extended=True)
    slope /= 1.0 if about.direction == "north" else np.cos(np.radians(latitude)).clip(1e-6)
    return (
        slope * normal_gravity(latitude, 0 * latitude) * about.point_factor(latitude, 0 * latitude)
    )
