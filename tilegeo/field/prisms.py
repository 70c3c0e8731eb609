"""The field of residual terrain, from prisms near a point and vertical lines of mass further out.

Every function adds to a `total` of four numbers: the potential and its derivatives towards east,
north and up, each divided by the gravitational constant. x, y and z are metres east, north and up
from the point.

The residual masses lie between the reference surface (their base) and the terrain (their top), and
are negative where the top is the lower. They form two layers: rock above sea level, and rock in
place of water below it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Flags, Floats, inlined, kernel, reducing_kernel
from tilegeo.numerics.elementary import arctangent, logarithm

POTENTIAL, EAST, NORTH, UP = range(4)

PRISM_REACH = 2
"""Prisms fill so many cells of the DEM around the point's own."""
LINE_REACH = 4
"""Each level of lines fills so many cells of the next coarser level around the point's own."""
_EDGES = np.array([-np.inf, -1.9, -1.3, -0.7, -0.3, -0.08, 0.08, 0.3, 0.7, 1.3, 1.9, np.inf])
"""The prisms' edges, in cells from the point. They crowd where the attraction changes fastest."""
_GROUND_TOLERANCE = 30.0
"""A point is on the ground up to these metres, plus the relief around it, above the DEM."""
_BEND_REACH = 1.5
"""The terrain is bent towards a point on the ground within so many cells of it."""

CELL = np.dtype(
    [
        # The mean heights of the two layers, in metres.
        ("land_base", np.float32),
        ("land_top", np.float32),
        ("sea_base", np.float32),
        ("sea_top", np.float32),
        # The first moment of the mass that these heights misplace, per area of the cell, in kg/m.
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
    """The densities of the two layers, in kg/m³."""

    land: float
    sea: float
    """That of rock less that of water."""


@inlined
def _log_sum(a: float, others: float, r: float) -> float:
    """ln(a + r), where r² = a² + others.

    For a near −r the sum cancels, so it is taken as others/(r − a).
    """
    size = abs(a) + r + 1e-150
    return logarithm((size if a >= 0 else others / size) + 1e-300)


@reducing_kernel
def add_prisms(prisms: Floats, count: int, total: Floats) -> None:
    """The first `count` columns are rectangular prisms (Nagy and others, 2000).

    The rows are the western, eastern, southern, northern, lower and upper faces in metres from the
    point, and the density. With r the distance of a corner, these are summed over the corners with
    alternating signs:

        V/ρ = xy ln(z + r) − (z²/2) arctan(xy/zr), and the same with x, y and z in turn
        (∂V/∂up)/ρ = −[x ln(y + r) + y ln(x + r) − z arctan(xy/zr)], and likewise for east and north
    """
    density = prisms[6]
    for corner in range(8):
        i = corner & 1
        j = (corner >> 1) & 1
        k = corner >> 2
        across = prisms[i]
        along = prisms[2 + j]
        upwards = prisms[4 + k]
        potential = east = north = up = 0.0
        for prism in range(count):
            x = across[prism]
            y = along[prism]
            z = upwards[prism]
            r = math.sqrt(x * x + y * y + z * z)
            log_x = _log_sum(x, y * y + z * z, r)
            log_y = _log_sum(y, x * x + z * z, r)
            log_z = _log_sum(z, x * x + y * y, r)
            angle_x = arctangent(y * z, x * r)
            angle_y = arctangent(x * z, y * r)
            angle_z = arctangent(x * y, z * r)
            logarithms = x * y * log_z + y * z * log_x + z * x * log_y
            angles = x * x * angle_x + y * y * angle_y + z * z * angle_z
            potential += density[prism] * (logarithms - angles / 2)
            east -= density[prism] * (y * log_z + z * log_y - x * angle_x)
            north -= density[prism] * (z * log_x + x * log_z - y * angle_y)
            up -= density[prism] * (x * log_y + y * log_x - z * angle_z)
        _add((potential, east, north, up), 1.0 if (i + j + k) % 2 else -1.0, total)


@reducing_kernel
def _add_lines(lines: Floats, count: int, total: Floats) -> None:
    """Add vertical lines of mass, whose rows are x, y, bottom, top and λ in kg/m.

    V = λ ln(z + r), taken between the ends.
    """
    across = lines[0]
    along = lines[1]
    bottoms = lines[2]
    tops = lines[3]
    masses = lines[4]
    potential = east = north = up = 0.0
    for line in range(count):
        x = across[line]
        y = along[line]
        bottom = bottoms[line]
        top = tops[line]
        mass_per_metre = masses[line]
        horizontal2 = x * x + y * y
        to_bottom = math.sqrt(horizontal2 + bottom * bottom)
        to_top = math.sqrt(horizontal2 + top * top)
        per_bottom = 1 / to_bottom
        per_top = 1 / to_top
        sideways = mass_per_metre * (top * per_top - bottom * per_bottom) / horizontal2
        potential += mass_per_metre * logarithm((top + to_top) / (bottom + to_bottom))
        east += sideways * x
        north += sideways * y
        up += mass_per_metre * (per_bottom - per_top)
    _add((potential, east, north, up), 1.0, total)


@reducing_kernel
def _add_dipoles(dipoles: Floats, count: int, total: Floats) -> None:
    """Add dipoles of moment p (rows 3 to 5) at the places d (rows 0 to 2).

    V = −p·d/r³ and ∇V = (p − 3 (p·d) d/r²)/r³.
    """
    potential = east = north = up = 0.0
    for one in range(count):
        x = dipoles[0, one]
        y = dipoles[1, one]
        z = dipoles[2, one]
        p_east = dipoles[3, one]
        p_north = dipoles[4, one]
        p_up = dipoles[5, one]
        per_square = 1 / (x * x + y * y + z * z)
        per_cube = per_square * math.sqrt(per_square)
        along = p_east * x + p_north * y + p_up * z
        potential -= per_cube * along
        east += per_cube * (p_east - 3 * along * x * per_square)
        north += per_cube * (p_north - 3 * along * y * per_square)
        up += per_cube * (p_up - 3 * along * z * per_square)
    _add((potential, east, north, up), 1.0, total)


@inlined
def _add(values: tuple[float, ...], sign: float, total: Floats) -> None:
    for at in range(len(values)):
        total[at] += sign * values[at]


@inlined
def _listed(bodies: Floats, count: int, body: tuple[float, ...]) -> int:
    """Write one more column, and return their number.

    Bodies are listed first, so as to be summed side by side.
    """
    for row in range(len(body)):
        bodies[row, count] = body[row]
    return count + 1


@inlined
def _bilinear(grid: Floats, row: float, column: float) -> float:
    """A grid's value between its nodes. Beyond them, that at the edge."""
    row = min(max(row, 0.0), grid.shape[0] - 1.0)
    column = min(max(column, 0.0), grid.shape[1] - 1.0)
    i = min(int(row), grid.shape[0] - 2)
    j = min(int(column), grid.shape[1] - 2)
    v = row - i
    u = column - j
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

    `places` holds each point's row and column in the DEM, its latitude in radians, its height in
    metres, a factor on the base, 1 if it is on dry land below 0, and how far it is moved aside to
    the east and north.

    A DEM misses the station's own height by tens of metres, which would bury or lift it. So near a
    point that lies on the ground, the terrain is bent to pass through it, if it `bends`.
    """
    prisms = np.empty((7, 2 * (_EDGES.size - 1) ** 2))
    for point in range(places.shape[0]):
        row, column, latitude, height, base_factor, is_sunken, eastward, northward = places[point]
        own_row = math.floor(row + 0.5)
        own_column = math.floor(column + 0.5)
        south = max(own_row - PRISM_REACH, 0)
        north = min(own_row + PRISM_REACH, terrain.shape[0] - 1)
        west = max(own_column - PRISM_REACH, 0)
        east = min(own_column + PRISM_REACH, terrain.shape[1] - 1)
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
        count = 0
        for i in range(_EDGES.size - 1):
            for j in range(_EDGES.size - 1):
                if y[i] == y[i + 1] or x[j] == x[j + 1]:
                    continue
                rows_away = (row_edges[i] + row_edges[i + 1]) / 2
                columns_away = (column_edges[j] + column_edges[j + 1]) / 2
                cells_away = math.sqrt(columns_away**2 + rows_away**2)
                bend = misfit * max(0.0, 1 - cells_away / _BEND_REACH)
                top = _bilinear(terrain, row + rows_away, column + columns_away) + bend
                base = base_factor * _bilinear(smooth, row + rows_away, column + columns_away)
                # At a distance s, the sphere lies s²/2R below the point's horizon.
                four_s_squared = (x[j] + x[j + 1]) ** 2 + (y[i] + y[i + 1]) ** 2
                horizon = height + four_s_squared / (8 * EARTH_RADIUS)
                sides = x[j] - eastward, x[j + 1] - eastward, y[i] - northward, y[i + 1] - northward
                if max(top, base) > 0:
                    land = max(base, 0.0) - horizon, max(top, 0.0) - horizon, densities.land
                    count = _listed(prisms, count, (*sides, *land))
                if min(top, base) < 0:
                    sea = min(base, 0.0) - horizon, min(top, 0.0) - horizon, densities.sea
                    count = _listed(prisms, count, (*sides, *sea))
        add_prisms(prisms, count, totals[point])


@kernel
def _ring(own: int, count: int, is_coarsest: bool) -> tuple[int, int]:
    """Where a level starts and stops along an axis of `count` cells: at the next level's edges."""
    if is_coarsest:
        return 0, count
    return max(0, 2 * (own // 2 - LINE_REACH)), min(count, 2 * (own // 2 + LINE_REACH + 1))


@inlined
def _turn(first: float, step: float, count: int, sines: Floats, cosines: Floats) -> None:
    """Write the sines and cosines of `count` evenly spaced angles.

    Turning each into the next is several times faster than the functions.
    """
    sine = math.sin(first)
    cosine = math.cos(first)
    sin_step = math.sin(step)
    cos_step = math.cos(step)
    for at in range(count):
        sines[at] = sine
        cosines[at] = cosine
        next_sine = sine * cos_step + cosine * sin_step
        cosine = cosine * cos_step - sine * sin_step
        sine = next_sine


@kernel
def add_far(
    cells: Cells,
    size: int,
    is_coarsest: bool,
    places: Floats,
    steps: Steps,
    densities: Densities,
    totals: Floats,
) -> None:
    """Add one level, in the ring around each point that no finer level covers.

    Its cells are `size` of the DEM's wide. Each acts as a line of mass for each layer, plus a
    dipole. `places` is as for `add_near`.
    """
    covered = PRISM_REACH if size == 1 else LINE_REACH
    most = cells.size if is_coarsest else (4 * LINE_REACH + 2) ** 2
    lines = np.empty((5, 2 * most))
    dipoles = np.empty((6, most))
    sin_away = np.empty(most)
    cos_away = np.empty(most)
    sin_row = np.empty(most)
    cos_row = np.empty(most)
    for point in range(places.shape[0]):
        row, column, latitude, height, base_factor, _, eastward, northward = places[point]
        own_row = math.floor((row + 0.5) / size)
        own_column = math.floor((column + 0.5) / size)
        south, north = _ring(own_row, cells.shape[0], is_coarsest)
        west, east = _ring(own_column, cells.shape[1], is_coarsest)
        sin_latitude = math.sin(latitude)
        cos_latitude = math.cos(latitude)
        westmost = ((west + 0.5) * size - 0.5 - column) * steps.longitude
        southmost = latitude + ((south + 0.5) * size - 0.5 - row) * steps.latitude
        _turn(westmost, size * steps.longitude, east - west, sin_away, cos_away)
        _turn(southmost, size * steps.latitude, north - south, sin_row, cos_row)
        line_count = dipole_count = 0
        for i in range(south, north):
            from_axis = EARTH_RADIUS * cos_row[i - south]
            from_equator = EARTH_RADIUS * sin_row[i - south]
            area = abs(from_axis) * EARTH_RADIUS * steps.latitude * steps.longitude * size * size
            for j in range(west, east):
                if abs(i - own_row) <= covered and abs(j - own_column) <= covered:
                    continue
                # The cell's foot on the sphere, in the point's axes: it lies `horizon` metres below
                # the point.
                x = from_axis * sin_away[j - west] - eastward
                y = cos_latitude * from_equator - sin_latitude * from_axis * cos_away[j - west]
                y -= northward
                horizon = height + EARTH_RADIUS - sin_latitude * from_equator
                horizon -= cos_latitude * from_axis * cos_away[j - west]

                cell = cells[i, j]
                land_base = base_factor * cell.land_base
                if land_base != cell.land_top:
                    ends = land_base - horizon, cell.land_top - horizon
                    line_count = _listed(lines, line_count, (x, y, *ends, densities.land * area))
                if cell.sea_base != cell.sea_top:
                    ends = cell.sea_base - horizon, cell.sea_top - horizon
                    line_count = _listed(lines, line_count, (x, y, *ends, densities.sea * area))
                if cell.dipole_up or cell.dipole_east or cell.dipole_north:
                    middle = (land_base + cell.land_top + cell.sea_base + cell.sea_top) / 2
                    p_east = area * cell.dipole_east
                    p_north = area * cell.dipole_north
                    p_up = area * cell.dipole_up
                    dipole = x, y, middle - horizon, p_east, p_north, p_up
                    dipole_count = _listed(dipoles, dipole_count, dipole)
        _add_lines(lines, line_count, totals[point])
        _add_dipoles(dipoles, dipole_count, totals[point])
