"""The potential and attraction of residual terrain: prisms near a point, vertical lines of mass further out.

Every function adds to a `total` of four numbers: the potential and its derivatives towards east, north and up, each
divided by the gravitational constant. x, y and z are metres east, north and up from the point.

The residual masses lie between the reference surface (their base) and the terrain (their top), and are negative where
the top is the lower. They form two layers: rock above sea level, and rock in place of water below it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilegeo.arrays import Flags, Floats, kernel
from tilegeo.field.ellipsoid import EARTH_RADIUS

POTENTIAL, EAST, NORTH, UP = range(4)

PRISM_REACH = 2
"""Prisms fill so many cells of the DEM around the point's own."""
LINE_REACH = 4
"""Each level of lines fills so many cells of the next coarser level around the point's own."""
_EDGES = np.array([-np.inf, -1.9, -1.3, -0.7, -0.3, -0.08, 0.08, 0.3, 0.7, 1.3, 1.9, np.inf])
"""Of the prisms, in cells from the point. They are finest where the attraction changes fastest."""
_GROUND_TOLERANCE = 30.0
"""A point lies on the ground if it is above the DEM by less than these metres plus the relief around it."""
_BEND_REACH = 1.5
"""The terrain is bent towards a point on the ground within so many cells of it."""

CELL = np.dtype(
    [
        # The mean heights of the two layers, in metres.
        ("land_base", np.float32),
        ("land_top", np.float32),
        ("sea_base", np.float32),
        ("sea_top", np.float32),
        # The first moment of the mass that these means misplace, per area of the cell, in kg/m.
        ("dipole_east", np.float32),
        ("dipole_north", np.float32),
        ("dipole_up", np.float32),
    ]
)
Cells = NDArray[np.void]
"""A grid of `CELL`s, with rows from south to north."""


class Steps(NamedTuple):
    """The spacing of the DEM, in radians."""

    latitude: float
    longitude: float


class Densities(NamedTuple):
    """Of the two layers, in kg/m³."""

    land: float
    sea: float
    """That of rock less that of water."""


@kernel
def _log_sum(a: float, others: float, r: float) -> float:
    """ln(a + r), where r² = a² + others. For a near −r the sum cancels, so it is taken as others/(r − a)."""
    return math.log(a + r + 1e-300) if a >= 0 else math.log(others / (r - a) + 1e-300)


@kernel
def add_prism(
    west: float, east: float, south: float, north: float, bottom: float, top: float, density: float, total: Floats
) -> None:
    """A rectangular prism, whose faces are given in metres from the point (Nagy and others, 2000).

    With r the distance of a corner, these are summed over the corners with alternating signs:

        V/ρ = xy ln(z + r) − (z²/2) arctan(xy/zr), and the same with x, y and z in turn
        (∂V/∂up)/ρ = −[x ln(y + r) + y ln(x + r) − z arctan(xy/zr)], and likewise for east and north
    """
    for z, z_sign in ((bottom, -1), (top, 1)):
        for y, y_sign in ((south, -1), (north, 1)):
            for x, x_sign in ((west, -1), (east, 1)):
                _add_corner(x, y, z, x_sign * y_sign * z_sign * density, total)


@kernel
def _add_corner(x: float, y: float, z: float, signed_density: float, total: Floats) -> None:
    r = math.sqrt(x * x + y * y + z * z)
    log_x = _log_sum(x, y * y + z * z, r)
    log_y = _log_sum(y, x * x + z * z, r)
    log_z = _log_sum(z, x * x + y * y, r)
    angle_x = math.atan(y * z / (x * r)) if x else 0.0
    angle_y = math.atan(x * z / (y * r)) if y else 0.0
    angle_z = math.atan(x * y / (z * r)) if z else 0.0
    logarithms = x * y * log_z + y * z * log_x + z * x * log_y
    angles = x * x * angle_x + y * y * angle_y + z * z * angle_z
    total[POTENTIAL] += signed_density * (logarithms - angles / 2)
    total[EAST] -= signed_density * (y * log_z + z * log_y - x * angle_x)
    total[NORTH] -= signed_density * (z * log_x + x * log_z - y * angle_y)
    total[UP] -= signed_density * (x * log_y + y * log_x - z * angle_z)


@kernel
def _add_line(x: float, y: float, bottom: float, top: float, mass_per_metre: float, total: Floats) -> None:
    """A vertical line of λ kg/m: V = λ ln(z + r), taken between its ends."""
    horizontal2 = x * x + y * y
    to_bottom = math.sqrt(horizontal2 + bottom * bottom)
    to_top = math.sqrt(horizontal2 + top * top)
    sideways = mass_per_metre * (top / to_top - bottom / to_bottom) / horizontal2
    total[POTENTIAL] += mass_per_metre * math.log((top + to_top) / (bottom + to_bottom))
    total[EAST] += sideways * x
    total[NORTH] += sideways * y
    total[UP] += mass_per_metre * (1 / to_bottom - 1 / to_top)


@kernel
def _add_dipole(x: float, y: float, z: float, moment: tuple[float, float, float], area: float, total: Floats) -> None:
    """A dipole of moment p = `area` × `moment`, at d = (x, y, z): V = −p·d/r³ and ∇V = (p − 3 (p·d) d/r²)/r³."""
    east, north, up = moment
    distance2 = x * x + y * y + z * z
    scale = area / (distance2 * math.sqrt(distance2))
    along = east * x + north * y + up * z
    total[POTENTIAL] -= scale * along
    total[EAST] += scale * (east - 3 * along * x / distance2)
    total[NORTH] += scale * (north - 3 * along * y / distance2)
    total[UP] += scale * (up - 3 * along * z / distance2)


@kernel
def _bilinear(grid: Floats, row: float, column: float) -> float:
    """A grid's value between its nodes. Beyond them, that at the edge."""
    row = min(max(row, 0.0), grid.shape[0] - 1.0)
    column = min(max(column, 0.0), grid.shape[1] - 1.0)
    i = min(int(row), grid.shape[0] - 2)
    j = min(int(column), grid.shape[1] - 2)
    v, u = row - i, column - j
    southern = (1 - u) * grid[i, j] + u * grid[i, j + 1]
    northern = (1 - u) * grid[i + 1, j] + u * grid[i + 1, j + 1]
    return (1 - v) * southern + v * northern


@kernel
def add_near(
    terrain: Floats,
    smooth: Floats,
    places: Floats,
    steps: Steps,
    densities: Densities,
    bends: Flags,
    totals: Floats,
) -> None:
    """The masses within `PRISM_REACH` of each point, as prisms that are centred on it.

    `places` holds each point's row and column in the DEM, its latitude in radians, its height in metres, a factor on
    the base, and 1 if it is on dry land below 0.

    A DEM misses the station's own height by tens of metres, which would bury or lift it. So near a point that lies on
    the ground, the terrain is bent to pass through it, if it `bends`.
    """
    for point in range(places.shape[0]):
        row, column, latitude, height, base_factor, is_sunken = places[point]
        own_row, own_column = math.floor(row + 0.5), math.floor(column + 0.5)
        south, north = max(own_row - PRISM_REACH, 0), min(own_row + PRISM_REACH, terrain.shape[0] - 1)
        west, east = max(own_column - PRISM_REACH, 0), min(own_column + PRISM_REACH, terrain.shape[1] - 1)
        if south > north or west > east:
            continue

        ground = _bilinear(terrain, row, column)
        around = terrain[south : north + 1, west : east + 1]
        is_over_land = is_sunken > 0 or (ground > 0 and height > 0)
        is_low = height - ground < _GROUND_TOLERANCE + around.max() - around.min()
        misfit = height - ground if bends[point] and is_over_land and is_low else 0.0

        # The prisms' edges in cells from the point, and then in metres.
        row_edges = np.minimum(np.maximum(_EDGES, south - 0.5 - row), north + 0.5 - row)
        column_edges = np.minimum(np.maximum(_EDGES, west - 0.5 - column), east + 0.5 - column)
        y = row_edges * (EARTH_RADIUS * steps.latitude)
        x = column_edges * (EARTH_RADIUS * steps.longitude * math.cos(latitude))
        total = totals[point]
        for i in range(_EDGES.size - 1):
            for j in range(_EDGES.size - 1):
                if y[i] == y[i + 1] or x[j] == x[j + 1]:
                    continue
                rows_away = (row_edges[i] + row_edges[i + 1]) / 2
                columns_away = (column_edges[j] + column_edges[j + 1]) / 2
                bend = misfit * max(0.0, 1 - math.hypot(columns_away, rows_away) / _BEND_REACH)
                top = _bilinear(terrain, row + rows_away, column + columns_away) + bend
                base = base_factor * _bilinear(smooth, row + rows_away, column + columns_away)
                # At a distance s, the sphere lies s²/2R below the point's horizon.
                horizon = height + ((x[j] + x[j + 1]) ** 2 + (y[i] + y[i + 1]) ** 2) / (8 * EARTH_RADIUS)
                sides = x[j], x[j + 1], y[i], y[i + 1]
                if max(top, base) > 0:
                    add_prism(*sides, max(base, 0.0) - horizon, max(top, 0.0) - horizon, densities.land, total)
                if min(top, base) < 0:
                    add_prism(*sides, min(base, 0.0) - horizon, min(top, 0.0) - horizon, densities.sea, total)


@kernel
def _ring(own: int, count: int, is_coarsest: bool) -> tuple[int, int]:
    """Where a level starts and stops along an axis of `count` cells: at edges of the next level's cells."""
    if is_coarsest:
        return 0, count
    return max(0, 2 * (own // 2 - LINE_REACH)), min(count, 2 * (own // 2 + LINE_REACH + 1))


@kernel
def add_far(
    cells: Cells, size: int, is_coarsest: bool, places: Floats, steps: Steps, densities: Densities, totals: Floats
) -> None:
    """One level, whose cells are `size` of the DEM's wide, in the ring around each point that no finer level covers.

    Each cell acts as a line of mass for each layer, plus a dipole. `places` is as for `add_near`.
    """
    covered = PRISM_REACH if size == 1 else LINE_REACH
    for point in range(places.shape[0]):
        row, column, latitude, height, base_factor, _ = places[point]
        own_row, own_column = math.floor((row + 0.5) / size), math.floor((column + 0.5) / size)
        south, north = _ring(own_row, cells.shape[0], is_coarsest)
        west, east = _ring(own_column, cells.shape[1], is_coarsest)
        sin_latitude, cos_latitude = math.sin(latitude), math.cos(latitude)
        longitude_away = ((np.arange(west, east) + 0.5) * size - 0.5 - column) * steps.longitude
        sin_away, cos_away = np.sin(longitude_away), np.cos(longitude_away)
        total = totals[point]
        for i in range(south, north):
            cell_latitude = latitude + ((i + 0.5) * size - 0.5 - row) * steps.latitude
            from_axis = EARTH_RADIUS * math.cos(cell_latitude)
            from_equator = EARTH_RADIUS * math.sin(cell_latitude)
            area = abs(from_axis) * EARTH_RADIUS * steps.latitude * steps.longitude * size * size
            for j in range(west, east):
                if abs(i - own_row) <= covered and abs(j - own_column) <= covered:
                    continue
                # The cell's foot on the sphere, in the point's axes: it lies `horizon` metres below the point.
                x = from_axis * sin_away[j - west]
                y = cos_latitude * from_equator - sin_latitude * from_axis * cos_away[j - west]
                horizon = height + EARTH_RADIUS - sin_latitude * from_equator
                horizon -= cos_latitude * from_axis * cos_away[j - west]

                cell = cells[i, j]
                land_base = base_factor * cell.land_base
                if land_base != cell.land_top:
                    _add_line(x, y, land_base - horizon, cell.land_top - horizon, densities.land * area, total)
                if cell.sea_base != cell.sea_top:
                    _add_line(x, y, cell.sea_base - horizon, cell.sea_top - horizon, densities.sea * area, total)
                if size > 1:
                    middle = (land_base + cell.land_top + cell.sea_base + cell.sea_top) / 2
                    moment = cell.dipole_east, cell.dipole_north, cell.dipole_up
                    _add_dipole(x, y, middle - horizon, moment, area, total)
