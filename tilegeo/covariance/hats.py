"""Interpolating between the knots of a spectrum."""

import numpy as np
from scipy.special import ndtr

from tilegeo.numerics.arrays import Floats

_ROUNDING = 0.08
"""In log degree: the standard deviation of the bell that rounds the corners.

It is a third of the closest knots' gap.

A corner in a spectrum makes its covariance ring at all distances. That is too faint to change a
result, but it keeps far blocks from compressing, and doubles the sparse solver's time.
"""
_REACH = 8.0
"""In those standard deviations. Further from its corner, a ramp changes by less than rounding."""


def rounded_hats(knots: Floats, along: Floats) -> Floats:
    """The weight of each knot (rows) at each place `along` their axis.

    This is linear interpolation with rounded corners: the weights are not negative and add up to 1.
    Under a bell, the ramp max(u, 0) becomes u Φ(u) + φ(u).
    """
    beyond = (along - knots[:, None]) / _ROUNDING
    ramps = _ROUNDING * beyond.clip(0)
    is_near = np.abs(beyond) < _REACH
    near = beyond[is_near]
    bell = np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)
    ramps[is_near] = _ROUNDING * (near * ndtr(near) + bell)
    # The share of each interval that lies behind a place.
    passed = -np.diff(ramps, axis=0) / np.diff(knots)[:, None]
    return -np.diff(passed.clip(0, 1), axis=0, prepend=1.0, append=0.0).clip(max=0)
