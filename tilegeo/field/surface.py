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
    """Heights in metres on ascending latitudes (rows) and longitudes (columns) in degrees.

    An unknown height is NaN.
    """

    name: str
    longitude: Floats
    latitude: Floats
    height: Floats

    @property
    def node_spacings(self) -> tuple[float, float]:
        """The northward and the eastward spacing in metres, at the grid's middle latitude."""
        metres_per_degree = np.radians(EARTH_RADIUS)
        north = metres_per_degree * np.diff(self.latitude).mean()
        east = metres_per_degree * np.diff(self.longitude).mean()
        return float(north), float(east * np.cos(np.radians(self.latitude.mean())))

    def filled(self) -> "Surface":
        """The surface with the nearest known height in each gap."""
        nearest = distance_transform_edt(
            np.isnan(self.height), return_distances=False, return_indices=True
        )
        return replace(self, height=self.height[tuple(nearest)])

    def at(self, longitude: Floats, latitude: Floats, *, extended: bool = False) -> Floats:
        """Bilinear heights.

        The edge nodes serve one spacing beyond the grid, since many grids list cell centres.

        Points further out, or at a gap, are refused unless the grid is to be `extended`.
        """
        if not extended:
            self._refuse_uncovered(longitude, latitude)
        return self._interpolated(self._zero_in_gaps, longitude, latitude)

    def _refuse_uncovered(self, longitude: Floats, latitude: Floats) -> None:
        missing = ~self.covers(longitude, latitude)
        if missing.any():
            east = self.unwrapped(longitude)[missing]
            north = latitude[missing]
            raise InputError(
                f"{self.name}: no height at {missing.sum():,} points within "
                f"longitudes {east.min():g} to {east.max():g}, "
                f"latitudes {north.min():g} to {north.max():g}; "
                f"the grid spans {self.longitude[0]:g} to {self.longitude[-1]:g}, "
                f"{self.latitude[0]:g} to {self.latitude[-1]:g}. Give one that covers them."
            )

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
            between = height[below]
            if fraction.any():
                upper = height[np.ceil(place).astype(int)]
                between = between + fraction * (upper - between)
            height = between.T
        return np.ascontiguousarray(height)

    def covers(self, longitude: Floats, latitude: Floats) -> Flags:
        covered = self._interpolated(self._known, longitude, latitude) > 1 - 1e-6
        axes = ((self.longitude, self.unwrapped(longitude)), (self.latitude, latitude))
        for axis, coordinate in axes:
            beyond_edge = np.abs(coordinate - coordinate.clip(axis[0], axis[-1]))
            spacing = axis[1] - axis[0]
            covered &= beyond_edge <= 1.001 * spacing
        return covered

    @cached_property
    def _zero_in_gaps(self) -> Floats:
        return np.nan_to_num(self.height)

    @cached_property
    def _known(self) -> np.ndarray:
        """1 where the height is known, and 0 in the gaps."""
        return np.isfinite(self.height).astype(np.float32)

    def unwrapped(self, longitude: Floats) -> Floats:
        """The same longitudes, within 180° of the grid's middle."""
        middle = (self.longitude[0] + self.longitude[-1]) / 2
        return middle + (longitude - middle + 180) % 360 - 180

    def _interpolated(self, grid: Floats, longitude: Floats, latitude: Floats) -> Floats:
        axes = ((self.latitude, latitude), (self.longitude, self.unwrapped(longitude)))
        place = [np.interp(coordinate, axis, np.arange(axis.size)) for axis, coordinate in axes]
        return map_coordinates(grid, place, order=1, mode="nearest", output=float)
