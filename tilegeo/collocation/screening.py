"""Leave-one-out residuals, and the gross errors that they show.

With Q the inverse of the data's covariance, less what the parameters take, and w = Q y, the
residual of observation i against all the others is w_i / Q_ii, and its variance 1 / Q_ii.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.numerics.threads import allowed_threads

MEDIAN_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian errors over their median size."""
_NEIGHBOURS = 100
_FEWEST_NEIGHBOURS = 20
"""The residuals whose median size tells how rough the field is around a point, to about a tenth."""
_MOST_CENTRES = 2000
"""That roughness is found at about so many points, each of which serves those around it."""
_SUSPICIOUS = 1.5
_MOST_SUSPECTS = 2500
"""Residuals beyond so many sigmas are followed as outliers are taken out.

Their number bounds a block of Q.
"""
_FEWEST_SUSPECTS = 400
_SUSPECTS_PER_OUTLIER = 8
"""An outlier spoils only the residuals around it.

Among many data, most of the others are that large by chance.
"""
_UNTESTABLE = 1e-7
"""Of Q_ii times the noise variance. Below it, free parameters take the observation up whole."""

_FEWEST_TO_COMPARE = 50
"""Of one quantity. Fewer have no neighbourhoods to be judged by."""
_COMPARED_WITH = 6
_NEIGHBOURHOOD = 25
"""A value is compared with the median of its nearest few, and that difference with those in its
neighbourhood.
"""
_PLAINLY_WRONG = 6
"""In the usual size of those differences. It is high, since a rough field is no error."""

_FEWEST_TO_CALIBRATE = 30
_LEAST_CALIBRATION = 0.8


class Precision(Protocol):
    """Q and w, in the order of the observations as they were given."""

    def weights(self) -> Floats: ...

    def precision_diagonal(self) -> Floats: ...

    def precision(self, index: Integers) -> Floats: ...


@dataclass(frozen=True, eq=False)
class LeftOut:
    """For each observation; NaN where the others say nothing about it."""

    residual: Floats
    """Observed less predicted from the others, outliers aside."""
    sigma: Floats
    """The residual's predicted standard deviation, noise included."""
    is_outlier: Flags

    @property
    def ratio(self) -> Floats:
        return self.residual / self.sigma


def leave_one_out(
    solution: Precision, observations: Observations, sets: Integers, threshold: Floats | float
) -> LeftOut:
    """An outlier lies `threshold` sigmas out; where its neighbours of the same set misfit too, that
    much further.
    """

    def where_testable(diagonal: Floats) -> Floats:
        return np.where(diagonal * observations.sigma**2 > _UNTESTABLE, diagonal, np.nan)

    weights = solution.weights()
    diagonal = where_testable(solution.precision_diagonal())
    is_outlier = np.zeros(weights.size, bool)
    ratio = weights / np.sqrt(diagonal)
    scale = _local_scale(observations, ratio, sets)
    excess = np.nan_to_num(np.abs(ratio) / scale)
    limit = threshold * scale
    if (excess <= threshold).all():
        return LeftOut(weights / diagonal, diagonal**-0.5, is_outlier)

    # A gross error spoils its neighbours' residuals. So the worst goes first, and the others are
    # judged without it.
    ample = _FEWEST_SUSPECTS + _SUSPECTS_PER_OUTLIER * int(np.count_nonzero(excess > threshold))
    count = min(_MOST_SUSPECTS, ample, int(np.count_nonzero(excess > _SUSPICIOUS)))
    suspects = np.argsort(-excess, kind="stable")[:count]
    block = solution.precision(suspects)
    removed = np.empty((count, count))
    for turn in range(count):
        with np.errstate(invalid="ignore", divide="ignore"):
            score = (
                np.nan_to_num(np.abs(weights[suspects]) / np.sqrt(diagonal[suspects]))
                * ~is_outlier[suspects]
            )
        score[score <= limit[suspects]] = 0
        if not score.any():
            break
        worst = int(np.argmax(score))
        row = suspects[worst]
        is_outlier[row] = True
        # Without observation k, Q becomes Q − q qᵀ and w becomes w − q w_k/√Q_kk, where q =
        # Q[k]/√Q_kk.
        root = np.sqrt(diagonal[row])
        current_row = block[worst] - removed[:turn, worst] @ removed[:turn]
        removed[turn] = current_row / root * ~is_outlier[suspects]
        weights[suspects] -= removed[turn] * weights[row] / root
        diagonal[suspects] -= removed[turn] ** 2
        diagonal = where_testable(diagonal)
    return LeftOut(weights / diagonal, diagonal**-0.5, is_outlier)


def _local_scale(observations: Observations, ratio: Floats, sets: Integers) -> Floats:
    """The usual `ratio` around each point, and at least 1. Real fields are rougher in places than
    their cell.
    """
    scale = np.ones(ratio.size)
    known = np.flatnonzero(np.isfinite(ratio))
    for index in (known[members] for members in indices_by_label(sets[known])):
        if index.size >= _FEWEST_NEIGHBOURS:
            vectors = observations.points.vectors[:, index].T
            centres = vectors[:: 1 + index.size // _MOST_CENTRES]
            nearest = cKDTree(vectors).query(
                centres, np.arange(1, min(_NEIGHBOURS, index.size) + 1)
            )[1]
            spread = MEDIAN_TO_SIGMA * np.median(np.abs(ratio[index][nearest]), axis=1)
            scale[index] = spread[cKDTree(centres).query(vectors)[1]].clip(1.0)
    return scale


def plainly_wrong(observations: Observations) -> Flags:
    """Values far from their nearest neighbours' median.

    This needs no covariance, so it can guard the fit of one.
    """
    wrong = np.zeros(len(observations), bool)
    has_parameters = (observations.bias_sigma > 0) | (observations.tilt_sigma > 0)
    for group in observations.points.groups:
        if (index := group.index).size < _FEWEST_TO_COMPARE:
            continue
        # Tracks with a bias are set far apart, so that each is judged along itself.
        places = np.column_stack(
            [*observations.points.vectors[:, index], (observations.track * has_parameters)[index]]
        )
        distance, nearest = cKDTree(places).query(places, _NEIGHBOURHOOD, workers=allowed_threads())
        value = observations.value[index]
        # The nearest is the point itself.
        expected = np.median(value[nearest[:, 1 : _COMPARED_WITH + 1]], axis=1)
        is_on_own_track = distance[:, _COMPARED_WITH] < 1
        deviation = np.abs(value - expected) * is_on_own_track
        usual = np.maximum(np.median(deviation[nearest], axis=1), np.median(deviation))
        wrong[index] = deviation > _PLAINLY_WRONG * np.maximum(
            MEDIAN_TO_SIGMA * usual, observations.sigma[index]
        )
    return wrong


def leave_tracks_out(solution: Precision, observations: Observations, members: Integers) -> Floats:
    """Residual/sigma for a sample of the tracks of the observations `members`, each track against
    all other data.

    Along a filtered track, each value follows from its neighbours, and leaving out single ones
    tests nothing. For a set B of observations, the residuals are Q_BB⁻¹ w_B, and their covariance
    is Q_BB⁻¹.
    """
    tracks = [members[index] for index in indices_by_label(observations.track[members])]
    tracks = [tracks[number] for number in np.random.default_rng(0).permutation(len(tracks))]
    tracks = [
        one
        for one, total in zip(tracks, np.cumsum([*map(len, tracks)]), strict=True)
        if total <= _MOST_SUSPECTS
    ]
    if not tracks:
        return np.empty(0)
    weights = solution.weights()
    block = solution.precision(np.concatenate(tracks))
    ratios = []
    start = 0
    for index in tracks:
        own = slice(start, start := start + index.size)
        # A free bias has no weight.
        covariance = np.linalg.pinv(block[own, own], rcond=_UNTESTABLE, hermitian=True)
        ratios.append(covariance @ weights[index] / np.sqrt(np.diag(covariance).clip(1e-30)))
    return np.concatenate(ratios)


def calibration(ratio: Floats) -> float:
    """The factor on predicted errors that residual/sigma of a cross-validation asks for, beyond its
    own sampling error.

    It tests the short waves only, so it may lower the errors by a fifth at most.
    """
    if (ratio := ratio[np.isfinite(ratio)]).size < _FEWEST_TO_CALIBRATE:
        return 1.0
    log_rms = np.log(np.mean(ratio**2) + 1e-12) / 2
    doubt = 1 / np.sqrt(ratio.size)
    # A logarithm within its own sampling error is shrunk towards 0.
    shrunk = log_rms * log_rms**2 / (log_rms**2 + doubt**2)
    return max(_LEAST_CALIBRATION, float(np.exp(shrunk)))
