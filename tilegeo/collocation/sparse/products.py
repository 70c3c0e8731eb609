"""Products with the full covariance matrix, which is never stored.

Boxes that are near each other keep their exact blocks. Far ones meet through their skeletons, which
are gathered into larger boxes and treated in the same way, until few points are left. Time and
memory grow about linearly.
"""

from dataclasses import dataclass

import numpy as np

from tilegeo.collocation.boxes import Cloud, gaps, smallest, split
from tilegeo.collocation.sparse.sampling import SEPARATION, along_tracks, importance, of_own_kinds
from tilegeo.collocation.sparse.skeletons import find_skeleton
from tilegeo.covariance.model import Matrix
from tilegeo.numerics.arrays import Flags, Floats, Integers, add_rows, indices_by_label
from tilegeo.numerics.threads import as_they_come, in_parallel

_BOX = 200
"""The most points in a box of the finest level."""
_FEW_POINTS = 2500
"""A level of no more points is the last, and holds all its blocks exactly."""
_CARE = 1.5
"""The factor on every box's sample, which its tracks and its own kinds share with all the rest."""
_MOST_CARE = 20
"""The largest factor on the sample of a box whose layer has few points."""
_USUAL_MEMBERS = 300
"""A box of more was gathered from large skeletons, and needs a larger sample for its own."""
_CLOSE_BOXES = 24
"""Of the far boxes, so many closest ones offer all their points to a box's sample."""
_OF_EACH_KIND = 6000
"""The far points from which a box's sample is drawn.

With all of them, the time would grow as their square.
"""
_BATCHES = 16
"""A level's boxes go to the threads in about so many batches."""
_PIECE_BYTES = 20 << 20
"""The system gives so large an array in huge pages, which take fewer faults.

A larger one would not be used again.
"""


@dataclass(frozen=True, eq=False)
class _Box:
    members: Integers
    place: slice
    """The members' places in the `_Layout` of this level."""
    near: Integers
    """The places of the members of this box and of the near boxes after it."""
    block: Floats
    """Members against `near`.

    What a finer level holds is zero; the box's own part is halved, as it is used twice.
    """
    skeleton: Integers
    weights: Floats

    def spread(self, charge: Floats, from_above: Floats) -> Floats:
        """What this box adds to the product at `near`.

        `charge` holds the vectors on its level, and `from_above` the product at its skeleton.
        """
        # Unlike the operator @, np.dot releases the GIL for small results too.
        part = np.dot(self.block.T, charge[self.place])
        part[: self.members.size] += np.dot(self.block, charge.take(self.near, axis=0))
        part[: self.members.size] += np.dot(self.weights, from_above)
        return part


class _Layout:
    """The boxes of one level.

    A vector on that level holds box after box, and a place counts in such a vector.
    """

    def __init__(self, boxes: list[Integers], bounds: Floats, kind: Integers) -> None:
        self.boxes = boxes
        self.bounds = bounds
        self.counts = np.array([members.size for members in boxes])
        self.starts = np.append(0, np.cumsum(self.counts))
        self.points = np.concatenate(boxes)
        self._owner = np.repeat(np.arange(len(boxes)), self.counts)
        self._kind = kind[self.points]
        self._stride = 1 + np.bincount(self._kind) // _OF_EACH_KIND
        samples = [own[:: self._stride[self._kind[own[0]]]] for own in indices_by_label(self._kind)]
        self._thinned = np.concatenate([self.points[:0], *samples])

    def places(self, numbers: Integers) -> Integers:
        """The places of some boxes' members, kind by kind, since covariances come fastest so."""
        spans = [np.arange(self.starts[number], self.starts[number + 1]) for number in numbers]
        return self._by_kind(np.concatenate([numbers[:0], *spans]))

    def far_points(self, number: int, is_far: Flags) -> tuple[Integers, Floats]:
        """The points of the closest far boxes, and a sample of the other far ones.

        Also returns for how many points each one stands.
        """
        gap = gaps(self.bounds, self.bounds[number])
        closest = smallest(np.where(is_far, gap, np.inf), _CLOSE_BOXES)
        is_distant = is_far.copy()
        is_distant[closest] = False
        sample = self._thinned[is_distant[self._owner[self._thinned]]]
        places = self._by_kind(np.append(self.places(closest), sample))
        is_sampled = is_distant[self._owner[places]]
        stands_for = np.where(is_sampled, self._stride[self._kind[places]], 1.0)
        return self.points[places], stands_for

    def _by_kind(self, places: Integers) -> Integers:
        return places[np.argsort(self._kind[places], kind="stable")]


class CompressedCovariance:
    """The observations' signal covariance.

    In units of their `scale`, each row errs by a norm of about `tolerance`.
    """

    def __init__(
        self,
        signal: Matrix,
        cloud: Cloud,
        track: Integers,
        scale: Floats,
        tolerance: float,
        dtype: type = float,
    ) -> None:
        """The blocks are kept as `dtype`."""
        self._type = dtype
        self._signal = signal
        self._cloud = cloud
        self._track = track
        self._scale = scale
        self._tolerance = tolerance
        self._levels: list[list[_Box]] = []
        self._above: list[list[Integers]] = []
        """For each box, the places of its skeleton on the next level."""
        # A few wide boxes at altitude see the whole ground, whose corners a usual sample would
        # miss.
        self._care = (scale.size / np.bincount(cloud.layer)[cloud.layer] / 2).clip(1, _MOST_CARE)
        boxes = cloud.boxes(_BOX)
        self._order = np.concatenate(boxes)
        bounds = np.array([cloud.bounds(box) for box in boxes])
        # Each point's box on the level below, which of those boxes were near, and for how many
        # points each one stands.
        child = np.zeros(scale.size, int)
        done = np.zeros((1, 1), bool)
        reach = 1 / scale
        inherited = np.zeros((len(boxes), len(boxes)), bool)
        place = np.empty(scale.size, int)
        while True:
            are_few = sum(map(len, boxes)) <= _FEW_POINTS
            near = inherited | _are_near(bounds) | are_few
            level = self._level(_Layout(boxes, bounds, cloud.kind), near, child, done, reach)
            self._levels.append(level)
            if near.all():
                self._above.append([box.skeleton for box in level])
                break
            for number, box in enumerate(level):
                child[box.members] = number
                reach[box.skeleton] = np.linalg.norm(box.weights * reach[box.members, None], axis=0)
            families = split(bounds.mean(axis=1).T, np.arange(len(boxes)), -(-len(boxes) // 4))
            boxes = [
                np.sort(np.concatenate([level[number].skeleton for number in family]))
                for family in families
            ]
            place[np.concatenate(boxes)] = np.arange(sum(map(len, boxes)))
            self._above.append([place[box.skeleton] for box in level])
            bounds = np.array([_enclosing(bounds[family]) for family in families])
            by_row = np.array([near[family].any(axis=0) for family in families])
            done = near
            inherited = np.array([by_row[:, family].any(axis=1) for family in families])

    def _level(
        self, layout: _Layout, near: Flags, child: Integers, done: Flags, reach: Floats
    ) -> list[_Box]:
        spaces = _spaces(layout.counts * (np.triu(near) @ layout.counts), self._type)

        def build(number: int) -> _Box:
            members = layout.boxes[number]
            own = slice(*layout.starts[number : number + 2])
            later = layout.places(number + 1 + np.flatnonzero(near[number, number + 1 :]))
            places = np.append(np.arange(own.start, own.stop), later)
            columns = layout.points[places]
            space = spaces[number].reshape(members.size, places.size)
            block = self._signal.block(members, columns, space)
            block[:, : members.size] *= 0.5
            if done.any():
                block *= ~done[child[members]][:, child[columns]]
            skeleton, weights = self._skeleton(layout, number, ~near[number], reach)
            return _Box(members, own, places, block, skeleton, weights)

        return in_parallel(build, range(len(layout.boxes)))

    def _skeleton(
        self, layout: _Layout, number: int, is_far: Flags, reach: Floats
    ) -> tuple[Integers, Floats]:
        """The skeleton of one box, with the weights that give its members from it."""
        members = layout.boxes[number]
        bounds = layout.bounds[number]
        far, stands_for = layout.far_points(number, is_far)
        if not far.size or not members.size:
            return members[:0], np.empty((members.size, 0), self._type)

        def scaled(sample: Integers) -> Floats:
            block = self._signal.block(members, far[sample])
            return block * reach[members, None] * (reach[far[sample]] * np.sqrt(stands_for[sample]))

        cloud = self._cloud[far]
        size = stands_for * reach[far] * self._scale[far]
        weight = importance(cloud.distance(bounds), diagonal(bounds), cloud.kind, size, stands_for)
        weight += along_tracks(weight, self._track[far], self._track[members])
        weight += of_own_kinds(stands_for, cloud.kind, self._cloud.kind[members])
        care = _CARE * max(self._care[members].mean(), members.size / _USUAL_MEMBERS)
        rows, weights = find_skeleton(scaled, weight, self._tolerance, number, care)
        skeleton = members[rows]
        unscaled = weights * reach[skeleton] / reach[members, None]
        return skeleton, unscaled.astype(self._type)

    @property
    def stored(self) -> int:
        """The number of covariances held."""
        return sum(box.block.size + box.weights.size for level in self._levels for box in level)

    def __matmul__(self, vectors: Floats) -> Floats:
        charges: list[Floats] = [vectors.astype(self._type)[self._order]]
        for level, places in zip(self._levels, self._above, strict=True):
            gathered: Floats = np.empty((sum(map(len, places)), vectors.shape[1]), self._type)
            for box, own in zip(level, places, strict=True):
                gathered[own] = np.dot(box.weights.T, charges[-1][box.place])
            charges.append(gathered)
        total = charges.pop()
        for level, places in zip(self._levels[::-1], self._above[::-1], strict=True):
            from_above: list[Floats] = [total[own].astype(self._type) for own in places]
            total = _product_on(level, charges.pop(), from_above)
        found = np.empty_like(vectors)
        found[self._order] = total
        return found


def _spaces(sizes: Integers, dtype: type) -> list[Floats]:
    """Empty arrays of those sizes, cut from a few large ones."""
    pieces = indices_by_label(np.cumsum(sizes) * np.dtype(dtype).itemsize // _PIECE_BYTES)
    spaces: list[Floats] = []
    for own in pieces:
        piece: Floats = np.empty(sizes[own].sum(), dtype)
        spaces += np.split(piece, np.cumsum(sizes[own])[:-1])
    return spaces


def _product_on(level: list[_Box], charge: Floats, from_above: list[Floats]) -> Floats:
    total = np.zeros(charge.shape)
    together = 1 + len(level) // _BATCHES
    parts = as_they_come(
        lambda number: level[number].spread(charge, from_above[number]), range(len(level)), together
    )
    for box, part in zip(level, parts, strict=True):
        add_rows(total, box.near, part)
    return total


def diagonal(bounds: Floats) -> Floats:
    return np.linalg.norm(bounds[..., 1, :] - bounds[..., 0, :], axis=-1)


def _enclosing(bounds: Floats) -> Floats:
    """The bounds of the box around several others."""
    return np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])


def _are_near(bounds: Floats) -> Flags:
    size = diagonal(bounds)
    return np.array(
        [gaps(bounds, own) <= SEPARATION * np.maximum(size, diagonal(own)) for own in bounds]
    )
