"""Collocation with parameters through a Cholesky factor: the solvers `dense` and `finite`."""

import numpy as np

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.factors import BandedFactor, DenseFactor, Factor, strips
from tilegeo.collocation.parameters import Design
from tilegeo.covariance.finite import FiniteCovariance
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.covariance.noise import coloured_covariance
from tilegeo.errors import SolverError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.numerics.lapack import NotPositiveDefinite

TARGETS_AT_ONCE = 2048
DENSE_LIMIT = 40_000
"""Observations; LAPACK's 32-bit indices overflow not far above this."""
_ALL = slice(None)


class DenseSolution:
    """The adjustment of residual observations, in the order that suits its factor."""

    def __init__(self, covariance: Covariance, observations: Observations) -> None:
        self._covariance = covariance
        order, self.factor = _factorise(covariance, observations)
        self._observations = observations[order]
        self._place = np.argsort(order)
        self.details: dict[str, float] = {}
        if isinstance(covariance, FiniteCovariance):
            self.details["support"] = covariance.degrees
        design = Design.of(self._observations)
        self._adjustment = Adjustment(
            self.factor, self._observations.value, design.matrix.toarray(), design.prior_weight
        )
        self.parameters = design.table(
            self._adjustment.estimate, self._adjustment.parameter_covariance
        )

    def weights(self) -> Floats:
        return self._adjustment.weights()[self._place]

    def weights_of(self, values: Floats) -> Floats:
        """The weights that other observed values (columns) would get."""
        return self._adjustment.gains(values[np.argsort(self._place)])[self._place]

    def precision_diagonal(self) -> Floats:
        return self._adjustment.precision_diagonal()[self._place]

    def precision(self, index: Integers) -> Floats:
        return self._adjustment.precision(self._place[index])

    def normal_equations(self, design: Floats) -> tuple[Floats, Floats]:
        """AᵀPy and AᵀPA for further parameters with the design A, and the whole `precision` P."""
        return self._adjustment.predict_jointly(design[np.argsort(self._place)])

    def _cross(self, targets: Points) -> Matrix:
        data = self._observations
        return self._covariance.between(data.points, targets, data.sigma)

    def predict_jointly(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and the covariance matrix of its errors."""
        cross = self._cross(targets).block(_ALL, _ALL)
        signal, explained = self._adjustment.predict_jointly(cross)
        prior = self._covariance.between(targets, targets).block(_ALL, _ALL)
        return signal, prior - explained

    def gains(self, targets: Points) -> Floats:
        """The weight of each observation (rows) in the prediction at each target."""
        cross = self._cross(targets).block(_ALL, _ALL)
        return self._adjustment.gains(cross)[self._place]

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance, which includes the uncertainty of the parameters."""
        if not len(targets):
            return np.empty(0), np.empty(0)
        order = np.argsort(targets.group_label, kind="stable")
        targets = targets[order]
        cross = self._cross(targets)
        prior = self._covariance.variance(targets)
        signal = np.empty(len(targets))
        variance = np.empty(len(targets))
        for start in range(0, len(targets), TARGETS_AT_ONCE):
            part = slice(start, start + TARGETS_AT_ONCE)
            signal[order[part]], explained = self._adjustment.predict(cross.block(_ALL, part))
            if (explained > 1.0001 * prior[part]).any():
                raise SolverError(
                    "an error variance came out negative: "
                    "the noise is too small beside the signal for double precision. "
                    "Raise the smallest sigma, or remove a reference model."
                )
            variance[order[part]] = (prior[part] - explained).clip(0)
        return signal, variance


def _factorise(covariance: Covariance, observations: Observations) -> tuple[Integers, Factor]:
    """The order of the observations in their factor, and the factor."""
    if isinstance(covariance, FiniteCovariance):
        order, ends = strips(observations.points, covariance.support)
    elif len(observations) > DENSE_LIMIT:
        raise SolverError(
            f"{len(observations):,} observations are too many for the dense solver. "
            "Use smaller cells."
        )
    else:
        order = np.argsort(observations.points.group_label, kind="stable")
        ends = None
    observations = observations[order]
    signal = coloured_covariance(covariance, observations)
    noise = observations.sigma
    try:
        if ends is None:
            return order, DenseFactor(signal, noise)
        return order, BandedFactor(signal, noise, ends)
    except NotPositiveDefinite as failure:
        raise SolverError(explain_breakdown(covariance, observations, failure.row)) from None


def explain_breakdown(covariance: Covariance, observations: Observations, row: int) -> str:
    """Why the matrix did not factor: the others fix observation `row` to less than rounding."""
    points = observations.points
    quantity = QUANTITIES[points.quantity[row]]
    chord = np.linalg.norm(points.vectors - points.vectors[:, [row]], axis=0)
    is_alike = points.quantity == points.quantity[row]
    is_level = abs(points.height - points.height[row]) < 1
    twins = (chord < 2e-7) & is_alike & is_level
    signal = np.sqrt(covariance.variance(points[row : row + 1])[0])
    if twins.sum() > 1:
        cause = "another observation lies at the same place"
    else:
        cause = "its neighbours determine it"
    return (
        f"the covariance matrix does not factor at the {quantity.name} "
        f"at longitude {points.longitude[row]:.5f}, latitude {points.latitude[row]:.5f}: {cause}, "
        f"and its sigma of {observations.sigma[row]:g} is too small "
        f"beside a signal of {signal:.3g}. Raise that data set's sigma to its true noise."
    )
