"""The potential and attraction of residual terrain: prisms near a point, vertical lines of mass further out.

Results are per unit of the gravitational constant, in the order potential, east, north, up; the last three are the
potential's gradient.
"""

import math

import numpy as np

from tilegeo.arrays import Floats, kernel
from tilegeo.field.ellipsoid import EARTH_RADIUS

PRISM_REACH, LINE_REACH = 2, 4
"""In cells: prisms fill so many around the point's own, and each level of lines so many of the next level's."""
_EDGES = np.array([-9, -1.9, -1.3, -0.7, -0.3, -0.08, 0.08, 0.3, 0.7, 1.3, 1.9, 9])
"""Of the prisms, in cells from the point."""


@kernel
def _log_sum(a: float, others: float, r: float) -> float:
    """ln(a + r), also for a near −r."""
    return math.log(a + r + 1e-300) if a >= 0 else math.log(others / (r - a) + 1e-300)


@kernel
def add_prism(x: Floats, y: Floats, bottom: float, top: float, density: float, total: Floats) -> None:
    """A prism with the edges x[0:2], y[0:2], bottom and top, in metres from the point (Nagy and others, 2000)."""
    for corner in range(8):
        a, b, c = x[corner & 1], y[corner >> 1 & 1], top if corner >> 2 else bottom
        sign = density if (corner ^ corner >> 1 ^ corner >> 2) & 1 else -density
        r = math.sqrt(a * a + b * b + c * c)
        la, lb, lc = _log_sum(a, b * b + c * c, r), _log_sum(b, a * a + c * c, r), _log_sum(c, a * a + b * b, r)
        ta = math.atan(b * c / (a * r)) if a else 0.0
        tb = math.atan(a * c / (b * r)) if b else 0.0
        tc = math.atan(a * b / (c * r)) if c else 0.0
        total[0] += sign * (a * b * lc + b * c * la + c * a * lb - (a * a * ta + b * b * tb + c * c * tc) / 2)
        total[1] -= sign * (b * lc + c * lb - a * ta)
        total[2] -= sign * (c * la + a * lc - b * tb)
        total[3] -= sign * (a * lb + b * la - c * tc)


@kernel
def _add_line(x: float, y: float, bottom: float, top: float, mass_per_metre: float, total: Floats) -> None:
    level2 = x * x + y * y
    low, high = math.sqrt(level2 + bottom * bottom), math.sqrt(level2 + top * top)
    sideways = mass_per_metre * (top / high - bottom / low) / level2
    total[0] += mass_per_metre * math.log((top + high) / (bottom + low))
    total[1] += sideways * x
    total[2] += sideways * y
    total[3] += mass_per_metre * (1 / low - 1 / high)


@kernel
def bilinear(grid: Floats, row: float, column: float) -> float:
    row, column = min(max(row, 0.0), grid.shape[0] - 1.0), min(max(column, 0.0), grid.shape[1] - 1.0)
    i, j = min(int(row), grid.shape[0] - 2), min(int(column), grid.shape[1] - 2)
    v, u = row - i, column - j
    return (1 - v) * ((1 - u) * grid[i, j] + u * grid[i, j + 1]) + v * (
        (1 - u) * grid[i + 1, j] + u * grid[i + 1, j + 1]
    )


@kernel
def add_near(
    terrain: Floats, smooth: Floats, places: Floats, steps: Floats, densities: Floats, is_dry: bool, out: Floats
) -> None:
    """Prisms, centred on each point and finer near it. `places` holds row, column, latitude (radians) and height.

    A DEM misses the station's own height by tens of metres, which would bury or lift it. So near a point that lies on
    the ground, the terrain is bent to pass through it.
    """
    for k in range(places.shape[0]):
        row, column, latitude, height = places[k]
        i, j = math.floor(row + 0.5), math.floor(column + 0.5)
        south, north = max(i - PRISM_REACH, 0), min(i + PRISM_REACH, terrain.shape[0] - 1)
        west, east = max(j - PRISM_REACH, 0), min(j + PRISM_REACH, terrain.shape[1] - 1)
        if south > north or west > east:
            continue
        ground, around = bilinear(terrain, row, column), terrain[south : north + 1, west : east + 1]
        on_ground = (is_dry or (ground > 0 and height > 0)) and height - ground < 30 + around.max() - around.min()
        misfit = height - ground if on_ground else 0.0
        down = np.minimum(np.maximum(_EDGES, south - 0.5 - row), north + 0.5 - row)
        across = np.minimum(np.maximum(_EDGES, west - 0.5 - column), east + 0.5 - column)
        y, x = down * (EARTH_RADIUS * steps[0]), across * (EARTH_RADIUS * steps[1] * math.cos(latitude))
        for p in range(_EDGES.size - 1):
            for q in range(_EDGES.size - 1):
                if y[p] == y[p + 1] or x[q] == x[q + 1]:
                    continue
                v, u = (down[p] + down[p + 1]) / 2, (across[q] + across[q + 1]) / 2
                top = bilinear(terrain, row + v, column + u) + misfit * max(0.0, 1 - math.hypot(u, v) / 1.5)
                base = bilinear(smooth, row + v, column + u)
                level = height + ((x[q] + x[q + 1]) ** 2 + (y[p] + y[p + 1]) ** 2) / (8 * EARTH_RADIUS)
                if max(top, base) > 0:
                    add_prism(x[q:], y[p:], max(base, 0.0) - level, max(top, 0.0) - level, densities[0], out[k])
                if min(top, base) < 0:
                    add_prism(x[q:], y[p:], min(base, 0.0) - level, min(top, 0.0) - level, densities[1], out[k])


@kernel
def add_far(
    cells: Floats, size: int, is_last: bool, places: Floats, steps: Floats, densities: Floats, out: Floats
) -> None:
    """One level, whose cells are `size` of the DEM's wide, in the ring that no finer level covers.

    A cell holds the mean base and top above 0, the same below 0, and the moments per area (east, north, up) of what
    these means miss.
    """
    inner = PRISM_REACH if size == 1 else LINE_REACH
    for k in range(places.shape[0]):
        row, column, latitude, height = places[k]
        i, j, total = math.floor((row + 0.5) / size), math.floor((column + 0.5) / size), out[k]
        south, north, west, east = 0, cells.shape[0], 0, cells.shape[1]
        if not is_last:
            south, north = max(south, 2 * (i // 2 - LINE_REACH)), min(north, 2 * (i // 2 + LINE_REACH + 1))
            west, east = max(west, 2 * (j // 2 - LINE_REACH)), min(east, 2 * (j // 2 + LINE_REACH + 1))
        turn = ((np.arange(west, east) + 0.5) * size - 0.5 - column) * steps[1]
        sine, cosine = np.sin(turn), np.cos(turn)
        for p in range(south, north):
            there = latitude + ((p + 0.5) * size - 0.5 - row) * steps[0]
            parallel, rise = EARTH_RADIUS * math.cos(there), EARTH_RADIUS * math.sin(there)
            area = abs(parallel) * EARTH_RADIUS * steps[0] * steps[1] * size * size
            own_sine, own_cosine = math.sin(latitude), math.cos(latitude)
            for q in range(west, east):
                if abs(p - i) <= inner and abs(q - j) <= inner:
                    continue
                x, y = parallel * sine[q - west], own_cosine * rise - own_sine * parallel * cosine[q - west]
                level = height + EARTH_RADIUS - own_sine * rise - own_cosine * parallel * cosine[q - west]
                cell = cells[p, q]
                for layer in range(2):
                    base, top = cell[2 * layer], cell[2 * layer + 1]
                    if base != top:
                        _add_line(x, y, base - level, top - level, densities[layer] * area, total)
                if size > 1:
                    z = (cell[0] + cell[1] + cell[2] + cell[3]) / 2 - level
                    square = x * x + y * y + z * z
                    scale, along = area / (square * math.sqrt(square)), cell[4] * x + cell[5] * y + cell[6] * z
                    total[0] -= scale * along
                    total[1] += scale * (cell[4] - 3 * along * x / square)
                    total[2] += scale * (cell[5] - 3 * along * y / square)
                    total[3] += scale * (cell[6] - 3 * along * z / square)
