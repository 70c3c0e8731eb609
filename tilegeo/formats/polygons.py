"""An outline, such as a country's, and the nodes of a grid that it needs."""

import json
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation

from tilegeo.errors import InputError
from tilegeo.formats.opening import read_table
from tilegeo.formats.text import first_bytes, open_binary
from tilegeo.numerics.arrays import Flags, Floats

PolygonLike = str | PathLike[str] | Mapping[str, Any] | Any
"""A file, GeoJSON's mapping, or an object with `__geo_interface__`, such as Shapely's."""
_SHAPEFILE = b"\x00\x00\x27\x0a"
_REMEDY = (
    "Give polygons in longitude and latitude, as from: ogr2ogr -t_srs EPSG:4326 mask.json FILE"
)


def nodes_within(mask: PolygonLike, longitude: Floats, latitude: Floats) -> Flags:
    """The corners of all meshes that the polygons touch, so all inside can be interpolated."""
    from rasterio import Affine, features

    name = fspath(mask) if isinstance(mask, str | PathLike) else "The mask"
    shapes = _polygons_in(_read(name) if isinstance(mask, str | PathLike) else mask)
    if not shapes or not all(map(features.is_valid_geom, shapes)):
        raise InputError(f"{name} holds no polygon, or a damaged one. {_REMEDY}")
    is_touched = np.zeros((latitude.size, longitude.size), bool)
    steps = np.diff(longitude).mean(), np.diff(latitude).mean()
    for turn in (0, -360, 360):
        place = Affine(steps[0], 0, longitude[0] + turn, 0, steps[1], latitude[0])
        meshes = is_touched[:-1, :-1]
        meshes |= features.geometry_mask(shapes, meshes.shape, place, all_touched=True, invert=True)
    if not is_touched.any():
        raise InputError(f"{name} lies beside the grid. {_REMEDY}")
    # A mesh is marked at its south-western corner.
    return binary_dilation(is_touched, np.array([[0, 0, 0], [0, 1, 1], [0, 1, 1]]))


def _read(path: str) -> Any:
    """GeoJSON, or a table of one polygon's corners."""
    start = first_bytes(path)
    if start.startswith((_SHAPEFILE, b"SQLite", b"PK")):
        raise InputError(f"{path}: a mask is GeoJSON or a table of corners. {_REMEDY}")
    if b"{" not in start[:8]:
        table = read_table(path)[["longitude", "latitude"]]
        lines = table.index[table.isna().any(axis=1)]
        if len(lines):
            raise InputError(f"{path}, line {lines[0]}: a coordinate is missing. Mend the line.")
        corners = table.to_numpy().tolist()
        return {"type": "Polygon", "coordinates": [corners + corners[:1]]}
    with open_binary(path) as stream:
        try:
            return json.load(stream)
        except ValueError as error:
            raise InputError(f"{path}: not valid GeoJSON ({error}). Mend it.") from None


def _polygons_in(thing: Any) -> list[Mapping[str, Any]]:
    thing = getattr(thing, "__geo_interface__", thing)
    if not isinstance(thing, Mapping):
        return []
    if thing.get("type") in ("Polygon", "MultiPolygon"):
        return [thing]
    inner = [*thing.get("features", ()), *thing.get("geometries", ()), thing.get("geometry")]
    return [polygon for one in inner for polygon in _polygons_in(one)]
