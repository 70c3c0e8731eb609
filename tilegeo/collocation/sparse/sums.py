"""The predicted signal: a sum over all observations at each target, in time that hardly grows with their number.

Far observations make a smooth field across a box of targets, so they are summed at its skeleton only. The near ones
are handed down to the box's quarters, for which most of them are far in turn.
"""

import numpy as np

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.boxes import Cloud, split
from tilegeo.collocation.sparse.products import SEPARATION, diagonal, importance
from tilegeo.collocation.sparse.skeletons import find_skeleton
from tilegeo.covariance.model import Matrix
from tilegeo.field.points import Points
from tilegeo.threads import in_parallel

_TOLERANCE = 2e-3
"""Of each box's far sum, as a share of the target's sigma."""
_LEAST_WEIGHTS = 0.3
"""Weights times noise are of size 1 where the noise rules, and smaller where the signal does."""
_LARGEST_BOX, _SMALLEST_BOX = 500, 200
_FEWEST_FAR = 1000
"""The search for a skeleton samples some hundreds of observations, so fewer are summed faster as they are."""
_ENTRIES_AT_ONCE = 200_000


def sum_at_targets(
    cross: Matrix, cloud: Cloud, targets: Points, weights: Floats, noise: Floats, sigma: Floats
) -> Floats:
    """crossᵀ weights, to a small share of each target's `sigma`. The weights may have several columns."""
    places, total = Cloud.of(targets, cloud.axes), np.zeros((len(targets), *weights.shape[1:]))
    tolerance = _TOLERANCE * sigma.clip(1e-150) / max(_LEAST_WEIGHTS, np.std(weights.T * noise))

    def add(box: Integers, rows: Integers) -> None:
        bounds = places.bounds(box)
        distance = cloud.distance(bounds)[rows]
        is_far = distance > SEPARATION * diagonal(bounds)
        if box.size < _SMALLEST_BOX or rows.size < 2 * _FEWEST_FAR:
            total[box] += _weighted_sum(cross, rows, box, weights)
            return
        if is_far.sum() >= _FEWEST_FAR:
            far, rows = rows[is_far], rows[~is_far]

            def scaled(sample: Integers) -> Floats:
                return np.ascontiguousarray(
                    (cross.block(far[sample], box) / noise[far[sample], None] / tolerance[box]).T
                )

            skeleton, mixing = find_skeleton(
                scaled, importance(distance[is_far], bounds, cloud.kind[far]), 1.0, box.size
            )
            mixing *= tolerance[box, None] / tolerance[box[skeleton]]
            total[box] += mixing @ _weighted_sum(cross, far, box[skeleton], weights)
        for quarter in split(places.position, box, 4):
            add(quarter, rows)

    # Each quantity has its own boxes, whose skeletons are then small.
    boxes = [
        box
        for group in targets.groups
        for box in split(places.position, group.index, -(-group.index.size // _LARGEST_BOX))
    ]
    in_parallel(lambda box: add(box, np.arange(noise.size)), boxes)
    return total


def _weighted_sum(cross: Matrix, rows: Integers, columns: Integers, weights: Floats) -> Floats:
    total, step = np.zeros((columns.size, *weights.shape[1:])), _ENTRIES_AT_ONCE // max(columns.size, 1) + 1
    for start in range(0, rows.size, step):
        total += np.dot(cross.block(rows[start : start + step], columns).T, weights[rows[start : start + step]])
    return total
