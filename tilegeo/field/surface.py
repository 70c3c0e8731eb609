"""A digital elevation model, as the surface on which data lie and grids are predicted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from tilegeo.arrays import Floats
from tilegeo.errors import InputError


@dataclass(frozen=True, eq=False)
class Surface:
    """Heights in metres on ascending latitudes (rows) and longitudes (columns) in degrees; NaN is unknown."""

    name: str
    longitude: Floats
    latitude: Floats
    height: Floats

    def filled(self) -> "Surface":
        """With each gap taking the nearest known height."""
        nearest = distance_transform_edt(np.isnan(self.height), return_distances=False, return_indices=True)
        return replace(self, height=self.height[tuple(nearest)])

    def at(self, longitude: Floats, latitude: Floats, *, extended: bool = False) -> Floats:
        """Bilinear heights. The edge nodes serve one spacing beyond the grid, since many grids list cell centres.

        Points further out, or at a gap, are refused unless the grid is to be `extended`.
        """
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
        if missing.any() and not extended:
            raise InputError(
                f"{self.name}: no height at {missing.sum():,} points within longitudes {longitude[missing].min():g} to "
                f"{longitude[missing].max():g}, latitudes {latitude[missing].min():g} to {latitude[missing].max():g}; "
                f"the grid spans {west:g} to {east:g}, {south:g} to {north:g}. Give one that covers them without gaps."
            )
        return height
