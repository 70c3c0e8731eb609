"""The one rule by which an outlier loses its weight."""

import numpy as np

from tilegeo.numerics.arrays import Floats

THRESHOLD = 4.0
"""In sigmas. Of Gaussian errors, one in 16,000 lies further out."""
GROSS = 6.0
"""The same while the local roughness is not yet known, which may explain a smaller misfit."""
MEDIAN_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian errors over their median size."""


def weight(ratio: Floats, threshold: Floats | float = THRESHOLD) -> Floats:
    """p = min(1, (t/r)⁴), for a residual of r sigmas and the threshold t.

    The residual's variance is divided by p, so it pulls a solution by p r sigmas. That falls
    quickly beyond the threshold, and has no jump there. A ratio of NaN keeps its weight.
    """
    return 1 / np.fmax(1.0, np.clip(ratio / threshold, -1e3, 1e3) ** 4)


def robust_sigma(values: Floats, axis: int | None = None) -> Floats:
    """The standard deviation about 0, from the median size, which outliers hardly move."""
    return MEDIAN_TO_SIGMA * np.median(np.abs(values), axis=axis)
