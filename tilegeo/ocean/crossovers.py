"""One bias and tilt per track for a whole region, from the differences where tracks meet.

No difference shows the tracks' common level, or a smooth surface through them all. The datum is
therefore explicit: biases and tilts are random, with mean zero over the region. What they have in
common belongs to the sea.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg
from scipy.spatial import cKDTree

from tilegeo.collocation.screening import MEDIAN_TO_SIGMA
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH, Observations
from tilegeo.numerics.arrays import Flags, Floats, Integers

_REACH_PER_STEP = 0.65
"""Where two tracks cross, their closest points are seldom further apart than this share of a step
along them.
"""
_LEAST_REACH = 4.5e3 / EARTH_RADIUS
_MOST_REACH = 3 * _LEAST_REACH
"""Further apart, two points differ by their geoid more than by their tracks' errors."""
_NEIGHBOURS = 12
"""Enough to find other tracks' points among those of a point's own."""
_MOST_PAIRS = 4000
_FIRST_GUESS = np.array([0.1, 0.01])
"""The spread of biases in metres, and of tilts in metres per 100 km."""
_GUESS_WEIGHT = 3.0
"""The first guess counts as so many tracks when the spread is estimated."""
_FIRST_SCATTER = 0.05
_LEAST_SCATTER = 1e-3
"""In metres, of what the corrections leave of the differences."""
_FEWEST_REDUNDANT = 10
"""With fewer redundant differences than this, their scatter is not estimated."""
_HUBER = 2.5
"""In scatters: beyond this, a difference loses weight."""
_ROUNDS = 12
"""Of solving for the corrections and estimating the spreads and the scatter in turn."""


def meetings(observations: Observations, counted: Flags) -> tuple[Integers, Integers]:
    """For each two tracks of one quantity that meet at a `counted` point, their two closest
    observations.
    """
    points = observations.points
    track = observations.track
    # As a fourth coordinate, the quantity sets different quantities far apart.
    places = np.column_stack([*points.vectors, points.quantity])
    has_successor = np.flatnonzero(track[1:] == track[:-1])
    steps = np.linalg.norm(places[has_successor + 1] - places[has_successor], axis=1)
    usual_step = np.median(steps) if steps.size else 0.0
    reach = float(np.clip(_REACH_PER_STEP * usual_step, _LEAST_REACH, _MOST_REACH))

    # All pairs within reach, the closest first, and each in one order only.
    ranks = np.arange(1, _NEIGHBOURS + 1)
    distance, nearest = cKDTree(places).query(places[counted], ranks, distance_upper_bound=reach)
    centre, rank = np.nonzero(np.isfinite(distance))
    by_distance = np.argsort(distance[centre, rank], kind="stable")
    first = np.flatnonzero(counted)[centre[by_distance]]
    second = nearest[centre, rank][by_distance]
    is_ordered = track[first] < track[second]
    first = first[is_ordered]
    second = second[is_ordered]

    pair_of_tracks = track[first] * (track.max() + 1) + track[second]
    _, closest = np.unique(pair_of_tracks, return_index=True)
    closest = np.sort(closest)[:_MOST_PAIRS]
    return first[closest], second[closest]


def moments(vectors: Floats, track: Integers, count: int) -> Floats:
    """Per track the number of points, Σ v and Σ v vᵀ of their unit vectors: 13 columns.

    Cells' sums add up.
    """
    terms = [np.ones(track.size), *vectors, *(vectors[:, None] * vectors).reshape(9, -1)]
    return np.column_stack([np.bincount(track, term, count) for term in terms])


def directions(sums: Floats) -> Floats:
    """From `moments`, each track's direction at its middle: the axis of its widest spread, level
    and northward.
    """
    count, of_vectors, of_products = np.split(sums, [1, 4], axis=1)
    centre = of_vectors / count.clip(1)
    covariance = (of_products / count.clip(1)).reshape(-1, 3, 3) - centre[:, :, None] * centre[
        :, None
    ]
    direction = np.linalg.eigh(covariance).eigenvectors[..., -1]
    upward = (direction * centre).sum(axis=1) / (centre**2).sum(axis=1).clip(1e-12)
    direction -= centre * upward[:, None]
    return direction * np.where(direction[:, 2:] < 0, -1, 1)


def along_direction(direction: Floats, vectors: Floats) -> Floats:
    """`TILT_LENGTH`s from the middle of the track, for each point (columns) with its track's
    direction (rows).
    """
    sine = np.einsum("ij,ji->i", direction, vectors).clip(-1, 1)
    return np.arcsin(sine) * EARTH_RADIUS / TILT_LENGTH


@dataclass(frozen=True, eq=False)
class TrackCorrections:
    """One row per track."""

    direction: Floats
    """Along the track, at its middle."""
    estimate: Floats
    """Bias and tilt."""
    sigma: Floats

    def along(self, track: Integers, vectors: Floats) -> Floats:
        """`TILT_LENGTH`s from the middle of each point's track."""
        return along_direction(self.direction[track], vectors)

    def at(self, track: Integers, vectors: Floats) -> Floats:
        """The correction in metres at points of these tracks."""
        bias, tilt = self.estimate[track].T
        return bias + tilt * self.along(track, vectors)


def adjust_tracks(
    sums: Floats, priors: Floats, pairs: pd.DataFrame
) -> tuple[TrackCorrections, float]:
    """The corrections, and the variance of the common level that the datum leaves in the sea.

    `sums` are the tracks' `moments`, and `priors` the sigmas of their bias and tilt: 0 for none,
    infinite for one whose spread is to be estimated. `pairs` has the tracks `first` and `second`,
    their `difference`, and x, y, z.
    """
    direction = directions(sums)
    design = _design(direction, pairs)
    difference = pairs["difference"].to_numpy()
    is_free = np.isinf(priors)
    spread = _FIRST_GUESS
    weight = np.full(difference.size, _FIRST_SCATTER**-2)
    scaled = np.zeros(priors.size)
    for _ in range(_ROUNDS):
        # The unknowns are scaled by their priors, whose part of the normal matrix is then the
        # identity.
        prior = np.where(is_free, spread, priors)
        whitened = design @ diags_array(prior.ravel())
        normal = whitened.T @ diags_array(weight) @ whitened + diags_array(np.ones(priors.size))
        # The diagonal stands for the inverse here: each track meets many others.
        inverse_diagonal = 1 / normal.diagonal()
        scaled, _ = cg(
            normal,
            whitened.T @ (weight * difference),
            scaled,
            rtol=1e-9,
            M=diags_array(inverse_diagonal),
        )
        estimate = scaled.reshape(-1, 2) * prior
        variance_left = inverse_diagonal.reshape(-1, 2)
        determined = 1 - variance_left

        # Variance components: each sum of squares over its share of the degrees of freedom.
        squares = (is_free * estimate**2).sum(axis=0) + _GUESS_WEIGHT * _FIRST_GUESS**2
        spread = np.sqrt(squares / ((is_free * determined).sum(axis=0) + _GUESS_WEIGHT))
        redundancy = difference.size - determined.sum()
        if redundancy > _FEWEST_REDUNDANT:
            weight = _huber_weights(difference - whitened @ scaled, redundancy)
    return TrackCorrections(direction, estimate, prior * np.sqrt(variance_left)), _datum_variance(
        prior
    )


def _design(direction: Floats, pairs: pd.DataFrame) -> csr_array:
    """difference = (bias + tilt × along) of the first track, less that of the second.

    A track has two columns.
    """
    first = pairs["first"].to_numpy()
    second = pairs["second"].to_numpy()
    vectors = pairs[["x", "y", "z"]].to_numpy().T
    ones = np.ones(len(pairs))
    entries = np.concatenate(
        [
            ones,
            along_direction(direction[first], vectors),
            -ones,
            -along_direction(direction[second], vectors),
        ]
    )
    columns = np.concatenate([2 * first, 2 * first + 1, 2 * second, 2 * second + 1])
    rows = np.tile(np.arange(len(pairs)), 4)
    return csr_array((entries, (rows, columns)), (len(pairs), 2 * len(direction)))


def _huber_weights(residual: Floats, redundancy: float) -> Floats:
    """1/scatter², and less in proportion for residuals beyond `_HUBER` scatters."""
    scatter = MEDIAN_TO_SIGMA * np.median(np.abs(residual)) * np.sqrt(residual.size / redundancy)
    scatter = max(scatter, _LEAST_SCATTER)
    return scatter**-2 / np.maximum(np.abs(residual) / (_HUBER * scatter), 1)


def _datum_variance(prior: Floats) -> float:
    """The variance of the biases' weighted mean, in m².

    A track without a bias fixes the level, and makes it 0.
    """
    bias, tilt = prior.T
    if not (bias > 0).all():
        return 0.0
    # With tilts, a slope across the tracks shows in no crossover either, and is about as uncertain
    # as the level.
    return float((2 if tilt.any() else 1) / (bias**-2).sum())
