"""Observations that are means: those that were given as such, and those that `block` makes."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tilegeo.field.points import footprint_of_block
from tilegeo.numerics.arrays import Floats, Integers

_FEWEST_NODES = 3
_MOST_NODES = 12
"""Along a side of a block, for its mean of the model or the terrain."""
_SHARES = np.array([0.0, 0.55, 0.8, 1.0])
"""Of a full block's footprint. Each size has its own covariance tables, so there are only these."""
_PLANE = 3
"""The parameters of a plane."""
_AVERAGED = ("value", "around", "latitude", "height", "ground", "time", "nadir_offset")


def mean_of(
    values_at: Callable[..., Floats],
    side: float | None,
    degree: int,
    longitude: Floats,
    latitude: Floats,
    height: Floats,
) -> Floats:
    """A field with waves up to `degree`, averaged over blocks of `side` degrees by Gauss's rule.

    Without a `side`, it is taken at the points.
    """
    if side is None:
        return values_at(longitude, latitude, height)
    count = int(np.clip(_FEWEST_NODES + degree * np.radians(side) / 3, _FEWEST_NODES, _MOST_NODES))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    east = longitude + side / 2 * nodes[:, None]
    total = np.zeros(longitude.size)
    for node, weight in zip(nodes, weights, strict=True):
        north = (latitude + side / 2 * node).clip(-90, 90)
        values = values_at(east.ravel(), np.tile(north, count), np.tile(height, count))
        total += weight * weights @ values.reshape(count, -1) / 4
    return total


def weighted_means(
    table: pd.DataFrame, keys: list[str], averaged: list[str]
) -> tuple[pd.DataFrame, Integers]:
    """One row per group: the means of some columns, their sigma, and the first row's other columns.

    Also returns the group of each given row.
    """
    group = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    weight = table["sigma"].to_numpy() ** -2.0
    total = np.bincount(group, weight)
    means = {name: np.bincount(group, weight * table[name]) / total for name in averaged}
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    return table.iloc[first].assign(sigma=total**-0.5, measurements=count, **means), group


def block_means(
    table: pd.DataFrame, side: float, *, as_points: bool, blocks_of_arc: list[Floats] | None = None
) -> pd.DataFrame:
    """Mean residuals at mean positions, in blocks that are the same in every cell.

    Tracks are kept apart. Each mean gets the `spread` of its members as a footprint, so that a lone
    one stays a point. A few members are only a sample of that area, and their mean's sigma allows
    for what they miss. The blocks are cut in latitude and longitude, unless the row and the column
    of square `blocks_of_arc` are given.
    """
    of_graticule = [np.floor(table[name] / side + 1e-9) for name in ("latitude", "around")]
    row, column = blocks_of_arc or of_graticule
    in_blocks = table.assign(column=column, row=row)
    averaged = [name for name in _AVERAGED if name in table]
    means, group = weighted_means(in_blocks, ["column", "row", "track"], averaged)
    means = means.assign(longitude=means["around"])
    if as_points:
        return means

    def about_mean(name: str) -> Floats:
        return table[name].to_numpy() - means[name].to_numpy()[group]

    east = about_mean("around")
    north = about_mean("latitude")
    value = about_mean("value")
    offsets = np.radians([east * np.cos(np.radians(table["latitude"].to_numpy())), north])
    noise = table["sigma"].to_numpy() ** 2
    count = means["measurements"].to_numpy()
    squared_distance = (offsets**2).sum(axis=0)
    mean_square = np.bincount(group, squared_distance / noise) / np.bincount(group, 1 / noise)
    # A cap of radius ψ has a mean squared distance of ψ²/2 from its centre.
    radius = np.sqrt(2 * mean_square)
    full = footprint_of_block(side, 0.0 if blocks_of_arc else float(table["latitude"].mean()))
    spread = full * _SHARES[np.abs(radius[:, None] / full - _SHARES).argmin(axis=1)]
    sampling = _roughness(offsets / full, value, noise, group, count) / count * (spread > 0)
    return means.assign(spread=spread, sigma=np.sqrt(means["sigma"] ** 2 + sampling))


def _roughness(
    offsets: Floats, value: Floats, noise: Floats, group: Integers, count: Integers
) -> float:
    """The variance of the signal about a plane through each block.

    A plane adds nothing at the members' centre.
    """
    columns = np.vstack([np.ones(value.size), offsets])
    sums = [[np.bincount(group, first * second) for second in columns] for first in columns]
    normal = np.array(sums).T
    right = np.array([np.bincount(group, one * value) for one in columns]).T
    inverse = np.linalg.pinv(normal, 1e-9, hermitian=True)
    explained = np.einsum("gi,gij,gj->g", right, inverse, right)
    freedom = (count - _PLANE).clip(0)
    unexplained = (np.bincount(group, value**2) - explained) * (freedom > 0)
    mean_noise = np.bincount(group, noise) / count
    left = unexplained - mean_noise * freedom
    return max(0.0, float(left.sum() / max(freedom.sum(), 1)))
