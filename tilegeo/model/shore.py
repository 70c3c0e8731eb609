"""Three coordinates, in kilometres, that say how a place at sea lies to the coast.

Let a drop of dye spread through the water from a place. Land turns it back, so its centre moves
offshore. That displacement, east and north, makes the first two coordinates. They are 0 in the
open sea, and have opposite signs on the two sides of a peninsula or an island.

The third is the land's share of the surroundings. It is scaled so that it changes as the distance
from a straight coast does, and it is the same all along that coast.

All three depend on the place and the coastline alone, so every cell has the same.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.formats.coastlines import CELLS_PER_DEGREE, is_land
from tilegeo.numerics.arrays import Flags, Floats, indices_by_label, kernel

_SPREAD = 60.0
"""In km, the dye's standard deviation: the size of an eddy."""
_SURROUNDINGS = 20.0
"""In km, that of the bell over which land counts: the width of a coastal current."""
_DETAIL = 8.0
"""In km. The displacement is smoothed so far, which takes out the steps of the land mask."""
_TILE = 5
"""In degrees, the side of the squares that are computed at once."""
_KILOMETRES = math.radians(EARTH_RADIUS) / 1e3
"""Of one degree."""
_STABLE = 0.8
"""The most of a node's content that one step of diffusion may hand on."""
_LAND_WEIGHT = 1e-6
"""Beside any node at sea, those on land do not count in an interpolation."""


class _Tile(NamedTuple):
    longitude: Floats
    latitude: Floats
    is_water: Flags
    fields: Floats
    """The value and the eastward and northward slope (axis 0) of each coordinate (axis 1)."""


def shore_coordinates(longitude: Floats, latitude: Floats) -> Floats:
    """The shape is (3, 3, points): the coordinates, and their change per km east and north."""
    east = (longitude + 180) % 360 - 180
    column = np.floor(east / _TILE).astype(int)
    row = np.floor(latitude / _TILE).astype(int)
    found = np.zeros((3, 3, longitude.size))
    for index in indices_by_label(row * 1000 + column):
        tile = _tile(int(column[index[0]]) * _TILE, int(row[index[0]]) * _TILE)
        if tile is not None:
            found[..., index] = _interpolated(tile, east[index], latitude[index])
    return found


def _interpolated(tile: _Tile, longitude: Floats, latitude: Floats) -> Floats:
    """Bilinearly, and from the nodes on the water where there are any."""
    column, across = np.divmod(np.interp(longitude, tile.longitude, range(tile.longitude.size)), 1)
    row, up = np.divmod(np.interp(latitude, tile.latitude, range(tile.latitude.size)), 1)
    rows = row.astype(int) + np.array([[0], [0], [1], [1]])
    columns = column.astype(int) + np.array([[0], [1], [0], [1]])
    weight = np.array([1 - up, 1 - up, up, up]) * np.array([1 - across, across] * 2)
    weight *= np.where(tile.is_water[rows, columns], 1.0, _LAND_WEIGHT)
    return (tile.fields[..., rows, columns] * weight).sum(axis=2) / weight.sum(axis=0)


@lru_cache(maxsize=64)
def _tile(west: int, south: int) -> _Tile | None:
    """None far from any coast."""
    reach = 3 * _SPREAD / _KILOMETRES
    narrowest = math.cos(math.radians(min(max(-south, south + _TILE), 85)))
    # Towards the poles, only every second or fourth column of the mask is taken.
    stride = 2 ** int(math.log2(1 / narrowest))
    longitude, own_columns = _axis(west, reach / narrowest, stride)
    latitude, own_rows = _axis(south, reach, 1)
    is_water = ~is_land(*np.meshgrid(longitude, latitude))
    if is_water.all() or not is_water.any():
        return None
    height = _KILOMETRES / CELLS_PER_DEGREE
    width = height * stride * np.cos(np.radians(latitude)).clip(narrowest / 2)

    def spread(values: Floats, distance: float, within: Flags = is_water) -> Floats:
        return _diffused(values, 1.0 * within, (distance / width) ** 2, (distance / height) ** 2)

    row, column = np.indices(is_water.shape, float)
    eastward = (spread(column, _SPREAD) - column) * width[:, None]
    northward = (spread(row, _SPREAD) - row) * height
    land_share = spread(np.where(is_water, 0.0, 1.0), _SURROUNDINGS, np.ones_like(is_water))
    ashore = math.sqrt(2 * math.pi) * _SURROUNDINGS * land_share
    values = np.array([spread(eastward, _DETAIL), spread(northward, _DETAIL), ashore])
    east_slope = _slope(values, is_water) / width[:, None]
    north_slope = _slope(values.swapaxes(1, 2), is_water.T).swapaxes(1, 2) / height

    # The mask is coarse, so data may lie just inside its land.
    inland, nearest = distance_transform_edt(~is_water, return_indices=True)
    fields = np.array([values, east_slope, north_slope])[..., nearest[0], nearest[1]]
    fields *= np.exp(-((inland * height / _SURROUNDINGS) ** 2))
    own = own_rows, own_columns
    return _Tile(
        longitude[own_columns], latitude[own_rows], is_water[own], fields[..., *own].copy()
    )


def _axis(start: int, reach: float, stride: int) -> tuple[Floats, slice]:
    """The centres of the mask's cells to `reach` degrees beyond a tile, and the tile's own."""
    beyond = math.ceil(reach * CELLS_PER_DEGREE / stride)
    count = _TILE * CELLS_PER_DEGREE // stride
    steps = stride * np.arange(-beyond, count + beyond + 1) + 0.5
    return start + steps / CELLS_PER_DEGREE, slice(beyond - 1, beyond + count + 2)


def _slope(values: Floats, is_water: Flags) -> Floats:
    """Per column, from the neighbours on the water."""
    links = np.pad(is_water[:, 1:] & is_water[:, :-1], [(0, 0), (1, 1)]).astype(int)
    steps = np.pad(np.diff(values), [(0, 0), (0, 0), (1, 1)]) * links
    return (steps[..., 1:] + steps[..., :-1]) / (links[:, 1:] + links[:, :-1]).clip(1)


@kernel
def _diffused(values: Floats, is_open: Floats, across: Floats, up: float) -> Floats:
    """The values after diffusion among the open nodes. Those on the edge stay as they are.

    `across` (for each row) and `up` are the variances that a drop would get, in nodes².
    """
    steps = int((across.max() + up) / _STABLE) + 1
    old = values.copy()
    new = values.copy()
    for _ in range(steps):
        for i in range(1, len(old) - 1):
            sideways = across[i] / (2 * steps)
            upwards = up / (2 * steps)
            for j in range(1, old.shape[1] - 1):
                own = old[i, j]
                in_row = is_open[i, j - 1] * (old[i, j - 1] - own)
                in_row += is_open[i, j + 1] * (old[i, j + 1] - own)
                in_column = is_open[i - 1, j] * (old[i - 1, j] - own)
                in_column += is_open[i + 1, j] * (old[i + 1, j] - own)
                new[i, j] = own + is_open[i, j] * (sideways * in_row + upwards * in_column)
        old, new = new, old
    return old
