"""NOAA's GTX grids, which are big-endian.

The header has south, west, the two steps, and the numbers of rows and columns. Rows of float32
follow, from the south.
"""

import struct
from typing import IO

import numpy as np

from tilegeo.formats.lattice import Lattice

_HEADER = struct.Struct(">4d2i")
_UNKNOWN = -88.8888


def is_gtx(start: bytes) -> bool:
    """The format has no mark, but few other files start with six such numbers."""
    if len(start) < _HEADER.size:
        return False
    south, west, north_step, east_step, rows, columns = _HEADER.unpack_from(start)
    fits = (rows - 1) * north_step <= 181 and (columns - 1) * east_step <= 361
    return (
        abs(south) <= 90
        and abs(west) <= 360
        and min(north_step, east_step) > 1e-7
        and min(rows, columns) > 0
        and fits
    )


def write_gtx(grid: Lattice, stream: IO[bytes]) -> None:
    east_step, north_step = grid.steps
    south = grid.latitude[0]
    west = grid.longitude[0]
    stream.write(_HEADER.pack(south, west, north_step, east_step, *grid.values.shape))
    stream.write(np.nan_to_num(grid.values, nan=_UNKNOWN).astype(">f4").tobytes())
