"""The anchors of the two scales: made-up points whose values stand for the long waves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tilegeo.collocation.boxes import Cloud, far_apart, smallest, split
from tilegeo.collocation.sparse.sizes import Sizes
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.covariance.sums import constant_part
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points, places_of
from tilegeo.numerics import lapack
from tilegeo.numerics.arrays import Floats, Integers, submatrix

_NOISE = 1e-6
"""The anchors' noise, as a share of their variance. It keeps the tables' errors from growing."""
_TABLE_NOISE = 10 * _NOISE
"""The noise that their tables are made for.

These then err by a thousandth of the true one, which is fine enough.
"""
_FEWEST_PER_LAYER = 150
"""Satellite data are few, but it is they that see the long waves."""
_SEA_SHARE = 1 / 3
"""The mean topography is smoother than the geoid, and gets this share of as many anchors."""
_ERROR_SHARE = 1 / 4
"""The correlated errors are smoother than the geoid too, and get this share."""
_NEAREST_SHARE = 0.5
"""Of a support's anchors, these are simply the nearest.

With more, the geoid's errors at a coast get less exact.
"""
_ERROR_SPACING = 0.5
"""Anchors of correlated errors lie so many correlation lengths apart."""
_WIDENING = 1.25
"""If that gives too many, their spacing grows by this factor at a time."""
_MOST_WIDENINGS = 8
"""So many spacings are tried, which span a factor of about five."""


@dataclass(frozen=True, eq=False)
class Anchored:
    """The covariances of some points with the signal's anchors (rows), and with the constant."""

    matrix: Matrix
    constant: Floats


@dataclass(frozen=True, eq=False)
class NearAnchors:
    """The anchors that serve one support."""

    of_signal: Integers
    of_errors: Integers
    """Each counts among its own kind."""
    index: Integers
    """The positions of both kinds, and of the constant, among all anchors."""
    whitening: Floats
    """U⁻¹ of their covariance UᵀU."""


class Anchors:
    """The anchors of the potential, of the mean topography, of correlated errors and of a constant.

    Those of the errors are the errors at a few of the observations. Like the signal's, their long
    waves reach beyond any support. The last is the signal's random constant, over its sigma.
    """

    def __init__(
        self,
        covariance: Covariance,
        observations: Observations,
        cloud: Cloud,
        sparseness: Floats,
        sizes: Sizes,
    ) -> None:
        points = observations.points
        every = slice(None)
        of_potential = _potential_anchors(points, cloud, sparseness**sizes.evenness, sizes.rank)
        self._sea_share = _SEA_SHARE
        if np.isfinite(cloud.frame.middle_time):
            # No data see the potential, so the anomaly takes the place of its anchors.
            timed = np.flatnonzero(np.isfinite(points.time))
            varying = _among("sea_level_anomaly", points, cloud.position, timed, sizes.rank)
            of_potential = varying if covariance.variance(varying).all() else of_potential
            # A support spans only some days, so the anchors must hold all of the mean.
            self._sea_share = 1.0
        of_sea = _sea_anchors(covariance, points, cloud, round(self._sea_share * sizes.rank))
        self._points = Points.concatenate([of_potential, *of_sea])
        self._kinds = np.split(np.arange(len(self._points)), [len(of_potential)])
        self._covariance = covariance
        self._errors = CorrelatedErrors(observations)
        self._track = observations.track
        self._erring = _error_anchors(observations, round(_ERROR_SHARE * sizes.rank))
        self._noise = np.sqrt(_TABLE_NOISE * covariance.variance(self._points)).clip(1e-150)
        self.matrix = block_diag(
            covariance.between(self._points, self._points, self._noise).block(every, every),
            self._errors.block(self._erring, self._erring),
            1.0,
        )
        """Their covariance."""
        self.matrix[np.diag_indices(len(self))] *= 1 + _NOISE
        self._cloud = Cloud.of(self._points, cloud.frame)
        self._error_cloud = cloud[self._erring]
        self._reach = np.concatenate([_reaches(self._cloud[group]) for group in self._kinds])

    def __len__(self) -> int:
        return len(self._points) + self._erring.size + 1

    def signal_at(self, points: Points) -> Anchored:
        matrix = self._covariance.between(self._points, points, self._noise)
        return Anchored(matrix, constant_part(self._covariance, points))

    def near(self, bounds: Floats, support: Integers, count: int) -> NearAnchors:
        """The anchors around a box, and some further away. `count` is that of the potential's."""
        distance = self._cloud.distance(bounds)

        def chosen(kind: Integers, share: float) -> Integers:
            # Gravity depends on the potential far away too, of which ever sparser samples tell
            # enough.
            score = distance[kind] / self._reach[kind]
            score[smallest(distance[kind], round(_NEAREST_SHARE * share * count))] = -1
            return kind[smallest(score, round(share * count))]

        of_potential, of_sea = self._kinds
        of_signal = np.concatenate([chosen(of_potential, 1.0), chosen(of_sea, self._sea_share)])
        is_shared = np.isin(self._track[self._erring], self._track[support])
        error_distance = np.where(is_shared, self._error_cloud.distance(bounds), np.inf)
        of_errors = smallest(error_distance, round(_ERROR_SHARE * count))
        index = np.concatenate([of_signal, len(self._points) + of_errors, [len(self) - 1]])
        matrix = submatrix(self.matrix, index)
        lapack.cholesky(matrix)
        whitening = lapack.inverse_of_upper(matrix).astype(float, copy=False)
        return NearAnchors(of_signal, of_errors, index, whitening)

    def long_waves(
        self, near: NearAnchors, signal: Anchored, which: Integers, *, are_data: bool
    ) -> Floats:
        """Rows of V: the whitened covariances of some points with the near anchors.

        `which` counts among the points of `signal_at`. Only the data have a share in the errors.
        """
        columns = np.zeros((near.index.size, which.size))
        signal.matrix.block(near.of_signal, which, columns[: near.of_signal.size])
        columns[-1] = signal.constant[which]
        if are_data and near.of_errors.size:
            of_errors = columns[near.of_signal.size : -1]
            self._errors.added_to(of_errors, self._erring[near.of_errors], which)
        lapack.transposed_times(near.whitening, columns)
        return columns.T


def _reaches(cloud: Cloud) -> Floats:
    """For each point, the spacing of the sparsest even sample that holds it."""
    reach = np.full(cloud.layer.size, 1e-9)
    order, apart = far_apart(cloud.position, reach.size)
    reach[order] = apart
    return reach


def _error_anchors(observations: Observations, most: int) -> Integers:
    """At most so many observations on the tracks whose errors are correlated.

    One is taken from each of the fullest boxes along those tracks.
    """
    members = np.flatnonzero(observations.correlation_chord * observations.correlated_sigma > 0)
    if not members.size:
        return members
    side = _ERROR_SPACING * observations.correlation_chord[members]
    vectors = observations.points.vectors[:, members]
    track = observations.track[members]
    for _ in range(_MOST_WIDENINGS):
        x, y, z = np.floor(vectors / side).astype(np.int64)
        # One number for each box. Two of them would share it only by rare chance, which does no
        # harm.
        boxes = ((track * 1_000_003 + x) * 1_000_003 + y) * 1_000_003 + z
        _, first, counts = np.unique(boxes, return_index=True, return_counts=True)
        if first.size <= most:
            break
        side = side * _WIDENING
    return members[first[np.argsort(-counts, kind="stable")[:most]]]


def _potential_anchors(points: Points, cloud: Cloud, weight: Floats, rank: int) -> Points:
    """The potential in the middle of boxes of equal total `weight`."""
    boxes = []
    for layer in cloud.layers():
        # Points are drawn in proportion to their weight, so that boxes of equal numbers have equal
        # weights.
        total = np.cumsum(weight[layer])
        draws = 2 * layer.size
        drawn = layer[np.searchsorted(total, (np.arange(draws) + 0.5) / draws * total[-1])]
        count = max(_FEWEST_PER_LAYER, rank * layer.size // len(points))
        boxes += split(cloud.position, drawn, min(count, layer.size))
    centres = np.array([points.vectors[:, box].mean(axis=1) for box in boxes])
    longitude, latitude = places_of(centres.T)

    # One height per layer keeps the anchors' tables one-dimensional.
    layer = cloud.layer[[box[0] for box in boxes]]
    height = np.bincount(cloud.layer, points.height)[layer] / np.bincount(cloud.layer)[layer]
    return Points.of("potential", longitude, latitude, height)


def _sea_anchors(covariance: Covariance, points: Points, cloud: Cloud, count: int) -> list[Points]:
    """The mean topography at some of the points that see it, if it has a covariance."""
    index = np.flatnonzero(points.sees("mean"))
    if not index.size:
        return []
    anchors = _among("mean_dynamic_topography", points, cloud.position[:2], index, count)
    return [anchors] if covariance.variance(anchors).all() else []


def _among(quantity: str, points: Points, position: Floats, index: Integers, count: int) -> Points:
    """A quantity at the places and times of so many of some points, spread as these are."""
    boxes = split(position, index, min(count, index.size))
    chosen = points[np.array([box[box.size // 2] for box in boxes])]
    return Points.of(quantity, chosen.longitude, chosen.latitude, time=chosen.time)
