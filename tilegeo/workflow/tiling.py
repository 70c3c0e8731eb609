"""The grid, its cells, and the weights with which overlapping cells are blended."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.workflow.schema import Region

_DEFAULT_SPACING = 5 / 60
_MOST_CELLS = 1_000_000
EDGE = 1e-9
"""Degrees by which a point may miss a border and still lie on it."""


@dataclass(frozen=True)
class Span:
    """An interval of latitude, or of longitude, which is periodic."""

    low: float
    high: float
    periodic: bool

    def beyond(self, coordinate: Floats) -> Floats:
        """Degrees outside the interval; negative inside."""
        offset = coordinate - (self.low + self.high) / 2
        if self.periodic:
            # Several times faster than the operator %.
            offset = offset - 360 * np.rint(offset / 360)
        return np.abs(offset) - (self.high - self.low) / 2

    def within(self, coordinate: Floats, margin: float) -> Integers:
        return np.flatnonzero(self.beyond(coordinate) <= margin + EDGE)

    def meets(self, other: "Span") -> bool:
        """Whether they share more than a border."""
        offset = (other.low + other.high - self.low - self.high) / 2
        apart = abs(math.remainder(offset, 360) if self.periodic else offset)
        return apart < (self.high - self.low + other.high - other.low) / 2 - EDGE

    def widened(self, margin: float) -> "Span":
        return Span(self.low - margin, self.high + margin, self.periodic)

    def halves(self) -> tuple["Span", "Span"]:
        middle = (self.low + self.high) / 2
        return Span(self.low, middle, self.periodic), Span(middle, self.high, self.periodic)

    def weight(self, coordinate: Floats, overlap: float) -> Floats:
        """The blending weight: 1 inside, 1/2 on the border and 0 at `overlap` beyond it.

        It has two continuous derivatives.
        """
        x = (0.5 - self.beyond(coordinate) / (2 * overlap + 4 * EDGE)).clip(0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2)


@dataclass(frozen=True)
class Cell:
    """Rows count from the north and columns from the west, both from 1."""

    row: int
    column: int
    east_west: Span
    north_south: Span

    @property
    def name(self) -> str:
        return f"r{self.row}c{self.column}"

    @property
    def bounds(self) -> dict[str, float]:
        east_west = self.east_west
        north_south = self.north_south
        return {
            "west": east_west.low,
            "east": east_west.high,
            "south": north_south.low,
            "north": north_south.high,
        }

    def __str__(self) -> str:
        return "cell {} (longitude {west:g} to {east:g}, latitude {south:g} to {north:g})".format(
            self.name, **self.bounds
        )


@dataclass(frozen=True)
class Tiling:
    region: Region
    overlap: float

    @cached_property
    def longitude(self) -> Floats:
        return self._nodes(*self.region.bounds[:2])

    @cached_property
    def latitude(self) -> Floats:
        return self._nodes(*self.region.bounds[2:])

    @cached_property
    def rows(self) -> list[list[Cell]]:
        west, east, south, north = self.region.bounds
        side = self.region.cell
        across = max(1, math.ceil((east - west) / side - 1e-6))
        down = max(1, math.ceil((north - south) / side - 1e-6))
        if across * down > _MOST_CELLS:
            raise InputError(
                f"region.cell: {side:g}° gives {across * down:,} cells. Choose larger ones."
            )
        eastward = [*(west + side * np.arange(across)).tolist(), east]
        southward = [*(north - side * np.arange(down)).tolist(), south]
        columns = [Span(eastward[j], eastward[j + 1], periodic=True) for j in range(across)]
        rows = [Span(southward[i + 1], southward[i], periodic=False) for i in range(down)]
        return [
            [Cell(i, j, column, row) for j, column in enumerate(columns, 1)]
            for i, row in enumerate(rows, 1)
        ]

    @cached_property
    def cells(self) -> list[Cell]:
        return [cell for row in self.rows for cell in row]

    @property
    def centre(self) -> tuple[float, float]:
        west, east, south, north = self.region.bounds
        return (west + east) / 2, (south + north) / 2

    def nodes_of(self, cell: Cell) -> tuple[Integers, Integers]:
        """The rows and columns of the grid that a cell predicts."""
        rows = cell.north_south.within(self.latitude, self.overlap)
        columns = cell.east_west.within(self.longitude, self.overlap)
        return rows, columns

    def weight(self, cell: Cell, longitude: Floats, latitude: Floats) -> Floats:
        """The cell's blending weight, before division by the sum over all cells."""
        across = cell.east_west.weight(longitude, self.overlap)
        down = cell.north_south.weight(latitude, self.overlap)
        return across * down

    def contains(self, longitude: Floats, latitude: Floats, degrees: float = 0.0) -> Integers:
        """The positions of the points in the region, or within `degrees` of it on either axis."""
        west, east, south, north = self.region.bounds
        beyond = np.maximum(
            Span(west, east, True).beyond(longitude), Span(south, north, False).beyond(latitude)
        )
        return np.flatnonzero(beyond <= degrees + EDGE)

    def fractions(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """How far across the region its points lie, from 0 to 1, eastward and northward."""
        west, east, south, north = self.region.bounds
        inside = self.contains(longitude, latitude)
        eastward = (longitude[inside] - west + EDGE) % 360 / (east - west)
        return eastward.clip(0, 1), ((latitude[inside] - south) / (north - south)).clip(0, 1)

    def owns(self, cell: Cell, longitude: Floats, latitude: Floats) -> Flags:
        """Whether this is the one cell that each point lies in, or else lies nearest to."""
        west, east, _, north = self.region.bounds
        eastward = (longitude - (west + east) / 2 + 180) % 360 - 180 + (east - west) / 2
        row = np.clip((north - latitude) // self.region.cell, 0, len(self.rows) - 1)
        column = np.clip(eastward // self.region.cell, 0, len(self.rows[0]) - 1)
        return (row == cell.row - 1) & (column == cell.column - 1)

    def around(self, cell: Cell) -> list[Cell]:
        """The up to eight neighbours."""
        rows = self.rows[max(cell.row - 2, 0) : cell.row + 1]
        return [
            one
            for row in rows
            for one in row[max(cell.column - 2, 0) : cell.column + 1]
            if one != cell
        ]

    def within_reach(self, cell: Cell, arc: float) -> list[Cell]:
        """The other cells that come nearer to this one than an `arc` in degrees."""
        span = cell.east_west.widened(sideways(cell.north_south, arc))
        columns = [j for j, one in enumerate(self.rows[0]) if span.meets(one.east_west)]
        span = cell.north_south.widened(arc)
        rows = [row for row in self.rows if span.meets(row[0].north_south)]
        return [row[j] for row in rows for j in columns if row[j] != cell]

    def distribute(
        self, longitude: Floats, latitude: Floats, margin: float
    ) -> Iterator[tuple[Cell, Integers]]:
        """Each cell that has points within `margin` degrees of arc, with their positions."""
        for row in self.rows:
            yield from _near(row, longitude, latitude, margin, sideways(row[0].north_south, margin))

    def overlapping(self, longitude: Floats, latitude: Floats) -> Iterator[tuple[Cell, Integers]]:
        """Each cell that predicts some of the points, with their positions."""
        for row in self.rows:
            yield from _near(row, longitude, latitude, self.overlap, self.overlap)

    def _nodes(self, low: float, high: float) -> Floats:
        steps = max(1, round((high - low) / (self.region.spacing or _DEFAULT_SPACING)))
        return np.linspace(low, high, steps + 1).round(12)


def _near(
    row: list[Cell], longitude: Floats, latitude: Floats, northward: float, eastward: float
) -> Iterator[tuple[Cell, Integers]]:
    band = row[0].north_south.within(latitude, northward)
    if not band.size:
        return
    along = longitude[band]
    for cell in row:
        inside = cell.east_west.within(along, eastward)
        if inside.size:
            yield cell, band[inside]


def sideways(latitudes: Span, arc: float) -> float:
    """The degrees of longitude that an `arc`, in degrees, reaches from any of these latitudes.

    sin Δλ = sin ψ / cos φ. An arc that passes the pole reaches all longitudes.
    """
    poleward = max(abs(latitudes.low), abs(latitudes.high))
    if poleward + arc >= 90:
        return 180.0 if arc else 0.0
    return math.degrees(math.asin(math.sin(math.radians(arc)) / math.cos(math.radians(poleward))))


def widened(
    bounds: tuple[float, float, float, float], margin: float
) -> tuple[float, float, float, float]:
    """The bounds with a margin in degrees of arc, within one turn and the poles."""
    west, east, south, north = bounds
    across = min(sideways(Span(south, north, periodic=False), margin), (360 - (east - west)) / 2)
    return west - across, east + across, max(south - margin, -90.0), min(north + margin, 90.0)


@lru_cache(maxsize=4)
def tiling_of(region: Region, overlap: float) -> Tiling:
    """Shared by the tasks of one process."""
    return Tiling(region, overlap)
