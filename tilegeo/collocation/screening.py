"""Residuals of observations that were left out, and the outliers that they show.

With Q the inverse of the data's covariance, less what the parameters take, and w = Q y, the
residual of observation i against all the others is w_i / Q_ii, and its variance is 1 / Q_ii.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.numerics.robust import robust_sigma, weight

_NEIGHBOURS = 30
"""The median size of so many residuals tells how rough the field is, to about a fifth."""
_MOST_FOLLOWED = 2000
"""Residuals that are followed as outliers are taken out. Their number bounds a block of Q."""
_UNTESTABLE = 1e-7
"""Of Q_ii times the noise variance. Below it, free parameters take the observation up whole."""
_LEAST_CALIBRATION = 0.8
"""Residuals that were left out test the short waves only, so they may not lower errors further."""


class Precision(Protocol):
    """Q and w, in the order of the observations as they were given."""

    def weights(self) -> Floats: ...

    def precision_diagonal(self) -> Floats: ...

    def precision(self, index: Integers) -> Floats: ...


@dataclass(frozen=True, eq=False)
class LeftOut:
    """One element for each observation; NaN where the others say nothing about it."""

    residual: Floats
    """Observed less predicted from the others, outliers aside."""
    sigma: Floats
    """The residual's predicted standard deviation, noise included."""
    weight: Floats
    """The share of its weight that the observation deserves."""

    @property
    def ratio(self) -> Floats:
        return self.residual / self.sigma

    @property
    def is_outlier(self) -> Flags:
        return self.weight < 1

    @property
    def further_variance(self) -> Floats:
        """What gives each observation that weight, if it is added to its noise variance."""
        return np.nan_to_num(self.sigma**2 * (1 / self.weight - 1))


def leave_one_out(
    solution: Precision,
    observations: Observations,
    threshold: float,
    sets: Integers | None = None,
    is_scaled: bool = True,
) -> LeftOut:
    """An outlier lies `threshold` sigmas out, and further where its neighbours misfit too.

    These are of the same quantity, or of the same of some `sets`. Unless the covariance
    `is_scaled` to the data, the neighbours alone tell how large a sigma is.
    """
    w = solution.weights()
    least = _UNTESTABLE / observations.sigma**2
    diagonal = solution.precision_diagonal()
    diagonal = np.where(diagonal > least, diagonal, np.nan)
    size = _size(w, diagonal)

    # Only the larger ones can stand out.
    suspects = np.flatnonzero(size > (threshold if is_scaled else np.median(size)))
    sets = observations.points.group_label if sets is None else sets
    around = np.full((w.size, _NEIGHBOURS), -1)
    around[suspects] = _neighbours(observations, np.where(np.isnan(diagonal), -1, sets), suspects)

    def limit(rows: Integers, sizes_around: Floats) -> Floats:
        usual = np.where(around[rows, 0] < 0, 1.0, robust_sigma(sizes_around, axis=1))
        return threshold * usual.clip(1.0 if is_scaled else 1e-9)

    first_limit = np.full(w.size, float(threshold))
    first_limit[suspects] = limit(suspects, size[around[suspects]])
    bar = first_limit.clip(max=threshold)
    doubted = np.flatnonzero(size > bar)
    if not doubted.size:
        return LeftOut(w / diagonal, diagonal**-0.5, np.ones(w.size))
    doubted = doubted[np.argsort(-(size / first_limit)[doubted], kind="stable")]
    followed = pd.unique(np.append(doubted, around[doubted]))
    followed = followed[followed >= 0][:_MOST_FOLLOWED]

    # An outlier spoils the residuals around it. So the worst goes first, and is judged by what
    # its neighbours are without it. Two side by side must not shield each other without bound.
    most = threshold**2 if is_scaled else np.inf
    block = solution.precision(followed)
    removed = np.empty(block.shape)
    is_outlier = np.zeros(w.size, bool)
    is_open = np.ones(followed.size, bool)
    q = np.zeros(w.size)
    while True:
        size = _size(w[followed], diagonal[followed])
        size *= is_open & (size > bar[followed])
        if not size.any():
            break
        worst = int(size.argmax())
        is_open[worst] = False
        row = followed[[worst]]
        # Without observation k, Q becomes Q − q qᵀ and w becomes w − q w_k/√Q_kk,
        # where q = Q[k]/√Q_kk.
        turn = np.count_nonzero(is_outlier[followed])
        root = np.sqrt(diagonal[row])
        q[followed] = (block[worst] - removed[:turn, worst] @ removed[:turn]) / root
        q[followed] *= ~is_outlier[followed] & (followed != row)
        pull = w[row] / root
        near = around[row]
        left = (diagonal[near] - q[near] ** 2).clip(least[near])
        if size[worst] > min(most, limit(row, _size(w[near] - q[near] * pull, left))[0]):
            is_outlier[row] = True
            removed[turn] = q[followed]
            w[followed] -= q[followed] * pull
            left = diagonal[followed] - q[followed] ** 2
            diagonal[followed] = np.where(left > least[followed], left, np.nan)

    size = _size(w, diagonal)
    rows = np.flatnonzero(is_outlier)
    deserved = np.ones(w.size)
    deserved[rows] = weight(size[rows], limit(rows, size[around[rows]]))
    return LeftOut(w / diagonal, diagonal**-0.5, deserved)


def _size(w: Floats, diagonal: Floats) -> Floats:
    """Of the residuals, in sigmas; 0 where there is none."""
    return np.nan_to_num(np.abs(w) / np.sqrt(diagonal))


def _neighbours(observations: Observations, sets: Integers, wanted: Integers) -> Integers:
    """The nearest of the same set, for each of the `wanted` (rows); −1 if the set is too small."""
    vectors = observations.points.vectors.T
    found = np.full((wanted.size, _NEIGHBOURS), -1)
    for own in indices_by_label(sets[wanted]):
        members = np.flatnonzero(sets == sets[wanted[own[0]]])
        if members.size >= _NEIGHBOURS:
            _, nearest = cKDTree(vectors[members]).query(vectors[wanted[own]], _NEIGHBOURS)
            found[own] = members[nearest]
    return found


def leave_tracks_out(solution: Precision, observations: Observations, members: Integers) -> Floats:
    """Residual/sigma of some tracks of the observations `members`, each against all other data.

    Along a filtered track each value follows from its neighbours, so single ones test nothing.
    For a set B of observations, the residuals are Q_BB⁻¹ w_B, and their covariance is Q_BB⁻¹.
    All other observations get NaN.
    """
    ratios = np.full(len(observations), np.nan)
    tracks = [members[index] for index in indices_by_label(observations.track[members])]
    tracks.sort(key=min)  # so that the sample does not depend on how the tracks are numbered
    total = np.cumsum([index.size for index in tracks])
    tracks = tracks[: np.count_nonzero(total <= _MOST_FOLLOWED)]
    if not tracks:
        return ratios
    w = solution.weights()
    block = solution.precision(np.concatenate(tracks))
    for index, end in zip(tracks, total, strict=False):
        own = slice(end - index.size, end)
        # A free bias has no weight.
        covariance = np.linalg.pinv(block[own, own], rcond=_UNTESTABLE, hermitian=True)
        ratios[index] = covariance @ w[index] / np.sqrt(np.diag(covariance).clip(1e-30))
    return ratios


def calibration(ratio: Floats) -> float:
    """The factor on predicted errors for which residual/sigma of a cross-validation asks."""
    ratio = ratio[np.isfinite(ratio)]
    if ratio.size < _NEIGHBOURS:
        return 1.0
    return float(calibration_for(float(np.mean(ratio**2)), ratio.size))


def calibration_for(mean_square: Floats | float, count: Floats | float) -> Floats:
    """The same, from the mean square of so many ratios."""
    log_rms = np.log(mean_square + 1e-12) / 2
    # A logarithm within its own sampling error is shrunk towards 0.
    shrunk = log_rms * log_rms**2 / (log_rms**2 + 1 / count)
    return np.maximum(_LEAST_CALIBRATION, np.exp(shrunk))
