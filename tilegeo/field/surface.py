"""A digital elevation model, as the surface on which data lie and grids are predicted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Surface:
    """Heights in metres on ascending latitudes (rows) and longitudes (columns) in degrees; NaN is
    unknown.
    """

    name: str
    longitude: Floats
    latitude: Floats
    height: Floats

    @property
    def node_spacings(self) -> tuple[float, float]:
        """In metres, northward and eastward, at the grid's middle latitude."""
        north, east = (
            np.radians(EARTH_RADIUS) * np.diff(axis).mean()
            for axis in (self.latitude, self.longitude)
        )
        return float(north), float(east * np.cos(np.radians(self.latitude.mean())))

    def filled(self) -> "Surface":
        """With each gap taking the nearest known height."""
        nearest = distance_transform_edt(
            np.isnan(self.height), return_distances=False, return_indices=True
        )
        return replace(self, height=self.height[tuple(nearest)])

    def at(self, longitude: Floats, latitude: Floats, *, extended: bool = False) -> Floats:
        """Bilinear heights.

        The edge nodes serve one spacing beyond the grid, since many grids list cell centres.

        Points further out, or at a gap, are refused unless the grid is to be `extended`.
        """
        if not extended and (missing := ~self.covers(longitude, latitude)).any():
            east = self.unwrapped(longitude)[missing]
            north = latitude[missing]
            raise InputError(
                f"{self.name}: no height at {missing.sum():,} points within longitudes {east.min():g} to "
                f"{east.max():g}, latitudes {north.min():g} to {north.max():g}; the grid spans {self.longitude[0]:g} "
                f"to {self.longitude[-1]:g}, {self.latitude[0]:g} to {self.latitude[-1]:g}. Give one that covers them."
            )
        return self._interpolated(self._plain[0], longitude, latitude)

    def on(self, longitude: Floats, latitude: Floats) -> Floats:
        """Bilinear heights on the nodes of other axes, in the same turn of longitude.

        A gap spoils what it touches.
        """
        height = self.height
        for own, wanted in ((self.latitude, latitude), (self.longitude, longitude)):
            # So that a node's own height stays as it is.
            place = np.interp(wanted, own, np.arange(own.size)).round(4)
            below = place.astype(int)
            fraction = (place % 1)[:, None]
            lower = height[below]
            height = (
                lower + fraction * (height[np.ceil(place).astype(int)] - lower)
                if fraction.any()
                else lower
            ).T
        return np.ascontiguousarray(height)

    def covers(self, longitude: Floats, latitude: Floats) -> Flags:
        covered = self._interpolated(self._plain[1], longitude, latitude) > 1 - 1e-6
        for axis, coordinate in (
            (self.longitude, self.unwrapped(longitude)),
            (self.latitude, latitude),
        ):
            covered &= np.abs(coordinate - coordinate.clip(axis[0], axis[-1])) <= 1.001 * (
                axis[1] - axis[0]
            )
        return covered

    @cached_property
    def _plain(self) -> tuple[Floats, Floats]:
        """The heights with 0 in the gaps, and 1 where they are known."""
        return np.nan_to_num(self.height), np.isfinite(self.height).astype(np.float32)  # type: ignore[return-value]

    def unwrapped(self, longitude: Floats) -> Floats:
        """The same longitudes, within 180° of the grid's middle."""
        middle = (self.longitude[0] + self.longitude[-1]) / 2
        return middle + (longitude - middle + 180) % 360 - 180

    def _interpolated(self, grid: Floats, longitude: Floats, latitude: Floats) -> Floats:
        axes = ((self.latitude, latitude), (self.longitude, self.unwrapped(longitude)))
        place = [np.interp(coordinate, axis, np.arange(axis.size)) for axis, coordinate in axes]
        return map_coordinates(grid, place, order=1, mode="nearest", output=float)
