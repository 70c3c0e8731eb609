"""Writing GeoTIFF grids in PROJ's profile for geodetic grids."""

from datetime import UTC, datetime
from typing import IO

import numpy as np
from pyproj import CRS

from tilegeo.field.quantities import GEOIDS
from tilegeo.formats import frames
from tilegeo.formats.declarations import OF_RESULT
from tilegeo.formats.lattice import Lattice

_UNKNOWN = -32768.0
_CREDITS = {
    "title": "TIFFTAG_DOCUMENTNAME",
    "author": "TIFFTAG_ARTIST",
    "license": "TIFFTAG_COPYRIGHT",
}


def write_geotiff(grid: Lattice, stream: IO[bytes]) -> None:
    import rasterio

    about = grid.about
    name = about["name"]
    frame = CRS(about["frame"])
    tags = {"AREA_OR_POINT": "Point", "quantity": name}
    tags["TIFFTAG_DATETIME"] = f"{datetime.now(UTC):%Y:%m:%d %H:%M:%S}"
    tags |= {key: about[key] for key in OF_RESULT if key in about}
    tags |= {tag: about[key] for key, tag in _CREDITS.items() if key in about}
    description = about.get("title", "")
    if name in GEOIDS:
        name = "geoid_undulation"
        tags["TYPE"] = "VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL"
    if "vertical_crs" in about:
        frame = frames.with_heights(frame)
        datum = CRS(about["vertical_crs"])
        code = datum.to_epsg(min_confidence=100)
        tags |= {"target_crs_epsg_code": str(code)} if code else {"target_crs_wkt": datum.to_wkt()}
        description = f"{description}. From {frame.name} to {datum.name}.".removeprefix(". ")
    if description:
        tags["TIFFTAG_IMAGEDESCRIPTION"] = description

    layers = {name: grid.values, f"{name}_accuracy": grid.sigma}
    bands = {label: values for label, values in layers.items() if values is not None}
    east_step, north_step = grid.steps
    west = grid.longitude[0] - east_step / 2
    north = grid.latitude[-1] + north_step / 2
    code = frame.to_epsg(min_confidence=100)
    profile = {
        "crs": f"EPSG:{code}" if code else frame.to_wkt(),
        "transform": rasterio.Affine(east_step, 0, west, 0, -north_step, north),
        "dtype": "float32",
        "nodata": _UNKNOWN,
        "compress": "deflate",
        "interleave": "band",
        "geotiff_version": "1.1",
    }
    rows, columns = grid.values.shape
    # Left to itself, GDAL would replace the code 4019, which is deprecated, by one that names a
    # frame.
    with (
        rasterio.Env(OSR_USE_NON_DEPRECATED="NO"),
        rasterio.open(stream, "w", "GTiff", columns, rows, len(bands), **profile) as file,
    ):
        file.update_tags(**tags)
        file.descriptions = list(bands)
        file.units = ["metre" if about["units"] == "m" else about["units"]] * len(bands)
        file.write(np.nan_to_num(np.array([*bands.values()], np.float32)[:, ::-1], nan=_UNKNOWN))
