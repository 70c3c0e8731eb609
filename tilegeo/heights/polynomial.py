"""h − H − N as a polynomial, whose order the benchmarks choose by cross-validation."""

from typing import NamedTuple

import numpy as np

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.errors import InputError
from tilegeo.heights.correctors import Plane, require_enough
from tilegeo.heights.surfaces import Differences, Surface
from tilegeo.numerics.arrays import Floats

_HIGHEST_ORDER = 8
_WORST_CONDITION = 1e7
"""Of a polynomial's design matrix.

Its normal equations have the square of that, which double precision just holds.
"""


class _Terms(NamedTuple):
    """The first `coefficients` products of two Legendre polynomials up to an `order`."""

    order: int
    coefficients: int

    @classmethod
    def full(cls, order: int) -> "_Terms":
        return cls(order, (order + 1) ** 2)


_PLANE = _Terms(order=1, coefficients=3)


class Polynomial(Surface):
    """Σ a_kl x^k y^l for k, l up to an order; order 1 is tried without xy too.

    `smoothing` weights by the sigmas.
    """

    def __init__(
        self, differences: Differences, plane: Plane, order: int | None, smoothing: bool
    ) -> None:
        if order is not None and not 0 <= order <= _HIGHEST_ORDER:
            raise InputError(f"The polynomial's order must be 0 to {_HIGHEST_ORDER}.")
        self._plane = plane
        values = differences.observations.value
        stated_variance = differences.variances.sum(axis=0)
        noise = np.sqrt(stated_variance) if smoothing else np.ones(values.size)
        self._terms = self._best_terms(differences, noise, order)
        design = self._design(differences.vectors, self._terms)

        # What the polynomial cannot follow is as much an error between the benchmarks as at them.
        no_signal = np.zeros((values.size, values.size))
        freedom = values.size - design.shape[1]
        variance_factor = Adjustment.of(no_signal, noise, values, design).misfit / freedom
        noise = noise * np.sqrt(max(variance_factor, 1e-12))
        self._unfitted = max(float(np.mean(noise**2) - stated_variance.mean()), 0.0)
        self._adjustment = Adjustment.of(no_signal, noise, values, design)
        self.left_out = differences.left_out(self._adjustment)
        self.details = self._terms._asdict()

    def _best_terms(self, differences: Differences, noise: Floats, order: int | None) -> _Terms:
        """Those of the given `order`, or else those that predict the benchmarks left out best."""
        vectors = differences.vectors
        values = differences.observations.value
        if order is None:
            least = _PLANE
            candidates = [_Terms.full(0), _PLANE, *map(_Terms.full, range(1, _HIGHEST_ORDER + 1))]
        else:
            least = _Terms.full(order)
            candidates = [least]
        require_enough(self._plane, self._design(vectors, least), "the polynomial")
        scores = {}
        for terms in candidates:
            design = self._design(vectors, terms)
            if terms.coefficients + 2 <= values.size and np.linalg.cond(design) < _WORST_CONDITION:
                scores[terms] = np.mean(_left_out_residuals(design, values, noise) ** 2)
        return min(scores, key=lambda terms: scores[terms])

    def _design(self, vectors: Floats, terms: _Terms) -> Floats:
        """In coordinates that run from −1 to 1 across the benchmarks."""
        low = self._plane.benchmarks.min(axis=1, keepdims=True)
        high = self._plane.benchmarks.max(axis=1, keepdims=True)
        x, y = (2 * self._plane.axes @ vectors - low - high) / (high - low).clip(1.0)
        if not x.size:
            return np.empty((0, terms.coefficients))
        return np.polynomial.legendre.legvander2d(x, y, [terms.order] * 2)[:, : terms.coefficients]

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        design = self._design(vectors, self._terms)
        variance = ((design @ self._adjustment.parameter_covariance) * design).sum(axis=1)
        return np.dot(design, self._adjustment.estimate), variance + self._unfitted


def _left_out_residuals(design: Floats, values: Floats, noise: Floats) -> Floats:
    """Each value less the weighted fit to all others: its residual over 1 − its leverage."""
    basis, _ = np.linalg.qr(design / noise[:, None])
    whitened = values / noise
    leverage = (basis**2).sum(axis=1)
    return (whitened - basis @ (whitened @ basis)) / (1 - leverage).clip(1e-12) * noise
