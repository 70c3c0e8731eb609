"""The anchors of the two scales: some hundreds of made-up points whose values stand for the long waves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats
from tilegeo.collocation import lapack
from tilegeo.collocation.boxes import Cloud, split
from tilegeo.collocation.sparse.sizes import Sizes
from tilegeo.covariance.model import Covariance
from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points

_NOISE = 1e-6
"""As a share of the anchors' variance. It keeps the tables' errors from being amplified."""
_DETERMINED = 3 * _NOISE
"""An anchor of whose variance the others leave less than this share adds little but that noise."""
_FEWEST_PER_LAYER = 150
"""Satellite data are few, but it is they that see the long waves."""
_RANK_PER_SEA_ANCHOR = 3
"""The mean topography is smoother than the geoid, and gets so many times fewer anchors."""
_ERROR_SPACING, _MOST_WIDENINGS = 0.5, 8
"""Anchors of correlated errors lie so many correlation lengths apart, or up to six times as far if there are many."""


@dataclass(frozen=True, eq=False)
class Anchors:
    """Points at which the field's values are independent enough to be solved for."""

    points: Points
    noise: Floats
    """Their sigmas."""
    whitening: Floats
    """U⁻¹ of their covariance UᵀU."""


def choose_anchors(covariance: Covariance, points: Points, cloud: Cloud, sparseness: Floats, sizes: Sizes) -> Anchors:
    """Anchors for observations at `points`: of the potential, and of the sea's mean topography if they see it."""
    of_potential = _potential_anchors(points, cloud, sparseness**sizes.evenness, sizes.rank, sizes.lift)
    of_sea = _sea_anchors(covariance, points, cloud, sizes.rank // _RANK_PER_SEA_ANCHOR)
    return _independent(covariance, Points.concatenate([of_potential, *of_sea]))


def long_errors(observations: Observations, most: int) -> Floats:
    """At most so many columns V such that V Vᵀ holds the long waves of the errors that are correlated along tracks.

    They are what the errors at a few of the observations explain. Like the signal's, they reach beyond any support.
    """
    members = np.flatnonzero(observations.correlation_chord * observations.correlated_sigma > 0)
    if not members.size:
        return np.empty((len(observations), 0))
    side = _ERROR_SPACING * observations.correlation_chord[members]
    for _ in range(_MOST_WIDENINGS):
        boxes = np.vstack([np.floor(observations.points.vectors[:, members] / side), observations.track[members]])
        _, first, counts = np.unique(boxes, axis=1, return_index=True, return_counts=True)
        if first.size <= most:
            break
        side = side * 1.25
    chosen = members[first[np.argsort(-counts, kind="stable")[:most]]]
    columns = CorrelatedErrors(observations).block(slice(None), chosen)
    among = columns[chosen] + _NOISE * np.diag(observations.correlated_sigma[chosen] ** 2)
    return solve_triangular(np.linalg.cholesky(among), columns.T, lower=True).T


def _potential_anchors(points: Points, cloud: Cloud, weight: Floats, rank: int, lift: float) -> Points:
    """The potential in the middle of boxes of equal total `weight`."""
    boxes = []
    for layer in cloud.layers():
        # Points are drawn in proportion to their weight, so that boxes of equal numbers have equal weights.
        total = np.cumsum(weight[layer])
        draws = 2 * layer.size
        drawn = layer[np.searchsorted(total, (np.arange(draws) + 0.5) / draws * total[-1])]
        count = max(_FEWEST_PER_LAYER, rank * layer.size // len(points))
        boxes += split(cloud.position, drawn, min(count, layer.size))
    centres = np.array([points.vectors[:, box].mean(axis=1) for box in boxes])
    x, y, z = centres.T
    longitude = np.degrees(np.arctan2(y, x))
    latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))

    # One height per layer keeps the anchors' tables one-dimensional.
    layer = cloud.layer[[box[0] for box in boxes]]
    height = np.bincount(cloud.layer, points.height)[layer] / np.bincount(cloud.layer)[layer]
    ground = layer == layer.min()
    if lift and ground.sum() > 4:
        to_second_neighbour, _ = cKDTree(centres[ground]).query(centres[ground], [3])
        height[ground] += lift * EARTH_RADIUS * np.median(to_second_neighbour)
    return Points.of("potential", longitude, latitude, height)


def _sea_anchors(covariance: Covariance, points: Points, cloud: Cloud, count: int) -> list[Points]:
    """The mean topography at some of the points that see it, if it has a covariance."""
    seeing = [group.index for group in points.groups if "mean" in group.quantity.fields]
    if not seeing:
        return []
    index = np.concatenate(seeing)
    boxes = split(cloud.position, index, min(count, index.size))
    chosen = points[np.array([box[box.size // 2] for box in boxes])]
    anchors = Points.of("mean_dynamic_topography", chosen.longitude, chosen.latitude)
    return [anchors] if covariance.variance(anchors).all() else []


def _independent(covariance: Covariance, candidates: Points) -> Anchors:
    """The candidates that the others do not determine, by a pivoted Cholesky factorisation of their correlations."""
    size = np.sqrt(covariance.variance(candidates)).clip(1e-150)
    noise = size * _NOISE**0.5
    matrix = covariance.between(candidates, candidates, noise).block(slice(None), slice(None)) + np.diag(noise**2)
    order, needed = lapack.pivoted_cholesky(matrix / np.outer(size, size), _DETERMINED)
    kept = np.sort(order[:needed])
    matrix = matrix[np.ix_(kept, kept)]
    lapack.cholesky(matrix)
    return Anchors(candidates[kept], noise[kept], lapack.inverse_of_upper(matrix).astype(float, copy=False))
