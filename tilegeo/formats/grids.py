"""Grids of any format, told apart by their content."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.field.surface import Surface
from tilegeo.formats import datasets, netcdf, projections, rasters, units
from tilegeo.formats.declarations import OF_RESULT
from tilegeo.formats.gravsoft import read_gravsoft
from tilegeo.formats.isg import read_isg
from tilegeo.formats.labels import read_label
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.numbers import is_fill
from tilegeo.formats.reader import Hints
from tilegeo.formats.tables import TableReader
from tilegeo.formats.text import first_bytes
from tilegeo.formats.vocabulary import COORDINATES, Vocabulary
from tilegeo.formats.warping import warp_of
from tilegeo.formats.workbooks import is_workbook
from tilegeo.numerics.arrays import Floats, Integers

_LOWEST = -12e3
_HIGHEST = 9e3
_HEIGHT_NAMES = ("height", "h", "z", "elevation", "elev", "topography", "altitude", "alt")
_NO_HINTS = Hints()


def read_grid(
    path: str | PathLike[str],
    variable: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    crs: str | None = None,
) -> xr.DataArray:
    """Read a grid of any format, or a table of its nodes.

    The formats are netCDF, Zarr, GeoTIFF, GTX, ISG, and those of GRAVSOFT, ESRI, Surfer and others.

    The last two dimensions are latitude and longitude, both ascending; unknown values are NaN.
    Declared units are converted as by `read_table`, and a projected grid is interpolated.
    `variable` chooses among several, `columns` names those of a table without a header, and `crs`
    the projection where the file names none.
    """
    return grid_in(fspath(path), Vocabulary.of(variable=variable), Hints(columns, crs))


def heights_named(variable: str | None) -> Vocabulary:
    return Vocabulary(
        COORDINATES | {"value": () if variable else _HEIGHT_NAMES},
        variable=variable,
        quantities=("height",),
    )


def grid_in(path: str, vocabulary: Vocabulary, hints: Hints = _NO_HINTS) -> xr.DataArray:
    """The grid in a file. Its `attrs` have `notes` on what was converted, if anything was."""
    if datasets.is_zarr(path) or first_bytes(path)[:4] in netcdf.MAGIC:
        with _variable(path, vocabulary, in_place=False) as stored:
            check_size(path, stored.shape)
            grid = datasets.valid(stored.load())
    else:
        grid = _as_array(lattice_in(path, hints) or _read_nodes(path, hints, vocabulary))
    notes = grid.attrs.pop("notes", [])
    if hints.crs:
        grid.attrs["crs"] = hints.crs
    given = str(grid.attrs.get("units", ""))
    if vocabulary.is_for_dem:
        grid.attrs = with_heights_of_crs(path, grid.attrs)
        factor, of_unit = to_metres(path, grid.attrs)
        grid = grid.copy(data=factor * without_voids(grid.to_numpy().astype(float)))
        notes = [*notes, *of_unit]
        grid.attrs["units"] = units.METRE
    elif (unit := units.unit_named(given)) is not None:
        if unit.size != 1:
            grid = grid.copy(data=grid.to_numpy().astype(float) * unit.size)
            notes.append(f"{path}: the values are converted from {given} to {unit.base}.")
        grid.attrs["units"] = unit.base
    east, north = (np.sort(grid[axis].to_numpy()) for axis in COORDINATES)
    if warp := warp_of(path, grid.attrs.pop("crs", None), east, north):
        if grid.ndim != 2:
            raise InputError(
                f"{path}: a projected grid must be a single one, "
                f"not of the shape {grid.shape}. Cut one out."
            )
        old = grid.sortby(list(COORDINATES)).transpose("latitude", "longitude").to_numpy()
        values = warp.window(lambda *part: old[part].astype(float), slice(None), slice(None))
        grid = _as_array(Lattice(warp.longitude, warp.latitude, values, grid.attrs))
    return _ordered(path, grid).assign_attrs({"notes": notes} if notes else {})


@contextmanager
def unread_grid(path: str, vocabulary: Vocabulary) -> Iterator[xr.DataArray]:
    """The grid in a Zarr store, or a netCDF file on a disk, read only as far as it is used.

    Nothing is converted.
    """
    with _variable(path, vocabulary, in_place=True) as grid:
        east, north = (np.sort(grid[axis].to_numpy()) for axis in COORDINATES)
        is_warped = warp_of(path, grid.attrs.get("crs"), east, north)
        yield (
            grid.sortby(list(COORDINATES)).transpose(..., "latitude", "longitude")
            if is_warped
            else _ordered(path, grid)
        )


@contextmanager
def _variable(path: str, vocabulary: Vocabulary, in_place: bool) -> Iterator[xr.DataArray]:
    with datasets.open_dataset(path, in_place=in_place) as dataset:
        name = datasets.value_variable(path, dataset, vocabulary)
        name = name or datasets.value_variable(path, dataset, heights_named(None))
        down = dataset["latitude"].dims
        across = dataset["longitude"].dims
        if name is None or len(down) != 1 or len(across) != 1 or down == across:
            raise InputError(
                f"{path}: no variable on a grid of longitudes and latitudes. Grid the values first."
            )
        grid = dataset[name].swap_dims({down[0]: "latitude", across[0]: "longitude"})
        single = [one for one in grid.dims if grid.sizes[one] == 1 and one not in COORDINATES]
        grid = grid.squeeze(single, drop=True)
        own = {key: one for key, one in grid.attrs.items() if key != "crs"}
        grid.attrs = own | datasets.about(dataset, name)
        if read_label(datasets.label_of(name, grid.attrs, vocabulary)).counts_backwards("height"):
            grid.attrs["positive"] = "down"
        for axis in COORDINATES:
            label = read_label(dataset[axis].attrs["label"])
            size = _axis_unit(path, label.unit, grid.attrs.get("crs"))
            if label.counts_backwards(axis):
                size = -size
            grid = grid.assign_coords({axis: grid[axis].to_numpy().astype(float) * size})
        yield grid


def _axis_unit(path: str, unit: units.Unit | None, crs: str | None) -> float:
    """The size of an axis's unit in degrees, or in the unit of its projection."""
    if unit is None:
        return 1.0
    if unit.base == units.ANGLE:
        return unit.size / units.DEGREE
    if unit.base == units.METRE and crs is not None:
        return unit.size / projections.crs_named(path, crs).axis_info[0].unit_conversion_factor
    return unit.size


def with_heights_of_crs(path: str, about: Mapping[Any, Any]) -> dict[Any, Any]:
    """What a DEM says of its heights, and where it is silent, what its system does."""
    crs = about.get("crs")
    found = projections.heights_in(projections.crs_named(path, crs)) if crs else {}
    if read_label(str(about.get("standard_name") or about.get("name"))).is_ellipsoidal:
        found["above"] = "ellipsoid"
    return found | {key: one for key, one in about.items() if key not in found or one}


def to_metres(path: str, about: Mapping[str, Any]) -> tuple[float, tuple[str, ...]]:
    """The factor that makes heights in metres of a DEM's values, and the notes on it."""
    given = str(about.get("units", ""))
    is_depth = about.get("positive") == "down"
    unit = (
        units.unit_named(given)
        or read_label(f"height {given}").unit
        or units.Unit(units.METRE, 1.0)
    )
    if unit.base != units.METRE:
        raise InputError(
            f"{path}: its values are in {given}, so it is no DEM. "
            "If they are observations, list it under [[data]]."
        )
    notes = []
    if unit.size != 1:
        notes.append(f"{path}: the heights are converted from {given} to metres.")
    if is_depth:
        notes.append(f"{path}: the values are depths, so their sign is changed.")
    return -unit.size if is_depth else unit.size, tuple(notes)


def without_voids(height: Floats) -> Floats:
    """The heights with NaN for voids, which many DEMs mark with −9999 or −32768 unannounced."""
    return np.where(is_fill(height, is_height=True, of_dem=True), np.nan, height)


def _ordered(path: str, grid: xr.DataArray) -> xr.DataArray:
    if not projections.are_degrees(grid["longitude"].to_numpy(), grid["latitude"].to_numpy()):
        raise projections.lacking_crs(path)
    if np.abs(grid["latitude"]).max() > 90.001:
        raise InputError(
            f"{path}: its latitudes go beyond 90°. Are longitude and latitude swapped?"
        )
    longitude = _continuous(grid["longitude"].to_numpy().astype(float))
    grid = grid.assign_coords(
        longitude=longitude, latitude=grid["latitude"].to_numpy().astype(float)
    )
    order = {axis: np.unique(grid[axis], return_index=True)[1] for axis in COORDINATES}
    order = {
        axis: index
        for axis, index in order.items()
        if not np.array_equal(index, np.arange(grid.sizes[axis]))
    }
    return grid.isel(order).transpose(..., "latitude", "longitude")


def lattice_in(path: str, hints: Hints) -> Lattice | None:
    """The grid in a format that holds nothing else, as it is stored; None for other files."""
    if rasters.is_raster(path):
        return rasters.read_raster(path, hints.crs)
    if hints.columns is not None or is_workbook(path, first_bytes(path)):
        return None
    return read_isg(path) or read_gravsoft(path)


def _as_array(grid: Lattice) -> xr.DataArray:
    axes = {"latitude": grid.latitude, "longitude": grid.longitude}
    about = {key: one for key, one in grid.about.items() if np.size(one) and one is not None}
    return xr.DataArray(grid.values, axes, list(axes), "value", about)


def surface_of(name: str, grid: xr.DataArray) -> Surface:
    if grid.ndim != 2 or min(grid.shape) < 2:
        raise InputError(
            f"{name}: expected one grid of at least two rows and columns, "
            f"not the shape {grid.shape}."
        )
    return Surface(
        name,
        grid["longitude"].to_numpy(),
        grid["latitude"].to_numpy(),
        grid.to_numpy().astype(float),
    )


def on_earth(dem: Surface) -> Surface:
    """Return the DEM as it is, but refuse it if a height is impossible."""
    is_impossible = (dem.height < _LOWEST) | (dem.height > _HIGHEST)
    if is_impossible.any():
        row, column = np.argwhere(is_impossible)[0]
        raise InputError(
            f"{dem.name}: height {dem.height[row, column]:g} at "
            f"longitude {dem.longitude[column]:g}, latitude {dem.latitude[row]:g} is not on Earth. "
            "Heights are in metres; write NaN where one is unknown."
        )
    return dem


def _continuous(longitude: Floats) -> Floats:
    """Longitudes without a jump. The grid starts after their widest gap around the circle."""
    around = np.unique(longitude % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if gaps.max() < 1.5 * np.median(gaps) and around.size > 2:
        return longitude
    west = around[np.argmax(gaps)]
    eastward = (longitude - west + 1e-9) % 360 - 1e-9
    start = west - 360 if west >= 180 else west
    return (eastward + start).round(11)


def _read_nodes(path: str, hints: Hints, vocabulary: Vocabulary) -> Lattice:
    reader = TableReader(
        path, replace(vocabulary, unneeded=("sigma", "track", "cycle", "time")), hints
    )
    reader.projects = False
    name = "height" if "height" in reader.positions and "value" not in reader.positions else "value"
    reader.require(name)
    table = pd.concat(reader)
    for coordinate in COORDINATES:
        reader.refuse(table, coordinate, table[coordinate].isna(), "is missing. Mend the line.")
    longitude, column = _axis(table["longitude"])
    latitude, row = _axis(table["latitude"])
    if longitude.size * latitude.size > 4 * len(table):
        raise InputError(
            f"{path}: the points are not the nodes of a grid in longitude and latitude. "
            "Grid them first."
        )
    values = np.full((latitude.size, longitude.size), np.nan)
    values[row, column] = table[name]
    clash = np.abs(values[row, column] - table[name]) > 1e-6
    reader.refuse(
        table, name, clash, "differs from a later row at the same node. Keep one of them."
    )
    about: dict[str, Any] = {
        key: value for key, value in reader.about.items() if key in (*OF_RESULT, "crs")
    }
    about |= {
        "name": reader.labels[name],
        "units": reader.units.get(name),
        "notes": [note for note in reader.notes if "not used" not in note],
    }
    return Lattice(longitude, latitude, values, about)


def _axis(coordinate: pd.Series) -> tuple[Floats, Integers]:
    return np.unique(coordinate.to_numpy().round(7), return_inverse=True)
