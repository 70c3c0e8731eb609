"""Empirical covariances, binned by distance, of every pair of quantities in a set of observations.

Each binned value comes with its window: the weights with which the true covariance at a fixed set
of lags enters its expectation. A fit through the windows is therefore unbiased for any bin width,
any sampling and any estimator. All sums add up, so that cells pool into a region.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.covariance import binning
from tilegeo.covariance.binning import COUNT, NOISE, WEIGHT, WINDOW, PointRecords
from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.points import principal_axes
from tilegeo.field.quantities import Quantity, quantity_named
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label
from tilegeo.numerics.threads import in_parallel

_ALL_PAIRS = 3000
"""Of so many points, every pair is binned: some millions, which take a fraction of a second."""
_MOST_CENTRES = 30_000
"""Larger sets add the pairs of so many points with their neighbours, which the short lags need."""
_NEIGHBOURS = 12
"""Each of those points is paired with so many nearest ones."""
_THINNING = 4
"""Each further round of neighbours takes so many times fewer points, twice as far apart."""
_POINTS_AT_ONCE = 200
_FEWEST_TERMS = 30
"""A bin of fewer terms is joined to the next, since its mean is far from Gaussian."""
_REACH_PER_AREA = 0.3
"""The longest squared chord that is binned, over the data's area.

Beyond it, few independent pairs fit in.
"""
_LONGEST_REACH = 3.9
"""A squared chord just short of the antipode's 4."""
_NARROWEST_STRIP = 20
"""A single line still samples a strip of the field, taken to be so many times longer than wide."""

Estimator = Literal["variance", "variogram", "second_order_variogram", "cross_covariance"]
_Batch = Callable[[], tuple[Integers, Integers]]
"""It lists its pairs only when it is called, so that they never all need memory at once."""


class Channel(NamedTuple):
    """Observations that are binned together.

    They are of one quantity in one layer, and their tracks carry the same parameters.
    """

    quantity: str
    layer: int
    parameters: Literal["", "bias", "tilt"]
    footprint: float = 0.0

    @property
    def functional(self) -> Quantity:
        return replace(quantity_named(self.quantity), footprint=self.footprint)

    @property
    def title(self) -> str:
        if not self.footprint:
            return self.quantity
        kilometres = 2 * self.footprint * EARTH_RADIUS / 1e3
        return f"{self.quantity} (means over {kilometres:.2g} km)"


@dataclass(frozen=True, eq=False)
class Empirical:
    """Binned sums of one estimator for two channels."""

    estimator: Estimator
    first: Channel
    second: Channel
    sums: Floats
    """One row per bin, in the columns that `binning` names."""
    area: float
    """Steradians that the data cover."""
    points: int
    """The size of the smaller channel."""
    mean_square: float
    """The root of the product of the two channels' mean squares, parameters included."""

    def mean(self, column: int) -> Floats:
        """Each bin's weighted mean of one column of the sums."""
        return self.sums[:, column] / self.sums[:, WEIGHT]

    @property
    def window(self) -> Floats:
        """The weight of the true covariance at each lag (columns) in each bin's expectation."""
        return self.sums[:, WINDOW:] / self.sums[:, [WEIGHT]]

    def merged(self) -> "Empirical":
        """The same sums, with thin bins joined to their neighbours and empty ones gone."""
        rows = []
        pending = np.zeros(self.sums.shape[1])
        for row in self.sums:
            pending = pending + row
            if pending[COUNT] >= _FEWEST_TERMS:
                rows.append(pending)
                pending = np.zeros_like(pending)
        return replace(self, sums=np.array(rows).reshape(-1, pending.size))


def weighted(empiricals: list[Empirical], weight: float) -> list[Empirical]:
    """The empirical covariances as if they came from that share of their data."""
    return [
        replace(
            one,
            sums=weight * one.sums,
            area=weight * one.area,
            points=math.ceil(weight * one.points),
        )
        for one in empiricals
    ]


def pool(sets: Iterable[list[Empirical]]) -> list[Empirical]:
    """Add up the empirical covariances of several areas."""
    pooled: dict[tuple[Estimator, Channel, Channel], Empirical] = {}
    for empiricals in sets:
        for one in empiricals:
            key = (one.estimator, one.first, one.second)
            pooled[key] = _added(one, pooled[key]) if key in pooled else one
    return [pooled[key] for key in sorted(pooled)]


def _added(one: Empirical, other: Empirical) -> Empirical:
    points = one.points + other.points
    mean_square = (one.mean_square * one.points + other.mean_square * other.points) / points
    return replace(
        one,
        sums=one.sums + other.sums,
        area=one.area + other.area,
        points=points,
        mean_square=mean_square,
    )


def empirical_covariances(
    observations: Observations, noise: Mapping[int, Spectrum] | None = None
) -> list[Empirical]:
    """Auto- and cross-covariances, at a cost that is bounded however many observations there are.

    Autocovariances are taken as variance and variogram, which at short lags are far less noisy than
    mean products. Where tracks carry a bias, only pairs on one track count; where a tilt, second
    differences along the track. `noise` has the degree variances of further errors, by the number
    of their track.
    """
    samples = _samples(observations, noise or {})
    found = [empirical for sample in samples for empirical in _autocovariances(sample)]
    # Averaged over all azimuths, a horizontal derivative is correlated with nothing else.
    scalars = [sample for sample in samples if not sample.channel.functional.spin]
    # Products of correlated errors would pass for signal.
    pairs = [
        (first, second)
        for first, second in combinations(scalars, 2)
        if not first.shares_errors_with(second)
    ]
    return found + [_cross_covariance(first, second) for first, second in pairs]


@dataclass(frozen=True, eq=False)
class _Sample:
    """The observations of one channel."""

    channel: Channel
    observations: Observations
    records: PointRecords
    errors: binning.Errors
    area: float
    """In steradians."""

    @classmethod
    def of(
        cls, channel: Channel, observations: Observations, noise: Mapping[int, Spectrum]
    ) -> "_Sample":
        points = observations.points
        sigma = observations.sigma
        records = np.empty(len(observations), binning.POINT)
        records["x"], records["y"], records["z"] = points.vectors
        records["elevation"] = points.elevation
        records["factor"] = points.factor
        offset = observations.value.mean() if channel.parameters else 0.0
        records["value"] = observations.value - offset
        # Noisy points count less. Precise ones count no more than usual, since the signal's own
        # scatter then rules.
        records["weight"] = np.minimum(1.0, (np.median(sigma) / sigma) ** 2)
        records["noise_variance"] = sigma**2 + observations.correlated_sigma**2
        records["track"] = observations.track
        records["correlated_sigma"] = observations.correlated_sigma
        records["correlation_chord"] = observations.correlation_chord
        records["error_row"] = observations.error_row
        records["spectrum_row"] = -1
        by_lag = np.zeros((len(noise), binning.LAG_CHORD2.size))
        for row, (track, spectrum) in enumerate(noise.items()):
            by_lag[row] = legendre_series(spectrum.variances[None], binning.LAG_CHORD2)[0]
            records["spectrum_row"][observations.track == track] = row
            records["noise_variance"][observations.track == track] += by_lag[row, 0]
        errors = binning.Errors(np.ascontiguousarray(observations.error_matrix, float), by_lag)
        return cls(channel, observations, records, errors, _area_covered(points.vectors))

    def shares_errors_with(self, other: "_Sample") -> bool:
        rows = self.observations.error_row
        columns = other.observations.error_row
        return bool(self.errors.matrix[np.ix_(rows[rows >= 0], columns[columns >= 0])].any())

    @property
    def mean_square(self) -> float:
        return float(np.mean(self.records["value"] ** 2))


def _area_covered(vectors: Floats) -> float:
    """The steradians of a rectangle with the points' spread.

    A side is √12 standard deviations long.
    """
    length, width = np.sqrt(12) * (principal_axes(vectors)[:2] @ vectors).std(axis=1)
    return float(max(length * max(width, length / _NARROWEST_STRIP), 1e-12))


def _samples(observations: Observations, noise: Mapping[int, Spectrum]) -> list[_Sample]:
    """The channels that see the gravity field."""
    samples = []
    kind = np.select(
        [observations.tilt_sigma > 0, observations.bias_sigma > 0], ["tilt", "bias"], default=""
    )
    for group in observations.points.groups:
        if "gravity" not in group.quantity.fields:
            continue
        for index in indices_by_label(kind[group.index]):
            members = group.index[index]
            parameters = kind[members[0]].item()
            quantity = group.quantity
            channel = Channel(quantity.name, group.layer, parameters, quantity.footprint)
            samples.append(_Sample.of(channel, observations[members], noise))
    return samples


def _reach(area: float) -> float:
    """The longest squared chord worth binning."""
    return min(_REACH_PER_AREA * area, _LONGEST_REACH)


def _autocovariances(sample: _Sample) -> list[Empirical]:
    """A channel's autocovariances, by the estimators from which the tracks' parameters drop out."""
    sums: dict[Estimator, Floats]
    if sample.channel.parameters == "tilt":
        sums = {"second_order_variogram": _second_order_variogram(sample)}
    elif sample.channel.parameters == "bias":
        sums = {"variogram": _variogram(sample)}
    else:
        sums = {"variogram": _variogram(sample), "variance": _variance(sample)}
    channel = sample.channel
    count = len(sample.records)
    return [
        Empirical(name, channel, channel, sums[name], sample.area, count, sample.mean_square)
        for name in sums
    ]


def _variance(sample: _Sample) -> Floats:
    """Each point's product with itself, whose expectation is C(0) + σ²."""
    sums = binning.new_sums()
    records = sample.records
    everyone = np.arange(len(records), dtype=np.int32)
    binning.add_products(records, records, everyone, everyone, _LONGEST_REACH, sums)
    sums[0, NOISE] = records["noise_variance"] @ records["weight"] ** 2
    return sums


def _variogram(sample: _Sample) -> Floats:
    """The variogram within each track if the tracks carry a bias, else over all points."""
    sums = binning.new_sums()
    reach = _reach(sample.area)
    for index in sample.observations.tracks() or [np.arange(len(sample.records))]:
        records = sample.records[index]
        add = partial(binning.add_differences, records, reach=reach, errors=sample.errors)
        sums += _over_pairs(add, records, records, _ALL_PAIRS)
    return sums


def _second_order_variogram(sample: _Sample) -> Floats:
    sums = binning.new_sums()
    reach = _reach(sample.area) / 4  # a triple is twice as long as its lag
    for index in sample.observations.tracks():
        along = sample.observations.along_track(index)
        order = np.argsort(along, kind="stable")
        binning.add_second_differences(
            sample.records[index[order]], along[order], reach, sample.errors, sums
        )
    return sums


def _cross_covariance(first: _Sample, second: _Sample) -> Empirical:
    area = min(first.area, second.area)
    add = partial(binning.add_products, first.records, second.records, reach=_reach(area))
    sums = _over_pairs(add, first.records, second.records, _ALL_PAIRS // 2)
    points = min(len(first.records), len(second.records))
    mean_square = math.sqrt(first.mean_square * second.mean_square)
    return Empirical(
        "cross_covariance", first.channel, second.channel, sums, area, points, mean_square
    )


def _over_pairs(
    add: Callable[..., None], first: PointRecords, second: PointRecords, all_pairs: int
) -> Floats:
    """The sums that `add` makes of batches of pairs.

    It gets the pairs as positions in `first` and in `second`.
    """

    def sums_of(batch: _Batch) -> Floats:
        sums = binning.new_sums()
        add(*batch(), sums=sums)
        return sums

    return np.sum(in_parallel(sums_of, _batches(first, second, all_pairs)), axis=0)


def _batches(first: PointRecords, second: PointRecords, all_pairs: int) -> Iterator[_Batch]:
    """Sets of up to `all_pairs` points give every pair.

    Larger ones give near neighbours in ever thinner random subsets, and then every pair of a subset
    of that size.
    """
    is_one_set = second is first
    random = np.random.default_rng(0)
    shuffled_first = random.permutation(len(first)).astype(np.int32)
    if is_one_set:
        shuffled_second = shuffled_first
    else:
        shuffled_second = random.permutation(len(second)).astype(np.int32)

    def with_neighbours(size: int) -> tuple[Integers, Integers]:
        centres = shuffled_first[: min(size, _MOST_CENTRES)]
        candidates = shuffled_second[:size]
        ranks = np.arange(1, min(_NEIGHBOURS, candidates.size) + 1)
        tree = cKDTree(_vectors(second[candidates]), balanced_tree=False)
        _, nearest = tree.query(_vectors(first[centres]), ranks)
        left = np.repeat(centres, ranks.size)
        right = candidates[nearest.ravel()]
        if not is_one_set:
            return left, right
        distinct = left != right
        return left[distinct], right[distinct]

    def with_all(positions: range) -> tuple[Integers, Integers]:
        # Within one set, each pair is taken once.
        starts = [position + 1 if is_one_set else 0 for position in positions]
        partners = [shuffled_second[start:all_pairs] for start in starts]
        left = np.repeat(shuffled_first[positions], [one.size for one in partners])
        return left, np.concatenate(partners)

    size = max(len(first), len(second))
    while size > all_pairs:
        yield partial(with_neighbours, size)
        size //= _THINNING
    count = min(len(first), all_pairs)
    for start in range(0, count, _POINTS_AT_ONCE):
        yield partial(with_all, range(start, min(start + _POINTS_AT_ONCE, count)))


def _vectors(records: PointRecords) -> Floats:
    return np.column_stack([records["x"], records["y"], records["z"]])
