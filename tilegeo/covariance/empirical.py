"""Empirical covariances, binned by distance, of every pair of quantities in a set of observations.

Each binned value comes with its window: the weights with which the true covariance at a fixed set of lags enters its
expectation. A fit through the windows is therefore unbiased for any bin width, any sampling and any estimator. All
sums add up, so that cells pool into a region.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats, Integers, indices_by_label, kernel
from tilegeo.field.observations import Observations
from tilegeo.field.points import principal_axes
from tilegeo.field.quantities import quantity_named

_LAG_SCALE, _LAG_STEP, _LAGS_PER_BIN = 5e-4, 0.03, 7
LAG_CHORD2 = np.minimum(_LAG_SCALE * np.sinh(_LAG_STEP * np.arange(301)), 2.0) ** 2
"""Squared chords of the lags: 100 m apart at first, then 3% apart, up to the antipode."""
_BINS = LAG_CHORD2.size // _LAGS_PER_BIN + 1
_ALL_PAIRS = 3000
_MOST_CENTRES = 30_000
_NEIGHBOURS = 12
_FEWEST_TERMS = 30

# The columns of `Empirical.sums`. All but the first are weighted sums; the window follows them.
COUNT, WEIGHT, VALUE, NOISE, CHORD, ELEVATION, FACTOR, WINDOW = range(8)

Estimator = Literal["variance", "variogram", "second_order_variogram", "cross_covariance"]


class Channel(NamedTuple):
    """Observations that are binned together: one quantity in one layer, whose tracks carry the same parameters."""

    quantity: str
    layer: int
    parameters: Literal["", "bias", "tilt"]


@dataclass(frozen=True, eq=False)
class Empirical:
    """Binned sums of one estimator for two channels."""

    estimator: Estimator
    first: Channel
    second: Channel
    sums: Floats
    area: float
    """Steradians that the data cover."""
    points: int
    """The size of the smaller channel."""
    mean_square: float
    """The root of the product of the two channels' mean squares, parameters included."""

    def mean(self, column: int) -> Floats:
        return self.sums[:, column] / self.sums[:, WEIGHT]

    @property
    def window(self) -> Floats:
        return self.sums[:, WINDOW:] / self.sums[:, [WEIGHT]]

    def merged(self) -> "Empirical":
        """With thin bins joined to their neighbours, and empty ones gone."""
        rows, pending = [], np.zeros(self.sums.shape[1])
        for row in self.sums:
            pending = pending + row
            if pending[COUNT] >= _FEWEST_TERMS:
                rows.append(pending)
                pending = np.zeros_like(pending)
        return replace(self, sums=np.array(rows).reshape(-1, pending.size))


def weighted(empiricals: list[Empirical], weight: float) -> list[Empirical]:
    """As if they came from that share of their data."""
    return [
        replace(one, sums=weight * one.sums, area=weight * one.area, points=math.ceil(weight * one.points))
        for one in empiricals
    ]


def pool(sets: Iterable[list[Empirical]]) -> list[Empirical]:
    """Add up the empirical covariances of several areas."""
    pooled: dict[tuple[str, Channel, Channel], Empirical] = {}
    for one in (one for empiricals in sets for one in empiricals):
        key = (one.estimator, one.first, one.second)
        if (other := pooled.get(key)) is not None:
            points = one.points + other.points
            square = (one.mean_square * one.points + other.mean_square * other.points) / points
            one = Empirical(*key, one.sums + other.sums, one.area + other.area, points, square)  # type: ignore[arg-type]
        pooled[key] = one
    return [pooled[key] for key in sorted(pooled)]


def empirical_covariances(observations: Observations) -> list[Empirical]:
    """Auto- and cross-covariances, at a cost that is bounded however many observations there are.

    Autocovariances are taken as variance and variogram, which at short lags are far less noisy than mean products.
    Where tracks carry a bias, only pairs on one track count; where a tilt, second differences along the track.
    """
    samples = _samples(observations)
    found = [empirical for sample in samples for empirical in _auto(sample)]
    # Averaged over all azimuths, a horizontal derivative is correlated with nothing else.
    scalars = [sample for sample in samples if quantity_named(sample.channel.quantity).direction is None]
    return found + [_cross(first, second) for first, second in combinations(scalars, 2)]


@dataclass(frozen=True, eq=False)
class _Sample:
    channel: Channel
    observations: Observations
    packed: Floats
    """One row per point: x, y, z, elevation, factor, value, noise variance, weight, track, and the
    correlated error's sigma and chord."""
    area: float

    @classmethod
    def of(cls, channel: Channel, observations: Observations) -> "_Sample":
        points, sigma, value = observations.points, observations.sigma, observations.value
        if channel.parameters:
            value = value - value.mean()
        weight = np.minimum(1.0, (np.median(sigma) / sigma) ** 2)
        correlated = observations.correlated_sigma
        errors = [sigma**2 + correlated**2, weight, observations.track, correlated, observations.correlation_chord]
        packed = np.column_stack([*points.vectors, points.elevation, points.factor, value, *errors])
        # The sides of a rectangle with the same spread; a single line still samples a strip of the field.
        length, width = np.sqrt(12) * (principal_axes(points.vectors)[:2] @ points.vectors).std(axis=1)
        return cls(channel, observations, packed, float(max(length * max(width, length / 20), 1e-12)))

    @property
    def mean_square(self) -> float:
        return float(np.mean(self.packed[:, 5] ** 2))


def _samples(observations: Observations) -> list[_Sample]:
    samples = []
    kind = np.where(observations.tilt_sigma > 0, "tilt", np.where(observations.bias_sigma > 0, "bias", ""))
    for group in observations.points.groups:
        if "gravity" not in group.quantity.fields:
            continue
        for index in indices_by_label(kind[group.index]):
            members = group.index[index]
            channel = Channel(group.quantity.name, group.layer, kind[members[0]].item())
            samples.append(_Sample.of(channel, observations[members]))
    return samples


def _new_sums() -> Floats:
    return np.zeros((_BINS, WINDOW + LAG_CHORD2.size))


def _reach(area: float) -> float:
    """The longest squared chord worth binning: beyond it, few independent pairs fit in the area."""
    return min(0.3 * area, 3.9)


def _auto(sample: _Sample) -> Iterator[Empirical]:
    def result(estimator: Estimator, sums: Floats) -> Empirical:
        channel, count = sample.channel, len(sample.packed)
        return Empirical(estimator, channel, channel, sums, sample.area, count, sample.mean_square)

    sums, observations = _new_sums(), sample.observations
    if sample.channel.parameters == "tilt":
        for index in observations.tracks():
            along = observations.along_track(index)
            order = np.argsort(along, kind="stable")
            _add_second_differences(sample.packed[index[order]], along[order], _reach(sample.area) / 4, sums)
        yield result("second_order_variogram", sums)
        return
    for index in observations.tracks() or [np.arange(len(observations))]:
        packed = sample.packed[index]
        for i, j in _pairs(packed, packed):
            _add_pairs(packed, packed, i, j, True, _reach(sample.area), sums)
    yield result("variogram", sums)
    if not sample.channel.parameters:
        sums, everyone = _new_sums(), np.arange(len(observations), dtype=np.int32)
        _add_pairs(sample.packed, sample.packed, everyone, everyone, False, 1.0, sums)
        sums[0, NOISE] = sample.packed[:, 6] @ sample.packed[:, 7] ** 2
        yield result("variance", sums)


def _cross(first: _Sample, second: _Sample) -> Empirical:
    sums, area = _new_sums(), min(first.area, second.area)
    for i, j in _pairs(first.packed, second.packed, all_pairs=_ALL_PAIRS // 2):
        _add_pairs(first.packed, second.packed, i, j, False, _reach(area), sums)
    points, square = min(len(first.packed), len(second.packed)), math.sqrt(first.mean_square * second.mean_square)
    return Empirical("cross_covariance", first.channel, second.channel, sums, area, points, square)


def _pairs(first: Floats, second: Floats, all_pairs: int = _ALL_PAIRS) -> Iterator[tuple[Integers, Integers]]:
    """Every pair of small sets. Of large ones, near neighbours at several densities and every pair of a subset."""
    random = np.random.default_rng(0)
    left = random.permutation(len(first)).astype(np.int32)
    right = left if second is first else random.permutation(len(second)).astype(np.int32)
    size = max(left.size, right.size)
    while size > all_pairs:
        centres, candidates = left[: min(size, _MOST_CENTRES)], right[:size]
        ranks = np.arange(1, min(_NEIGHBOURS, candidates.size) + 1)
        nearest = cKDTree(second[candidates, :3]).query(first[centres, :3], ranks)[1]
        i, j = np.repeat(centres, ranks.size), candidates[nearest.ravel()]
        yield (i[i != j], j[i != j]) if second is first else (i, j)
        size //= 4
    left, right = left[:all_pairs], right[:all_pairs]
    if second is first:
        rows, columns = np.triu_indices(left.size, 1)
        yield left[rows], left[columns]
    else:
        yield np.repeat(left, right.size), np.tile(right, left.size)


@kernel
def _chord2(first: Floats, i: int, second: Floats, j: int) -> float:
    return (first[i, 0] - second[j, 0]) ** 2 + (first[i, 1] - second[j, 1]) ** 2 + (first[i, 2] - second[j, 2]) ** 2


@kernel
def _shared_noise(sample: Floats, i: int, j: int, chord2: float) -> float:
    if sample[i, 10] == 0 or sample[i, 8] != sample[j, 8]:
        return 0.0
    return sample[i, 9] * sample[j, 9] * math.exp(-math.sqrt(chord2) / sample[i, 10])


@kernel
def _lag(chord2: float) -> int:
    return min(int(math.asinh(math.sqrt(chord2) / _LAG_SCALE) / _LAG_STEP), LAG_CHORD2.size - 2)


@kernel
def _add_to_window(sums: Floats, row: int, lag: int, chord2: float, weight: float) -> None:
    """Share a weight between the two lags around a squared chord."""
    upper = (chord2 - LAG_CHORD2[lag]) / (LAG_CHORD2[lag + 1] - LAG_CHORD2[lag])
    sums[row, WINDOW + lag] += weight * (1.0 - upper)
    sums[row, WINDOW + lag + 1] += weight * upper


@kernel
def _add_term(
    sums: Floats, row: int, weight: float, value: float, noise: float, chord2: float, elevation: float, factor: float
) -> None:
    sums[row, COUNT] += 1.0
    sums[row, WEIGHT] += weight
    sums[row, VALUE] += weight * value
    sums[row, NOISE] += weight * noise
    sums[row, CHORD] += weight * math.sqrt(chord2)
    sums[row, ELEVATION] += weight * elevation
    sums[row, FACTOR] += weight * factor


@kernel
def _add_pairs(
    first: Floats, second: Floats, left: Integers, right: Integers, differences: bool, reach: float, sums: Floats
) -> None:
    """Bin the pairs' products, or half their squared differences."""
    for pair in range(left.size):
        i, j = left[pair], right[pair]
        chord2 = _chord2(first, i, second, j)
        if chord2 > reach:
            continue
        lag = _lag(chord2)
        row, weight = lag // _LAGS_PER_BIN, first[i, 7] * second[j, 7]
        if differences:
            value, noise = (first[i, 5] - second[j, 5]) ** 2 / 2, (first[i, 6] + second[j, 6]) / 2
            noise -= _shared_noise(first, i, j, chord2)
            sums[row, WINDOW] += weight
            _add_to_window(sums, row, lag, chord2, -weight)
        else:
            value, noise = first[i, 5] * second[j, 5], 0.0
            _add_to_window(sums, row, lag, chord2, weight)
        _add_term(sums, row, weight, value, noise, chord2, first[i, 3] + second[j, 3], first[i, 4] * second[j, 4])


@kernel
def _add_second_differences(track: Floats, along: Floats, reach: float, sums: Floats) -> None:
    """Bin 2(y_j − a y_i − b y_k)², with a and b such that a bias and a tilt cancel even across gaps.

    For evenly spaced points this is the second-order variogram, with expectation 3C(0) − 4C(τ) + C(2τ) + 3σ².
    """
    step = 1
    while 2 * step < along.size:
        for j in range(step, along.size - step):
            i, k = j - step, j + step
            if not along[i] < along[k]:
                continue
            a = (along[k] - along[j]) / (along[k] - along[i])
            b = 1.0 - a
            span = _chord2(track, i, track, k)
            if span / 4 > reach or not 0.25 < a < 0.75:
                continue
            row, weight = _lag(span / 4) // _LAGS_PER_BIN, track[i, 7] * track[j, 7] * track[k, 7]
            sums[row, WINDOW] += 2 * weight * (1 + a * a + b * b)
            before, after = _chord2(track, i, track, j), _chord2(track, j, track, k)
            _add_to_window(sums, row, _lag(before), before, -4 * weight * a)
            _add_to_window(sums, row, _lag(after), after, -4 * weight * b)
            _add_to_window(sums, row, _lag(span), span, 4 * weight * a * b)
            value = 2 * (track[j, 5] - a * track[i, 5] - b * track[k, 5]) ** 2
            noise = 2 * (track[j, 6] + a * a * track[i, 6] + b * b * track[k, 6])
            noise -= 4 * (a * _shared_noise(track, i, j, before) + b * _shared_noise(track, j, k, after))
            noise += 4 * a * b * _shared_noise(track, i, k, span)
            _add_term(sums, row, weight, value, noise, span / 4, 2 * track[j, 3], track[j, 4] ** 2)
        step += 1 + step // 5
