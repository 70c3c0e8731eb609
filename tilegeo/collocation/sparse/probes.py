"""Approximate error variances, scaled to and checked against exact ones at a sample of the targets."""

from collections.abc import Callable

import numpy as np
from scipy.special import bdtr

from tilegeo.arrays import Floats, Integers
from tilegeo.field.points import Group

SIGMA_TOLERANCE = 0.05
"""How far sigma may be from exact, as a share."""
_EXCEPTIONS = 0.05
"""The share of the targets that may be further off."""
_RISK = 0.1
"""Probes pass if so few would be off, by luck, less often than this."""
_EXCEPTIONS_AT_LAST = 0.03
"""The share of the probes that may be off once all are drawn."""
_PER_ROUND, _ROUNDS = 48, 4
_FEWEST_TO_CALIBRATE = 12

ExactVariance = Callable[[Integers, Floats], Floats | None]
"""From targets and their approximate variances to the exact ones, or None where these cannot be had."""


class Probes:
    """A sequential test: exact variances are dear, so a further round is drawn only while the verdict is open."""

    def __init__(self, groups: list[Group], exact_variance: ExactVariance, importance: Floats) -> None:
        """A target is drawn in proportion to its `importance`."""
        self._groups, self._exact_variance = groups, exact_variance
        random, share = np.random.default_rng(0), max(_PER_ROUND // len(groups), _FEWEST_TO_CALIBRATE)
        turn = random.exponential(size=importance.size) / (importance + 1e-12)
        shuffled = [group.index[np.argsort(turn[group.index])] for group in groups]
        rounds = (np.concatenate([order[k * share : (k + 1) * share] for order in shuffled]) for k in range(_ROUNDS))
        self._waiting = [np.sort(index) for index in rounds if index.size]
        self._most_off = int(_EXCEPTIONS_AT_LAST * sum(index.size for index in self._waiting))
        self._index, self._exact = np.empty(0, dtype=int), np.empty(0)
        self.deviation = np.nan
        """The largest share by which a probe's sigma was off, at the last calibration."""

    def calibrate(self, variance: Floats) -> str:
        """Scale each group's variances to its probes, in place. Returns what is still wrong, if anything."""
        undecided = not self._index.size
        while True:
            if undecided and not self._draw(variance):
                return "the errors could not be checked, since their iteration stalls"
            deviation = self._scale(variance)
            self.deviation = float(deviation.max())
            off, count = int((~(deviation <= SIGMA_TOLERANCE)).sum()), deviation.size
            if bdtr(off, count, _EXCEPTIONS) < _RISK or (not self._waiting and off <= self._most_off):
                return ""
            undecided = off <= self._most_off
            if not undecided:
                return f"the errors are up to {self.deviation:.0%} away from exact ones"

    def _draw(self, variance: Floats) -> bool:
        exact = self._exact_variance(self._waiting[0], variance[self._waiting[0]])
        if exact is not None:
            self._index, self._exact = np.append(self._index, self._waiting.pop(0)), np.append(self._exact, exact)
        return exact is not None

    def _scale(self, variance: Floats) -> Floats:
        """Returns the share by which each probe's sigma is off afterwards."""
        for group in self._groups:
            own = np.isin(self._index, group.index)
            if own.sum() >= _FEWEST_TO_CALIBRATE:
                variance[group.index] *= np.median(self._exact[own] / variance[self._index[own]])
        return np.abs(np.sqrt(variance[self._index] / self._exact) - 1)
