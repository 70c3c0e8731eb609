"""The workflow's DEMs as one: joined, with their voids filled, and with land told from sea."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter

from tilegeo.errors import InputError
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.field.lakes import flooded, lake_levels
from tilegeo.field.reference import ReferenceField
from tilegeo.field.relief import BLOCK, Dem, Relief
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_dry_land, is_lake, is_sea
from tilegeo.formats.mosaic import Extent, Mosaic, carried_on
from tilegeo.formats.reader import Hints
from tilegeo.formats.tiles import Tile, TileOpener
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.threads import in_parallel
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import widened

MOST_NODES = 4_000_000
"""The size of the overview. Each worker holds it, with its masses, in some 500 MB."""
_REACH = 2.0
"""Degrees beyond the data. Residual masses further away cancel."""
_WIDEST_VOID = 10e3
"""Metres from a known height, beyond which none is made up."""
_SQUARE = 384
"""In nodes. Windows are cut from squares of this side, since a task's windows overlap much."""
_SQUARES_KEPT = 48
"""So many squares take 64 MB."""
_SWEEPS = 30
_LEVELS_APART = 0.05
_MOST_LEVELS = 600
"""In degrees, and along a side: such a grid gives the sea level to a few decimetres at worst."""
_NOTES_ON_TILES = 3
_VOID_WIDTHS = (3, 9, 27)
"""In nodes. A void in the full grid is filled from its rim so far, and from the overview beyond."""


@dataclass(frozen=True, eq=False)
class Overview:
    """What a run keeps of its DEMs.

    Windows of the full grid are read from the user's files again.
    """

    relief: Relief
    halvings: int


class DemFiles:
    def __init__(self, job: Job, model: HarmonicModel | None = None) -> None:
        """The reference `model` gives the sea level under a DEM of ellipsoidal heights."""
        assert job.workflow.terrain is not None
        self._model = model
        self._job = job
        self._options = job.workflow.terrain

    @cached_property
    def _tiles(self) -> list[list[Tile]]:
        opener = TileOpener(Hints(self._options.columns, self._options.crs), self._options.variable)
        tiles = [[opener.open(path) for path in paths] for paths in self._job.dem_files]
        return [
            [self._above_sea(one) if one.is_ellipsoidal else one for one in own] for own in tiles
        ]

    def _above_sea(self, tile: Tile) -> Tile:
        def read(rows: slice, columns: slice) -> Floats:
            level = self._sea_level
            longitude = level.unwrapped(tile.longitude[columns]).clip(*level.longitude[[0, -1]])
            latitude = tile.latitude[rows].clip(*level.latitude[[0, -1]])
            return tile.read(rows, columns) - level.on(longitude, latitude)

        if self._job.workflow.reference is None:
            raise InputError(
                f"{tile.name}: its heights are above the ellipsoid. "
                "Add a [reference] model, whose geoid converts them."
            )
        note = (
            f"{tile.name}: its heights are above the ellipsoid, so the model's geoid is taken off."
        )
        return replace(tile, read=read, notes=(*tile.notes, note))

    @cached_property
    def _sea_level(self) -> Surface:
        options = self._job.workflow.reference
        assert self._model is not None and options is not None
        field = ReferenceField(self._model, options.ellipsoid, options.zero_degree, options.w0)
        west, east, south, north = self._extent
        longitude, latitude = [
            np.linspace(low, high, min(_MOST_LEVELS, 2 + int((high - low) / _LEVELS_APART)))
            for low, high in ((west, east), (max(south, -90), min(north, 90)))
        ]
        return Surface(
            "sea level",
            longitude,
            latitude,
            field.evaluate("height_anomaly", *np.meshgrid(longitude, latitude)),
        )

    @property
    def _extent(self) -> Extent:
        workflow = self._job.workflow
        margin = max(workflow.overlap, *map(workflow.margin, workflow.data))
        return widened(workflow.region.bounds, margin + _REACH)

    @cached_property
    def _mosaic(self) -> Mosaic:
        return Mosaic(self._tiles, self._extent)

    def overview(self, notes: list[str]) -> Overview:
        """This reads all heights near the region, and checks them."""
        first, *others = [tile for tiles in self._tiles for tile in tiles]
        halvings = 0
        notes += [note for tile in (first, *others) for note in tile.notes][:_NOTES_ON_TILES]
        if not others and first.longitude.size * first.latitude.size <= MOST_NODES:
            grid = first.window()
            is_covered = first.covers(grid.longitude, grid.latitude) if first.covers else True
            voids = int((np.isnan(grid.height) & is_covered).sum())
        else:
            excess = np.prod(self._mosaic.shape, dtype=float) / MOST_NODES
            halvings = max(0, int(np.ceil(np.log2(excess) / 2)))
            grid, voids = self._averaged(2**halvings)
        grid = _filled(grid)
        if voids:
            notes.append(
                f"{grid.name}: {voids:,} node(s) have no height. They are filled from the next "
                f"DEM, or with 0 at sea, or from the heights within {_WIDEST_VOID / 1e3:g} km."
            )
        relief = self._with_coast(grid)
        if self._options.below_zero is None:  # else the user has said what lies under water
            in_lake = is_lake(grid.longitude, grid.latitude[:, None])
            relief = flooded(relief, lake_levels(grid, in_lake))
        if relief.lake_depth is not None:
            notes.append(
                f"{grid.name}: it gives the floors of lakes. "
                "They are filled with water up to their shores."
            )
        return Overview(relief, halvings)

    def dem(self, overview: Overview) -> Dem:
        levels = _lake_levels(overview.relief) if overview.halvings else None

        @lru_cache(maxsize=_SQUARES_KEPT)
        def square(row: int, column: int) -> Relief:
            margin = _VOID_WIDTHS[-1] // 2
            rows = slice(row - margin, row + _SQUARE + margin)
            columns = slice(column - margin, column + _SQUARE + margin)
            wider, _ = self._mosaic.window(rows, columns)
            height = wider.height
            if np.isnan(height).any():
                coarse = overview.relief.solid.on(wider.longitude, wider.latitude)
                filled = coarse + carried_on(height - coarse, _VOID_WIDTHS)
                height = np.where(np.isnan(height), filled, height)
            inner = slice(margin, -margin)
            axes = wider.longitude[inner], wider.latitude[inner]
            return self._with_coast(Surface(wider.name, *axes, height[inner, inner]))

        def read(rows: slice, columns: slice) -> Relief:
            down, wanted_rows = _squares_over(rows)
            across, wanted_columns = _squares_over(columns)
            squares = [[square(row, column) for column in across] for row in down]
            wanted = wanted_rows, wanted_columns
            height = np.block([[one.solid.height for one in row] for row in squares])[wanted]
            is_dry = np.block([[one.is_dry for one in row] for row in squares])[wanted]
            axes = (
                self._mosaic.east.nodes(columns.start, columns.stop),
                self._mosaic.north.nodes(rows.start, rows.stop),
            )
            window = Relief(Surface(self._mosaic.name, *axes, height.copy()), is_dry.copy())
            return window if levels is None else flooded(window, levels.on(*axes))

        return Dem(overview.relief, overview.halvings, read if overview.halvings else None)

    def spacing_on(self, longitude: Floats, latitude: Floats) -> Floats:
        return self._mosaic.spacing_on(longitude, latitude)

    def _averaged(self, size: int) -> tuple[Surface, int]:
        """The means of squares of `size` nodes, and the number of voids."""
        mosaic = self._mosaic
        side = max(BLOCK, size)
        rows, columns = (-(-count // size) * size for count in mosaic.shape)
        means = np.empty((rows // size, columns // size))

        def average(corner: tuple[int, int]) -> int:
            row, column = corner
            window, is_void = mosaic.window(
                slice(row, min(row + side, rows)), slice(column, min(column + side, columns))
            )
            total = _block_sums(np.nan_to_num(window.height), size)
            count = _block_sums(np.isfinite(window.height), size)
            part = means[row // size :, column // size :][: len(total), : total.shape[1]]
            part[:] = total / np.where(count, count, np.nan)
            return int(is_void.sum())

        voids = sum(in_parallel(average, product(range(0, rows, side), range(0, columns, side))))
        longitude = mosaic.east.nodes(0, columns).reshape(-1, size).mean(axis=1)
        latitude = mosaic.north.nodes(0, rows).reshape(-1, size).mean(axis=1)
        return Surface(mosaic.name, longitude, latitude, means), voids

    def _with_coast(self, grid: Surface) -> Relief:
        is_dry = (grid.height < 0) & (self._options.below_zero != "sea")
        if self._options.below_zero is None:
            is_dry[is_dry] = is_dry_land(*_nodes(grid, is_dry), grid.height[is_dry])
        return Relief(grid, is_dry)


def _squares_over(nodes: slice) -> tuple[range, slice]:
    """Along one axis: where the squares start that hold some nodes, and where in them these lie."""
    offset = nodes.start % _SQUARE
    starts = range(nodes.start - offset, nodes.stop, _SQUARE)
    return starts, slice(offset, offset + nodes.stop - nodes.start)


def _lake_levels(overview: Relief) -> Surface | None:
    """The levels of the lakes, which reach one node beyond the overview's shores.

    A window shows the shore more exactly.
    """
    if overview.lake_depth is None:
        return None
    levels = maximum_filter(np.where(overview.lake_depth > 0, overview.solid.height, -np.inf), 3)
    return replace(overview.solid, height=np.where(np.isfinite(levels), levels, np.nan))


def _block_sums(values: Floats | Flags, size: int) -> Floats:
    bands = values.reshape(-1, size, values.shape[1]).sum(axis=1)
    return bands.reshape(len(bands), -1, size).sum(axis=2)


def _nodes(grid: Surface, which: Flags) -> tuple[Floats, Floats]:
    rows, columns = np.nonzero(which)
    return grid.longitude[columns], grid.latitude[rows]


def _relax(height: Floats, is_free: Flags) -> None:
    """Move the free nodes towards the mean of their four neighbours.

    So a slope runs on through a small void.
    """
    rows, columns = np.nonzero(is_free)
    around_rows = (rows + np.array([[-1], [1], [0], [0]])).clip(0, height.shape[0] - 1)
    around_columns = (columns + np.array([[0], [0], [-1], [1]])).clip(0, height.shape[1] - 1)
    for _ in range(_SWEEPS):
        rise = height[around_rows, around_columns] - height[rows, columns]
        height[rows, columns] += np.nan_to_num(rise).mean(axis=0)


def _filled(grid: Surface) -> Surface:
    """The sea is put at 0 where it has no depth.

    On land, narrow voids take the heights around them.
    """
    is_unknown = np.isnan(grid.height)
    if not is_unknown.any() or is_unknown.all():
        return grid
    north, east = grid.node_spacings
    distance = distance_transform_edt(is_unknown, sampling=(north, east))
    is_narrow = distance <= max(_WIDEST_VOID, 1.5 * north)
    # What is carried on fades to 0, as do ones, so their ratio does not. It ends with the widest
    # square.
    weight = carried_on(np.where(is_unknown, np.nan, 1.0))
    height = carried_on(grid.height) / np.where(is_narrow & (weight > 1e-6), weight, np.nan)
    _relax(height, is_unknown & np.isfinite(height))
    at_sea = is_unknown.copy()
    at_sea[is_unknown] = is_sea(*_nodes(grid, is_unknown))
    return replace(grid, height=np.where(at_sea, np.nan_to_num(height).clip(max=0), height))
