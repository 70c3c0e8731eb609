"""A covariance of the sea that knows the coast, and is stronger in some places than in others.

    C(p, q) = S(p) S(q) K(p, q) / (1 + |φ(p) − φ(q)|² / 4)⁴

K is the covariance of an open sea, and S the local strength. The vector φ changes across land and
towards the shore, and is constant in the open sea. Each factor is positive definite, so their
product is too. A current is the difference of two heights, so it is the slope of this very surface.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tilegeo.covariance.draws import WAVES, Draws
from tilegeo.covariance.model import AddedMatrix, Matrix, SpectralCovariance
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import MAX_DEGREE
from tilegeo.covariance.varying import strength_at
from tilegeo.field.ellipsoid import EARTH_RADIUS, normal_gravity
from tilegeo.field.points import Points, places_of, unit_vectors
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats, Integers, Selection, kernel, taken

_STEP = 1.0
"""In km. A slope is taken between the heights so far before and behind its point."""
_POWER = 4
"""With it the factor is nearly a bell, exp(−|Δφ|²), and needs no exponential."""


class _Heights(NamedTuple):
    """Heights of the open sea, which make up the quantities at some points."""

    points: Points
    packed: Floats
    """For each height: φ, and its weight."""
    first: Integers
    """For each of the given points, the position of its height, or −1 if it has none."""
    second: Integers
    """The same for the height behind a slope."""

    def of(self, part: Selection) -> tuple[Integers, Integers]:
        """The positions of the heights of some points, and for each that of its point in `part`."""
        both = np.array([self.first[part], self.second[part]])
        return both[both >= 0], np.nonzero(both >= 0)[1]


@dataclass(frozen=True, eq=False)
class CoastalCovariance:
    name: str
    """Fields of different names are independent."""
    sea: SeaSurface
    coordinates: Callable[[Floats, Floats], Floats]
    """φ at longitudes and latitudes, and its change per km east and north; shape (3, 3, points)."""
    strength: Surface | None = None
    times: Callable[[Points], Floats] = attrgetter("time")
    """The days at which the points see the varying part, or NaN."""
    last_degree = MAX_DEGREE

    @property
    def _open(self) -> SpectralCovariance:
        return SpectralCovariance(None, self.sea)

    def variance(self, points: Points) -> Floats:
        heights = self._heights(points)
        variance = self._open.variance(replace(points, time=self.times(points)))
        variance *= strength_at(self.strength, points) ** 2
        if (slopes := np.flatnonzero(heights.second >= 0)).size:
            # The slopes of S and of φ add to that of the open sea.
            ahead = heights.packed[:, heights.first[slopes]]
            behind = heights.packed[:, heights.second[slopes]]
            squared = ((ahead - behind)[:3] ** 2).sum(axis=0)
            added = (ahead[3] + behind[3]) ** 2 - 2 * ahead[3] * behind[3] * squared
            variance[slopes] += added * self._open.variance(heights.points[heights.first[slopes]])
        return variance

    def between(self, rows: Points, columns: Points, noise: Floats | None = None) -> Matrix:
        down = self._heights(rows)
        across = down if columns is rows else self._heights(columns)
        if not (len(down.points) and len(across.points)):
            return _CoastalMatrix(None, down, across)
        if noise is not None:
            noise = noise[down.of(slice(None))[1]] / np.abs(down.packed[3])
        return _CoastalMatrix(self._open.between(down.points, across.points, noise), down, across)

    def drawn(self, points: Points, draws: Draws) -> Floats:
        """The factor is the mean of cos(ω·Δφ), for normal ω with a variance of the gamma law."""
        heights = self._heights(points)
        draws = replace(draws, seed=int(draws.random(self.name).integers(2**32)))
        random = draws.random("coast")
        variance = 2 * random.gamma(_POWER, 1 / _POWER, WAVES)
        frequencies = np.sqrt(variance) * random.standard_normal((3, WAVES))
        drawn = self._open.drawn(heights.points, draws, (heights.packed[:3], frequencies))
        found = np.zeros((len(points), draws.members))
        np.add.at(found, heights.of(slice(None))[1], heights.packed[3, :, None] * drawn)
        return found

    def _heights(self, points: Points) -> _Heights:
        points = replace(points, time=self.times(points))
        is_seen = points.sees("mean") & ("mean" in self.sea.spectra)
        if "varying" in self.sea.spectra:
            is_seen |= points.sees("varying") & np.isfinite(points.time)
        own = np.flatnonzero(is_seen)
        slopes = own[~points.is_sea_level[own]]
        first, second = np.full((2, len(points)), -1)
        first[own] = np.arange(own.size)
        second[slopes] = own.size + np.arange(slopes.size)
        centres = points[np.concatenate([own, slopes])]
        sign = np.repeat([1, -1], [own.size, slopes.size])
        step = _STEP * sign * centres.directions
        heights = _heights_at(centres, centres.vectors + step * 1e3 / EARTH_RADIUS)

        value, per_east, per_north = self.coordinates(centres.longitude, centres.latitude)
        east = (step * unit_vectors(centres.longitude + 90, 0 * centres.latitude)).sum(axis=0)
        north = (step * unit_vectors(centres.longitude, centres.latitude + 90)).sum(axis=0)
        per_height = centres.factor * normal_gravity(centres.latitude, centres.height)
        weight = np.where(centres.is_sea_level, 1.0, sign * per_height * EARTH_RADIUS / 2e3 / _STEP)
        weight *= strength_at(self.strength, heights)
        packed = np.vstack([value + east * per_east + north * per_north, weight])
        return _Heights(heights, packed, first, second)


def _heights_at(points: Points, vectors: Floats) -> Points:
    """The height of each point's own parts of the sea, at another place."""
    names = ["sea_level_anomaly", "mean_dynamic_topography", "absolute_dynamic_topography"]
    anomaly, mean, both = map(QUANTITY_NAMES.index, names)
    quantity = np.select([~points.sees("mean"), ~points.sees("varying")], [anomaly, mean], both)
    longitude, latitude = places_of(vectors)
    return replace(points, quantity=quantity, longitude=longitude, latitude=latitude)


@dataclass(frozen=True, eq=False)
class _CoastalMatrix(AddedMatrix):
    open_sea: Matrix | None
    rows: _Heights
    columns: _Heights

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.first.size, self.columns.first.size

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        down, row_places = self.rows.of(rows)
        across, column_places = self.columns.of(columns)
        if self.open_sea is not None and down.size and across.size:
            packed = taken(self.rows.packed, down), taken(self.columns.packed, across)
            _add_coastal(*packed, self.open_sea.block(down, across), row_places, column_places, out)
        return out


@kernel
def _add_coastal(
    rows: Floats, columns: Floats, open_sea: Floats, down: Integers, across: Integers, out: Floats
) -> None:
    x = columns[0]
    y = columns[1]
    z = columns[2]
    weight = columns[3]
    shared = np.empty(x.size)
    for i in range(down.size):
        own_x, own_y, own_z, own_weight = rows[:, i]
        own_open = open_sea[i]
        for j in range(x.size):
            squared = (own_x - x[j]) ** 2 + (own_y - y[j]) ** 2 + (own_z - z[j]) ** 2
            shared[j] = own_weight * weight[j] * own_open[j] / (1 + squared / _POWER) ** _POWER
        own_out = out[down[i]]
        for j in range(x.size):
            own_out[across[j]] += shared[j]
