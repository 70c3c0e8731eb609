"""Whether the data's layout can show what the grid asks of them."""

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.covariance.spectrum import MAX_DEGREE
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.numerics.arrays import Floats

FINEST_DETAIL = np.pi * EARTH_RADIUS / MAX_DEGREE
"""In metres: half the shortest wave that a covariance holds."""
_MOST_BOXES = 16
_FEWEST_BOXES = 3
"""Along a side. One profile crosses under an eighth of the first number squared."""
_FEWEST_TO_SPACE = 20


def covered_parts(east: Floats, north: Floats, side: int = _MOST_BOXES) -> list[int]:
    """The numbers of the boxes that hold points, whose coordinates run from 0 to 1 across a region."""
    row, column = ((side * one).astype(int).clip(max=side - 1) for one in (north, east))
    return np.flatnonzero(np.bincount(row * side + column)).tolist()


def covered_share(east: Floats, north: Floats, parts: set[int]) -> float:
    """The share of a region that has data, from a sample of them and the `covered_parts` of all. 1
    if they are too few.

    The sample gets as many boxes as it has points at most, so an even scatter fills two thirds or
    more. Few points make few boxes, so the share is also no more than the width of a strip with
    their least spread.
    """
    side = min(_MOST_BOXES, int(np.sqrt(east.size)))
    if side < _FEWEST_BOXES:
        return 1.0
    width = np.sqrt(12 * np.linalg.eigvalsh(np.cov(east, north)).clip(0)[0])
    of_sample = min(width, len(covered_parts(east, north, side)) / side**2)
    return float(max(of_sample, len(parts) / _MOST_BOXES**2))


def station_spacing(longitude: Floats, latitude: Floats, total: int) -> float:
    """The usual metres between neighbours, from a random sample of `total` points that cover an
    area.
    """
    if longitude.size < _FEWEST_TO_SPACE:
        return np.inf
    vectors = unit_vectors(longitude, latitude).T
    in_sample = EARTH_RADIUS * np.median(cKDTree(vectors).query(vectors, [2])[0])
    return float(in_sample * np.sqrt(longitude.size / total))
