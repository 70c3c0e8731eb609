"""Four planar covariance models of the disturbing potential, harmonic above their plane.

K(S, z) is T's covariance at the horizontal distance S, for z the sum of the two heights. With Δg = −∂T/∂z, the
cross-covariance is −∂K/∂z and the anomalies' ∂²K/∂z².
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import eval_legendre, j0, roots_legendre

from tilegeo.arrays import Floats
from tilegeo.errors import InputError

MODELS = ("exponential", "reilly", "moritz", "poisson")
_FAR = 100.0
"""The exponential model's T has no finite variance. A constant that no difference sees ends it at so many lengths."""


@dataclass(frozen=True)
class PlanarCovariance:
    """A `model` with the anomalies' `variance` on the plane in m²/s⁴, and its `length` d in metres."""

    model: str
    variance: float
    length: float

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"{self.model!r} is not a planar model. Use one of: {', '.join(MODELS)}.")

    def __call__(self, distance: Floats, height: Floats | float, anomalies: int) -> Floats:
        """The covariance of two points of which 0, 1 or 2 are `anomalies` and the others T, in SI units."""
        s, z = np.broadcast_arrays(np.asarray(distance) / self.length, np.asarray(height) / self.length)
        if self.model in ("moritz", "poisson"):
            # Both are derivatives of the reciprocal distance from a point one length down.
            base, radius = int(self.model == "poisson"), np.hypot(s, z + 1)
            order = base + anomalies
            unit = (
                math.factorial(order)
                * eval_legendre(order, (z + 1) / radius)
                / radius ** (order + 1)
                / math.factorial(base + 2)
            )
        else:
            unit = self._transformed(s, z, anomalies) if s.size else s
        return self.variance * self.length ** (2 - anomalies) * unit

    def _transformed(self, s: Floats, z: Floats, anomalies: int) -> Floats:
        """The Hankel transform of a Gaussian spectrum, through a table."""
        farthest = float(s.max()) + 1
        nodes, weights = roots_legendre(min(3000, 80 + int(3 * farthest)))
        number = 4 * (nodes + 1)
        spectrum = 4 * weights * np.exp(-(number**2) / 2) * (number / 2 if self.model == "reilly" else 1 / number)
        distances, heights = (
            np.sinh(np.linspace(0, np.arcsinh(farthest / 4), 200)) * 4,
            np.linspace(z.min(), z.max() + 0.05, 12 + int(min(12 * np.ptp(z), 200))),
        )
        table = j0(np.outer(distances, number)) * (spectrum * number**anomalies) @ np.exp(-np.outer(number, heights))
        if self.model == "exponential" and not anomalies:
            table -= spectrum @ np.exp(-number * _FAR)
        # Mirrored, so that the spline is level at distance 0.
        spline = RectBivariateSpline(
            np.append(-distances[:0:-1], distances), heights, np.vstack([table[:0:-1], table]), kx=5, ky=5
        )
        return spline.ev(s, z)
