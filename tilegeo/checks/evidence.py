"""How likely some observations are, given what a global model says of them.

What the model leaves is taken as Gaussian, with the covariance s² K + o² + noise. K is that of the
Earth's mean spectrum beyond the model, s the roughness of the area and o the doubt in the data's
level. Costs are −ln likelihood, with s integrated out. So a difference of 10 means odds of 20,000
to 1, however few or close the points are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tilegeo.covariance.legendre import legendre_series
from tilegeo.covariance.prior import Removed, prior_spectrum
from tilegeo.field.points import Points
from tilegeo.field.quantities import Quantity
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import MEDIAN_TO_SIGMA

_BLOCKS = 12
"""Along a side of the data's area. One point speaks for each block."""
_LEAST_BLOCK = 0.08
"""In degrees. A global model cannot tell closer points apart."""
_WILD = 6.0
"""In robust sigmas.

A value so far from all others may be a blunder, and does not speak for its block.
"""
_ROUGHNESS = np.geomspace(0.1, 30, 30)
_USUAL_ROUGHNESS = 0.7
"""The median of s."""
_ROUGHNESS_SPREAD = 1.0
"""The standard deviation of ln s."""
_UNRELATED_SHARE = 0.2
"""The share of the variance that is peculiar to a point.

It stands for the point's hill, its error, and all that the spectrum gets wrong.
"""


def representatives(table: pd.DataFrame) -> pd.DataFrame:
    """The row with the middle value in each block."""
    deviation = (table["value"] - table["value"].median()).abs()
    limit = max(_WILD * MEDIAN_TO_SIGMA * deviation.median(), deviation.quantile(0.9))
    table = table[deviation <= limit]
    east = (table["longitude"] - table["longitude"].iloc[0] + 180) % 360
    side = max(
        np.sqrt(np.ptp(east) * np.ptp(table["latitude"])) / _BLOCKS,
        np.ptp(east) / _BLOCKS**2,
        _LEAST_BLOCK,
    )
    blocks = table.groupby([east // side, table["latitude"] // side])["value"]
    chosen = table[blocks.rank(method="first") == (blocks.transform("size") + 1) // 2]
    return chosen.iloc[:: 1 + len(chosen) // (2 * _BLOCKS**2)]


@dataclass(frozen=True, eq=False)
class Expectation:
    """The distribution of what a model leaves at some points."""

    quantity: Quantity
    points: Points
    removed: Removed
    noise: Floats
    """Each point's sigma."""

    @cached_property
    def covariance(self) -> Floats:
        """The matrix K, with all points taken at their median height."""
        elevation = 2 * max(float(np.median(self.points.elevation)), 0.0)
        terms = prior_spectrum(self.removed).terms(self.quantity, self.quantity, elevation)
        chord2 = (2 - 2 * self.points.vectors.T @ self.points.vectors).clip(0, 4)
        nodes = np.append(0, np.geomspace(1e-9, max(chord2.max(), 1e-8), 255))
        table = legendre_series(terms[None], nodes)[0] * np.median(self.points.factor) ** 2
        return np.interp(chord2, nodes, table) + _UNRELATED_SHARE * table[0] * np.eye(len(chord2))

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """Eigenvalues and vectors, in units of the noise, so that each s costs only a sum."""
        sizes, vectors = np.linalg.eigh(self.covariance / np.outer(self.noise, self.noise))
        return sizes.clip(0), vectors.T / self.noise

    def cost(self, residual: Floats, level_sigma: float, least_roughness: float) -> float:
        """The −ln likelihood of a residual, with s integrated from `least_roughness` upwards."""
        sizes, rotation = self._whitened
        roughness = _ROUGHNESS[least_roughness <= _ROUGHNESS]
        variance = roughness[:, None] ** 2 * sizes + 1
        left = rotation @ residual
        level = level_sigma * rotation.sum(axis=1)
        # The level adds a matrix of rank one, whose inverse and determinant follow from Sherman and
        # Morrison.
        weight = 1 + (level**2 / variance).sum(axis=1)
        pull = (level * left / variance).sum(axis=1)
        squares = (left**2 / variance).sum(axis=1) - pull**2 / weight
        prior = (np.log(roughness / _USUAL_ROUGHNESS) / _ROUGHNESS_SPREAD) ** 2
        costs = (squares + np.log(variance).sum(axis=1) + np.log(weight) + prior) / 2
        return float(-logsumexp(-costs))
