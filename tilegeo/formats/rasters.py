"""Grids in the formats that GDAL reads, through rasterio."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from tilegeo.errors import InputError, without_credentials
from tilegeo.formats import datasets, gtx
from tilegeo.formats.declarations import declared_by
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import first_bytes, open_binary, whole
from tilegeo.numerics.arrays import Floats

_PACKED = r"(\.(gz|bz2|xz|zip))?$"
DEM_BY_NAME = re.compile(rf"\.(hgt|bil|dt[012]|vrt){_PACKED}", re.IGNORECASE)
_BY_NAME = re.compile(rf"\.(byn|flt|gxf|img){_PACKED}", re.IGNORECASE)
"""These and `DEM_BY_NAME` have no mark at their start."""
_MARKS = re.compile(rb"II[*+]\x00|MM\x00[*+]|DS(AA|BB|RB)|\s*(?i:ncols\s|DatasetHeader\s)")
"""How files of GeoTIFF, Surfer, ESRI and ER Mapper start."""
_GDAL_CACHE = 64 << 20
"""In bytes. By default it takes a share of the machine's memory, in each worker."""


def is_raster(path: str) -> bool:
    if datasets.is_zarr(path):
        return False
    start = first_bytes(path)
    name = without_credentials(path)
    return bool(
        _MARKS.match(start)
        or DEM_BY_NAME.search(name)
        or _BY_NAME.search(name)
        or gtx.is_gtx(start)
        or _is_ngs(start)
    )


def _is_ngs(start: bytes) -> bool:
    """Whether this starts a geoid of the US National Geodetic Survey.

    Those have GTX's header in either byte order, and then the number 1.
    """
    return (
        len(start) >= 44
        and struct.unpack_from("<i", start, 40) == (1,)
        and gtx.is_gtx(struct.pack(">4d2i", *struct.unpack_from("<4d2i", start)))
    )


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a raster.

    A packed file is unpacked into memory. So is a GTX file of another name, since GDAL knows that
    format by its ending.
    """
    import rasterio

    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError), filesystem.open(inner) as stream:
        as_stored = stream.read(512)
    start = first_bytes(path)
    name = re.sub(_PACKED, "", PurePosixPath(without_credentials(path)).name)
    is_misnamed = (
        gtx.is_gtx(start) and start[40:44] != b"\0\0\0\1" and not name.lower().endswith(".gtx")
    )
    # Without listing the folder, each of thousands of tiles opens quickly.
    settings = {
        "GDAL_CACHEMAX": _GDAL_CACHE,
        "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
        "AAIGRID_DATATYPE": "Float64",
    }
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            stack.enter_context(rasterio.Env(**settings))
            if start == as_stored and not is_misnamed:
                opener = filesystem if "://" in path else None
                yield stack.enter_context(rasterio.open(inner, opener=opener))
                return
            if is_misnamed:
                name += ".gtx"
            with open_binary(path) as stream:
                memory = rasterio.MemoryFile(whole(path, stream), filename=name)
            yield stack.enter_context(stack.enter_context(memory).open())
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path}: cannot be read as a grid ({error}). Check that it is whole."
        ) from None


def described(path: str, raster: Any, crs: str | None) -> Lattice:
    """The axes as they are stored, and what the file declares, but no values."""
    transform = raster.transform
    rows, columns = raster.shape
    if transform.is_identity or transform.b or transform.d or transform.a <= 0:
        raise InputError(
            f"{path}: the grid is rotated, or does not say where it lies. "
            "Mend that, as with gdalwarp."
        )
    east = transform.c + transform.a * (np.arange(columns) + 0.5)
    north = transform.f + transform.e * (np.arange(rows) + 0.5)
    tags = raster.tags() | raster.tags(1)
    about = declared_by(tags) | {"name": tags.get("quantity") or raster.descriptions[0] or ""}
    about.pop("crs", None)
    if raster.units[0]:
        about["units"] = raster.units[0]
    elif raster.driver in ("GTX", "BYN"):
        about["units"] = "m"
    if crs or raster.crs:
        about["crs"] = crs or raster.crs.to_wkt()
    return Lattice(east, north, np.empty((0, 0)), about)


def values_of(raster: Any, window: Any = None) -> Floats:
    """The values of the first band, with NaN for its gaps."""
    raw = raster.read(1, window=window, masked=True)
    return raw.astype(float).filled(np.nan) * raster.scales[0] + raster.offsets[0]


def read_raster(path: str, crs: str | None) -> Lattice:
    with opened(path) as raster:
        check_size(path, raster.shape)
        return replace(described(path, raster, crs), values=values_of(raster))
