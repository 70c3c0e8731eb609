"""Writing grids and tables for other programs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import InputError, StoreError
from tilegeo.formats.geotiff import write_geotiff
from tilegeo.formats.gravsoft import write_gravsoft
from tilegeo.formats.gtx import write_gtx
from tilegeo.formats.isg import write_isg
from tilegeo.formats.lattice import Lattice
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import parse_number

ENDINGS = {
    "netcdf": (".nc", ".nc4"),
    "geotiff": (".tif", ".tiff"),
    "gtx": (".gtx",),
    "isg": (".isg",),
    "gravsoft": (".gri",),
    "csv": (".csv",),
}
_WRITERS: dict[str, Callable[[Lattice, IO[bytes]], None]] = {
    "geotiff": write_geotiff,
    "gtx": write_gtx,
    "isg": write_isg,
    "gravsoft": write_gravsoft,
}
_GEOIDS = ("geoid", "height_anomaly")
_ROWS_AT_ONCE = 200
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet runs text that starts with one of these."""


def format_of(path: str, given: str | None) -> str:
    wanted = f".{given.lower()}" if given else PurePosixPath(path).suffix.lower()
    for name, endings in ENDINGS.items():
        if wanted in (f".{name}", *endings):
            return name
    known = ", ".join(f"{name} ({endings[0]})" for name, endings in ENDINGS.items())
    raise InputError(
        f"{path}: the format is none of {known}. Change the ending, or name one with --format."
    )


def refuse_existing(path: str, overwrite: bool) -> None:
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be checked"):
        if filesystem.isdir(inner) or (not overwrite and filesystem.exists(inner)):
            raise StoreError(
                f"{path} exists. Choose another name, or replace a file with --overwrite."
            )


def refuse_inputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse an output that is an input, part of a store that is one, or another output.

    Any spelling of a path counts, and any link.
    """
    taken = [(path, "is read") for path in inputs if path]
    for path in filter(None, outputs):
        for other, use in taken:
            if _is_same(path, other) or _is_member(path, other):
                raise StoreError(
                    f"{path} {use} by this command, so it is not replaced. Choose another name."
                )
        taken.append((path, "is already written"))


def _resolved(path: str) -> str:
    filesystem, inner = filesystem_of(path)
    if isinstance(filesystem, LocalFileSystem):
        return str(Path(inner).resolve())
    return filesystem.unstrip_protocol(inner).rstrip("/")


def _is_same(path: str, other: str) -> bool:
    path = _resolved(path)
    other = _resolved(other)
    with suppress(OSError):  # hard links, and disks that ignore the case of letters
        return Path(path).samefile(other)
    return path == other


def _is_member(path: str, store: str) -> bool:
    """Whether the path is one of Zarr's own files. A user may put others beside them."""
    path = _resolved(path)
    root = _resolved(store) + "/"
    if not path.startswith(root):
        return False
    first = path.removeprefix(root).partition("/")[0]
    filesystem, _ = filesystem_of(store)
    return first in ("zarr.json", "work") or filesystem.exists(f"{root}{first}/zarr.json")


@contextmanager
def new_file(path: str, overwrite: bool) -> Iterator[Path]:
    """A local file to write, which takes the place of `path` only once it is whole."""
    refuse_existing(path, overwrite)
    filesystem, inner = filesystem_of(path)
    is_local = "://" not in path
    with (
        reaching(path, "write"),
        TemporaryDirectory(dir=Path(inner).parent if is_local else None) as folder,
    ):
        temporary = Path(folder) / "file"
        yield temporary
        if is_local:
            temporary.replace(inner)
        else:
            filesystem.put_file(str(temporary), inner)


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which marks it as text."""

    def safe(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula and parse_number(value) is None else value

    texts = {
        name: column.astype(object).map(safe)
        for name, column in table.items()
        if column.dtype.kind not in "biufM"
    }
    return (
        table.assign(**texts)
        .rename(columns=safe)
        .to_csv(index=False, header=header, float_format="%.12g", lineterminator="\n")
    )


def write_table(table: pd.DataFrame, path: str, overwrite: bool) -> None:
    with new_file(path, overwrite) as file:
        file.write_text(csv_text(table), encoding="utf-8")


def write_grids(
    grids: xr.Dataset, path: str, kind: str, quantity: str | None, overwrite: bool
) -> None:
    """netCDF and CSV take all quantities, or one with its sigma.

    The others take one, by default the geoid.
    """
    held = [str(name) for name in grids.data_vars]
    if quantity is not None and quantity not in held:
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    if quantity is not None:
        wanted = (quantity, f"{quantity}_sigma", f"{quantity}_ensemble")
        grids = grids[[name for name in held if name in wanted]]
    if kind != "netcdf" and "member" in grids.dims:
        if quantity is not None and "member" in grids[quantity].dims:
            raise InputError(
                f"Only netCDF holds the members of {quantity}. Choose a name that ends in .nc."
            )
        grids = grids.drop_dims("member")
    with new_file(path, overwrite) as file:
        if kind == "netcdf":
            _as_cf(grids).to_netcdf(file, engine="netcdf4")
            return
        with file.open("wb") as stream:
            if kind == "csv":
                _write_nodes(grids, stream)
            else:
                main = [
                    name
                    for name in (*_GEOIDS, *held)
                    if f"{name}_sigma" in held or (name in _GEOIDS and name in held)
                ]
                _WRITERS[kind](_lattice(grids, quantity or (main or held)[0], kind), stream)


def _write_nodes(grids: xr.Dataset, stream: IO[bytes]) -> None:
    for start in range(0, grids.sizes["latitude"], _ROWS_AT_ONCE):
        band = grids.isel(latitude=slice(start, start + _ROWS_AT_ONCE))
        table = band.to_dataframe().reset_index()
        first = [name for name in ("longitude", "latitude", "time") if name in table]
        table = table[[*first, *table.columns.drop(first)]]
        stream.write(csv_text(table, header=start == 0).encode())


def _lattice(grids: xr.Dataset, quantity: str, kind: str) -> Lattice:
    grid = grids[quantity].squeeze(drop=True)
    if grid.ndim != 2:
        raise InputError(
            f"This format holds one grid, but {quantity} has several dates. Choose one with --date."
        )
    is_in_metres = grid.attrs.get("units") == "m"
    if (kind == "isg" and quantity not in _GEOIDS) or (kind == "gtx" and not is_in_metres):
        raise InputError(
            f"The format {kind} is for geoid heights, not for {quantity}. Use netCDF or GeoTIFF."
        )
    about = {
        key: str(grids.attrs[key])
        for key in ("ellipsoid", "tide_system", "model_type")
        if key in grids.attrs
    }
    longitude = grid["longitude"].to_numpy()
    if longitude[0] >= 180:
        longitude = longitude - 360
    elif longitude[0] < -180:
        longitude = longitude + 360
    return Lattice(
        longitude,
        grid["latitude"].to_numpy(),
        grid.transpose("latitude", "longitude").to_numpy().astype(float),
        about | {"name": quantity, "units": grid.attrs.get("units", "")},
    )


def _as_cf(grids: xr.Dataset) -> xr.Dataset:
    grids = grids.copy().drop_encoding()
    usual = {"Conventions": "CF-1.11", "title": "Geoid", "history": "tilegeo"}
    grids.attrs = {
        key: str(value).lower() if isinstance(value, bool) else value
        for key, value in (usual | grids.attrs).items()
        if value != ""
    }
    for name, unit, axis in (
        ("longitude", "degrees_east", "X"),
        ("latitude", "degrees_north", "Y"),
    ):
        grids[name].attrs = {"standard_name": name, "units": unit, "axis": axis}
        grids[name].encoding = {"_FillValue": None}
    if "time" in grids.coords:
        grids["time"].attrs["units_metadata"] = "leap_seconds: none"
        grids["time"].encoding = {
            "_FillValue": None,
            "units": "days since 1950-01-01",
            "calendar": "standard",
            "dtype": "float64",
        }
    for variable in grids.data_vars.values():
        variable.encoding = {"zlib": True}
        ancillary = variable.attrs.pop("ancillary_variables", "").split()
        if present := [name for name in ancillary if name in grids]:
            variable.attrs["ancillary_variables"] = " ".join(present)
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype)
    return grids
