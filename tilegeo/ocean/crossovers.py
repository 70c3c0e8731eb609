"""One bias and tilt per track for a whole region, from the differences where tracks meet.

No difference shows the tracks' common level, or a smooth surface through them all. The datum is therefore explicit:
biases and tilts are random, with mean zero over the region. What they have in common belongs to the sea.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg
from scipy.spatial import cKDTree

from tilegeo.arrays import Flags, Floats, Integers
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.observations import TILT_LENGTH, Observations

_NEAR = 4.5e3 / EARTH_RADIUS
_MOST_PAIRS = 4000
_FIRST_GUESS = np.array([0.1, 0.01])
"""Of biases in metres and of tilts per 100 km; each counts as a few tracks when their spread is estimated."""
_GUESS_WEIGHT = 3.0
_HUBER = 2.5


def meetings(observations: Observations, counted: Flags) -> tuple[Integers, Integers]:
    """For each two tracks of one quantity that meet at a `counted` point, their two closest observations."""
    points, track = observations.points, observations.track
    places = np.column_stack([*points.vectors, points.quantity])
    along = (track[1:] == track[:-1]).nonzero()[0]
    step = np.median(np.linalg.norm(places[along + 1] - places[along], axis=1)) if along.size else 0.0
    reach = float(np.clip(0.65 * step, _NEAR, 3 * _NEAR))
    distance, nearest = cKDTree(places).query(places[counted], np.arange(1, 13), distance_upper_bound=reach)
    first, rank = np.nonzero(np.isfinite(distance))
    order = np.argsort(distance[first, rank], kind="stable")
    first, second = np.flatnonzero(counted)[first[order]], nearest[first, rank][order]
    first, second = first[ordered := track[first] < track[second]], second[ordered]
    closest = np.sort(np.unique(track[first] * (track.max() + 1) + track[second], return_index=True)[1])[:_MOST_PAIRS]
    return first[closest], second[closest]


def moments(vectors: Floats, track: Integers, count: int) -> Floats:
    """Per track the number of points and the sums of their vectors and of these' products; cells' sums add up."""
    terms = [np.ones(track.size), *vectors, *(vectors[:, None] * vectors).reshape(9, -1)]
    return np.column_stack([np.bincount(track, term, count) for term in terms])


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
        return np.arcsin(np.einsum("ij,ji->i", self.direction[track], vectors).clip(-1, 1)) * EARTH_RADIUS / TILT_LENGTH

    def at(self, track: Integers, vectors: Floats) -> Floats:
        return self.estimate[track, 0] + self.estimate[track, 1] * self.along(track, vectors)


def adjust_tracks(sums: Floats, priors: Floats, pairs: pd.DataFrame) -> tuple[TrackCorrections, float]:
    """The corrections, and the variance of the common level that the datum leaves in the sea.

    `sums` are the tracks' `moments`, and `priors` the sigmas of their bias and tilt: 0 for none, infinite for one
    whose spread is to be estimated. `pairs` has the tracks `first` and `second`, their `difference`, and x, y, z.
    """
    centre = sums[:, 1:4] / sums[:, :1].clip(1)
    direction = np.linalg.eigh(
        sums[:, 4:].reshape(-1, 3, 3) / sums[:, :1, None].clip(1) - centre[:, :, None] * centre[:, None]
    )[1][..., 2]
    direction -= centre * ((direction * centre).sum(axis=1) / (centre**2).sum(axis=1).clip(1e-12))[:, None]
    direction *= np.where(direction[:, 2:] < 0, -1, 1)
    geometry, vectors = TrackCorrections(direction, 0 * priors.clip(max=0), priors), pairs[["x", "y", "z"]].to_numpy().T
    first, second, difference = (pairs[name].to_numpy() for name in ("first", "second", "difference"))
    entries = [
        np.ones(first.size),
        geometry.along(first, vectors),
        -np.ones(first.size),
        -geometry.along(second, vectors),
    ]
    columns = np.concatenate([2 * first, 2 * first + 1, 2 * second, 2 * second + 1])
    design = csr_array(
        (np.concatenate(entries), (np.tile(np.arange(first.size), 4), columns)), (first.size, priors.size)
    )
    free, spread, weight = np.isinf(priors), _FIRST_GUESS.copy(), np.full(first.size, 0.05**-2)
    scaled = np.zeros(priors.size)
    for _ in range(12):
        size = np.where(free, spread, priors)
        whitened = design @ diags_array(size.ravel())
        normal = whitened.T @ diags_array(weight) @ whitened + diags_array(np.ones(priors.size))
        scaled = cg(
            normal, whitened.T @ (weight * difference), scaled, rtol=1e-9, M=diags_array(1 / normal.diagonal())
        )[0]
        # The diagonal stands for the inverse here: each track meets many others.
        left = 1 / normal.diagonal().reshape(-1, 2)
        estimate, residual, seen = scaled.reshape(-1, 2) * size, difference - whitened @ scaled, (1 - left) * free
        spread = np.sqrt(
            ((free * estimate**2).sum(axis=0) + _GUESS_WEIGHT * _FIRST_GUESS**2) / (seen.sum(axis=0) + _GUESS_WEIGHT)
        )
        if (freedom := first.size - (1 - left).sum()) > 10:
            scatter = max(1.4826 * np.median(np.abs(residual)) * np.sqrt(first.size / freedom), 1e-3)
            weight = scatter**-2 / np.maximum(np.abs(residual) / (_HUBER * scatter), 1)
    biased = size[:, 0] > 0
    # With tilts, a slope across the tracks shows in no crossover either, and is about as uncertain as the level.
    datum = (1 + size[:, 1].any()) / (size[biased, 0] ** -2).sum() if biased.all() else 0.0
    return TrackCorrections(direction, estimate, size * np.sqrt(left)), float(datum)
