"""Error variances at many close targets from those at a few, where they vary smoothly.

A geoid's error changes over tens of kilometres, so most nodes of a fine grid tell nothing new. That
of gravity dips at every station, but the nearest data alone tell those dips, and what they miss is
smooth again. The sample itself shows which is the case.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.spatial.distance import cdist

from tilegeo.collocation.boxes import far_apart
from tilegeo.numerics.arrays import Floats, Integers

_SAMPLES = (16, 36, 80, 160)
"""The sizes that are tried in turn."""
_LEAST_SAVING = 2
"""A sample is tried only if the targets are so many times more."""
FEWEST_TO_THIN = _LEAST_SAVING * _SAMPLES[0]
"""Fewer targets are too few for even the smallest sample."""
_TOLERANCE = 0.03
"""A sampled point should get its sigma from the others to within this share.

Between the sample's points, the errors are half as large.
"""
_SHARE = 0.9
"""This share of the sample must meet that tolerance."""
_GROSS = 3 * _TOLERANCE
"""No point of the sample may be further off."""
_POWER = 1.8
"""The variogram's exponent. It is nearly a smooth surface's, but overshoots less than a spline."""


def thinned_variance(
    position: Floats, variance_at: Callable[[Integers], Floats], local: Callable[[], Floats]
) -> Floats:
    """The variances at all points of `position`, of shape (3, n).

    `variance_at` is dear, and takes some of their numbers in order. `local` gives all variances
    from the nearest data.
    """
    count = position.shape[1]
    guides = partial(np.ones, count), cache(local)
    variance = np.full(count, np.nan)
    sizes = [size for size in _SAMPLES if _LEAST_SAVING * size <= count]
    order, _ = far_apart(np.ascontiguousarray(position), max(sizes, default=0))
    for size in sizes:
        sample = order[:size]
        if sample.size < size:  # the targets share their places
            break
        new = np.sort(sample[np.isnan(variance[sample])])
        variance[new] = variance_at(new)
        # ln sigma is kriged, and the same inverse tells how each point of the sample follows from
        # the rest.
        distance = cdist(position.T, position[:, sample].T)
        distance = (distance / distance.max()) ** _POWER
        kriging = np.block([[distance[sample], np.ones((size, 1))], [np.ones(size), 0.0]])
        inverse = np.linalg.inv(kriging)
        for make_guide in guides:
            guide = make_guide()
            weights = inverse[:, :size] @ (np.log(variance[sample] / guide[sample]) / 2)
            left_out = np.abs(weights[:size] / np.diag(inverse)[:size])
            if np.quantile(left_out, _SHARE) <= _TOLERANCE and left_out.max() <= _GROSS:
                return guide * np.exp(2 * (distance @ weights[:size] + weights[size]))
    rest = np.flatnonzero(np.isnan(variance))
    if rest.size:
        variance[rest] = variance_at(rest)
    return variance
