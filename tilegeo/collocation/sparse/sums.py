"""The predicted signal: a sum over all observations at each target.

Only a few targets need all the terms. Far observations make a smooth field across a box of targets,
so they are summed at its skeleton only. Those that are far from a larger box too are left to that
one, whose skeleton is chosen among those of its quarters.
"""

from dataclasses import dataclass

import numpy as np

from tilegeo.collocation.boxes import Cloud, split
from tilegeo.collocation.sparse.products import diagonal
from tilegeo.collocation.sparse.sampling import SEPARATION, importance
from tilegeo.collocation.sparse.skeletons import find_skeleton
from tilegeo.covariance.model import Matrix
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import in_parallel

_TOLERANCE = 2e-3
"""The allowed error of each box's far sum, as a share of the target's sigma."""
_CHECKED = 48
"""So many targets of each large box are checked by direct sums."""
_CHECK_TOLERANCE = 1e-2
"""They must be right to this share of their sigma, as an rms."""
_CARES = (1, 3, 9)
"""Factors on the size of the samples, which are tried in turn.

After them, the sums are taken directly.
"""
_SMALL_BOX = 256
"""A box of no more targets is not divided, and sums its near observations directly."""
_LARGE_BOX = 4096
"""The search for a still larger box's skeleton would take longer than the sums that it saves."""
_USUAL_MEMBERS = 200
"""A box of more has a larger skeleton, and needs a larger sample to find it."""
_FEWEST_FAR = 1000
"""The search for a skeleton samples some hundreds of observations, so fewer are summed directly."""
_ENTRIES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class _Box:
    members: Integers
    """Its targets, or the skeletons of its quarters one after the other."""
    quarters: list["_Box"]
    skeleton: Integers
    mixing: Floats | None
    """From the skeleton to the members. None if all members are in it."""
    far_sum: Floats
    """At the skeleton, the sum of what is far from this box but not from the next larger one."""

    def hand_down(self, from_above: Floats | float, total: Floats) -> None:
        at_members = self.far_sum + from_above
        if self.mixing is not None:
            at_members = self.mixing @ at_members
        if not self.quarters:
            total[self.members] += at_members
        ends = np.cumsum([quarter.skeleton.size for quarter in self.quarters], dtype=int)
        for quarter, end in zip(self.quarters, ends, strict=True):
            quarter.hand_down(at_members[end - quarter.skeleton.size : end], total)


def sum_at_targets(
    cross: Matrix, data: Points, targets: Points, weights: Floats, sigma: Floats
) -> Floats:
    """crossᵀ weights, to a small share of each target's `sigma`.

    The weights may have several columns.
    """
    cloud = Cloud.of(data)
    places = Cloud.of(targets, cloud.frame)
    total = np.zeros((len(targets), *weights.shape[1:]))
    size = _usual_size(weights, cloud.kind)
    # An error at a skeleton's target spreads to all that it stands for. Its reach allows for that.
    reach = np.empty(len(targets))

    def gathered(box: Integers, is_term: Flags, left_to_larger: Flags, care: float) -> _Box:
        bounds = places.bounds(box)
        distance = cloud.distance(bounds)
        is_far = is_term & (distance > SEPARATION * diagonal(bounds)) | left_to_larger
        if box.size <= _SMALL_BOX:
            members = box
            quarters = []
            total[box] += _weighted_sum(cross, np.flatnonzero(is_term & ~is_far), box, weights)
        else:
            parts = split(places.position, box, min(4, -(-box.size // _SMALL_BOX)))
            quarters = [gathered(quarter, is_term, is_far, care) for quarter in parts]
            members = np.concatenate([quarter.skeleton for quarter in quarters])
        far = np.flatnonzero(is_far)
        skeleton = members
        mixing = None

        def scaled(sample: Integers) -> Floats:
            block = cross.block(far[sample], members).T
            return np.ascontiguousarray(block * size[far[sample]] * reach[members, None])

        if far.size >= _FEWEST_FAR and members.size:
            ones = np.ones(far.size)
            weight = importance(distance[far], diagonal(bounds), cloud.kind[far], ones, ones)
            own_care = care * max(1, members.size / _USUAL_MEMBERS)
            rows, mixing = find_skeleton(scaled, weight, 1.0, box.size, own_care)
            skeleton = members[rows]
            mixing *= reach[skeleton] / reach[members, None]
            reach[skeleton] = np.abs(mixing * reach[members, None]).max(axis=0)
        far_sum = _weighted_sum(cross, np.flatnonzero(is_far & ~left_to_larger), skeleton, weights)
        return _Box(members, quarters, skeleton, mixing, far_sum)

    def fill(box: Integers) -> None:
        """Sum at the targets of one large box.

        A skeleton is found from a sample, which may miss some waves. So the result is checked by
        direct sums.
        """
        fields = QUANTITIES[targets.quantity[box[0]]].fields
        is_term = np.any([data.sees(field) for field in fields], axis=0)
        everything = np.flatnonzero(is_term)
        checked = np.random.default_rng(0).permutation(box)[:_CHECKED]
        direct = _weighted_sum(cross, everything, checked, weights)
        for care in _CARES:
            total[box] = 0.0
            reach[box] = 1 / (_TOLERANCE * sigma[box].clip(1e-150))
            gathered(box, is_term, np.zeros(size.size, bool), care).hand_down(0.0, total)
            error = (total[checked] - direct).T / sigma[checked].clip(1e-150)
            if np.mean(error**2) <= _CHECK_TOLERANCE**2:
                return
        total[box] = _weighted_sum(cross, everything, box, weights)

    # Each quantity has its own boxes, whose skeletons are then small.
    boxes = [
        box
        for group in targets.groups
        for box in split(places.position, group.index, -(-group.index.size // _LARGE_BOX))
    ]
    in_parallel(fill, boxes)
    return total


def _usual_size(weights: Floats, kind: Integers) -> Floats:
    """The usual size of each observation's weight, between its own and that of its kind.

    A small one may be so by chance, and its neighbours are not sampled with it.
    """
    squares = (weights.reshape(kind.size, -1) ** 2).mean(axis=1)
    mean_of_kind = np.bincount(kind, squares) / np.bincount(kind).clip(1)
    return np.sqrt((squares + mean_of_kind[kind]) / 2)


def _weighted_sum(cross: Matrix, rows: Integers, columns: Integers, weights: Floats) -> Floats:
    total = np.zeros((columns.size, *weights.shape[1:]))
    if not columns.size:
        return total
    step = _ENTRIES_AT_ONCE // columns.size + 1
    for start in range(0, rows.size, step):
        batch = rows[start : start + step]
        total += np.dot(cross.block(batch, columns).T, weights[batch])
    return total
