"""How far apart altimeter tracks lie, from a record of the boxes that they visit."""

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats

_BOX = 0.1
_HALF_SIDE = 12.0
_COLUMNS = round(2 * _HALF_SIDE / _BOX)


def visited_boxes(longitude: Floats, latitude: Floats, centre: tuple[float, float]) -> list[int]:
    """Only around `centre`, so that the record stays small however many rows there are."""
    east = (longitude - centre[0] + 180) % 360 - 180
    north = latitude - centre[1]
    near = np.maximum(np.abs(east), np.abs(north)) < _HALF_SIDE
    column, row = ((one[near] + _HALF_SIDE) // _BOX for one in (east, north))
    return np.unique(row * _COLUMNS + column).astype(int).tolist()


def track_spacing(boxes: list[int], centre: tuple[float, float]) -> float:
    """Degrees between neighbouring tracks of two directions; 0 where they are as dense as the
    boxes, or unknown.
    """
    if len(boxes) < 20:
        return 0.0
    visited = np.column_stack(np.divmod(np.unique(boxes), _COLUMNS))[:, ::-1]
    places = np.random.default_rng(0).uniform(visited.min(axis=0), visited.max(axis=0), (4000, 2))
    longitude, latitude = ((places + 0.5) * _BOX - _HALF_SIDE + centre).T
    if not (sea := is_sea(longitude, latitude.clip(-90, 90))).any():
        return 0.0
    # In a mesh of side s, half of all places lie within 0.146 s of a line.
    distance = np.median(cKDTree(visited).query(places[sea])[0])
    return float(np.sqrt(max(distance**2 - 0.5, 0.0)) * _BOX / 0.146)
