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
from tilegeo.covariance.varying import strength_at
from tilegeo.field.observations import Observations
from tilegeo.model.bells import as_stored, nodes_around, under_bells
from tilegeo.model.fitting import fitted
from tilegeo.model.likelihood import BlockPrecision
from tilegeo.model.means import block_means, block_of
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches, boxes_of, with_free_biases
from tilegeo.model.signal import GroundError, Term
from tilegeo.numerics.arrays import Floats

_BLOCK = 1 / 3
"""In degrees. Means over such blocks resolve twice the degree that satellites do."""
_SHORTEST = 50.0
"""In km. Satellites cannot tell a shorter length, and such an error would take real short waves."""
_PER_PATCH = 600
_PATCHES = 8
"""A patch of so many means is 8° wide, and so many patches tell the errors' size well."""
_MOST_MEANS = 4000
"""Means of one window. A usual one has 200 blocks, and only many cruises make more."""
_REACH = 0.7
"""In degrees, the sd of the bell. It holds two of the shortest waves that satellites resolve."""
_PRIOR_WEIGHT = 7.0
"""ν, in block means. It counts as much as one such wave."""
_ROUNDS = 4


def with_ground_error(model: Model, gravity: Observations, ceiling: Floats) -> Model:
    """With the most probable size and length of that error, and the spectrum under its `ceiling`.

    The octaves that block means resolve are fitted again, since they had taken the error up.
    """
    term = GroundError()
    model = _under(replace(model, ground_error=term), ceiling)
    assert model.waves is not None
    octaves = model.waves.priors().items()
    priors = {name: one for name, one in octaves if one.position < math.log(180 / _BLOCK)}
    # The offsets of surveys and cruises are not yet known.
    means = with_free_biases(_block_means(model, model.applied(gravity)))
    boxes = boxes_of(means, np.arange(len(means)), _PER_PATCH)
    patches = Patches(means, boxes[:: math.ceil(len(boxes) / _PATCHES)])
    factors = fitted(model, patches, priors | term.priors()).factors
    if factors["error_length"] * term.error_length < _SHORTEST:
        model = model.times({"error_length": _SHORTEST / term.error_length})
        priors["error_sigma"] = term.priors()["error_sigma"]
        factors = fitted(model, patches, priors).factors
    return _under(model.times(factors), ceiling)


def _under(model: Model, ceiling: Floats) -> Model:
    variances = model.spectrum.variances.copy()
    variances[: ceiling.size] = np.minimum(variances[: ceiling.size], ceiling[: variances.size])
    return model.with_spectrum(Spectrum(variances))


def with_local_size(model: Model, gravity: Observations) -> Model:
    """With the factor E on the error's sigma σ. The model has been applied to the `gravity`.

    The estimate ê of the error has a variance v, which the model predicts. Under each node's bell,

        E² = (Σ ê²/σ² + ν) / (Σ v/(σ² E²) + ν),

    which is iterated. The weight ν keeps E near 1 where the data tell little.
    """
    assert model.ground_error is not None
    term = model.ground_error
    blocks = _Blocks(model, gravity)
    points = blocks.points
    even = blocks.covariance_of(term)
    size = nodes_around(points, _REACH)
    for _ in range(_ROUNDS):
        at_points = strength_at(size, points)
        scaled = np.outer(at_points, at_points) * even
        error, variance = blocks.estimate(scaled, further=scaled - even)
        found = under_bells(size, points, error**2 / np.diag(even), _REACH)
        expected = under_bells(size, points, variance / np.diag(scaled), _REACH)
        size = replace(size, height=np.sqrt((found + _PRIOR_WEIGHT) / (expected + _PRIOR_WEIGHT)))
    return replace(model, ground_error=replace(term, size=as_stored(size)))


def ground_errors(model: Model, gravity: Observations) -> pd.DataFrame:
    """The `error` of the ground data and its `sigma` in mGal, in each block that has some.

    The model has been applied to the `gravity`. The error includes the level of all of it.
    """
    blocks = _Blocks(model, gravity)
    terms = [term for term in (model.ground_error, model.gravity_level) if term is not None]
    of_error = np.sum([blocks.covariance_of(term) for term in terms], axis=0)
    error, explained = blocks.estimate(of_error)
    table = pd.DataFrame({"longitude": blocks.points.longitude, "latitude": blocks.points.latitude})
    table = table.assign(error=error, sigma=np.sqrt((np.diag(of_error) - explained).clip(0)))
    # Where several tracks share a block, each has had a mean of its own.
    return (
        table.groupby(block_of(blocks.points.longitude, blocks.points.latitude, _BLOCK))
        .mean()
        .reset_index(drop=True)
    )


class _Blocks:
    """Collocation on the block means of one window."""

    def __init__(self, model: Model, gravity: Observations) -> None:
        means = _block_means(model, gravity)[:_MOST_MEANS]
        self._patches = Patches(means, [np.arange(len(means))])
        self.points = self._patches.observations.points
        (total,) = self._patches.covariances(model.covariance)
        white = self._patches.observations.sigma**2
        self._coloured = total - np.diag(white)
        # A lone block that stands out holds a blunder or a peak, which satellites do not see.
        precision = BlockPrecision(self._patches.blocks, [total])
        self._sigma = np.sqrt(white + self._patches.further_variance(precision, model.threshold))

    def covariance_of(self, term: Term) -> Floats:
        (matrix,) = self._patches.blocks_of(self._patches.matrix(term.covariance(None)))
        return matrix

    def estimate(self, part: Floats, further: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The part of the means that has this covariance, and the variance of that estimate.

        `further` is added to the model's covariance.
        """
        (block,) = self._patches.blocks
        solved = Adjustment.of(self._coloured + further, self._sigma, block.values, block.design)
        return solved.predict(part.copy())


def _block_means(model: Model, data: Observations) -> Observations:
    """The model has been applied to the `data`."""
    means = block_means(data, _BLOCK)
    return replace(means, sigma=np.hypot(means.sigma, model.sampling_sigma(means)))
