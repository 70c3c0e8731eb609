"""Grids of any format, told apart by their content."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike, fspath

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.arrays import Floats, Integers
from tilegeo.errors import InputError
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, geotiff, gtx, netcdf
from tilegeo.formats.gravsoft import read_gravsoft
from tilegeo.formats.isg import read_isg
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.tables import TableReader
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import COORDINATES, Vocabulary

_LOWEST, _HIGHEST = -12e3, 9e3
_HEIGHTS = Vocabulary(
    COORDINATES | {"value": ("height", "h", "z", "elevation", "elev", "topography", "altitude", "alt")}
)


def read_grid(
    path: str | PathLike[str], variable: str | None = None, *, columns: Sequence[str] | None = None
) -> xr.DataArray:
    """Read netCDF, Zarr, GeoTIFF, GTX, ISG, a GRAVSOFT grid, ICGEM's gdf or any table of a grid's nodes.

    The last two dimensions are latitude and longitude, both ascending; unknown values are NaN. `variable` chooses
    among several, and `columns` names those of a table without a header.
    """
    return grid_in(fspath(path), Vocabulary.of(variable=variable), columns)


def grid_in(path: str, vocabulary: Vocabulary, columns: Sequence[str] | None = None) -> xr.DataArray:
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with _variable(path, vocabulary, in_place=False) as grid:
            check_size(path, grid.shape)
            return _ordered(grid.load())
    return _ordered(as_array(lattice_in(path, columns) or _read_nodes(path, columns, vocabulary)))


@contextmanager
def unread_grid(path: str, vocabulary: Vocabulary) -> Iterator[xr.DataArray]:
    """As `grid_in`, for Zarr or a netCDF file on a disk, of which only the parts that are used are read."""
    with _variable(path, vocabulary, in_place=True) as grid:
        yield _ordered(grid)


@contextmanager
def _variable(path: str, vocabulary: Vocabulary, in_place: bool) -> Iterator[xr.DataArray]:
    with datasets.open_dataset(path, in_place=in_place) as dataset:
        name = datasets.value_variable(path, dataset, vocabulary) or datasets.value_variable(path, dataset, _HEIGHTS)
        axes = [dataset[axis].dims for axis in ("latitude", "longitude")]
        if name is None or [*map(len, axes)] != [1, 1] or axes[0] == axes[1]:
            raise InputError(f"{path}: no variable on a grid of longitudes and latitudes. Grid the values first.")
        grid = dataset[name].swap_dims({axes[0][0]: "latitude", axes[1][0]: "longitude"})
        grid = grid.squeeze([one for one in grid.dims if grid.sizes[one] == 1 and one not in COORDINATES], drop=True)
        grid.attrs = {
            key: dataset.attrs[key] for key in ("ellipsoid", "tide_system") if key in dataset.attrs
        } | grid.attrs
        yield grid


def _ordered(grid: xr.DataArray) -> xr.DataArray:
    longitude = _continuous(grid["longitude"].to_numpy().astype(float))
    grid = grid.assign_coords(longitude=longitude, latitude=grid["latitude"].to_numpy().astype(float))
    order = {axis: np.unique(grid[axis], return_index=True)[1] for axis in COORDINATES}
    order = {axis: index for axis, index in order.items() if not np.array_equal(index, np.arange(grid.sizes[axis]))}
    return grid.isel(order).transpose(..., "latitude", "longitude")


def lattice_in(path: str, columns: Sequence[str] | None) -> Lattice | None:
    """The grid in a format that holds nothing else; None for other files."""
    if (start := first_bytes(path))[:4] in geotiff.MAGIC:
        return geotiff.read_geotiff(path)
    if gtx.is_gtx(start):
        return gtx.read_gtx(path)
    return None if columns is not None else read_isg(path) or read_gravsoft(path)


def as_array(grid: Lattice) -> xr.DataArray:
    axes = {"latitude": grid.latitude, "longitude": grid.longitude}
    return xr.DataArray(grid.values, axes, list(axes), "value", grid.about)


def surface_of(name: str, grid: xr.DataArray) -> Surface:
    if grid.ndim != 2 or min(grid.shape) < 2:
        raise InputError(f"{name}: expected one grid of at least two rows and columns, not the shape {grid.shape}.")
    return Surface(name, grid["longitude"].to_numpy(), grid["latitude"].to_numpy(), grid.to_numpy().astype(float))


def read_dem(path: str | PathLike[str], columns: Sequence[str] | None = None, variable: str | None = None) -> Surface:
    """Read heights in metres, from any format of `read_grid`."""
    return on_earth(surface_of(path := fspath(path), grid_in(path, heights_named(variable), columns)))


def heights_named(variable: str | None) -> Vocabulary:
    return Vocabulary.of(variable=variable) if variable else _HEIGHTS


def on_earth(dem: Surface) -> Surface:
    """The same, unless a height is impossible."""
    if (wild := (dem.height < _LOWEST) | (dem.height > _HIGHEST)).any():
        row, column = np.argwhere(wild)[0]
        raise InputError(
            f"{dem.name}: height {dem.height[row, column]:g} at longitude {dem.longitude[column]:g}, latitude "
            f"{dem.latitude[row]:g} is not on Earth. Heights are in metres; write NaN where one is unknown."
        )
    return dem


def _continuous(longitude: Floats) -> Floats:
    """Longitudes without a jump inside the grid, which starts after their widest gap around the circle."""
    around = np.unique(longitude % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if gaps.max() < 1.5 * np.median(gaps) and around.size > 2:
        return longitude
    west = around[np.argmax(gaps)]
    return ((longitude - west + 1e-9) % 360 - 1e-9 + (west - 360 if west >= 180 else west)).round(11)


def _read_nodes(path: str, columns: Sequence[str] | None, vocabulary: Vocabulary) -> Lattice:
    reader = TableReader(path, columns, vocabulary, skip=("sigma", "track", "cycle", "time"))
    name = "height" if "height" in reader.positions and "value" not in reader.positions else "value"
    reader.require(name)
    table = pd.concat(reader)
    for coordinate in COORDINATES:
        reader.refuse(table, coordinate, table[coordinate].isna(), "is missing. Mend the line.")
    (longitude, column), (latitude, row) = _axis(table["longitude"]), _axis(table["latitude"])
    if longitude.size * latitude.size > 4 * len(table):
        raise InputError(f"{path}: the points are not the nodes of a grid in longitude and latitude. Grid them first.")
    values = np.full((latitude.size, longitude.size), np.nan)
    values[row, column] = table[name]
    clash = np.abs(values[row, column] - table[name]) > 1e-6
    reader.refuse(table, name, clash, "differs from a later row at the same node. Keep one of them.")
    return Lattice(longitude, latitude, values)


def _axis(coordinate: pd.Series) -> tuple[Floats, Integers]:
    return np.unique(coordinate.to_numpy().round(7), return_inverse=True)
