"""Approximate error variances, scaled to and checked against exact ones at sampled targets."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import bdtr

from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats, Integers

SIGMA_TOLERANCE = 0.05
"""How far sigma may be from exact, as a share."""
_EXCEPTIONS = 0.05
"""The share of the targets that may be further off."""
_RISK = 0.1
"""Probes pass if so few would be off, by luck, less often than this."""
_EXCEPTIONS_AT_LAST = 0.03
"""The share of the probes that may be off once all are drawn."""
_PER_ROUND = 48
"""The probes of one round, which the groups of targets share."""
_ROUNDS = 4
"""The most rounds that are drawn."""
_FEWEST_TO_CALIBRATE = 12
"""A group with fewer probes is checked, but not scaled."""
_CORRELATION_LENGTH = 0.15
"""That of the approximation's error, as a share of the targets' extent: about a probe spacing."""
_NUGGET = 0.2
"""The white part of the approximation's error, as a share of its variance."""
_WORTH_KRIGING = 0.85
"""Kriging must leave less than this share of the median's misfit. A smaller gain may be chance."""
_TARGETS_AT_ONCE = 4096

ExactVariance = Callable[[Integers, Floats], Floats | None]
"""From targets and their approximate variances to the exact ones, or to None if that fails."""


class Probes:
    """A sequential test of the approximate variances.

    Exact variances are dear, so a further round is drawn only while the verdict is open.
    """

    def __init__(self, targets: Points, exact_variance: ExactVariance, importance: Floats) -> None:
        """A target is drawn in proportion to its `importance`."""
        self._targets = targets
        self._exact_variance = exact_variance
        share = max(_PER_ROUND // len(targets.groups), _FEWEST_TO_CALIBRATE)
        turn = np.random.default_rng(0).exponential(size=importance.size) / (importance + 1e-12)
        shuffled = [group.index[np.argsort(turn[group.index])] for group in targets.groups]
        rounds = (
            np.concatenate([order[k * share : (k + 1) * share] for order in shuffled])
            for k in range(_ROUNDS)
        )
        self._waiting = [np.sort(index) for index in rounds if index.size]
        self._most_off = int(_EXCEPTIONS_AT_LAST * sum(index.size for index in self._waiting))
        self._index = np.empty(0, dtype=int)
        self._exact = np.empty(0)
        self.deviation = np.nan
        """The largest share by which a probe's sigma was off, at the last calibration."""

    def calibrate(self, variance: Floats) -> str:
        """Scale each group's variances to its probes, in place.

        Returns what is still wrong, if anything.
        """
        undecided = not self._index.size
        approximate = variance.copy()
        while True:
            if undecided and not self._draw(variance):
                return "the errors could not be checked, since their iteration stalls"
            variance[:], deviation = self._scaled(approximate)
            self.deviation = float(deviation.max())
            off = int((~(deviation <= SIGMA_TOLERANCE)).sum())
            count = deviation.size
            passes_early = bdtr(off, count, _EXCEPTIONS) < _RISK
            passes_at_last = not self._waiting and off <= self._most_off
            if passes_early or passes_at_last:
                return ""
            undecided = off <= self._most_off
            if not undecided:
                return f"the errors are up to {self.deviation:.0%} away from exact ones"

    def _draw(self, variance: Floats) -> bool:
        exact = self._exact_variance(self._waiting[0], variance[self._waiting[0]])
        if exact is not None:
            self._index = np.append(self._index, self._waiting.pop(0))
            self._exact = np.append(self._exact, exact)
        return exact is not None

    def _scaled(self, approximate: Floats) -> tuple[Floats, Floats]:
        """The scaled variances, and the share by which each probe's sigma is off.

        For that share, each probe is scaled by the others alone.
        """
        variance = approximate.copy()
        misfit = np.log(self._exact / approximate[self._index])
        for group in self._targets.groups:
            own = np.isin(self._index, group.index)
            if own.sum() >= _FEWEST_TO_CALIBRATE:
                known = self._targets.vectors[:, self._index[own]].T
                wanted = self._targets.vectors[:, group.index].T
                correction, misfit[own] = _interpolated(misfit[own], known, wanted)
                variance[group.index] *= np.exp(correction)
        return variance, np.abs(np.exp(-misfit / 2) - 1)


def _interpolated(values: Floats, known: Floats, wanted: Floats) -> tuple[Floats | float, Floats]:
    """The values at the `wanted` places, and each one's misfit against the others.

    The approximation errs alike over whole districts, such as a peninsula between altimeter tracks.
    So the values are kriged, unless their median serves as well.
    """
    median = float(np.median(values))
    apart = cdist(known, known)
    length = _CORRELATION_LENGTH * apart.max() + 1e-12
    inverse = np.linalg.inv(np.exp(-apart / length) + _NUGGET * np.eye(values.size))
    weights = inverse @ (values - median)
    left_out = weights / np.diag(inverse)
    if not np.linalg.norm(left_out) < _WORTH_KRIGING * np.linalg.norm(values - median):
        return median, values - median
    parts = np.array_split(wanted, 1 + len(wanted) // _TARGETS_AT_ONCE)
    kriged = np.concatenate([np.exp(-cdist(part, known) / length) @ weights for part in parts])
    return median + kriged, left_out
