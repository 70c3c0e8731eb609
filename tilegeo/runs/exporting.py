"""A result in the formats of other programs."""

import logging
from datetime import date
from os import PathLike, fspath

import numpy as np
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import frames, writing
from tilegeo.formats.polygons import PolygonLike, nodes_within
from tilegeo.store import result as store

_WITHOUT_CREDITS = ("gtx", "gravsoft", "csv")


def export(
    result: str | PathLike[str] | xr.Dataset,
    path: str | PathLike[str],
    *,
    quantity: str | None = None,
    format: str | None = None,
    day: date | str | None = None,
    table: str | None = None,
    overwrite: bool = False,
    name: str | None = None,
    author: str | None = None,
    license: str | None = None,
    crs: str | None = None,
    vertical_crs: str | None = None,
    sigma: bool = False,
    mask: PolygonLike = None,
) -> None:
    """Write a store's grids, or a Dataset's, in another program's format.

    The `format` is "netcdf", "geotiff", "ggxf", "gtx", "isg", "gravsoft" or "csv", and follows from
    the path's ending. netCDF and CSV take all quantities, and the others one: by default the geoid,
    else the height anomaly. `day` chooses a date. `table` writes one of the store's groups as CSV
    instead, such as "points/NAME" or "outliers".

    `name`, `author` and `license` sign the file. `crs` is the frame of the GNSS coordinates, such
    as "EPSG:4258", and `vertical_crs` the code or the name of the height datum. `sigma` adds the
    errors to a GeoTIFF or GGXF file. A `mask` keeps only the nodes that its polygons need. It is
    GeoJSON, a table of corners, or an object such as Shapely's.
    """
    path = fspath(path)
    kind = writing.format_of(path, format)
    source = store.store_of(result)
    grids = result if isinstance(result, xr.Dataset) else store.open_result(source)
    store.protect_inputs(source, grids.attrs, path)
    if table is not None:
        if kind != "csv" or not source:
            raise InputError(
                "A table is written from a store, as CSV. "
                "Give the store's path, and a name ending in .csv."
            )
        writing.write_table(store.open_table(source, table), path, overwrite)
        return
    if day is not None:
        dates = [str(one) for one in np.asarray(grids.coords.get("time", []), "datetime64[D]")]
        if str(day) not in dates:
            raise InputError(f"The result has no date {day}. It has: {', '.join(dates) or 'none'}.")
        grids = grids.isel(time=[dates.index(str(day))])
    if mask is not None:
        writing.refuse_inputs([path], [fspath(mask) if isinstance(mask, str | PathLike) else None])
        grids = _masked(grids, mask)
    given = {"name": name, "author": author, "license": license}
    signature = {key: " ".join(text.split()) for key, text in given.items() if text}
    if kind in _WITHOUT_CREDITS and (signature or crs or vertical_crs):
        text = "The format %s has no room for a name, an author, a licence or a CRS."
        logging.getLogger("tilegeo").warning(text, kind)
    if crs or "crs" not in grids.coords:
        frame = frames.horizontal_crs(crs, grids.attrs.get("ellipsoid", "GRS80"))
        grids = grids.assign_coords(crs=((), np.int32(0), frame.to_cf()))
    if vertical_crs:
        signature["vertical_crs"] = frames.vertical_crs(vertical_crs).to_wkt()
    writing.write_grids(grids, path, kind, quantity, overwrite, signature, sigma)


def _masked(grids: xr.Dataset, mask: PolygonLike) -> xr.Dataset:
    is_needed = nodes_within(mask, grids["longitude"].to_numpy(), grids["latitude"].to_numpy())
    nodes = xr.DataArray(is_needed, dims=("latitude", "longitude"))
    masked = {
        name: grid.where(nodes).assign_attrs(grid.attrs)
        for name, grid in grids.data_vars.items()
        if grid.dtype.kind == "f" and {*nodes.dims} <= {*grid.dims}
    }
    return grids.assign(masked)
