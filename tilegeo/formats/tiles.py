"""One file of a DEM, whose heights are read in windows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tilegeo.errors import InputError, without_credentials
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, grids, netcdf, rasters
from tilegeo.formats.lattice import check_size
from tilegeo.formats.reader import Hints
from tilegeo.formats.warping import Windows, warp_of
from tilegeo.numerics.arrays import Flags, Floats

_LARGEST_WHOLE = 50e6
"""Bytes. A larger netCDF file on a disk is read in place."""


@dataclass(frozen=True, eq=False)
class Tile:
    name: str
    longitude: Floats
    latitude: Floats
    """Both ascend."""
    read: Windows
    notes: tuple[str, ...] = ()
    is_ellipsoidal: bool = False
    covers: Callable[[Floats, Floats], Flags] | None = None
    """Of a projected tile: whether the nodes of some axes lie on it, and not off its corners."""

    def window(self, rows: slice = slice(None), columns: slice = slice(None)) -> Surface:
        """The heights in some rows and columns, in metres; NaN is unknown."""
        rows = slice(*rows.indices(self.latitude.size))
        columns = slice(*columns.indices(self.longitude.size))
        found = Surface(
            self.name, self.longitude[columns], self.latitude[rows], self.read(rows, columns)
        )
        return grids.on_earth(found)


class TileOpener:
    """Opens the files of a DEM.

    Formats that cannot be read in windows are read whole, and the last few are remembered.
    """

    def __init__(self, hints: Hints, variable: str | None = None) -> None:
        self._hints = hints
        self._vocabulary = grids.heights_named(variable)
        self._whole = lru_cache(maxsize=4)(
            partial(grids.grid_in, vocabulary=self._vocabulary, hints=hints)
        )

    def open(self, path: str) -> Tile:
        name = without_credentials(path)
        if self._hints.columns is None and rasters.is_raster(path):
            return _raster_tile(name, path, self._hints.crs)
        if self._hints.crs is None and _is_large_dataset(path):
            with self._dataset(path) as grid:
                axes = grid["longitude"].to_numpy(), grid["latitude"].to_numpy()
                return _tile(name, *axes, partial(self._from_dataset, path), grid.attrs)
        grid = self._whole(path)
        whole = grids.surface_of(name, grid)

        def read(rows: slice, columns: slice) -> Floats:
            return self._whole(path).to_numpy()[rows, columns].astype(float)

        notes = tuple(grid.attrs.get("notes", ()))
        return Tile(name, whole.longitude, whole.latitude, read, notes, "above" in grid.attrs)

    @contextmanager
    def _dataset(self, path: str) -> Iterator[xr.DataArray]:
        with grids.unread_grid(path, self._vocabulary) as grid:
            if grid.ndim != 2:
                raise InputError(
                    f"{path}: expected one grid of heights, "
                    f"not the shape {grid.shape}. Cut one out."
                )
            yield grid

    def _from_dataset(self, path: str, rows: slice, columns: slice) -> Floats:
        with self._dataset(path) as grid:
            return datasets.valid(grid[rows, columns]).to_numpy().astype(float)


def _is_large_dataset(path: str) -> bool:
    if datasets.is_zarr(path):
        return True
    if not Path(path).is_file() or Path(path).stat().st_size <= _LARGEST_WHOLE:
        return False
    with Path(path).open("rb") as stream:
        return stream.read(4) in netcdf.MAGIC


def _raster_tile(name: str, path: str, crs: str | None) -> Tile:
    with rasters.opened(path) as raster:
        stored = rasters.described(path, raster, crs)
    from_north = stored.latitude[0] > stored.latitude[-1]
    count = stored.latitude.size

    def read(rows: slice, columns: slice) -> Floats:
        down = (count - rows.stop, count - rows.start) if from_north else (rows.start, rows.stop)
        with rasters.opened(path) as raster:
            values = rasters.values_of(raster, (down, (columns.start, columns.stop)))
        return values[::-1] if from_north else values

    return _tile(name, stored.longitude, np.sort(stored.latitude), read, stored.about)


def _tile(
    name: str, east: Floats, north: Floats, stored: Windows, about: Mapping[Any, Any]
) -> Tile:
    """From the values and axes as they are stored. Voids are masked before any interpolation."""
    about = grids.with_heights_of_crs(name, about)
    factor, notes = grids.to_metres(name, about)

    def read(rows: slice, columns: slice) -> Floats:
        return factor * grids.without_voids(stored(rows, columns))

    if warp := warp_of(name, about.get("crs"), east, north):
        read_warped = partial(warp.window, read)
        return Tile(
            name, warp.longitude, warp.latitude, read_warped, notes, "above" in about, warp.covers
        )
    return Tile(name, east, north, read, notes, "above" in about)


def read_dem(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    variable: str | None = None,
    *,
    crs: str | None = None,
) -> Surface:
    """Read heights in metres, from any format of `read_grid`. Voids are NaN.

    Heights above the ellipsoid stay so; a run converts them.
    """
    tile = TileOpener(Hints(columns, crs), variable).open(fspath(path))
    check_size(tile.name, (tile.latitude.size, tile.longitude.size))
    return tile.window()
