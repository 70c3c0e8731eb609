"""Writing grids and tables for other programs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from tilegeo.errors import InputError, StoreError
from tilegeo.field.quantities import GEOIDS
from tilegeo.formats.declarations import OF_RESULT
from tilegeo.formats.geotiff import write_geotiff
from tilegeo.formats.ggxf import write_ggxf
from tilegeo.formats.gravsoft import write_gravsoft
from tilegeo.formats.gtx import write_gtx
from tilegeo.formats.isg import write_isg
from tilegeo.formats.lattice import Lattice
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import parse_number
from tilegeo.numerics.arrays import Floats

ENDINGS = {
    "netcdf": (".nc", ".nc4"),
    "geotiff": (".tif", ".tiff"),
    "ggxf": (".ggxf",),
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
_WITH_SIGMA = ("netcdf", "csv", "geotiff", "ggxf")
_IN_ACDD = {"name": "title", "author": "creator_name", "vertical_crs": "vertical_crs_wkt"}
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


def refuse_outputs(
    outputs: Sequence[str | None], inputs: Iterable[str | None], overwrite: bool
) -> None:
    """All that would stop the writing, for a command to ask before its long work."""
    refuse_inputs(outputs, inputs)
    for path in filter(None, outputs):
        refuse_existing(path, overwrite)


def _resolved(path: str) -> str:
    filesystem, inner = filesystem_of(path)
    if isinstance(filesystem, LocalFileSystem):
        return Path(inner).resolve().as_posix()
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
    grids: xr.Dataset,
    path: str,
    kind: str,
    quantity: str | None,
    overwrite: bool,
    signature: dict[str, str],
    with_sigma: bool,
) -> None:
    """netCDF and CSV take all quantities, or one with its sigma.

    The others take one, by default the geoid. The `signature` has any of name, author, license and
    vertical_crs.
    """
    held = [str(name) for name in grids.data_vars]
    if quantity is not None and quantity not in held:
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    if with_sigma and kind not in _WITH_SIGMA:
        raise InputError(f"The format {kind} has no room for sigmas. Use GeoTIFF, GGXF or netCDF.")
    if quantity is not None:
        wanted = (quantity, f"{quantity}_sigma", f"{quantity}_ensemble")
        grids = grids[[name for name in held if name in wanted]]
    if kind != "netcdf":
        if quantity is not None and "member" in grids[quantity].dims:
            raise InputError(
                f"Only netCDF holds the members of {quantity}. Choose a name that ends in .nc."
            )
        grids = grids.drop_dims({*grids.dims} - {"time", "latitude", "longitude"})
    with new_file(path, overwrite) as file:
        if kind == "netcdf":
            _as_cf(grids, signature).to_netcdf(file, engine="netcdf4")
        elif kind == "csv":
            with file.open("wb") as stream:
                _write_nodes(grids.drop_vars("crs"), stream)
        else:
            grid = _lattice(grids, quantity or main_quantity(held), kind, with_sigma)
            about = {"title" if key == "name" else key: text for key, text in signature.items()}
            grid = replace(grid, about=grid.about | about | {"file": PurePosixPath(path).name})
            if kind == "ggxf":
                write_ggxf(grid, file)
                return
            with file.open("wb") as stream:
                _WRITERS[kind](grid, stream)


def main_quantity(held: list[str]) -> str:
    """That which a format of one grid gets."""
    with_sigma = [name for name in held if f"{name}_sigma" in held]
    return next(name for name in (*GEOIDS, *with_sigma, *held) if name in held)


def _write_nodes(grids: xr.Dataset, stream: IO[bytes]) -> None:
    for start in range(0, grids.sizes["latitude"], _ROWS_AT_ONCE):
        band = grids.isel(latitude=slice(start, start + _ROWS_AT_ONCE))
        table = band.to_dataframe().reset_index()
        first = [name for name in ("longitude", "latitude", "time") if name in table]
        table = table[[*first, *table.columns.drop(first)]]
        stream.write(csv_text(table, header=start == 0).encode())


def _lattice(grids: xr.Dataset, quantity: str, kind: str, with_sigma: bool) -> Lattice:
    def values_of(name: str) -> Floats:
        return grids[name].squeeze().transpose("latitude", "longitude").to_numpy().astype(float)

    grid = grids[quantity].squeeze(drop=True)
    if with_sigma and f"{quantity}_sigma" not in grids:
        raise InputError(f"The result has no sigma of {quantity}. Leave out --sigma.")
    if grid.ndim != 2:
        raise InputError(
            f"This format holds one grid, but {quantity} has several dates. Choose one with --date."
        )
    is_in_metres = grid.attrs.get("units") == "m"
    if (kind in ("isg", "ggxf") and quantity not in GEOIDS) or (kind == "gtx" and not is_in_metres):
        raise InputError(
            f"The format {kind} is for geoid heights, not for {quantity}. Use netCDF or GeoTIFF."
        )
    about = {key: str(grids.attrs[key]) for key in OF_RESULT if key in grids.attrs}
    about["frame"] = grids["crs"].attrs["crs_wkt"]
    longitude = grid["longitude"].to_numpy()
    if longitude[0] >= 180:
        longitude = longitude - 360
    elif longitude[0] < -180:
        longitude = longitude + 360
    return Lattice(
        longitude,
        grid["latitude"].to_numpy(),
        values_of(quantity),
        about | {"name": quantity, "units": grid.attrs.get("units", "")},
        values_of(f"{quantity}_sigma") if with_sigma else None,
    )


def _as_cf(grids: xr.Dataset, signature: dict[str, str]) -> xr.Dataset:
    grids = grids.reset_coords("crs").copy().drop_encoding()
    usual = {"Conventions": "CF-1.11", "title": "Geoid", "history": "tilegeo"}
    signed = {_IN_ACDD.get(key, key): text for key, text in signature.items()}
    grids.attrs = {
        key: int(value) if isinstance(value, bool) else value
        for key, value in (usual | grids.attrs | signed).items()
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
        if "latitude" in variable.dims:
            variable.encoding = {"zlib": True}
            variable.attrs["grid_mapping"] = "crs"
        ancillary = variable.attrs.pop("ancillary_variables", "").split()
        if present := [name for name in ancillary if name in grids]:
            variable.attrs["ancillary_variables"] = " ".join(present)
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype)
    return grids
