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
"""Along a side. One profile crosses under an eighth of so many boxes squared."""
_FEWEST_BOXES = 3
"""Along a side. Fewer cannot tell a profile from an area."""
_FEWEST_TO_SPACE = 20


def covered_parts(east: Floats, north: Floats, side: int = _MOST_BOXES) -> list[int]:
    """The numbers of the boxes that hold points. Coordinates run from 0 to 1 across a region."""
    row = (side * north).astype(int).clip(max=side - 1)
    column = (side * east).astype(int).clip(max=side - 1)
    return np.flatnonzero(np.bincount(row * side + column)).tolist()


def covered_share(east: Floats, north: Floats, parts: set[int]) -> float:
    """The share of a region that has data, or 1 if they are too few to tell.

    `east` and `north` are a sample of the data, and `parts` the `covered_parts` of them all.

    The sample gets as many boxes as it has points at most, so an even scatter fills two thirds or
    more. Few points make few boxes, so the share is also no more than the width of a strip with
    their least spread.
    """
    side = min(_MOST_BOXES, int(np.sqrt(east.size)))
    if side < _FEWEST_BOXES:
        return 1.0
    least_variance = np.linalg.eigvalsh(np.cov(east, north)).clip(0)[0]
    width = np.sqrt(12 * least_variance)
    of_sample = min(width, len(covered_parts(east, north, side)) / side**2)
    return float(max(of_sample, len(parts) / _MOST_BOXES**2))


def station_spacing(longitude: Floats, latitude: Floats, total: int) -> float:
    """The median distance between neighbours, in metres, among `total` points over an area.

    The coordinates are those of a random sample of the points.
    """
    if longitude.size < _FEWEST_TO_SPACE:
        return np.inf
    vectors = unit_vectors(longitude, latitude).T
    in_sample = EARTH_RADIUS * np.median(cKDTree(vectors).query(vectors, [2])[0])
    return float(in_sample * np.sqrt(longitude.size / total))
