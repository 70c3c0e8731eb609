"""Collocation with parameters through a Cholesky factor: the solvers `dense` and `finite`."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.factors import BandedFactor, DenseFactor, Factor, strips
from tilegeo.collocation.lapack import NotPositiveDefinite
from tilegeo.collocation.parameters import Design
from tilegeo.covariance.finite import FiniteCovariance
from tilegeo.covariance.model import Covariance
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.errors import SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES

TARGETS_AT_ONCE = 2048
_UNITS_AT_ONCE = 512
DENSE_LIMIT = 40_000
"""Observations; LAPACK's 32-bit indices overflow not far above this."""


class DirectSolution:
    """Solves y = Ax + s + v. With C = UᵀU the covariance of s + v, everything is kept multiplied by U⁻ᵀ."""

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        self._covariance = covariance
        order, self.factor = _factorise(covariance, observations)
        self._observations, self._place = observations[order], np.argsort(order)
        self.details = {"support": covariance.degrees} if isinstance(covariance, FiniteCovariance) else {}
        design = Design.of(self._observations)
        whitened = np.column_stack([self._observations.value, design.matrix.toarray()])
        self.factor.whiten(whitened)
        values, columns = whitened[:, 0], whitened[:, 1:]
        normal = cho_factor(columns.T @ columns + np.diag(design.prior_weight), lower=True)
        estimate = cho_solve(normal, columns.T @ values)
        self.parameters = design.table(estimate, cho_solve(normal, np.eye(estimate.size)))
        self._residual = values - columns @ estimate
        self._lost_to_parameters = solve_triangular(normal[0], columns.T, lower=True)

    def weights(self) -> Floats:
        weights = self._residual[:, None].copy()
        self.factor.unwhiten(weights)
        return weights[self._place, 0]

    def precision_diagonal(self) -> Floats:
        size = len(self._observations)
        diagonal = np.empty(size)
        for start in range(0, size, _UNITS_AT_ONCE):
            units = np.eye(size - start, min(_UNITS_AT_ONCE, size - start))
            self.factor.whiten(units, start)
            lost = self._lost_to_parameters[:, start:] @ units
            diagonal[start : start + _UNITS_AT_ONCE] = _column_squares(units) - _column_squares(lost)
        return diagonal[self._place]

    def precision(self, index: Integers) -> Floats:
        units = np.zeros((len(self._observations), index.size))
        units[self._place[index], np.arange(index.size)] = 1
        self.factor.whiten(units)
        lost = self._lost_to_parameters @ units
        return units.T @ units - lost.T @ lost

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance, which includes the uncertainty of the parameters."""
        if not len(targets):
            return np.empty(0), np.empty(0)
        order = np.argsort(targets.group_label, kind="stable")
        targets = targets[order]
        cross = self._covariance.between(self._observations.points, targets, self._observations.sigma)
        prior = self._covariance.variance(targets)
        signal, variance = np.empty(len(targets)), np.empty(len(targets))
        for start in range(0, len(targets), TARGETS_AT_ONCE):
            part = slice(start, start + TARGETS_AT_ONCE)
            weights = cross.block(slice(None), part)
            self.factor.whiten(weights)
            signal[order[part]] = self._residual @ weights
            explained = _column_squares(weights) - _column_squares(self._lost_to_parameters @ weights)
            if (explained > 1.0001 * prior[part]).any():
                raise SolverError(
                    "an error variance came out negative: the noise is too small beside the signal for double "
                    "precision. Raise the smallest sigma, or remove a reference model."
                )
            variance[order[part]] = (prior[part] - explained).clip(0)
        return signal, variance


def _column_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)


def _factorise(covariance: Covariance, observations: Observations) -> tuple[Integers, Factor]:
    """The order of the observations in their factor, and the factor."""
    if isinstance(covariance, FiniteCovariance):
        order, ends = strips(observations.points, covariance.support)
    elif len(observations) > DENSE_LIMIT:
        raise SolverError(f"{len(observations):,} observations are too many for the dense solver. Use smaller cells.")
    else:
        order, ends = np.argsort(observations.points.group_label, kind="stable"), None
    observations = observations[order]
    signal, noise = coloured_covariance(covariance, observations), observations.sigma
    try:
        return order, DenseFactor(signal, noise) if ends is None else BandedFactor(signal, noise, ends)
    except NotPositiveDefinite as failure:
        raise SolverError(explain_breakdown(covariance, observations, failure.row)) from None


def explain_breakdown(covariance: Covariance, observations: Observations, row: int) -> str:
    """Why the matrix did not factor at `row`: that observation is fixed by the others to less than rounding."""
    points = observations.points
    quantity = QUANTITIES[points.quantity[row]]
    chord = np.linalg.norm(points.vectors - points.vectors[:, [row]], axis=0)
    twins = (chord < 2e-7) & (points.quantity == points.quantity[row]) & (abs(points.height - points.height[row]) < 1)
    signal = np.sqrt(covariance.variance(points[row : row + 1])[0])
    cause = "another observation lies at the same place" if twins.sum() > 1 else "its neighbours determine it"
    return (
        f"the covariance matrix does not factor at the {quantity.name} at longitude {points.longitude[row]:.5f}, "
        f"latitude {points.latitude[row]:.5f}: {cause}, and its sigma of {observations.sigma[row]:g} is too small "
        f"beside a signal of {signal:.3g}. Raise that data set's sigma to its true noise."
    )
