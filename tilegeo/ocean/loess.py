"""The quadratic loess smoother in longitude, latitude and time, after Schlax and Chelton.

Ten coefficients are fitted around each node with the weights (1 − ρ³)⁶, ρ being the distance in
half-spans.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats, reducing_kernel

_FEWEST = 20
"""An estimate needs so many observations, which is twice its coefficients."""
LARGEST_GAIN = 4.5
"""The limit on the sum of the weights' magnitudes, which is 1.5 to 3 amid tracks.

A larger sum means extrapolation.
"""


def check_spans(span: float, days: float) -> None:
    if not (0 < span <= 30 and 0 < days <= 730):
        raise InputError(
            "The span must be above 0 and at most 30°, and the days at most 730; "
            f"not {span:g} and {days:g}."
        )


def loess_weights(
    east: ArrayLike, north: ArrayLike, time: ArrayLike, span: float, days: float
) -> Floats:
    """The weights of observations so many degrees east and north of the estimate, and days later.

    All are NaN where the data are too few, or lie to one side.
    """
    check_spans(span, days)
    x, y, t = (np.array(one, dtype=float).ravel() for one in np.broadcast_arrays(east, north, time))
    weights = np.empty(x.size)
    has_estimate = fill_weights(x / span, y / span, t / days, LARGEST_GAIN, weights)
    return weights if has_estimate else np.full(x.size, np.nan)


@reducing_kernel
def fill_weights(x: Floats, y: Floats, t: Floats, largest_gain: float, out: Floats) -> bool:
    """Write the weights for coordinates in half-spans, and return whether there is an estimate."""
    near = np.flatnonzero(x * x + y * y + t * t < 1)
    out[:] = 0.0
    if near.size < _FEWEST:
        return False
    basis = np.empty((10, near.size))
    normal = np.empty((10, 10))
    for k in range(near.size):
        a = x[near[k]]
        b = y[near[k]]
        c = t[near[k]]
        square = a * a + b * b + c * c
        w = (1 - square * math.sqrt(square)) ** 3
        basis[0, k] = w * a * a
        basis[1, k] = w * b * b
        basis[2, k] = w * c * c
        basis[3, k] = w * a * b
        basis[4, k] = w * a * c
        basis[5, k] = w * b * c
        basis[6, k] = w * a
        basis[7, k] = w * b
        basis[8, k] = w * c
        basis[9, k] = w
    # Cholesky, with the constant last: its row of the inverse is then one back-substitution.
    for i in range(10):
        for j in range(i + 1):
            total = 0.0
            for k in range(near.size):
                total += basis[i, k] * basis[j, k]
            left = total - (normal[i, :j] * normal[j, :j]).sum()
            if i == j and not left > 1e-9 * total:
                return False
            normal[i, j] = math.sqrt(left) if i == j else left / normal[j, j]
    row = np.zeros(10)
    weights = np.zeros(near.size)
    row[9] = 1 / normal[9, 9]
    for i in range(9, -1, -1):
        row[i] = (row[i] - (normal[i + 1 :, i] * row[i + 1 :]).sum()) / normal[i, i]
        for k in range(near.size):
            weights[k] += row[i] * basis[i, k] * basis[9, k]
    out[near] = weights
    return np.abs(weights).sum() <= largest_gain
