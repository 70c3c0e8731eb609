"""How far apart altimeter tracks lie, from a record of the boxes that they visit."""

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats

_BOX = 0.1
"""The side of a box, in degrees."""
_HALF_SIDE = 12.0
"""The record reaches so many degrees from its centre."""
_COLUMNS = round(2 * _HALF_SIDE / _BOX)


def visited_boxes(longitude: Floats, latitude: Floats, centre: tuple[float, float]) -> list[int]:
    """The boxes with data around `centre` only, so that the record stays small for any table."""
    east = (longitude - centre[0] + 180) % 360 - 180
    north = latitude - centre[1]
    near = np.maximum(np.abs(east), np.abs(north)) < _HALF_SIDE
    column = (east[near] + _HALF_SIDE) // _BOX
    row = (north[near] + _HALF_SIDE) // _BOX
    return np.unique(row * _COLUMNS + column).astype(int).tolist()


def track_spacing(boxes: list[int], centre: tuple[float, float]) -> float:
    """Degrees between neighbouring tracks of two directions.

    It is 0 where they are as dense as the boxes, or unknown.
    """
    if len(boxes) < 20:
        return 0.0
    row, column = np.divmod(np.unique(boxes), _COLUMNS)
    visited = np.column_stack([column, row])
    places = np.random.default_rng(0).uniform(visited.min(axis=0), visited.max(axis=0), (4000, 2))
    longitude, latitude = ((places + 0.5) * _BOX - _HALF_SIDE + centre).T
    sea = is_sea(longitude, latitude.clip(-90, 90))
    if not sea.any():
        return 0.0
    # In a mesh of side s, half of all places lie within 0.146 s of a line.
    distances, _ = cKDTree(visited).query(places[sea])
    distance = np.median(distances)
    return float(np.sqrt(max(distance**2 - 0.5, 0.0)) * _BOX / 0.146)
