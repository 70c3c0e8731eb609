"""From a map projection's coordinates to longitude and latitude."""

from functools import lru_cache
from typing import Any

import numpy as np

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats

DEGREES = "EPSG:4326"
"""Frames differ by a metre or two, which moves no geoid by a tenth of a millimetre."""


def crs_named(path: str, name: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{path}: {name!r} is no coordinate system. Write `crs` like "EPSG:32735".'
        ) from None


def are_degrees(east: Floats, north: Floats) -> bool:
    return not ((np.abs(east) > 720).any() or (np.abs(north) > 360).any())


class LackingCrs(InputError):
    """A file's coordinates are projected, and nothing says how."""


def lacking_crs(path: str) -> LackingCrs:
    return LackingCrs(
        f"{path}: the coordinates are projected, and the file does not say how. "
        'Name their system with `crs`, such as crs = "EPSG:32735" for UTM zone 35 south, '
        "or give `init` the option --crs."
    )


@lru_cache(maxsize=8)
def _transformer(crs: Any) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(crs, DEGREES, always_xy=True)


def to_degrees(crs: Any, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """Longitudes and latitudes, which are infinite where the projection does not reach."""
    longitude, latitude = _transformer(crs).transform(east, north)
    is_missing = np.isnan(east + north)
    return np.where(is_missing, np.nan, longitude), np.where(is_missing, np.nan, latitude)
