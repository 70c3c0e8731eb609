"""Cutting scattered points into compact boxes, and finding what lies near a box."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import Points, principal_axes
from tilegeo.numerics.arrays import Floats, Integers, distance_from_box, indices_by_label, kernel
from tilegeo.numerics.threads import allowed_threads

CROWD = 48
"""The sparseness at a point is the radius that holds so many others."""
_SPARE = 4
"""So many times the wanted neighbours give a close limit for their distance."""
_PER_DAY = 3e3 / EARTH_RADIUS
"""The sea changes as much in a day as over 3 km: an eddy is 60 km wide, and lasts three weeks."""


class Frame(NamedTuple):
    axes: Floats
    middle_time: float
    """If the sea alone is observed, the vertical axis shows the time from this day. Else NaN."""

    @classmethod
    def of(cls, points: Points) -> "Frame":
        times = points.time[points.sees("varying") & np.isfinite(points.time)]
        is_of_moving_sea = times.size and not points.sees("gravity").any()
        return cls(_level_axes(points.vectors), times.mean() if is_of_moving_sea else np.nan)


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points in Cartesian axes that follow their spread, in Earth radii."""

    position: Floats
    """Shape (3, n)."""
    layer: Integers
    kind: Integers
    """The same for points of one `Group` that see the same fields. A stack has no dates."""
    frame: Frame

    @classmethod
    def of(cls, points: Points, frame: Frame | None = None) -> "Cloud":
        frame = frame or Frame.of(points)
        position = frame.axes @ points.vectors * (1 + points.height / EARTH_RADIUS)
        position[2] += _PER_DAY * np.nan_to_num(points.time - frame.middle_time)
        is_dated = points.sees("varying") & np.isfinite(points.time)
        _, kind = np.unique(2 * points.group_label + is_dated, return_inverse=True)
        return cls(position, points.layer, kind, frame)

    def __getitem__(self, index: Integers) -> "Cloud":
        return Cloud(
            self.position.take(index, axis=1), self.layer[index], self.kind[index], self.frame
        )

    def layers(self) -> list[Integers]:
        """The points of each layer, from the highest down."""
        return indices_by_label(-self.layer)

    def boxes(self, size: int) -> list[Integers]:
        """Boxes of at most `size` points of one layer."""
        return [
            box
            for layer in self.layers()
            for box in split(self.position, layer, -(-layer.size // size))
        ]

    def bounds(self, index: Integers) -> Floats:
        """The lowest and the highest corner, shape (2, 3)."""
        position = self.position[:, index]
        return np.array([position.min(axis=1), position.max(axis=1)])

    def distance(self, bounds: Floats) -> Floats:
        """The distance of every point from a box, which is 0 inside it."""
        return distance_from_box(self.position, bounds)

    def sparseness(self, points: Points) -> Floats:
        """For each point, the radius within which it has `CROWD` others of its kind."""
        radius = np.empty(len(points))
        for group in points.groups:
            position = self.position[:, group.index].T
            # Every fourth point tells the density well enough.
            stride = 4 if len(position) > 8 * CROWD else 1
            tree = cKDTree(position[::stride])
            wanted = CROWD * tree.n // len(position)
            found, _ = tree.query(position, [min(wanted, tree.n)], workers=allowed_threads())
            radius[group.index] = found[:, 0] * np.sqrt(max(1, wanted / tree.n))
        return radius.clip(1e-6)


def _level_axes(vectors: Floats) -> Floats:
    """Axes along and across the points' spread, and up.

    A round spread has no direction, so then east and north serve.
    """
    axes = principal_axes(vectors)
    along, across = (axes[:2] @ vectors).std(axis=1)
    up = axes[2]
    east = np.cross([0, 0, 1.0], up)
    if along > 2 * across or np.linalg.norm(east) < 0.1:
        return axes
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(up, east), up])


def split(position: Floats, index: Integers, count: int) -> list[Integers]:
    """Cut the points `index` into `count` boxes of equal numbers, each in ascending order."""
    if count <= 1 or index.size <= 1:
        return [np.sort(index)]
    own = position[:, index]
    first = count // 2
    cut = max(1, index.size * first // count)
    order = index[np.argpartition(own[np.argmax(np.ptp(own, axis=1))], cut)]
    return split(position, order[:cut], first) + split(position, order[cut:], count - first)


def gaps(bounds: Floats, others: Floats) -> Floats:
    """The distances between boxes, given as by `Cloud.bounds` with any leading axes."""
    apart = np.maximum(bounds[..., 0, :] - others[..., 1, :], others[..., 0, :] - bounds[..., 1, :])
    return np.linalg.norm(apart.clip(0), axis=-1)


class Neighbours:
    """Finds the points nearest to a box.

    It looks only into those of the cloud's `boxes` that can hold one. A distance counts as shorter
    by the point's `reach`.
    """

    def __init__(self, cloud: Cloud, boxes: list[Integers], reach: Floats) -> None:
        self._cloud = cloud
        self._boxes = boxes
        self._reach = reach
        self.bounds = np.array([cloud.bounds(box) for box in boxes])
        self._longest_reach = np.array([reach[box].max() for box in boxes])
        self._counts = np.array([box.size for box in boxes])

    def nearest(self, bounds: Floats, count: int, before: int | None = None) -> Integers:
        """The `count` nearest points in ascending order, from the boxes `before` that number."""
        least = gaps(self.bounds[:before], bounds) / self._longest_reach[:before]
        order = np.argsort(least, kind="stable")
        enough = order[: np.searchsorted(np.cumsum(self._counts[order]), _SPARE * count) + 1]
        index, score = self._scored(enough, bounds)
        if index.size > count:
            limit = np.partition(score, count)[count]
            index, score = self._scored(np.flatnonzero(least <= limit), bounds)
        return np.sort(index[smallest(score, count)])

    def count_within(self, bounds: Floats) -> int:
        touching = np.flatnonzero(gaps(self.bounds, bounds) == 0)
        _, score = self._scored(touching, bounds)
        return int(np.count_nonzero(score == 0))

    def _scored(self, numbers: Integers, bounds: Floats) -> tuple[Integers, Floats]:
        index = np.concatenate([numbers[:0], *(self._boxes[number] for number in numbers)])
        distance = distance_from_box(self._cloud.position.take(index, axis=1), bounds)
        return index, distance / self._reach[index]


def smallest(score: Floats, count: int) -> Integers:
    """The positions of the `count` smallest finite scores, in ascending order of position."""
    if score.size <= count:
        chosen = np.arange(score.size)
    else:
        chosen = np.sort(np.argpartition(score, count)[:count])
    return chosen[np.isfinite(score[chosen])]


@kernel
def far_apart(position: Floats, count: int) -> tuple[Integers, Floats]:
    """Up to `count` distinct points, each the farthest from those before, and those distances."""
    chosen = np.empty(count, np.int64)
    apart = np.empty(count)
    latest = 0
    gap = np.full(position.shape[1], 4.0)  # squared, and at first the Earth's diameter
    for number in range(count):
        chosen[number] = latest
        apart[number] = np.sqrt(gap[latest])
        x = position[0, latest]
        y = position[1, latest]
        z = position[2, latest]
        for i in range(gap.size):
            dx = position[0, i] - x
            dy = position[1, i] - y
            dz = position[2, i] - z
            gap[i] = min(gap[i], dx**2 + dy**2 + dz**2)
        latest = int(np.argmax(gap))
        if gap[latest] < 1e-18:
            return chosen[: number + 1], apart[: number + 1]
    return chosen, apart
