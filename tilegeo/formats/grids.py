"""Digital elevation models from netCDF, GRAVSOFT grids and tables of grid nodes."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.arrays import Floats, Integers
from tilegeo.errors import InputError
from tilegeo.field.surface import Surface
from tilegeo.formats.layout import is_content
from tilegeo.formats.tables import GRAVSOFT_UNKNOWN, TableReader
from tilegeo.formats.text import open_binary, open_text, parse_number

_LOWEST, _HIGHEST = -12e3, 9e3


def read_dem(path: str, columns: Sequence[str] | None = None) -> Surface:
    """Read heights in metres. The format is told from the content; `columns` is for a table without a header."""
    with open_binary(path) as stream:
        magic = stream.read(4)
        content = magic + stream.read() if magic in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05") else None
    if content is not None:
        longitude, latitude, height = _read_netcdf(path, content)
    elif columns is None and (grid := _read_gravsoft(path)) is not None:
        longitude, latitude, height = grid
    else:
        longitude, latitude, height = _read_nodes(path, columns)
    if min(height.shape) < 2:
        raise InputError(f"{path}: a DEM needs at least two rows and two columns of nodes.")
    if (wild := (height < _LOWEST) | (height > _HIGHEST)).any():
        row, column = np.argwhere(wild)[0]
        raise InputError(
            f"{path}: height {height[row, column]:g} at longitude {longitude[column]:g}, latitude {latitude[row]:g} is "
            "not on Earth. Heights are in metres; write NaN where one is unknown."
        )
    longitude = _continuous(longitude)
    east, north = np.unique(longitude, return_index=True)[1], np.argsort(latitude)
    return Surface(path, longitude[east], latitude[north], height[np.ix_(north, east)])


def _continuous(longitude: Floats) -> Floats:
    """Longitudes without a jump inside the grid, which starts after their widest gap around the circle."""
    around = np.unique(longitude % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if gaps.max() < 1.5 * np.median(gaps):
        return longitude
    west = around[np.argmax(gaps)]
    return (longitude - west + 1e-9) % 360 - 1e-9 + (west - 360 if west >= 180 else west)


def _read_netcdf(path: str, content: bytes) -> tuple[Floats, Floats, Floats]:
    with xr.open_dataset(content, engine="netcdf4", decode_times=False) as dataset:  # type: ignore[arg-type]
        names = {str(name).lower(): name for name in dataset.coords}
        east = next((names[name] for name in ("longitude", "lon", "x") if name in names), None)
        north = next((names[name] for name in ("latitude", "lat", "y") if name in names), None)
        grids = [grid for grid in dataset.data_vars.values() if set(grid.squeeze().dims) == {east, north}]
        if len(grids) != 1 or np.abs(dataset[north]).max() > 90:
            raise InputError(
                f"{path}: expected one variable on longitude and latitude in degrees, found {len(grids)} among "
                f"{', '.join(map(str, dataset.data_vars))}. Save the heights in a file of their own."
            )
        grid = grids[0].squeeze().transpose(north, east)
        return grid[east].to_numpy().astype(float), grid[north].to_numpy().astype(float), grid.to_numpy().astype(float)


def _read_gravsoft(path: str) -> tuple[Floats, Floats, Floats] | None:
    """The file's first grid, or None if it does not start with `south north west east dlat dlon`."""
    with open_text(path) as stream:
        words = ((number, word) for number, line in enumerate(stream, 1) if is_content(line) for word in line.split())
        header = [value for _, word in islice(words, 6) if (value := parse_number(word)) is not None]
        if len(header) < 6 or not np.isfinite(header).all():
            return None
        south, north, west, east, north_step, east_step = header
        if not (south < north and west < east and 0 < north_step <= north - south and 0 < east_step <= east - west):
            return None
        if max(abs(south), abs(north)) > 100:
            raise InputError(f"{path}: a GRAVSOFT grid in UTM. Give one in longitude and latitude.")
        rows, columns = round((north - south) / north_step) + 1, round((east - west) / east_step) + 1
        height = np.fromiter(_grid_values(path, islice(words, rows * columns)), float)
    if height.size < rows * columns:
        raise InputError(
            f"{path}: a GRAVSOFT grid of {rows} by {columns} nodes, but only {height.size:,} values follow. If it is a "
            "table of nodes, name its columns with `columns`."
        )
    height[height >= GRAVSOFT_UNKNOWN] = np.nan
    return np.linspace(west, east, columns), np.linspace(north, south, rows), height.reshape(rows, columns)


def _grid_values(path: str, words: Iterator[tuple[int, str]]) -> Iterator[float]:
    for number, word in words:
        if (value := parse_number(word)) is None:
            raise InputError(f"{path}, line {number}: {word!r} is not a number. Write 9999 for an unknown height.")
        yield value


def _read_nodes(path: str, columns: Sequence[str] | None) -> tuple[Floats, Floats, Floats]:
    reader = TableReader(path, columns, value_names=("z", "topography"), skip=("sigma", "track", "time"))
    name = "value" if "value" in reader.positions and "height" not in reader.positions else "height"
    reader.require(name)
    table = pd.concat(reader)
    for coordinate in ("longitude", "latitude"):
        reader.refuse(table, coordinate, table[coordinate].isna(), "is missing. Mend the line.")
    (longitude, column), (latitude, row) = _axis(table["longitude"]), _axis(table["latitude"])
    if longitude.size * latitude.size > 4 * len(table):
        raise InputError(f"{path}: the points are not the nodes of a grid in longitude and latitude. Grid them first.")
    height = np.full((latitude.size, longitude.size), np.nan)
    height[row, column] = table[name]
    clash = np.abs(height[row, column] - table[name]) > 1e-6
    reader.refuse(table, name, clash, "differs from a later row at the same node. Keep one of them.")
    return longitude, latitude, height


def _axis(coordinate: pd.Series) -> tuple[Floats, Integers]:
    return np.unique(coordinate.to_numpy().round(7), return_inverse=True)
