"""One file of a DEM, whose heights are read in windows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tilegeo.errors import InputError, without_credentials
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, grids, netcdf, projections, rasters
from tilegeo.formats.reader import Hints
from tilegeo.numerics.arrays import Floats

_LARGEST_WHOLE = 50e6
"""Bytes. A larger netCDF file on a disk is read in place."""
_USUAL_VOID = -9999.0


@dataclass(frozen=True, eq=False)
class Tile:
    name: str
    longitude: Floats
    latitude: Floats
    """Both ascend."""
    _read: Callable[[slice, slice], Floats]
    notes: tuple[str, ...] = ()

    def window(self, rows: slice = slice(None), columns: slice = slice(None)) -> Surface:
        """The heights in some rows and columns, in metres; NaN is unknown."""
        rows = slice(*rows.indices(self.latitude.size))
        columns = slice(*columns.indices(self.longitude.size))
        found = Surface(
            self.name, self.longitude[columns], self.latitude[rows], self._read(rows, columns)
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
                if "crs" not in grid.attrs:
                    factor, notes = grids.to_metres(name, grid.attrs)
                    return Tile(name, *axes, partial(self._from_dataset, path, factor), notes)
        grid = self._whole(path)
        whole = grids.surface_of(name, grid)

        def read(rows: slice, columns: slice) -> Floats:
            return self._whole(path).to_numpy()[rows, columns].astype(float)

        return Tile(name, whole.longitude, whole.latitude, read, tuple(grid.attrs.get("notes", ())))

    @contextmanager
    def _dataset(self, path: str) -> Iterator[xr.DataArray]:
        with grids.unread_grid(path, self._vocabulary) as grid:
            if grid.ndim != 2:
                raise InputError(
                    f"{path}: expected one grid of heights, "
                    f"not the shape {grid.shape}. Cut one out."
                )
            yield grid

    def _from_dataset(self, path: str, factor: float, rows: slice, columns: slice) -> Floats:
        with self._dataset(path) as grid:
            return factor * grids.without_voids(grid[rows, columns].to_numpy().astype(float))


def _is_large_dataset(path: str) -> bool:
    if datasets.is_zarr(path):
        return True
    if "://" in path or Path(path).stat().st_size <= _LARGEST_WHOLE:
        return False
    with Path(path).open("rb") as stream:
        return stream.read(4) in netcdf.MAGIC


@contextmanager
def _in_degrees(path: str, crs: str | None) -> Iterator[Any]:
    """A projected DEM is interpolated bilinearly, window by window."""
    from rasterio.enums import Resampling
    from rasterio.vrt import WarpedVRT

    with rasters.opened(path) as raster:
        stored = rasters.described(path, raster, crs)
        system = projections.crs_named(path, stored.about["crs"]) if "crs" in stored.about else None
        if system is not None and system.is_projected:
            gaps = {
                "src_nodata": _USUAL_VOID if raster.nodata is None else raster.nodata,
                "nodata": np.nan,
                "dtype": "float32",
            }
            # With next to no tolerance, a node's height does not depend on the window in which it
            # is read.
            method = {"resampling": Resampling.bilinear, "tolerance": 1e-6}
            with WarpedVRT(
                raster, src_crs=system.to_wkt(), crs=projections.DEGREES, **gaps, **method
            ) as warped:
                yield warped
        elif projections.are_degrees(stored.longitude, stored.latitude):
            yield raster
        else:
            raise projections.lacking_crs(path)


def _raster_tile(name: str, path: str, crs: str | None) -> Tile:
    with rasters.opened(path) as raster:
        factor, notes = grids.to_metres(name, rasters.described(path, raster, crs).about)
    with _in_degrees(path, crs) as raster:
        axes = rasters.described(path, raster, None)
        rows = raster.height
    from_north = axes.latitude[0] > axes.latitude[-1]

    def read(wanted: slice, across: slice) -> Floats:
        down = (wanted.start, wanted.stop)
        if from_north:
            down = (rows - wanted.stop, rows - wanted.start)
        with _in_degrees(path, crs) as raster:
            values = rasters.values_of(raster, (down, (across.start, across.stop)))
        height = factor * grids.without_voids(values)
        return height[::-1] if from_north else height

    return Tile(name, axes.longitude, np.sort(axes.latitude), read, notes)
