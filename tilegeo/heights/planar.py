"""Four planar covariance models of the disturbing potential, harmonic above their plane.

K(S, z) is T's covariance at the horizontal distance S, for z the sum of the two heights. With
Δg = −∂T/∂z, the cross-covariance is −∂K/∂z and the anomalies' ∂²K/∂z². On the plane, at s
lengths, the anomalies' correlations are:

    exponential   exp(−s²/2)
    reilly        (1 − s²/2) exp(−s²/2)
    moritz        (2 − s²) / (2 (1 + s²)^(5/2))
    poisson       (6 − 9s²) / (6 (1 + s²)^(7/2))
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import eval_legendre, j0, roots_legendre

from tilegeo.errors import InputError
from tilegeo.numerics.arrays import Floats

MODELS = ("exponential", "reilly", "moritz", "poisson")
_FAR = 100.0
"""The exponential model's T has no finite variance.

A constant that no difference sees ends it at so many lengths.
"""


@dataclass(frozen=True)
class PlanarCovariance:
    """A `model`, the anomalies' `variance` on the plane in m²/s⁴, and the `length` d in metres."""

    model: str
    variance: float
    length: float

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(
                f"{self.model!r} is not a planar model. Use one of: {', '.join(MODELS)}."
            )

    def __call__(self, distance: Floats, height: Floats | float, anomalies: int) -> Floats:
        """The covariance in SI units of two points, of which 0, 1 or 2 are `anomalies`, else T."""
        s = np.asarray(distance) / self.length
        z = np.asarray(height) / self.length
        s, z = np.broadcast_arrays(s, z)
        if self.model in ("moritz", "poisson"):
            unit = self._closed_form(s, z, anomalies)
        else:
            unit = self._transformed(s, z, anomalies) if s.size else s
        return self.variance * self.length ** (2 - anomalies) * unit

    def _closed_form(self, s: Floats, z: Floats, anomalies: int) -> Floats:
        """Moritz's K is 1/r from a point one length down, and Poisson's is its derivative.

        The n-th downward derivative of 1/r is n! P_n((z + 1)/r)/r^(n + 1). s and z are in lengths.
        """
        order_of_k = 1 if self.model == "poisson" else 0
        order = order_of_k + anomalies
        r = np.hypot(s, z + 1)
        derivative = math.factorial(order) * eval_legendre(order, (z + 1) / r) / r ** (order + 1)
        anomaly_variance = math.factorial(order_of_k + 2)
        return derivative / anomaly_variance

    def _transformed(self, s: Floats, z: Floats, anomalies: int) -> Floats:
        """∫ f(k) kⁿ J₀(ks) exp(−kz) dk for n anomalies, through a table. s and z are in lengths.

        f(k) is exp(−k²/2) times k/2 for Reilly's model, and times 1/k for the exponential one.
        """
        farthest = float(s.max()) + 1
        # Gauss-Legendre from 0 to 8, where f has died away. J₀ swings faster with distance, and
        # needs more nodes.
        nodes, weights = roots_legendre(min(3000, 80 + int(3 * farthest)))
        k = 4 * (nodes + 1)
        spectrum = 4 * weights * np.exp(-(k**2) / 2) * (k / 2 if self.model == "reilly" else 1 / k)
        # The table's distances are even within four lengths, and grow apart beyond.
        distances = 4 * np.sinh(np.linspace(0, np.arcsinh(farthest / 4), 200))
        heights = np.linspace(z.min(), z.max() + 0.05, 12 + int(min(12 * np.ptp(z), 200)))
        attenuation = np.exp(-np.outer(k, heights))
        table = j0(np.outer(distances, k)) * (spectrum * k**anomalies) @ attenuation
        if self.model == "exponential" and not anomalies:
            table -= spectrum @ np.exp(-k * _FAR)
        # Mirrored, so that the spline is level at distance 0.
        distances = np.append(-distances[:0:-1], distances)
        table = np.vstack([table[:0:-1], table])
        return RectBivariateSpline(distances, heights, table, kx=5, ky=5).ev(s, z)
