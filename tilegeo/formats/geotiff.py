"""GeoTIFF grids in longitude and latitude, as PROJ reads and writes them."""

import re
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from tilegeo.errors import InputError
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.text import open_binary

MAGIC = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_UNKNOWN = -32768.0
_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _METADATA, _NO_DATA = 33550, 33922, 34735, 42112, 42113
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_TYPE = 1024, 1025, 2048
_GEOGRAPHIC = _IS_POINT = 2
_EPSG = {"WGS84": 4326, "GRS80": 4019}
"""4019 is the GRS80 ellipsoid with no frame named, since the frame is that of the user's data."""


def read_geotiff(path: str) -> Lattice:
    """The first band of the first image."""
    with open_binary(path) as stream:
        try:
            with tifffile.TiffFile(stream, name="grid.tif") as file:  # type: ignore[arg-type]
                page, keys = file.pages.first, file.geotiff_metadata or {}
                if (
                    keys.get("GTModelTypeGeoKey") != _GEOGRAPHIC
                    or not {"ModelTiepoint", "ModelPixelScale"} <= keys.keys()
                ):
                    raise InputError(
                        f"{path}: not a north-up grid in longitude and latitude. Reproject it, as with gdalwarp."
                    )
                check_size(path, page.shape)
                raw = page.asarray(squeeze=False)[0, 0, :, :, 0]
                metadata, unknown = page.tags.valueof(_METADATA, ""), float(page.tags.valueof(_NO_DATA, "nan"))
        except InputError:
            raise
        except (ValueError, RuntimeError, IndexError, KeyError) as error:
            raise InputError(f"{path}: cannot be read as GeoTIFF ({error}). Check that it is whole.") from None

    def item(role: str, default: float) -> float:
        match = re.search(rf'<Item(?=[^>]*sample="0")[^>]*role="{role}"[^>]*>([^<]+)', metadata)
        return float(match[1]) if match else default

    is_unknown = raw == (raw.dtype.type(unknown) if raw.dtype.kind == "f" else unknown)
    values = np.where(is_unknown, np.nan, raw.astype(float) * item("scale", 1.0) + item("offset", 0.0))
    (column, row, _, west, north, _), (east_step, north_step, _) = (
        np.ravel(keys["ModelTiepoint"])[:6],
        keys["ModelPixelScale"],
    )
    centre = 0.0 if keys.get("GTRasterTypeGeoKey") == _IS_POINT else 0.5
    longitude = west + (np.arange(values.shape[1]) - column + centre) * east_step
    return Lattice(longitude, north - (np.arange(values.shape[0]) - row + centre) * north_step, values)


def write_geotiff(grid: Lattice, stream: IO[bytes]) -> None:
    name, units = grid.about.get("name", ""), grid.about.get("units", "")
    is_offset = name in ("geoid", "height_anomaly")
    items = '<Item name="TYPE">VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL</Item>' * is_offset
    band = {"DESCRIPTION": "geoid_undulation" if is_offset else name, "UNITTYPE": "metre" if units == "m" else units}
    items += "".join(
        f'<Item name="{key}" sample="0" role="{key.lower()}">{escape(value)}</Item>' for key, value in band.items()
    )
    keys = {
        _MODEL_TYPE: _GEOGRAPHIC,
        _RASTER_TYPE: _IS_POINT,
        _GEOGRAPHIC_TYPE: _EPSG.get(grid.about.get("ellipsoid", ""), 4019),
    }
    directory = [1, 1, 1, len(keys), *(number for key, value in keys.items() for number in (key, 0, 1, value))]
    tags = [
        (_PIXEL_SCALE, "d", 3, (*grid.steps, 0.0), False),
        (_TIE_POINT, "d", 6, (0.0, 0.0, 0.0, float(grid.longitude[0]), float(grid.latitude[-1]), 0.0), False),
        (_GEO_KEYS, "H", len(directory), directory, False),
        (_METADATA, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", False),
        (_NO_DATA, "s", 0, f"{_UNKNOWN:g}", False),
    ]
    values = np.nan_to_num(grid.values[::-1], nan=_UNKNOWN).astype(np.float32)
    tifffile.imwrite(stream, values, photometric="minisblack", compression="zlib", metadata=None, extratags=tags)
