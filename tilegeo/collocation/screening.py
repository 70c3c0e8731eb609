"""Residuals of observations that were left out, and the outliers that they show.

With Q the inverse of the data's covariance, less what the parameters take, and w = Q y, the
residual of observation i against all the others is w_i / Q_ii, and its variance is 1 / Q_ii.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label
from tilegeo.numerics.robust import robust_sigma, weight

_NEIGHBOURS = 30
"""The median size of so many residuals tells how rough the field is, to about a fifth."""
_MOST_FOLLOWED = 2500
_FOLLOWED_PER_OUTLIER = 8
"""An outlier spoils the residuals around it, so these are followed as it is taken out. Their
number bounds a block of Q."""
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

    Neighbours are of the same quantity, or of the same of some `sets`.
    Unless the covariance `is_scaled` to the data, the neighbours alone tell how large a sigma is.
    """

    def where_testable(diagonal: Floats) -> Floats:
        return np.where(diagonal * observations.sigma**2 > _UNTESTABLE, diagonal, np.nan)

    w = solution.weights()
    diagonal = where_testable(solution.precision_diagonal())
    ratio = w / np.sqrt(diagonal)
    kept = np.ones(w.size)
    # Only the larger ones can stand out.
    judged = np.abs(ratio) > (threshold if is_scaled else np.median(np.nan_to_num(np.abs(ratio))))
    limit = np.full(w.size, float(threshold))
    sets = observations.points.group_label if sets is None else sets
    usual = _usual_size(observations.points.vectors.T, sets, ratio, judged)
    limit[judged] *= usual.clip(1.0 if is_scaled else 1e-9)
    excess = np.nan_to_num(np.abs(ratio) / limit)
    count = min(_MOST_FOLLOWED, _FOLLOWED_PER_OUTLIER * np.count_nonzero(excess > 1), w.size)
    if not count:
        return LeftOut(w / diagonal, diagonal**-0.5, kept)

    # The worst goes first, and the others are judged without it.
    followed = np.argsort(-excess, kind="stable")[:count]
    block = solution.precision(followed)
    removed = np.empty((count, count))
    for turn in range(count):
        current = w[followed] / np.sqrt(diagonal[followed])
        deserved = weight(current, limit[followed])
        candidates = np.flatnonzero((deserved < 1) & (kept[followed] == 1))
        if not candidates.size:
            break
        worst = candidates[np.argmax(np.abs(current[candidates]))]
        row = followed[worst]
        kept[row] = deserved[worst]
        # Without observation k, Q becomes Q − q qᵀ and w becomes w − q w_k/√Q_kk,
        # where q = Q[k]/√Q_kk.
        root = np.sqrt(diagonal[row])
        current_row = block[worst] - removed[:turn, worst] @ removed[:turn]
        removed[turn] = current_row / root * (kept[followed] == 1)
        w[followed] -= removed[turn] * w[row] / root
        diagonal[followed] -= removed[turn] ** 2
        diagonal = where_testable(diagonal)
    return LeftOut(w / diagonal, diagonal**-0.5, kept)


def _usual_size(vectors: Floats, sets: Integers, ratio: Floats, wanted: Flags) -> Floats:
    """Of the ratios of the same set around each `wanted` observation; 1 if they are few."""
    size = np.ones(ratio.size)
    for index in indices_by_label(sets):
        known = index[np.isfinite(ratio[index])]
        own = known[wanted[known]]
        if own.size and known.size >= _NEIGHBOURS:
            _, nearest = cKDTree(vectors[known]).query(vectors[own], _NEIGHBOURS)
            size[own] = robust_sigma(ratio[known][nearest], axis=1)
    return size[wanted]


def leave_tracks_out(solution: Precision, observations: Observations, members: Integers) -> Floats:
    """Residual/sigma of some tracks of the observations `members`, each against all other data.

    Along a filtered track each value follows from its neighbours, so single ones test nothing.
    For a set B of observations, the residuals are Q_BB⁻¹ w_B, and their covariance is Q_BB⁻¹.
    """
    tracks = [members[index] for index in indices_by_label(observations.track[members])]
    tracks.sort(key=min)  # so that the sample does not depend on how the tracks are numbered
    total = np.cumsum([index.size for index in tracks])
    tracks = tracks[: np.count_nonzero(total <= _MOST_FOLLOWED)]
    if not tracks:
        return np.empty(0)
    w = solution.weights()
    block = solution.precision(np.concatenate(tracks))
    ratios = []
    for index, end in zip(tracks, total, strict=False):
        own = slice(end - index.size, end)
        # A free bias has no weight.
        covariance = np.linalg.pinv(block[own, own], rcond=_UNTESTABLE, hermitian=True)
        ratios.append(covariance @ w[index] / np.sqrt(np.diag(covariance).clip(1e-30)))
    return np.concatenate(ratios)


def calibration(ratio: Floats) -> float:
    """The factor on predicted errors for which residual/sigma of a cross-validation asks."""
    ratio = ratio[np.isfinite(ratio)]
    if ratio.size < _NEIGHBOURS:
        return 1.0
    log_rms = np.log(np.mean(ratio**2) + 1e-12) / 2
    # A logarithm within its own sampling error is shrunk towards 0.
    shrunk = log_rms * log_rms**2 / (log_rms**2 + 1 / ratio.size)
    return max(_LEAST_CALIBRATION, float(np.exp(shrunk)))
