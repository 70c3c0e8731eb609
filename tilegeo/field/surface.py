"""A digital elevation model, as the surface on which data lie and grids are predicted."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from tilegeo.arrays import Floats
from tilegeo.errors import InputError


@dataclass(frozen=True, eq=False)
class Surface:
    """Heights in metres on ascending latitudes (rows) and longitudes (columns) in degrees; NaN is unknown."""

    name: str
    longitude: Floats
    latitude: Floats
    height: Floats

    def at(self, longitude: Floats, latitude: Floats) -> Floats:
        """Bilinear heights. The edge nodes serve one spacing beyond the grid, since many grids list cell centres."""
        west, east, south, north = self.longitude[0], self.longitude[-1], self.latitude[0], self.latitude[-1]
        middle = (west + east) / 2
        longitude = middle + (longitude - middle + 180) % 360 - 180
        inside_east, inside_north = longitude.clip(west, east), latitude.clip(south, north)
        axes, where = (self.latitude, self.longitude), (inside_north, inside_east)
        known = np.isfinite(self.height)
        height = RegularGridInterpolator(axes, np.where(known, self.height, 0.0))(where)
        missing = (
            (RegularGridInterpolator(axes, known.astype(float))(where) < 1 - 1e-6)
            | (np.abs(longitude - inside_east) > 1.001 * (self.longitude[1] - west))
            | (np.abs(latitude - inside_north) > 1.001 * (self.latitude[1] - south))
        )
        if missing.any():
            raise InputError(
                f"{self.name}: no height at {missing.sum():,} points within longitudes {longitude[missing].min():g} to "
                f"{longitude[missing].max():g}, latitudes {latitude[missing].min():g} to {latitude[missing].max():g}; "
                f"the DEM spans {west:g} to {east:g}, {south:g} to {north:g}. Give a DEM that covers them without gaps."
            )
        return height
