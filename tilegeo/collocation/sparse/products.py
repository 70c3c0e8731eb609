"""Products with the full covariance matrix, which is never stored.

Boxes that are near each other keep their exact blocks. Far ones meet through their skeletons, which are gathered into
larger boxes and treated in the same way, until few points are left. Time and memory grow about linearly.
"""

from dataclasses import dataclass

import numpy as np

from tilegeo.arrays import Flags, Floats, Integers, add_rows, kernel
from tilegeo.collocation.boxes import Cloud, split
from tilegeo.collocation.sparse.skeletons import find_skeleton
from tilegeo.covariance.model import Matrix
from tilegeo.threads import as_they_come, in_parallel

_BOX = 200
SEPARATION = 0.35
"""Boxes are far apart from this share of the larger one's diagonal on."""
_FEW_POINTS = 2500
_MOST_CARE = 20
_USUAL_MEMBERS = 300
"""A box of more has been gathered from large skeletons, and will need a larger sample for its own."""
_BATCHES = 16


@dataclass(frozen=True, eq=False)
class _Box:
    members: Integers
    place: slice
    """Of the members in a vector on this level, which holds box after box."""
    near: Integers
    """The places of the members of this box and of the near boxes after it."""
    block: Floats
    """Members against `near`. What a finer level holds is zero; the box's own part is halved, as it is used twice."""
    skeleton: Integers
    weights: Floats

    def spread(self, charge: Floats, from_above: Floats) -> Floats:
        """What this box adds at `near`, given the vectors on its level and the product at its skeleton."""
        # Unlike the operator @, np.dot releases the GIL for small results too.
        part = np.dot(self.block.T, charge[self.place])
        part[: self.members.size] += np.dot(self.block, charge.take(self.near, axis=0))
        part[: self.members.size] += np.dot(self.weights, from_above)
        return part


class CompressedCovariance:
    """The observations' signal covariance. In units of their `scale`, each row errs by a norm of about `tolerance`."""

    def __init__(self, signal: Matrix, cloud: Cloud, scale: Floats, tolerance: float, dtype: type = float) -> None:
        """The blocks are kept as `dtype`."""
        self._type = dtype
        self._signal, self._cloud, self._scale, self._tolerance = signal, cloud, scale, tolerance
        self._levels: list[list[_Box]] = []
        self._above: list[list[Integers]] = []
        """For each box, the places of its skeleton on the next level."""
        # A few wide boxes at altitude see the whole ground, whose corners a usual sample would miss.
        self._care = (scale.size / np.bincount(cloud.layer)[cloud.layer] / 2).clip(1, _MOST_CARE)
        boxes = cloud.boxes(_BOX)
        self._order, bounds = np.concatenate(boxes), np.array([cloud.bounds(box) for box in boxes])
        # Each point's box on the level below, which of those boxes were near, and for how many points each one stands.
        child, done, reach = np.zeros(scale.size, int), np.zeros((1, 1), bool), 1 / scale
        inherited, place = np.zeros((len(boxes), len(boxes)), bool), np.empty(scale.size, int)
        while True:
            near = inherited | _are_near(bounds) | (sum(map(len, boxes)) <= _FEW_POINTS)
            level = self._level(boxes, bounds, near, child, done, reach)
            self._levels.append(level)
            if near.all():
                self._above.append([box.skeleton for box in level])
                break
            for number, box in enumerate(level):
                child[box.members] = number
                reach[box.skeleton] = np.linalg.norm(box.weights * reach[box.members, None], axis=0)
            families = split(bounds.mean(axis=1).T, np.arange(len(boxes)), -(-len(boxes) // 4))
            boxes = [np.sort(np.concatenate([level[number].skeleton for number in family])) for family in families]
            place[np.concatenate(boxes)] = np.arange(sum(map(len, boxes)))
            self._above.append([place[box.skeleton] for box in level])
            bounds = np.array([[bounds[family, 0].min(axis=0), bounds[family, 1].max(axis=0)] for family in families])
            by_row = np.array([near[family].any(axis=0) for family in families])
            done, inherited = near, np.array([by_row[:, family].any(axis=1) for family in families])

    def _level(
        self, boxes: list[Integers], bounds: Floats, near: Flags, child: Integers, done: Flags, reach: Floats
    ) -> list[_Box]:
        counts = np.array([members.size for members in boxes])
        starts, present = np.append(0, np.cumsum(counts)), np.concatenate(boxes)
        owner, cloud = np.repeat(np.arange(len(boxes)), counts), self._cloud[present]
        sizes, by_group = reach[present] * self._scale[present], np.argsort(present)

        # One array holds all blocks. The system gives so large a one in huge pages, which take fewer faults.
        ends = np.cumsum(counts * (np.triu(near) @ counts))
        spaces = np.split(np.empty(ends[-1], self._type), ends[:-1])

        def places_of(numbers: Integers) -> Integers:
            return np.concatenate([np.arange(starts[number], starts[number + 1]) for number in numbers])

        def near_block(number: int) -> tuple[Integers, Floats]:
            members, later = boxes[number], number + np.flatnonzero(near[number, number:])
            places = places_of(later)
            # The covariances come fastest for the points of one group together.
            places[members.size :] = places[members.size + np.argsort(present[places[members.size :]])]
            block = self._signal.block(members, present[places], spaces[number].reshape(members.size, places.size))
            block[:, : members.size] *= 0.5
            if done.any():
                block *= ~done[:, child[present[places]]][child[members]]
            return places, block

        def skeleton_of(number: int) -> tuple[Integers, Floats]:
            members, far = boxes[number], ~near[number][owner]
            if not far.any() or not members.size:
                return members[:0], np.empty((members.size, 0), self._type)
            far = by_group[far[by_group]]

            def scaled(sample: Integers) -> Floats:
                columns = present[far[sample]]
                return self._signal.block(members, columns) * reach[members, None] * reach[columns]

            distance = cloud.distance(bounds[number])[far]
            weight = importance(distance, diagonal(bounds[number]), cloud.kind[far], sizes[far])
            care = max(self._care[members].mean(), members.size / _USUAL_MEMBERS)
            rows, weights = find_skeleton(scaled, weight, self._tolerance, number, care)
            return members[rows], (weights * reach[members[rows]] / reach[members, None]).astype(self._type)

        def build(number: int) -> _Box:
            return _Box(boxes[number], slice(*starts[number : number + 2]), *near_block(number), *skeleton_of(number))

        return in_parallel(build, range(len(boxes)))

    @property
    def stored(self) -> int:
        """The number of covariances held."""
        return sum(box.block.size + box.weights.size for level in self._levels for box in level)

    def __matmul__(self, vectors: Floats) -> Floats:
        charges: list[Floats] = [vectors.astype(self._type)[self._order]]
        for level, places in zip(self._levels, self._above, strict=True):
            gathered = np.empty((sum(map(len, places)), vectors.shape[1]), self._type)
            for box, own in zip(level, places, strict=True):
                gathered[own] = np.dot(box.weights.T, charges[-1][box.place])
            charges.append(gathered)
        total = charges.pop()
        for level, places in zip(self._levels[::-1], self._above[::-1], strict=True):
            total = _product_on(level, charges.pop(), [total[own].astype(self._type) for own in places])
        found = np.empty_like(vectors)
        found[self._order] = total
        return found


def _product_on(level: list[_Box], charge: Floats, from_above: list[Floats]) -> Floats:
    total, together = np.zeros(charge.shape), 1 + len(level) // _BATCHES
    parts = as_they_come(lambda number: level[number].spread(charge, from_above[number]), range(len(level)), together)
    for box, part in zip(level, parts, strict=True):
        add_rows(total, box.near, part)
    return total


def diagonal(bounds: Floats) -> Floats:
    return np.linalg.norm(bounds[..., 1, :] - bounds[..., 0, :], axis=-1)


def _are_near(bounds: Floats) -> Flags:
    gap = np.maximum(bounds[:, None, 0] - bounds[None, :, 1], 0)
    size = diagonal(bounds)
    return np.linalg.norm(gap + gap.transpose(1, 0, 2), axis=2) <= SEPARATION * np.maximum.outer(size, size)


@kernel
def importance(distance: Floats, box_diagonal: float, kind: Integers, weight: Floats) -> Floats:
    """The nearest far points show the most detail; but every distance is sampled, since covariances may ring.

    So is every `kind` of point, however rare. A few altimeter passes in a cell of land have a covariance of their own.
    """
    closeness = weight * (distance >= SEPARATION * box_diagonal) / (distance + 0.05 * box_diagonal + 1e-9) ** 3
    share = closeness / (closeness.sum() + 1e-300) + 0.5 / distance.size
    of_kind = np.bincount(kind, share)
    return share * (1 / share.sum() + 1 / (of_kind[kind] * np.count_nonzero(of_kind)))
