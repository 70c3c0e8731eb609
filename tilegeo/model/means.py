"""Means of each track over blocks, which hold the data's long waves in few numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.field.observations import Observations
from tilegeo.field.points import footprint_of_block, places_of
from tilegeo.numerics.arrays import Floats


def block_of(longitude: Floats, latitude: Floats, side: float, west: float = 0.0) -> list[Floats]:
    """The row and column of each place's block. Blocks are `side` degrees of arc each way.

    Their columns count from the longitude `west`.
    """
    eastward = (longitude - west + 180) % 360 - 180
    # No coordinate with a few decimals lies on the edge of a block.
    row = np.floor(latitude / side + 1e-6)
    narrowing = np.cos(np.radians((row + 0.5) * side))
    return [row, np.floor(eastward * narrowing / side + 1e-6)]


def block_means(data: Observations, side: float, west: float = 0.0) -> Observations:
    """The mean of each track in each block, at the centre of the observations that it `samples`.

    It counts as a mean over the block. The sea moves, so its days are kept apart.
    """
    if not len(data):
        return data
    points = data.points
    day = np.where(points.sees("varying"), np.floor(np.nan_to_num(points.time)), 0)
    keys = [*block_of(points.longitude, points.latitude, side, west), data.track, points.layer, day]
    block = pd.Series(data.value).groupby(keys, sort=False).ngroup().to_numpy()
    _, first, count = np.unique(block, return_index=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.bincount(block, values) / count

    means = data[first]
    longitude, latitude = places_of(np.array([mean(axis) for axis in points.vectors]))
    footprint = footprint_of_block(side, latitude=0.0)
    centres = replace(
        means.points,
        longitude=longitude,
        latitude=latitude,
        height=mean(points.height),
        time=mean(points.time),
        ground=mean(points.ground),
        footprint=means.points.footprint.clip(footprint),
        local_height=np.zeros(count.size),
    )
    return replace(
        means,
        points=centres,
        value=mean(data.value),
        sigma=np.sqrt(mean(data.sigma**2) / count),
        correlated_sigma=mean(data.correlated_sigma),
        nadir_offset=mean(data.nadir_offset),
        # What is a mean over a wider area already misses nothing of the block.
        samples=np.where(means.points.footprint < footprint, count, np.inf),
    )
