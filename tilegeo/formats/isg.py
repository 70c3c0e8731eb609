"""The International Service for the Geoid's format, ISG 1.0 and 2.0.

Sparse files are tables, and are read as such. GDAL reads the format too, but refuses files whose
steps are rounded, and drops the ellipsoid and the tide system.
"""

import re
from datetime import UTC, datetime
from itertools import islice
from typing import IO

import numpy as np
from pyproj import CRS

from tilegeo.errors import InputError
from tilegeo.formats import frames
from tilegeo.formats.declarations import declared_by
from tilegeo.formats.gravsoft import grid_values
from tilegeo.formats.lattice import Lattice, check_size
from tilegeo.formats.text import open_text, parse_number
from tilegeo.numerics.arrays import Floats

_UNKNOWN = -9999.0
_DATA_TYPES = {"geoid": "geoid", "quasi-geoid": "height_anomaly"}


def read_isg(path: str) -> Lattice | None:
    """The grid, or None if the file is not an ISG grid."""
    with open_text(path) as stream:
        lines = enumerate(iter(lambda: stream.readline(1 << 28), ""), 1)
        header = {}
        for _, line in islice(lines, 500):
            if line.lstrip().startswith("end_of_head"):
                break
            if match := re.match(r"\s*([A-Za-z0 ]+?)\s*[:=]\s*(.*?)\s*$", line):
                header[match[1].lower()] = match[2]
        if "isg format" not in header or header.get("data format") == "sparse":
            return None
        rows = int(_number(path, header, "nrows"))
        columns = int(_number(path, header, "ncols"))
        check_size(path, (rows, columns))
        values = np.fromiter(islice(grid_values(path, lines), rows * columns + 1), float)
    if values.size != rows * columns:
        raise InputError(
            f"{path}: the header gives {rows} by {columns} nodes, "
            "but the values differ in number. Mend it."
        )
    values[values == parse_number(header.get("nodata", ""))] = np.nan
    name = _DATA_TYPES.get(header.get("data type", ""), "")
    about = {"units": "m", "name": name} | declared_by(header)
    is_projected = header.get("coord type") == "projected"
    if not is_projected:
        about.pop("crs", None)
    eastward = _axis(path, header, "east" if is_projected else "lon", columns)
    southward = _axis(path, header, "north" if is_projected else "lat", rows)[::-1]
    return Lattice(eastward, southward, values.reshape(rows, columns), about)


def _number(path: str, header: dict[str, str], key: str) -> float:
    text = header.get(key, "")
    if match := re.fullmatch(r"(-?)(\d+)\D+(\d+)'([\d.]+)\"", text):
        minus, degrees, minutes, seconds = match.groups()
        angle = int(degrees) + int(minutes) / 60 + float(seconds) / 3600
        return -angle if minus else angle
    number = parse_number(text)
    if number is None or not np.isfinite(number):
        raise InputError(f"{path}: the header gives no number for `{key}`. Mend it.")
    return number


def _axis(path: str, header: dict[str, str], name: str, count: int) -> Floats:
    """Files give their bounds as the cells' edges or as nodes; the count tells which."""
    low = _number(path, header, f"{name} min")
    high = _number(path, header, f"{name} max")
    step = _number(path, header, f"delta {name}")
    text = header[f"delta {name}"]
    last_digit = 1 / 3600 if "'" in text else 10.0 ** -len(text.partition(".")[2])
    cell_step = (high - low) / count
    node_step = (high - low) / max(count - 1, 1)
    as_cells = abs(cell_step - step)
    as_nodes = abs(node_step - step)
    rounding = min(last_digit / 2, step / 20) + step / count / 2
    # A rounded step may suit both readings. Then the one whose own step is the rounder number of
    # seconds is meant.
    if max(as_cells, as_nodes) <= min(last_digit / 2, step / 200):
        are_edges = _odd_seconds(cell_step) < _odd_seconds(node_step)
    else:
        are_edges = as_cells < as_nodes
    if step > 0 and min(as_cells, as_nodes) <= rounding:
        if are_edges:
            return low + (np.arange(count) + 0.5) * (high - low) / count
        return np.linspace(low, high, count)
    raise InputError(
        f"{path}: the header's bounds and step in {name} do not give {count} nodes. Mend it."
    )


def _odd_seconds(degrees: float) -> float:
    return abs(3600 * degrees - round(3600 * degrees))


def write_isg(grid: Lattice, stream: IO[bytes]) -> None:
    east_step, north_step = grid.steps
    today = datetime.now(UTC)
    about = grid.about
    tide_system = about.get("tide_system", "unknown").replace("_", "-")
    frame = CRS(about["frame"])
    is_named = frame != frames.horizontal_crs(None, "GRS80")
    code = frames.with_heights(frame).to_epsg() if is_named else None
    remarks = ("author", "license", "zero_degree", "w0")
    words = {
        "model name": about.get("title", "tilegeo"),
        "model year": str(today.year),
        "model type": about.get("model_type", "gravimetric"),
        "data type": "quasi-geoid" if about.get("name") == "height_anomaly" else "geoid",
        "data units": "meters",
        "data format": "grid",
        "data ordering": "N-to-S, W-to-E",
        "ref ellipsoid": about.get("ellipsoid", "---"),
        "ref frame": frame.name if is_named else "---",
        "height datum": CRS(about["vertical_crs"]).name if "vertical_crs" in about else "---",
        "tide system": "---" if tide_system == "unknown" else tide_system,
        "coord type": "geodetic",
        "coord units": "deg",
        "map projection": "---",
        "EPSG code": code or "---",
    }
    angles = {  # of the outer nodes, as version 2.0 has them
        "lat min": grid.latitude[0],
        "lat max": grid.latitude[-1],
        "lon min": grid.longitude[0],
        "lon max": grid.longitude[-1],
        "delta lat": north_step,
        "delta lon": east_step,
    }
    numbers = {key: f"{value:.12f}" for key, value in angles.items()} | {
        "nrows": str(grid.latitude.size),
        "ncols": str(grid.longitude.size),
        "nodata": f"{_UNKNOWN:.4f}",
        "creation date": f"{today:%d/%m/%Y}",
        "ISG format": "2.0",
    }
    lines = [
        *(f"{key.replace('_', ' ').capitalize()}: {about[key]}" for key in remarks if key in about),
        "begin_of_head " + "=" * 48,
        *(f"{key:<15}: {value}" for key, value in words.items()),
        *(f"{key:<15}= {value:>11}" for key, value in numbers.items()),
        "end_of_head " + "=" * 50,
    ]
    stream.write(("\n".join(lines) + "\n").encode())
    np.savetxt(stream, np.nan_to_num(grid.values[::-1], nan=_UNKNOWN), fmt="%10.4f")
