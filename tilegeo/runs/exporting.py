"""A result in the formats of other programs."""

from datetime import date
from os import PathLike, fspath

import numpy as np
import xarray as xr

from tilegeo.errors import InputError
from tilegeo.formats import writing
from tilegeo.store import result as store


def export(
    result: str | PathLike[str] | xr.Dataset,
    path: str | PathLike[str],
    *,
    quantity: str | None = None,
    format: str | None = None,
    day: date | str | None = None,
    table: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a store's grids, or a Dataset's, in another program's format.

    The `format` is "netcdf", "geotiff", "gtx", "isg", "gravsoft" or "csv", and follows from the
    path's ending. netCDF and CSV take all quantities, and the others one: by default the geoid,
    else the height anomaly. `day` chooses a date. `table` writes a group of the store as CSV
    instead: "points/NAME", "cells", "outliers", "validation", "parameters", "surveys", "cruises" or
    "covariances".
    """
    path = fspath(path)
    kind = writing.format_of(path, format)
    grids = result if isinstance(result, xr.Dataset) else store.open_result(fspath(result))
    source = grids.encoding.get("source", "") if isinstance(result, xr.Dataset) else fspath(result)
    store.protect_inputs(source, grids.attrs, path)
    if table is not None:
        if kind != "csv" or isinstance(result, xr.Dataset):
            raise InputError(
                "A table is written from a store, as CSV. "
                "Give the store's path, and a name ending in .csv."
            )
        writing.write_table(store.open_table(fspath(result), table), path, overwrite)
        return
    if day is not None:
        dates = [str(one) for one in np.asarray(grids.coords.get("time", []), "datetime64[D]")]
        if str(day) not in dates:
            raise InputError(f"The result has no date {day}. It has: {', '.join(dates) or 'none'}.")
        grids = grids.isel(time=[dates.index(str(day))])
    writing.write_grids(grids, path, kind, quantity, overwrite)
