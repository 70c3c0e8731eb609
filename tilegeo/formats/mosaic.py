"""The tiles of several DEMs, joined on the nodes of the finest.

Any window comes out the same, however it is cut.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from tilegeo.errors import InputError
from tilegeo.field.masses import is_even
from tilegeo.field.surface import Surface
from tilegeo.formats.tiles import Tile
from tilegeo.numerics.arrays import Flags, Floats

Extent = tuple[float, float, float, float]
_ON_NODE = 0.05
"""In spacings. Files round their coordinates."""
_WIDTHS = (3, 9, 27, 81, 243)
"""In nodes, of the squares over which a DEM's edge is carried into what lies beyond."""
_FADE = 3.0
"""In spacings of the coarser DEM: how far it is warped to meet a finer one's edge."""
_SHORE = 0.5
"""In spacings of the coarser DEM: how far from a finer one's shore its depths are reached."""


class Axis(NamedTuple):
    """Evenly spaced nodes without an end, in degrees."""

    first: float
    step: float

    @classmethod
    def of(cls, nodes: Floats) -> "Axis":
        return cls(float(nodes[0]), float(nodes[-1] - nodes[0]) / (nodes.size - 1))

    def nodes(self, start: int, stop: int) -> Floats:
        return self.first + self.step * np.arange(start, stop)

    def within(self, low: float, high: float) -> tuple[int, int]:
        """The start and the stop of its nodes between two coordinates."""
        start = (low - self.first) / self.step
        last = (high - self.first) / self.step
        return int(np.ceil(start - _ON_NODE)), int(np.floor(last + _ON_NODE)) + 1

    def start_of(self, nodes: Floats) -> int | None:
        """The number of the first of some nodes, if they all lie on this axis."""
        start = round((nodes[0] - self.first) / self.step)
        misfit = np.abs(nodes[[0, -1]] - self.nodes(start, start + nodes.size)[[0, -1]]).max()
        return start if misfit < _ON_NODE * self.step else None


@dataclass(eq=False)
class _Sheet:
    """The tiles of one DEM that share their nodes, each with its first row and column."""

    east: Axis
    north: Axis
    tiles: list[tuple[Tile, int, int]] = field(default_factory=list)

    def takes(self, tile: Tile) -> bool:
        row = self.north.start_of(tile.latitude)
        column = self.east.start_of(tile.longitude)
        if row is None or column is None:
            return False
        self.tiles.append((tile, row, column))
        return True

    def on(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Flags]:
        """Its heights on some axes, and where a tile lies."""
        south, north = self.north.within(
            latitude[0] - self.north.step, latitude[-1] + self.north.step
        )
        west, east = self.east.within(longitude[0] - self.east.step, longitude[-1] + self.east.step)
        height = np.full((north - south, east - west), np.nan)
        is_tiled = np.zeros((latitude.size, longitude.size), bool)
        for tile, row, column in self.tiles:
            rows = slice(max(south - row, 0), min(north - row, tile.latitude.size))
            columns = slice(max(west - column, 0), min(east - column, tile.longitude.size))
            if rows.start < rows.stop and columns.start < columns.stop:
                own = tile.window(rows, columns).height
                first_row = rows.start + row - south
                first_column = columns.start + column - west
                part = height[first_row:, first_column:][: len(own), : own.shape[1]]
                np.copyto(part, own, where=np.isnan(part))
                down, across = _on_tile(tile, longitude, latitude)
                if tile.covers and np.isnan(own).any():
                    is_tiled[down, across] |= tile.covers(longitude[across], latitude[down])
                else:
                    is_tiled[down, across] = True
        sheet = Surface("", self.east.nodes(west, east), self.north.nodes(south, north), height)
        return sheet.on(longitude, latitude), is_tiled


def _on_tile(tile: Tile, longitude: Floats, latitude: Floats) -> tuple[slice, slice]:
    """The rows and columns of some axes that lie on a tile."""
    return _inside(latitude, tile.latitude), _inside(longitude, tile.longitude)


def _inside(nodes: Floats, span: Floats) -> slice:
    return slice(*np.searchsorted(nodes, [span[0] - 1e-9, span[-1] + 1e-9]))


class Mosaic:
    """`dems` holds the tiles of each DEM, the best DEM first.

    Only what lies within `extent` is kept.
    """

    def __init__(self, dems: list[list[Tile]], extent: Extent) -> None:
        self._sheets = [
            sheet for tiles in _side_by_side(dems) for sheet in _sheets_of(tiles, extent)
        ]
        tiles = [tile for sheet in self._sheets for tile, _, _ in sheet.tiles]
        self.name = dems[0][0].name
        if sum(map(len, dems)) > 1:
            self.name += " and the other DEM files"
        if not tiles:
            raise InputError(
                f"{self.name}: no heights lie near the region. Check the coordinates of both."
            )
        finest = min(self._sheets, key=lambda sheet: sheet.east.step * sheet.north.step)
        west, east, south, north = extent
        self.east, columns = _cut(finest.east, [tile.longitude for tile in tiles], west, east)
        self.north, rows = _cut(finest.north, [tile.latitude for tile in tiles], south, north)
        self.shape = (rows, columns)
        if min(self.shape) < 2:
            raise InputError(
                f"{self.name}: next to no heights lie near the region. "
                "Check the coordinates of both."
            )

    def window(self, rows: slice, columns: slice) -> tuple[Surface, Flags]:
        """The heights, and the voids of the best DEM that has a tile there.

        They are NaN where no later one helps.
        """
        longitude = self.east.nodes(columns.start, columns.stop)
        latitude = self.north.nodes(rows.start, rows.stop)
        height, is_tiled = self._sheets[0].on(longitude, latitude)
        is_void = is_tiled & np.isnan(height)
        if len(self._sheets) > 1 and not (np.abs(height) > 0).all():
            margin = sum(
                self._widths(sheet, reach)[-1] // 2
                for sheet in self._sheets[1:]
                for reach in (_FADE, _SHORE)
            )
            height, is_void = self._joined(
                self.east.nodes(columns.start - margin, columns.stop + margin),
                self.north.nodes(rows.start - margin, rows.stop + margin),
            )
            height = height[margin:-margin, margin:-margin]
            is_void = is_void[margin:-margin, margin:-margin]
        return Surface(self.name, longitude, latitude, height), is_void

    def spacing_on(self, longitude: Floats, latitude: Floats) -> Floats:
        """At each node of some axes, the degrees between the rows of the best DEM that lies there.

        Where no DEM has a tile, it is the spacing of the coarsest.
        """
        coarsest = max(sheet.north.step for sheet in self._sheets)
        spacing = np.full((latitude.size, longitude.size), coarsest)
        for sheet in reversed(self._sheets):
            for tile, _, _ in sheet.tiles:
                spacing[_on_tile(tile, longitude, latitude)] = sheet.north.step
        return spacing

    def _widths(self, sheet: _Sheet, spacings: float) -> tuple[int, ...]:
        reach = spacings * sheet.north.step / self.north.step
        return _WIDTHS[: int(np.searchsorted(_WIDTHS, 2 * reach)) + 1]

    def _joined(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Flags]:
        """Each later DEM fills what the earlier ones lack, and is warped to meet their edge.

        DEMs of the land alone have 0 at sea, and some in depressions too. That gives way to a later
        one's depths.
        """
        height, is_tiled = self._sheets[-1].on(longitude, latitude)
        is_void = is_tiled & np.isnan(height)
        for sheet, following in reversed(list(pairwise(self._sheets))):
            later = height
            height, is_tiled = sheet.on(longitude, latitude)
            is_void = np.where(is_tiled, np.isnan(height), is_void)
            is_zero = (height == 0) & (later < 0)
            if is_zero.any():
                land = np.where(height > 0, 1.0, np.nan)
                ashore = carried_on(land, self._widths(following, _SHORE))
                height = np.where(is_zero, later * (1 - ashore), height)
            is_lacking = np.isnan(height) & np.isfinite(later)
            if is_lacking.any():
                warp = carried_on(height - later, self._widths(following, _FADE))
                height = np.where(is_lacking, later + warp, height)
        return height, is_void


def carried_on(values: Floats, widths: tuple[int, ...] = _WIDTHS) -> Floats:
    """The values, carried on beyond where they are known.

    There they are their mean in the smallest square that reaches them, which fades to 0.
    """
    is_known = np.isfinite(values)
    result = np.zeros(values.shape)
    if not is_known.any():
        return result
    known = np.where(is_known, values, 0.0)
    weight = is_known.astype(float)
    for width in reversed(widths):
        total = uniform_filter(known, width, mode="constant")
        share = uniform_filter(weight, width, mode="constant")
        # Just beyond a straight edge, a third of the smallest square is known.
        result += (total - share * result) / np.maximum(share, 1 / 3)
    return np.where(is_known, values, result)


def _side_by_side(dems: list[list[Tile]]) -> list[list[Tile]]:
    """Join each DEM to the one before it, if they share no more than an edge.

    So the tiles of one DEM may be listed singly.
    """

    def overlap(one: Tile, other: Tile) -> bool:
        pairs = (one.longitude, other.longitude), (one.latitude, other.latitude)
        return all(min(a[-1], b[-1]) - max(a[0], b[0]) > np.ptp(a[:2]) / 2 for a, b in pairs)

    joined = [list(dems[0])]
    for tiles in dems[1:]:
        turned = [
            replace(one, longitude=one.longitude + turn) for one in tiles for turn in (0, -360, 360)
        ]
        if any(overlap(earlier, one) for one in turned for earlier in joined[-1]):
            joined.append([])
        joined[-1] += tiles
    return joined


def _sheets_of(tiles: list[Tile], extent: Extent) -> list[_Sheet]:
    """The sheets of one DEM's tiles, the finest first.

    Tiles of one DEM may differ in their spacing, as those of high latitudes do.
    """
    west, east, south, north = extent
    sheets: list[_Sheet] = []
    for given in tiles:
        shortest = min(given.longitude.size, given.latitude.size)
        if shortest < 2 or not is_even(given.longitude, given.latitude):
            raise InputError(
                f"{given.name}: the nodes are not evenly spaced, as joining DEMs needs. Regrid it."
            )
        for tile in (replace(given, longitude=given.longitude + turn) for turn in (0, -360, 360)):
            is_near = (
                tile.longitude[0] <= east
                and tile.longitude[-1] >= west
                and tile.latitude[0] <= north
                and tile.latitude[-1] >= south
            )
            if is_near and not any(one.takes(tile) for one in sheets):
                sheet = _Sheet(Axis.of(tile.longitude), Axis.of(tile.latitude), [(tile, 0, 0)])
                sheets.append(sheet)
    return sorted(sheets, key=lambda sheet: sheet.east.step * sheet.north.step)


def _cut(axis: Axis, spans: list[Floats], low: float, high: float) -> tuple[Axis, int]:
    """The part of an axis that some tiles span between two coordinates, and its number of nodes."""
    first = min(one[0] for one in spans)
    last = max(one[-1] for one in spans)
    start, stop = axis.within(max(low, first), min(high, last))
    return Axis(axis.first + start * axis.step, axis.step), stop - start
