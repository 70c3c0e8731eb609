"""One file of a DEM, whose heights are read in windows."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tilegeo.arrays import Floats
from tilegeo.errors import InputError, without_credentials
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, geotiff, grids, netcdf
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import first_bytes

KNOWN_BY_NAME = re.compile(r"\.(hgt|hgt\.zip|bil|dt[012]|vrt)$", re.IGNORECASE)
"""Formats without a mark at their start, which GDAL reads."""
_GDAL_CACHE = 64
"""In MB. By default it takes a share of the machine's memory, in each worker."""
_LARGEST_WHOLE = 50e6
"""Bytes. A larger netCDF file on a disk is read in place."""


@dataclass(frozen=True, eq=False)
class Tile:
    name: str
    longitude: Floats
    latitude: Floats
    """Both ascend."""
    _read: Callable[[slice, slice], Floats]

    def window(self, rows: slice = slice(None), columns: slice = slice(None)) -> Surface:
        """In metres; NaN is unknown."""
        rows, columns = slice(*rows.indices(self.latitude.size)), slice(*columns.indices(self.longitude.size))
        found = Surface(self.name, self.longitude[columns], self.latitude[rows], self._read(rows, columns))
        return grids.on_earth(found)


class TileOpener:
    """Formats that cannot be read in windows are read whole, and the last few of these are remembered."""

    def __init__(self, columns: Sequence[str] | None, variable: str | None) -> None:
        self._variable, self._has_columns = variable, columns is not None
        self._whole = lru_cache(maxsize=4)(partial(grids.read_dem, columns=columns, variable=variable))

    def open(self, path: str) -> Tile:
        name = without_credentials(path)
        if not self._has_columns and is_raster(path):
            return _raster_tile(name, path)
        if _is_large_dataset(path):
            with self._dataset(path) as grid:
                axes = grid["longitude"].to_numpy(), grid["latitude"].to_numpy()
            return Tile(name, *axes, partial(self._from_dataset, path))
        whole = self._whole(path)
        return Tile(
            name, whole.longitude, whole.latitude, lambda rows, columns: self._whole(path).height[rows, columns]
        )

    @contextmanager
    def _dataset(self, path: str) -> Iterator[xr.DataArray]:
        with grids.unread_grid(path, grids.heights_named(self._variable)) as grid:
            if grid.ndim != 2:
                raise InputError(f"{path}: expected one grid of heights, not the shape {grid.shape}. Cut one out.")
            yield grid

    def _from_dataset(self, path: str, rows: slice, columns: slice) -> Floats:
        with self._dataset(path) as grid:
            return grid[rows, columns].to_numpy().astype(float)


def _start_of(path: str) -> bytes:
    """Of the file as it is, not unpacked."""
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError), filesystem.open(inner) as stream:
        return stream.read(16)


def is_raster(path: str) -> bool:
    if datasets.is_zarr(path):
        return False
    first_bytes(path)  # says so if the file is missing
    start = _start_of(path)
    return start[:4] in geotiff.MAGIC or start.lower().startswith(b"ncols") or bool(KNOWN_BY_NAME.search(path))


def _is_large_dataset(path: str) -> bool:
    if datasets.is_zarr(path):
        return True
    return "://" not in path and Path(path).stat().st_size > _LARGEST_WHOLE and _start_of(path)[:4] in netcdf.MAGIC


@contextmanager
def _raster(path: str) -> Iterator[Any]:
    import rasterio

    filesystem, inner = filesystem_of(path)
    try:
        # Without listing the folder, each of thousands of tiles opens quickly.
        with (
            rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE, GDAL_DISABLE_READDIR_ON_OPEN="TRUE"),
            rasterio.open(inner, opener=filesystem if "://" in path else None) as raster,
        ):
            yield raster
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path}: cannot be read as a grid ({error}). Check that it is whole.") from None


def _raster_tile(name: str, path: str) -> Tile:
    with _raster(path) as raster:
        transform, (rows, columns), crs = raster.transform, raster.shape, raster.crs
    longitude = transform.c + transform.a * (np.arange(columns) + 0.5)
    latitude = transform.f + transform.e * (np.arange(rows) + 0.5)
    is_in_degrees = (not crs or crs.is_geographic) and np.abs(latitude).max() <= 90.001 and not transform.is_identity
    if not is_in_degrees or transform.b or transform.d or transform.a <= 0:
        raise InputError(f"{name}: not a north-up grid in longitude and latitude. Reproject it, as with gdalwarp.")
    from_north = transform.e < 0

    def read(wanted: slice, across: slice) -> Floats:
        down = (rows - wanted.stop, rows - wanted.start) if from_north else (wanted.start, wanted.stop)
        with _raster(path) as raster:
            raw = raster.read(1, window=(down, (across.start, across.stop)), masked=True)
            height = raw.astype(float).filled(np.nan) * raster.scales[0] + raster.offsets[0]
        return height[::-1] if from_north else height

    return Tile(name, longitude, np.sort(latitude), read)
