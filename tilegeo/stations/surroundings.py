"""What each station's misfit against its neighbours says of its surroundings, and of the station
itself.

Where many stations misfit, the short waves are stronger there, or the survey is noisier. A station
that misfits alone is a blunder. All this depends only on the stations nearby, so neighbouring cells
find the same.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.stations.misfits import CrossValidation, Misfits
from tilegeo.stations.model import StationModel, Stations
from tilegeo.stations.neighbours import thinned, with_nearest

_NEIGHBOURS = 12
_THINNING = 0.05
"""In degrees. Along a dense line, only stations so far apart tell of the waves that fill the gaps
between lines.
"""
_THINNING_AT_SEA = 0.15
"""The sea floor lies kilometres down, so the waves that it makes are longer."""
_NODE_SPACING = 0.05
_REACHES = (0.35, 0.12)
"""In degrees: the standard deviations of the bells within which misfits are pooled, one in each
round.
"""
_GROSS = 1.5
"""In thresholds. A station that lies further out, and alone, says nothing of the field."""
_MOST_CHANGE = 4.0
"""The factor by which one round may change a variance."""
_DEPENDENCE = 2.0
"""Neighbouring residuals share their stations, so a sum of them varies about so many times more."""
_LEAST_SPREAD = 0.2
"""Variances that differ from place to place by less than this share are taken as even."""
_PLAIN = 3.0
"""In sigmas, of the dependence on relief. Less is taken for chance."""


@dataclass(frozen=True, eq=False)
class Variation:
    """What may vary beside the short waves, and with what."""

    of_noise: Flags
    """For each station, whether its noise may."""
    relief: Surface | None
    """Any positive measure of the ground's roughness."""
    at_sea: Flags | None = None
    """For each station, whether it is a ship's."""


@dataclass(frozen=True, eq=False)
class Surroundings:
    stations: Stations
    """With their strength, their local noise and their blunders."""
    strength: Surface | None
    """None where the field is even."""
    optimism: float = 1.0
    """The factor by which new stations will misfit more than these, whose own misfits have shaped
    the strength.
    """
    tolerance: Floats | float = 1.0
    """As in `Screened`."""


def surroundings_of(
    stations: Stations, model: StationModel, threshold: float, variation: Variation | None = None
) -> Surroundings:
    """A station that lies `threshold` sigmas out is a blunder.

    Without a `variation`, the field is taken as even.
    """
    points = stations.points
    rows = with_nearest(points.vectors, _NEIGHBOURS)
    sparse = thinned(points.longitude, points.latitude, _THINNING)
    if variation is not None and _NEIGHBOURS < sparse.size < len(stations) / 1.5:
        rows = np.vstack([rows, sparse[with_nearest(points.vectors[:, sparse], _NEIGHBOURS)]])
    if variation is not None and variation.at_sea is not None:
        sailed = np.flatnonzero(variation.at_sea)
        sparse = sailed[
            thinned(points.longitude[sailed], points.latitude[sailed], _THINNING_AT_SEA)
        ]
        if sparse.size > _NEIGHBOURS:
            rows = np.vstack([rows, sparse[with_nearest(points.vectors[:, sparse], _NEIGHBOURS)]])
    validation = CrossValidation(stations, model, rows)
    found = (
        Surroundings(stations, None)
        if variation is None
        else _varied(stations, validation, threshold, variation)
    )
    screened = validation.screened(found.stations, threshold)
    return replace(found, stations=screened.stations, tolerance=screened.tolerance)


def _varied(
    even: Stations, validation: CrossValidation, threshold: float, variation: Variation
) -> Surroundings:
    """First with the relief, then with the misfits in a wide area, and then with those nearby."""
    lattice = _Lattice(even.points)
    judged = validation.rows[:, -1]
    signal = np.ones(lattice.shape)
    noise = np.ones(lattice.shape)
    own_effect = np.zeros(judged.size)

    def current() -> Stations:
        local_noise = even.noise * np.where(variation.of_noise, lattice.at_points(noise), 1.0)
        return replace(even, strength=lattice.at_points(np.sqrt(signal)), noise=local_noise)

    def evidence() -> Misfits:
        """A gross error would make its whole neighbourhood look rough.

        Each round looks for them afresh.
        """
        stations, misfits, _ = validation.screened(current(), _GROSS * threshold)
        return misfits.without(stations.blunder[judged] > 0)

    misfits = evidence()
    if (
        variation.relief is not None
        and (factor := _by_relief(lattice, judged, misfits, variation.relief)) is not None
    ):
        signal = factor
        misfits = evidence()
    for reach in _REACHES:
        noise_share = misfits.noise_share * variation.of_noise[judged]
        of_signal, of_noise, leverage = _local_factors(lattice, judged, misfits, noise_share, reach)
        own_effect += leverage * misfits.excess
        signal = signal * of_signal
        noise = noise * of_noise
        if leverage.any() and reach != _REACHES[-1]:
            misfits = evidence()
    # Without its own effect on its variance, each station is judged as a new one would be.
    squares = misfits.excess + 1
    optimism = np.sqrt(squares.sum() / (squares @ np.exp(-own_effect.clip(max=1.0)) + 1e-30))
    strength = lattice.surface(np.sqrt(signal)) if (signal != 1).any() else None
    return Surroundings(current(), strength, max(1.0, float(optimism)))


def _by_relief(
    lattice: "_Lattice", judged: Integers, misfits: Misfits, relief: Surface
) -> Floats | None:
    """A factor on the short waves' variance that is a power of the relief, if the misfits plainly
    grow with it.
    """
    log_relief = np.log(relief.at(*np.meshgrid(lattice.longitude, lattice.latitude), extended=True))
    at_stations = lattice.at_points(log_relief)[judged]
    log_relief = log_relief.clip(at_stations.min(), at_stations.max()) - at_stations.mean()
    slope = misfits.signal_share * (at_stations - at_stations.mean())
    excess = misfits.excess - misfits.excess.mean()
    if not slope @ excess > _PLAIN * np.sqrt(_DEPENDENCE * slope**2 @ excess**2):
        return None
    power = min(slope @ excess / (slope @ slope) / (1 + misfits.excess.mean()), 2.0)
    return np.exp(power * log_relief)


def _local_factors(
    lattice: "_Lattice", judged: Integers, misfits: Misfits, noise_share: Floats, reach: float
) -> tuple[Floats, Floats, Floats]:
    """The factors 1 + z on the variances of short waves and of noise, from the misfits around each
    node.

    The excess of a misfit is about (signal share) × z_signal + (noise share) × z_noise. This is
    solved by least squares, with a prior on z whose spread is what the misfits show beyond chance.
    Also returns each misfit's leverage: the share by which its own variance changes with its
    excess.
    """
    excess = misfits.excess
    shares = (misfits.signal_share, noise_share)
    scatter = _DEPENDENCE * max(2.0, float(excess.var()))
    right = [lattice.pooled(judged, share * excess, reach) for share in shares]
    normal = [lattice.pooled(judged, share**2, reach) for share in shares]
    for index in range(2):
        # Under a bell, the squares of the weights add up to half of the weights.
        beyond_chance = (right[index] ** 2 - scatter * normal[index] / 2).sum() / (
            (normal[index] ** 2).sum() + 1e-30
        )
        prior_weight = scatter / 2 / beyond_chance if beyond_chance > _LEAST_SPREAD**2 else np.inf
        normal[index] = normal[index] + prior_weight
    cross = lattice.pooled(judged, shares[0] * shares[1], reach)

    def solved(own: int, other: int) -> Floats:
        change = (right[own] - cross * right[other] / normal[other]) / (
            normal[own] - cross**2 / normal[other]
        )
        return (1 + change).clip(1 / _MOST_CHANGE, _MOST_CHANGE)

    leverage = np.sum(
        [
            share**2 / lattice.at_nodes(own)[judged]
            for share, own in zip(shares, normal, strict=True)
        ],
        axis=0,
    )
    return solved(0, 1), solved(1, 0), leverage


class _Lattice:
    """Nodes at whole multiples of `_NODE_SPACING`, around some points and as far beyond as their
    misfits reach.
    """

    def __init__(self, points: Points) -> None:
        x, y, _ = points.vectors.mean(axis=1)
        middle = np.degrees(np.arctan2(y, x))
        self._east = middle + (points.longitude - middle + 180) % 360 - 180
        self._north = points.latitude
        self._narrowing = max(float(np.cos(np.radians(self._north.mean()))), 0.1)
        beyond = 3 * max(_REACHES)
        self.longitude, self.latitude = (
            self._nodes(self._east, beyond / self._narrowing),
            self._nodes(self._north, beyond),
        )
        self.shape = self.latitude.size, self.longitude.size
        row = np.rint((self._north - self.latitude[0]) / _NODE_SPACING).astype(int)
        column = np.rint((self._east - self.longitude[0]) / _NODE_SPACING).astype(int)
        self._node = np.ravel_multi_index((row, column), self.shape)

    @staticmethod
    def _nodes(coordinate: Floats, beyond: float) -> Floats:
        first, last = np.rint(
            np.array([coordinate.min() - beyond, coordinate.max() + beyond]) / _NODE_SPACING
        )
        return np.arange(first, last + 1) * _NODE_SPACING

    def pooled(self, index: Integers, values: Floats, reach: float) -> Floats:
        """The sum of the `values` at the points `index`, under a bell of height 1 around each node."""
        sums = np.bincount(self._node[index], values, np.prod(self.shape)).reshape(self.shape)
        widths = np.array([reach, reach / self._narrowing]) / _NODE_SPACING
        return gaussian_filter(sums, widths, mode="constant") * 2 * np.pi * widths.prod()

    def surface(self, values: Floats) -> Surface:
        return Surface("the strength of the short waves", self.longitude, self.latitude, values)

    def at_nodes(self, values: Floats) -> Floats:
        """At the node nearest to each point."""
        return values.ravel()[self._node]

    def at_points(self, values: Floats) -> Floats:
        return self.surface(values).at(self._east, self._north, extended=True)
