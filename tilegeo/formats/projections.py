"""From a map projection's coordinates to longitude and latitude."""

from functools import lru_cache
from typing import Any

import numpy as np

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats

DEGREES = "EPSG:4326"
"""Frames differ by a metre or two, which moves no geoid by a tenth of a millimetre."""
_SAME_FRAME = 3e-5
"""In degrees, some three metres. A grid in a frame that differs less is not interpolated."""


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

    return pyproj.Transformer.from_crs(crs.to_2d(), DEGREES, always_xy=True)


def to_degrees(crs: Any, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """Longitudes and latitudes, which are infinite where the projection does not reach."""
    longitude, latitude = _transformer(crs).transform(east, north)
    is_missing = np.isnan(east + north)
    return np.where(is_missing, np.nan, longitude), np.where(is_missing, np.nan, latitude)


def heights_in(crs: Any) -> dict[str, str]:
    """What a system says of heights: their `units`, whether `positive` is down, and their zero."""
    if len(crs.axis_info) < 3:
        return {}
    axis = crs.axis_info[2]
    about = {"units": axis.unit_name, "positive": axis.direction}
    is_compound = (crs.source_crs if crs.is_bound else crs).is_compound
    return about if is_compound else about | {"above": "ellipsoid"}


def needs_conversion(crs: Any, east: Floats, north: Floats) -> bool:
    """Whether these axes are not yet longitudes and latitudes as GNSS has them."""
    middle = np.array([[east.mean()], [north.mean()]])
    if crs.is_projected or not crs.is_geographic:
        return crs.is_projected
    shift = (np.array(to_degrees(crs, *middle)) - middle + 180) % 360 - 180
    return bool(np.abs(shift).max() > _SAME_FRAME)


def from_degrees(crs: Any, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    return _transformer(crs).transform(longitude, latitude, direction="INVERSE")


def bounds_in_degrees(crs: Any, east: Floats, north: Floats) -> tuple[float, float, float, float]:
    """West, east, south and north around a grid with these axes. East may exceed 180°."""
    corners = east.min(), north.min(), east.max(), north.max()
    left, bottom, right, top = _transformer(crs).transform_bounds(*corners)
    return left, right + 360 * (right < left), bottom, top
