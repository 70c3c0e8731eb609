"""Leave-one-out residuals, and the gross errors that they show.

With Q the inverse of the data's covariance, less what the parameters take, and w = Q y, the residual of observation i
against all the others is w_i / Q_ii, and its variance 1 / Q_ii.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.field.observations import Observations

_MEDIAN_TO_SIGMA = 1.4826
_NEIGHBOURS = 100
_MOST_SUSPECTS = 2500
_UNTESTABLE = 1e-7
"""Of Q_ii times the noise variance. Below it, free parameters take the observation up whole."""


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


def leave_one_out(solution: Precision, observations: Observations, sets: Integers, threshold: float) -> LeftOut:
    """An outlier lies `threshold` sigmas out; where its neighbours of the same set misfit too, that much further."""
    weights, diagonal = solution.weights(), solution.precision_diagonal()
    diagonal = np.where(diagonal * observations.sigma**2 > _UNTESTABLE, diagonal, np.nan)
    ratio, is_outlier = weights / np.sqrt(diagonal), np.zeros(weights.size, bool)
    scale = _local_scale(observations, ratio, sets)
    excess = np.nan_to_num(np.abs(ratio) / scale)
    if excess.max() <= threshold:
        return LeftOut(weights / diagonal, diagonal**-0.5, is_outlier)
    # A gross error spoils its neighbours' residuals. So the worst goes first, and the others are judged without it.
    suspects = np.argsort(-excess, kind="stable")[: min(_MOST_SUSPECTS, np.count_nonzero(excess > 1.5))]
    block, removed = solution.precision(suspects), np.empty((suspects.size, suspects.size))
    for count in range(suspects.size):
        with np.errstate(invalid="ignore", divide="ignore"):
            score = np.nan_to_num(np.abs(weights[suspects]) / np.sqrt(diagonal[suspects])) * ~is_outlier[suspects]
        score[score <= threshold * scale[suspects]] = 0
        if not score.any():
            break
        worst = int(np.argmax(score))
        row = suspects[worst]
        is_outlier[row], root = True, np.sqrt(diagonal[row])
        removed[count] = (block[worst] - removed[:count, worst] @ removed[:count]) / root * ~is_outlier[suspects]
        weights[suspects] -= removed[count] * weights[row] / root
        diagonal[suspects] -= removed[count] ** 2
        diagonal[~(diagonal * observations.sigma**2 > _UNTESTABLE)] = np.nan
    return LeftOut(weights / diagonal, diagonal**-0.5, is_outlier)


def _local_scale(observations: Observations, ratio: Floats, sets: Integers) -> Floats:
    """Real fields are rougher in places than their cell's covariance says."""
    scale, known = np.ones(ratio.size), np.flatnonzero(np.isfinite(ratio))
    for index in (known[members] for members in indices_by_label(sets[known])):
        if index.size >= _NEIGHBOURS // 5:
            vectors = observations.points.vectors[:, index].T
            centres = vectors[:: 1 + index.size // 2000]
            nearest = cKDTree(vectors).query(centres, np.arange(1, min(_NEIGHBOURS, index.size) + 1))[1]
            spread = _MEDIAN_TO_SIGMA * np.median(np.abs(ratio[index][nearest]), axis=1)
            scale[index] = spread[cKDTree(centres).query(vectors)[1]].clip(1.0)
    return scale


def plainly_wrong(observations: Observations) -> Flags:
    """Values far from their nearest neighbours' median. This needs no covariance, so it can guard the fit of one."""
    wrong = np.zeros(len(observations), bool)
    has_parameters = (observations.bias_sigma > 0) | (observations.tilt_sigma > 0)
    for group in observations.points.groups:
        if (index := group.index).size < 50:
            continue
        # Tracks with a bias are set far apart, so that each is judged along itself.
        places = np.column_stack([*observations.points.vectors[:, index], (observations.track * has_parameters)[index]])
        distance, nearest = cKDTree(places).query(places, 25)
        value = observations.value[index]
        deviation = np.abs(value - np.median(value[nearest[:, 1:7]], axis=1)) * (distance[:, 6] < 1)
        usual = np.maximum(np.median(deviation[nearest], axis=1), np.median(deviation))
        wrong[index] = deviation > 6 * np.maximum(_MEDIAN_TO_SIGMA * usual, observations.sigma[index])
    return wrong


def calibration(left_out: LeftOut) -> float:
    """The factor on predicted errors that the cross-validation asks for, beyond its own sampling error.

    It tests the short waves only, so it may lower the errors by a fifth at most.
    """
    ratio = left_out.ratio[~left_out.is_outlier]
    if (ratio := ratio[np.isfinite(ratio)]).size < 30:
        return 1.0
    logarithm, doubt = np.log(np.mean(ratio**2) + 1e-12) / 2, 1 / np.sqrt(ratio.size)
    return max(0.8, float(np.exp(logarithm * logarithm**2 / (logarithm**2 + doubt**2))))
