"""Small, compact sets of observations, each of which is solved on its own.

Patches of all the data tell of the noise and of the shortest waves. Patches of ever thinner
samples tell of the waves that fill wider gaps.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tilegeo.collocation.boxes import split
from tilegeo.collocation.screening import leave_one_out
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.field.observations import Observations
from tilegeo.model.likelihood import BlockPrecision, blocks_of
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.numerics.threads import in_parallel

_SIZE = 120
"""Most observations of a patch then have a few rings of neighbours."""
_MOST_ENTRIES = 4_000_000
"""Of the matrices of one set of patches, which then take some 100 MB."""
_PER_TRACK = 2
"""Where patches are sampled, so many are added for each track that is to have its say."""


def boxes_of(observations: Observations, index: Integers, size: int = _SIZE) -> list[Integers]:
    return split(observations.points.vectors, index, math.ceil(index.size / size))


def scales_of(observations: Observations) -> Iterator[list[Integers]]:
    """Boxes of all the observations, of a quarter, a sixteenth and so on, until one holds them.

    They must be in their `fixed_order`.
    """
    count = len(observations)
    while count > 3 * _SIZE:
        yield boxes_of(observations, np.arange(count))
        count //= 4
    yield [np.arange(count)]


class Patches:
    """The `observations` are those of one patch after another."""

    def __init__(self, source: Observations, members: list[Integers]) -> None:
        # Covariances are computed fastest where the points of each quantity lie together.
        label = source.points.group_label
        members = [index[np.argsort(label[index], kind="stable")] for index in members]
        self.index = np.concatenate(members)
        """The position of each in the `source`."""
        self.observations = data = source[self.index]
        self._along = np.zeros(len(data))
        for index in data.tracks():
            if data.tilt_sigma[index[0]] > 0:
                self._along[index] = data.along_track(index)
        rows = np.split(np.arange(len(data)), np.cumsum([index.size for index in members])[:-1])
        self.blocks = blocks_of([data.value[own] for own in rows], [*map(self._free_design, rows)])

    @classmethod
    def covering(
        cls, source: Observations, index: Integers, size: int = _SIZE
    ) -> Iterator["Patches"]:
        """Of the observations `index`, in as many sets as keep the memory bounded."""
        boxes = boxes_of(source, index, size) if index.size else []
        at_once = _MOST_ENTRIES // size**2
        for start in range(0, len(boxes), at_once):
            yield cls(source, boxes[start : start + at_once])

    @classmethod
    def at_all_scales(
        cls, source: Observations, most: int, tracks: Iterable[int] = ()
    ) -> "Patches":
        """At `most` so many of each scale, and those that hold most of each of the `tracks`."""
        members = []
        for boxes in scales_of(source):
            chosen = set(np.linspace(0, len(boxes) - 1, most).round().astype(int))
            for track in tracks:
                held = [-np.count_nonzero(source.track[box] == track) for box in boxes]
                chosen.update(np.argsort(held, kind="stable")[:_PER_TRACK])
            members += [boxes[number] for number in sorted(chosen)]
        return cls(source, members)

    def _free_design(self, rows: Integers) -> Floats:
        """The columns of the biases and tilts that have no prior."""
        data = self.observations
        track = data.track[rows, None]
        of_biases = track == np.unique(track[np.isinf(data.bias_sigma[rows])])
        of_tilts = track == np.unique(track[np.isinf(data.tilt_sigma[rows])])
        return np.hstack([of_biases, of_tilts * self._along[rows, None]])

    def blocks_of(self, matrix: Matrix) -> list[Floats]:
        return in_parallel(lambda one: matrix.block(one.rows, one.rows), self.blocks, together=8)

    def matrix(self, covariance: Covariance) -> Matrix:
        points = self.observations.points
        return covariance.between(points, points, self.observations.sigma)

    def errors(self) -> dict[str, list[Floats]]:
        """The covariances of the errors that occur, by the field of `Group` that scales each."""
        data = self.observations
        found = {"noise_factor": [np.diag(data.sigma[block.rows] ** 2) for block in self.blocks]}
        if data.correlated_sigma.any():
            found["correlated_sigma"] = self.blocks_of(CorrelatedErrors(data))
        columns = {
            "bias_sigma": np.nan_to_num(data.bias_sigma, posinf=0),
            "drift_sigma": np.nan_to_num(data.tilt_sigma, posinf=0) * self._along,
        }
        for name, column in columns.items():
            if column.any():
                found[name] = [
                    np.outer(column[rows], column[rows])
                    * np.equal.outer(data.track[rows], data.track[rows])
                    for rows, _, _ in self.blocks
                ]
        return found

    def covariances(self, signal: Covariance) -> list[Floats]:
        """Of the signal and all errors."""
        totals = self.blocks_of(self.matrix(signal))
        for matrices in self.errors().values():
            for total, matrix in zip(totals, matrices, strict=True):
                total += matrix
        return totals

    def further_variance(self, precision: BlockPrecision, threshold: float) -> Floats:
        """What takes the outliers' weight away. One that a dense patch shows is one in all."""
        own = leave_one_out(precision, self.observations, threshold).further_variance
        largest = np.zeros(self.index.max() + 1)
        np.maximum.at(largest, self.index, own)
        return largest[self.index]


def with_free_biases(observations: Observations, where: Flags | bool = True) -> Observations:
    """Each track's level then drops out of each patch."""
    return replace(observations, bias_sigma=np.where(where, np.inf, observations.bias_sigma))
