"""Products with the full covariance matrix, which is never stored.

Boxes that are near each other keep their exact blocks. Far ones meet through their skeletons, which are gathered into
larger boxes and treated in the same way, until few points are left. Time and memory grow about linearly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegeo.arrays import Flags, Floats, Integers, add_rows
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
    near: Integers
    """The members of this box and of the near boxes after it."""
    block: Floats
    """Members against `near`. What a finer level holds is zero; the box's own part is halved, as it is used twice."""
    skeleton: Integers
    weights: Floats

    def spread(self, charge: Floats) -> Floats:
        """What this box adds at `near`, given the vectors on its level."""
        # Unlike the operator @, np.dot releases the GIL for small results too.
        part = np.dot(self.block.T, charge.take(self.members, axis=0))
        part[np.searchsorted(self.near, self.members)] += np.dot(self.block, charge.take(self.near, axis=0))
        return part


class CompressedCovariance:
    """The observations' signal covariance. In units of the noise, each row errs by a norm of about `tolerance`."""

    def __init__(self, signal: Matrix, cloud: Cloud, noise: Floats, tolerance: float, dtype: type = float) -> None:
        """The blocks are kept as `dtype`."""
        self._type = dtype
        self._signal, self._cloud, self._noise, self._tolerance = signal, cloud, noise, tolerance
        self._levels: list[list[_Box]] = []
        # A few wide boxes at altitude see the whole ground, whose corners a usual sample would miss.
        self._care = (noise.size / np.bincount(cloud.layer)[cloud.layer] / 2).clip(1, _MOST_CARE)
        boxes = cloud.boxes(_BOX)
        bounds = np.array([cloud.bounds(box) for box in boxes])
        # Each point's box on the level below, which of those boxes were near, and for how many points each one stands.
        child, done, reach = np.zeros(noise.size, int), np.zeros((1, 1), bool), 1 / noise
        inherited = np.zeros((len(boxes), len(boxes)), bool)
        while True:
            near = inherited | _are_near(bounds) | (sum(map(len, boxes)) <= _FEW_POINTS)
            level = self._level(boxes, bounds, near, child, done, reach)
            self._levels.append(level)
            if near.all():
                break
            for number, box in enumerate(level):
                child[box.members] = number
                reach[box.skeleton] = np.linalg.norm(box.weights * reach[box.members, None], axis=0)
            families = split(bounds.mean(axis=1).T, np.arange(len(boxes)), -(-len(boxes) // 4))
            boxes = [np.sort(np.concatenate([level[number].skeleton for number in family])) for family in families]
            bounds = np.array([[bounds[family, 0].min(axis=0), bounds[family, 1].max(axis=0)] for family in families])
            by_row = np.array([near[family].any(axis=0) for family in families])
            done, inherited = near, np.array([by_row[:, family].any(axis=1) for family in families])

    def _level(
        self, boxes: list[Integers], bounds: Floats, near: Flags, child: Integers, done: Flags, reach: Floats
    ) -> list[_Box]:
        owner = np.full(self._noise.size, -1)
        for number, members in enumerate(boxes):
            owner[members] = number
        present = np.flatnonzero(owner >= 0)
        owner, cloud = owner[present], self._cloud[present]
        sizes = reach[present] * self._noise[present]

        # One array holds all blocks. The system gives so large a one in huge pages, which take fewer faults.
        counts = np.array([members.size for members in boxes])
        ends = np.cumsum(counts * (np.triu(near) @ counts))
        spaces = np.split(np.empty(ends[-1], self._type), ends[:-1])

        def build(number: int) -> _Box:
            members, is_near = boxes[number], near[number][owner]
            later = is_near & (owner >= number)
            block = self._signal.block(members, present[later], spaces[number].reshape(members.size, later.sum()))
            block[:, owner[later] == number] *= 0.5
            if done.any():
                block *= ~done[:, child[present[later]]][child[members]]
            if is_near.all() or not members.size:
                return _Box(members, present[later], block, members[:0], np.empty((members.size, 0)))

            def scaled(columns: Integers) -> Floats:
                return self._signal.block(members, present[columns]) * reach[members, None] * reach[present[columns]]

            far, weight = np.flatnonzero(~is_near), np.zeros(present.size)
            distance, size = cloud.distance(bounds[number])[far], sizes[far]
            weight[far] = importance(distance, bounds[number], cloud.kind[far], size)
            care = max(self._care[members].mean(), members.size / _USUAL_MEMBERS)
            rows, weights = find_skeleton(scaled, weight, self._tolerance, number, care)
            return _Box(
                members, present[later], block, members[rows], weights * reach[members[rows]] / reach[members, None]
            )

        return in_parallel(build, range(len(boxes)))

    @property
    def stored(self) -> int:
        """The number of covariances held."""
        return sum(box.block.size + box.weights.size for level in self._levels for box in level)

    def __matmul__(self, vectors: Floats) -> Floats:
        charges = [vectors]
        for level in self._levels[:-1]:
            charges.append(np.zeros_like(vectors))
            for box in level:
                charges[-1][box.skeleton] = box.weights.T @ charges[-2][box.members]
        above = np.zeros_like(vectors)
        for level, charge in zip(self._levels[::-1], charges[::-1], strict=True):
            below, spread = np.zeros_like(vectors), partial(_Box.spread, charge=charge.astype(self._type, copy=False))
            for box, part in zip(level, as_they_come(spread, level, together=1 + len(level) // _BATCHES), strict=True):
                add_rows(below, box.near, part)
                add_rows(below, box.members, box.weights @ above[box.skeleton])
            above = below
        return above


def diagonal(bounds: Floats) -> Floats:
    return np.linalg.norm(bounds[..., 1, :] - bounds[..., 0, :], axis=-1)


def _are_near(bounds: Floats) -> Flags:
    gap = np.maximum(bounds[:, None, 0] - bounds[None, :, 1], 0)
    size = diagonal(bounds)
    return np.linalg.norm(gap + gap.transpose(1, 0, 2), axis=2) <= SEPARATION * np.maximum.outer(size, size)


def importance(distance: Floats, bounds: Floats, kind: Integers, weight: Floats | float = 1.0) -> Floats:
    """The nearest far points show the most detail; but every distance is sampled, since covariances may ring.

    So is every `kind` of point, however rare. A few altimeter passes in a cell of land have a covariance of their own.
    """
    closeness = weight / (distance + 0.05 * diagonal(bounds) + 1e-9) ** 3
    closeness[distance < SEPARATION * diagonal(bounds)] = 0
    share = closeness / (closeness.sum() + 1e-300) + 0.5 / distance.size
    of_kind = np.bincount(kind, share)
    return share / share.sum() + share / of_kind[kind] / np.count_nonzero(of_kind)
