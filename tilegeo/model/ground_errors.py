"""Long-wave errors of gravity near the ground, which show against a satellite model.

Such a model knows its long waves far better than any survey does. So the spectrum may not exceed
its errors there, and what the ground data have beyond them is their own error.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.points import footprint_of_block
from tilegeo.model.fitting import fitted
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches, boxes_of, with_free_biases
from tilegeo.model.signal import GroundError
from tilegeo.numerics.arrays import Floats

_BLOCK = 1 / 3
"""In degrees. Means over such blocks resolve twice the degree that satellites do."""
_PER_PATCH = 600
_PATCHES = 8
"""A patch of so many means is 8° wide, and so many patches tell the errors' size well."""
_MOST_MAPPED = 4000
"""Means of one window. A usual one has 200 blocks, and only many cruises make more."""


def with_ground_error(model: Model, gravity: Observations, ceiling: Floats) -> Model:
    """With the most probable size and length of that error, and the spectrum under its `ceiling`.

    The octaves that block means resolve are fitted again, since they had taken the error up.
    """
    assert model.waves is not None
    term = GroundError()
    model = _under(replace(model, ground_error=term), ceiling)
    octaves = model.waves.priors().items()
    priors = {name: one for name, one in octaves if one.position < math.log(180 / _BLOCK)}
    # The offsets of surveys and cruises are not yet known.
    means = with_free_biases(_block_means(model, model.applied(gravity)))
    boxes = boxes_of(means, np.arange(len(means)), _PER_PATCH)
    patches = Patches(means, boxes[:: math.ceil(len(boxes) / _PATCHES)])
    return _under(model.times(fitted(model, patches, priors | term.priors()).factors), ceiling)


def _under(model: Model, ceiling: Floats) -> Model:
    variances = model.spectrum.variances.copy()
    variances[: ceiling.size] = np.minimum(variances[: ceiling.size], ceiling[: variances.size])
    return model.with_spectrum(Spectrum(variances))


def ground_errors(model: Model, gravity: Observations) -> pd.DataFrame:
    """The `error` of the ground data and its `sigma` in mGal, in each block that has some.

    The model has been applied to the `gravity`. The error includes the level of all of it.
    """
    means = _block_means(model, gravity)[:_MOST_MAPPED]
    patches = Patches(means, [np.arange(len(means))])
    (total,) = patches.covariances(model.covariance)
    terms = [term for term in (model.ground_error, model.gravity_level) if term is not None]
    (of_error,) = np.sum([patches.blocks_of(patches.matrix(t.covariance(None))) for t in terms], 0)
    (block,) = patches.blocks
    sigma = patches.observations.sigma
    total[np.diag_indices(len(means))] -= sigma**2
    error, explained = Adjustment.of(total, sigma, block.values, block.design).predict(of_error)
    points = patches.observations.points
    table = pd.DataFrame({"longitude": points.longitude, "latitude": points.latitude})
    table = table.assign(error=error, sigma=np.sqrt((np.diag(of_error) - explained).clip(0)))
    # Where several tracks share a block, each has had a mean of its own.
    return table.groupby(_block_of(table)).mean().reset_index(drop=True)


def _block_of(places: pd.DataFrame) -> list[pd.Series]:
    # No coordinate with a few decimals lies on the edge of a block.
    return [np.floor(places[axis] % 360 / _BLOCK + 1e-6) for axis in ("longitude", "latitude")]


def _block_means(model: Model, data: Observations) -> Observations:
    """The mean of each track in each block, at the centre of its n observations.

    It counts as a mean over the block. Of the signal's variance within the block, it has 1/n as
    further noise.
    """
    points = data.points
    table = pd.DataFrame({"longitude": points.longitude, "latitude": points.latitude})
    block = table.groupby([*_block_of(table), data.track], sort=False).ngroup().to_numpy()
    _, first, count = np.unique(block, return_index=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.bincount(block, values) / count

    means = data[first]
    x, y, z = map(mean, points.vectors)
    at_points = replace(
        means.points,
        longitude=np.degrees(np.arctan2(y, x)),
        latitude=np.degrees(np.arctan2(z, np.hypot(x, y))),
        height=mean(points.height),
        local_height=np.zeros(count.size),
    )
    footprint = footprint_of_block(_BLOCK, float(points.latitude.mean()))
    over_blocks = replace(at_points, footprint=np.full(count.size, footprint))
    within = model.covariance.variance(at_points) - model.covariance.variance(over_blocks)
    sigma = np.sqrt((mean(data.sigma**2) + within.clip(0)) / count)
    return replace(means, points=over_blocks, value=mean(data.value), sigma=sigma)
