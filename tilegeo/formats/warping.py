"""A grid in a projection, or on another datum, interpolated to longitudes and latitudes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from tilegeo.formats import projections
from tilegeo.numerics.arrays import Flags, Floats

Windows = Callable[[slice, slice], Floats]
"""The values in some rows and columns, with NaN in gaps."""


class Warp:
    """The new nodes are as far apart as the old ones in the middle. All axes ascend evenly."""

    def __init__(self, crs: Any, east: Floats, north: Floats) -> None:
        self._crs = crs
        self._axes = north, east
        middle = [np.full(3, axis.mean()) for axis in (east, north)]
        middle[0][1] += east[1] - east[0]
        middle[1][2] += north[1] - north[0]
        longitude, latitude = projections.to_degrees(crs, *middle)
        narrowing = max(np.cos(np.radians(latitude[0])), np.radians(np.ptp(latitude) * north.size))
        turn = (longitude[1:] - longitude[0] + 180) % 360 - 180
        across, down = np.hypot(turn * np.cos(np.radians(latitude[1:])), latitude[1:] - latitude[0])
        left, right, bottom, top = projections.bounds_in_degrees(crs, east, north)
        self.longitude = np.linspace(
            left, right, 1 + round((right - left) * min(narrowing, 1) / across)
        )
        self.latitude = np.linspace(bottom, top, 1 + round((top - bottom) / down))

    def _among_old(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Flags]:
        """For the nodes of these axes: their row and column in the old grid, and whether on it."""
        east, north = projections.from_degrees(self._crs, *np.meshgrid(longitude, latitude))
        if self._crs.is_geographic:
            east = (east - self._axes[1].mean() + 180) % 360 - 180 + self._axes[1].mean()
        at = np.array(
            [
                (one - axis[0]) / (axis[1] - axis[0])
                for one, axis in zip((north, east), self._axes, strict=True)
            ]
        )
        last = np.array([axis.size - 1 for axis in self._axes])[:, None, None]
        return at.clip(0, last), ((at > -0.5) & (at < last + 0.5)).all(axis=0)

    def covers(self, longitude: Floats, latitude: Floats) -> Flags:
        return self._among_old(longitude, latitude)[1]

    def window(self, read: Windows, rows: slice, columns: slice) -> Floats:
        """Bilinear among the known neighbours, where these have half the weight."""
        at, is_covered = self._among_old(self.longitude[columns], self.latitude[rows])
        values = np.full(is_covered.shape, np.nan)
        if is_covered.any():
            at = at[:, is_covered]
            first = at.min(axis=1).astype(int)
            old = read(*map(slice, first, np.ceil(at.max(axis=1)).astype(int) + 1))
            total, weight = (
                map_coordinates(one, at - first[:, None], order=1, mode="nearest")
                for one in (np.nan_to_num(old), np.isfinite(old).astype(float))
            )
            values[is_covered] = total / np.where(weight >= 0.5, weight, np.nan)
        return values


def warp_of(path: str, name: str | None, east: Floats, north: Floats) -> Warp | None:
    """None for axes that are longitudes and latitudes already."""
    crs = projections.crs_named(path, name) if name else None
    if crs is not None and projections.needs_conversion(crs, east, north):
        return Warp(crs, east, north)
    if not projections.are_degrees(east, north):
        raise projections.lacking_crs(path)
    return None
