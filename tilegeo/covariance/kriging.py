"""Kriging from the nearest stations under a linear variogram, which needs no fit."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import random_rank, unit_vectors
from tilegeo.numerics.arrays import Floats, Integers, kernel
from tilegeo.numerics.robust import robust_sigma, weight
from tilegeo.numerics.threads import allowed_threads

_THINNING = 0.015
"""In degrees. Between closer stations, the error of a height matters as much as the terrain, at
thrice its slope.
"""
_FEWEST = 50
_MOST = 20_000
_ROUNDS = 8
"""Of a regression and its weights in turn."""
_KRIGED_FROM = 12
"""Under a linear variogram, the nearest ring of stations hides those behind it."""
_KRIGING_NUGGET = 200.0 / EARTH_RADIUS
"""As the distance at which the variogram has the same size.

It keeps close pairs from dominating.
"""


def _with_nearest(vectors: Floats, count: int) -> Integers:
    """For each station, a row of its `count` nearest others and then itself.

    `vectors` has the shape (3, n).
    """
    itself = np.arange(vectors.shape[1])[:, None]
    nearest = cKDTree(vectors.T).query(vectors.T, count + 1, workers=allowed_threads())[1]
    # Where stations share a place, the first that is found need not be the station itself.
    others = np.take_along_axis(
        nearest, np.argsort(nearest == itself, axis=1, kind="stable"), axis=1
    )[:, :count]
    return np.hstack([others, itself])


def thinned(
    longitude: Floats, latitude: Floats, side: float, label: Integers | int = 0
) -> Integers:
    """One point of each `label` in each block of `side` degrees, in the order of the blocks.

    The blocks are the same in every cell, and the choice does not depend on the points' order.
    """
    blocks = np.broadcast_arrays(np.floor(longitude % 360 / side), np.floor(latitude / side), label)
    order = np.lexsort([random_rank(longitude, latitude), *blocks])
    is_first = np.diff(np.array(blocks)[:, order], prepend=np.nan).any(axis=0)
    return order[is_first]


@kernel
def _chords_within(vectors: Floats, rows: Integers) -> Floats:
    """The distances on the unit sphere between the stations of each row, in the shape (rows, size,
    size).
    """
    count, size = rows.shape
    chords = np.empty((count, size, size))
    (x, y, z) = np.empty((3, size))
    for row in range(count):
        for i in range(size):
            x[i], y[i], z[i] = vectors[:, rows[row, i]]
        for i in range(size):
            for j in range(size):
                chords[row, i, j] = np.sqrt(
                    (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + (z[i] - z[j]) ** 2
                )
    return chords


def kriging_residuals(vectors: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each station's `values` (columns) less those kriged from its neighbours, under a linear
    variogram.

    Also returns each residual's variance, for a variogram that rises by 1 over a metre. This needs
    no fit.
    """
    rows = _with_nearest(vectors, _KRIGED_FROM)
    variogram = _chords_within(vectors, rows) + _KRIGING_NUGGET * (1 - np.eye(_KRIGED_FROM + 1))
    wanted = variogram[:, :, -1].copy()
    # The last row and column now ask that the weights add up to 1.
    wanted[:, -1] = variogram[:, -1, :] = variogram[:, :, -1] = 1.0
    variogram[:, -1, -1] = 0.0
    solution = np.linalg.solve(variogram, wanted[:, :, None])[:, :, 0]
    kriged = np.einsum("ij,ijk->ik", solution[:, :-1], values[rows[:, :-1]])
    return values - kriged, EARTH_RADIUS * (solution * wanted).sum(axis=1)


@dataclass(frozen=True)
class Slope:
    estimate: float
    sigma: float


def pooled(slopes: list[Slope]) -> Slope:
    """Their weighted mean."""
    weights = np.array([one.sigma**-2 if one.sigma else 1e30 for one in slopes])
    if not weights.any():
        return Slope(0.0, np.inf)
    return Slope(
        float(np.average([one.estimate for one in slopes], weights=weights)),
        float(weights.sum() ** -0.5),
    )


def slope_on(longitude: Floats, latitude: Floats, values: Floats, regressor: Floats) -> Slope:
    """By how much the values rise with the regressor, from one station to its neighbours.

    Both are first kriged from the neighbours. What that leaves is free of the long waves, in which
    isostasy hides the terrain's attraction.
    """
    index = thinned(longitude, latitude, _THINNING)
    index = index[:: 1 + index.size // _MOST]
    if index.size < _FEWEST:
        return Slope(0.0, np.inf)
    vectors = unit_vectors(longitude[index], latitude[index])
    residuals, variance = kriging_residuals(vectors, np.column_stack([values, regressor])[index])
    y, x = residuals.T / np.sqrt(variance)
    if not np.abs(x).max() > 1e-9:
        return Slope(0.0, np.inf)
    weighted = x
    for _ in range(_ROUNDS):
        slope = weighted @ y / (weighted @ x)
        misfit = y - slope * x
        weighted = x * weight(misfit / (robust_sigma(misfit) + 1e-30))
    return Slope(float(slope), float(np.linalg.norm(weighted * misfit) / (weighted @ x)))
