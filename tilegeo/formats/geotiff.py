"""Writing GeoTIFF grids as PROJ wants them."""

from typing import IO

import numpy as np

from tilegeo.formats.declarations import CONVENTIONS
from tilegeo.formats.lattice import Lattice

_UNKNOWN = -32768.0
_EPSG = {"WGS84": 4326, "GRS80": 4019}
"""4019 is the GRS80 ellipsoid with no frame named, since the frame is that of the user's data."""


def write_geotiff(grid: Lattice, stream: IO[bytes]) -> None:
    import rasterio

    name = grid.about.get("name", "")
    units = grid.about.get("units", "")
    east_step, north_step = grid.steps
    is_offset = name in ("geoid", "height_anomaly")
    tags = {"AREA_OR_POINT": "Point", "quantity": name}
    tags |= {key: grid.about[key] for key in CONVENTIONS if key in grid.about}
    if is_offset:
        tags["TYPE"] = "VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL"
    west = grid.longitude[0] - east_step / 2
    north = grid.latitude[-1] + north_step / 2
    profile = {
        "crs": f"EPSG:{_EPSG.get(grid.about.get('ellipsoid', ''), 4019)}",
        "transform": rasterio.Affine(east_step, 0, west, 0, -north_step, north),
        "dtype": "float32",
        "nodata": _UNKNOWN,
        "compress": "deflate",
    }
    rows, columns = grid.values.shape
    # Left to itself, GDAL would replace the code 4019, which is deprecated, by one that names a
    # frame.
    with (
        rasterio.Env(OSR_USE_NON_DEPRECATED="NO"),
        rasterio.open(stream, "w", "GTiff", columns, rows, 1, **profile) as file,
    ):
        file.update_tags(**tags)
        file.descriptions = ["geoid_undulation" if is_offset else name]
        file.units = ["metre" if units == "m" else units]
        file.write(np.nan_to_num(grid.values[::-1], nan=_UNKNOWN).astype(np.float32), 1)
