"""The grid, its cells, and the weights with which overlapping cells are blended."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.workflow.sections import Region

_DEFAULT_SPACING = 5 / 60
_MOST_CELLS = 1_000_000
_POLAR = 60.0
"""From this latitude on, a cell cut in longitude would have less than half its usual area."""
_TOUCHING = 1e-6
"""In degrees. Cells that come so near to each other are neighbours."""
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

    def meeting(self, edges: Floats) -> Integers:
        """Of the intervals between these edges, those with which it shares more than a border."""
        middles = (edges[1:] + edges[:-1]) / 2
        return np.flatnonzero(self.beyond(middles) < np.abs(np.diff(edges)) / 2 - EDGE)

    @property
    def poleward(self) -> float:
        """Of latitudes, how far they reach from the equator."""
        return min(max(abs(self.low), abs(self.high)), 90.0)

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
    def box(self) -> tuple[float, float, float, float]:
        return self.east_west.low, self.east_west.high, self.north_south.low, self.north_south.high

    @property
    def bounds(self) -> dict[str, float]:
        return dict(zip(("west", "east", "south", "north"), self.box, strict=True))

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
        rows = []
        for i, (band, edges) in enumerate(zip(self._bands, self._meridians, strict=True), 1):
            spans = [Span(west, east, periodic=True) for west, east in pairwise(edges.tolist())]
            rows.append([Cell(i, j, span, band) for j, span in enumerate(spans, 1)])
        return rows

    @cached_property
    def _parallels(self) -> Floats:
        """The rows' borders, from the north."""
        west, east, south, north = self.region.bounds
        down = self._count(north - south)
        if (count := down * self._count(east - west)) > _MOST_CELLS:
            raise InputError(
                f"region.cell: {self.region.cell:g}° gives {count:,} cells. Choose larger ones."
            )
        return np.append(north - self.region.cell * np.arange(down), south)

    @cached_property
    def _bands(self) -> list[Span]:
        return [Span(low, high, periodic=False) for high, low in pairwise(self._parallels.tolist())]

    @cached_property
    def _meridians(self) -> list[Floats]:
        """For each row, its cells' borders from the west.

        Near a pole, the cells are about as wide as high. A row that predicts the pole is one cell.
        """
        west, east, _, _ = self.region.bounds
        side = self.region.cell

        def of(band: Span) -> Floats:
            if band.poleward + self.overlap >= 90 - EDGE:
                return np.array([west, east], float)
            if (widening := _widening(band)) == 1:
                return np.append(west + side * np.arange(self._count(east - west)), east)
            return np.linspace(west, east, 1 + max(1, round((east - west) / (side * widening))))

        return [of(band) for band in self._bands]

    def _count(self, degrees: float) -> int:
        return max(1, math.ceil(degrees / self.region.cell - 1e-6))

    @cached_property
    def cells(self) -> list[Cell]:
        return [cell for row in self.rows for cell in row]

    @property
    def usual_nodes(self) -> int:
        """About how many nodes a whole cell away from the poles predicts."""
        side = self.region.cell + 2 * self.overlap
        axes = self.longitude, self.latitude
        return math.prod(min(axis.size, 1 + int(side / (axis[1] - axis[0]))) for axis in axes)

    @property
    def centre(self) -> tuple[float, float]:
        west, east, south, north = self.region.bounds
        return (west + east) / 2, (south + north) / 2

    def predicted_by(self, cell: Cell) -> tuple[Span, Span]:
        """The longitudes and the latitudes of the cell with its overlap."""
        eastward = self._eastward_overlap(cell)
        return cell.east_west.widened(eastward), cell.north_south.widened(self.overlap)

    def _eastward_overlap(self, cell: Cell) -> float:
        return self.overlap * _widening(cell.north_south)

    def nodes_of(self, cell: Cell) -> tuple[Integers, Integers]:
        """The rows and columns of the grid that a cell predicts."""
        east_west, north_south = self.predicted_by(cell)
        return north_south.within(self.latitude, 0), east_west.within(self.longitude, 0)

    def predicting(self, longitude: Floats, latitude: Floats) -> list[Cell]:
        """The cells that predict any node of a grid with these axes."""
        return [
            cell
            for row in self.rows
            if row[0].north_south.within(latitude, self.overlap).size
            for cell in row
            if cell.east_west.within(longitude, self._eastward_overlap(cell)).size
        ]

    def weight(self, cell: Cell, longitude: Floats, latitude: Floats) -> Floats:
        """The cell's blending weight, before division by the sum over all cells."""
        down = cell.north_south.weight(latitude, self.overlap)
        if len(self.rows[cell.row - 1]) == 1:  # or the pole's value would depend on the longitude
            return np.ones(longitude.shape) * down
        return cell.east_west.weight(longitude, self._eastward_overlap(cell)) * down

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
        borders = self._meridians[cell.row - 1][1:-1] - west
        column = np.searchsorted(borders, eastward + EDGE)
        return (row == cell.row - 1) & (column == cell.column - 1)

    def around(self, cell: Cell) -> list[Cell]:
        """The cells that share a border or a corner with this one."""
        return self.within_reach(cell, _TOUCHING)

    def within_reach(self, cell: Cell, arc: float) -> list[Cell]:
        """The other cells that come nearer to this one than an `arc` in degrees."""
        east_west = cell.east_west.widened(sideways(cell.north_south, arc))
        rows = cell.north_south.widened(arc).meeting(self._parallels)
        near = [self.rows[i][j] for i in rows for j in east_west.meeting(self._meridians[i])]
        return [one for one in near if one != cell]

    def distribute(
        self, longitude: Floats, latitude: Floats, margin: float
    ) -> Iterator[tuple[Cell, Integers]]:
        """Each cell that has points within `margin` degrees of arc, with their positions."""
        for row in self.rows:
            yield from _near(row, longitude, latitude, margin, sideways(row[0].north_south, margin))

    def overlapping(self, longitude: Floats, latitude: Floats) -> Iterator[tuple[Cell, Integers]]:
        """Each cell that predicts some of the points, with their positions."""
        for row in self.rows:
            yield from _near(row, longitude, latitude, self.overlap, self._eastward_overlap(row[0]))

    def _nodes(self, low: float, high: float) -> Floats:
        steps = max(1, round((high - low) / (self.region.spacing or _DEFAULT_SPACING)))
        return np.linspace(low, high, steps + 1).round(12)


def _widening(band: Span) -> float:
    """The degrees of longitude that count as one degree, in a row of cells at these latitudes."""
    if band.high > -_POLAR + EDGE and band.low < _POLAR - EDGE:
        return 1.0
    return 1 / math.cos(math.radians((band.low + band.high) / 2))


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
    poleward = latitudes.poleward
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


def area_of(bounds: tuple[float, float, float, float]) -> float:
    """In square degrees of arc."""
    west, east, south, north = bounds
    return (east - west) * math.degrees(np.diff(np.sin(np.radians([south, north])))[0])


@lru_cache(maxsize=4)
def tiling_of(region: Region, overlap: float) -> Tiling:
    """Shared by the tasks of one process."""
    return Tiling(region, overlap)
