"""The frame and the height datum in which a grid is published."""

import re
from typing import Any

from pyproj import CRS

from tilegeo.errors import InputError
from tilegeo.field.conventions import shape_of
from tilegeo.formats.projections import crs_named

_ON_ELLIPSOID = {"WGS84": 4326, "GRS80": 4019}
"""4019 is the GRS80 ellipsoid with no frame named, since the frame is that of the user's data."""
_SAME_SHAPE = 0.01
"""In metres. GRS80 and WGS84 differ by a tenth of a millimetre."""
_CODE_OR_WKT = re.compile(r"\w+:\w+|\d+|(?s:\w+\[.*)")


def horizontal_crs(name: str | None, ellipsoid: str) -> CRS:
    """The named frame, which must have the grid's ellipsoid; or else that ellipsoid alone."""
    if name is None:
        return CRS.from_epsg(_ON_ELLIPSOID.get(ellipsoid, _ON_ELLIPSOID["GRS80"]))
    crs = crs_named("crs", name)
    if crs.is_compound or not crs.is_geographic or crs.axis_info[0].unit_name != "degree":
        own = crs.geodetic_crs and crs.geodetic_crs.to_epsg()
        raise InputError(
            f"{name} is {crs.name}, but the grid's nodes are longitudes and latitudes in degrees. "
            f"Name a geographic system, such as EPSG:{own or 4258}."
        )
    axis, flattening = shape_of(ellipsoid)
    across = abs(crs.ellipsoid.semi_major_metre - axis)
    along = abs(crs.ellipsoid.semi_minor_metre - axis * (1 - flattening))
    if max(across, along) > _SAME_SHAPE:
        raise InputError(
            f"{crs.name} has the ellipsoid {crs.ellipsoid.name}, but the grid's heights are above "
            f"{ellipsoid}. Name the frame of your GNSS coordinates."
        )
    return crs


def with_heights(crs: CRS) -> CRS:
    """The same frame with ellipsoidal heights, under its own code if it has one."""
    whole = crs.to_3d()
    code = whole.to_epsg(min_confidence=90)
    return whole if code is None else CRS.from_epsg(code)


def vertical_crs(name: str) -> CRS:
    """From a code or WKT. Any other text is the name of a datum that no register holds."""
    if not _CODE_OR_WKT.fullmatch(name.strip()):
        up = {"name": "Gravity-related height", "abbreviation": "H", "direction": "up"}
        described: dict[str, Any] = {
            "type": "VerticalCRS",
            "name": name,
            "datum": {"type": "VerticalReferenceFrame", "name": name},
            "coordinate_system": {"subtype": "vertical", "axis": [up | {"unit": "metre"}]},
        }
        return CRS.from_json_dict(described)
    crs = crs_named("vertical_crs", name.strip())
    if crs.is_compound or not crs.is_vertical:
        raise InputError(
            f"{name} is {crs.name}, which is no vertical system. "
            "Name one such as EPSG:5720, or give the datum's name."
        )
    return crs
