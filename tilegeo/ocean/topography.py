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
    is_northward = about.direction == "north"
    angles = topography.latitude if is_northward else topography.longitude
    gradient = np.gradient(topography.height, np.radians(angles), axis=0 if is_northward else 1)
    slope = replace(topography, height=gradient).at(longitude, latitude, extended=True)
    if not is_northward:
        slope /= np.cos(np.radians(latitude)).clip(1e-6)
    sea_level = 0 * latitude
    return slope * normal_gravity(latitude, sea_level) * about.point_factor(latitude, sea_level)
