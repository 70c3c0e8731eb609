"""Collocation with parameters, y = Ax + s + v, as geoids, tracks and heights share it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from tilegeo.collocation.factors import DenseFactor, Factor
from tilegeo.covariance.model import Matrix
from tilegeo.numerics.arrays import Floats, Integers, Selection

_UNITS_AT_ONCE = 512


class Adjustment:
    """With C = UᵀU the covariance of s + v, everything is kept multiplied by U⁻ᵀ."""

    def __init__(
        self, factor: Factor, values: Floats, design: Floats, prior_weight: Floats | None = None
    ) -> None:
        self._factor = factor
        whitened = np.ascontiguousarray(np.column_stack([values, design]), dtype=float)
        factor.whiten(whitened)
        values = whitened[:, 0]
        columns = whitened[:, 1:]
        normal = columns.T @ columns + (0.0 if prior_weight is None else np.diag(prior_weight))
        self._normal_root = cho_factor(normal, lower=True)[0]
        self.estimate: Floats = cho_solve((self._normal_root, True), columns.T @ values)
        self._residual = values - columns @ self.estimate
        self._lost_to_parameters = solve_triangular(self._normal_root, columns.T, lower=True)

    @classmethod
    def of(cls, signal: Floats, noise: Floats, values: Floats, design: Floats) -> "Adjustment":
        """From the signal's covariance matrix and the noise's sigmas."""
        return cls(DenseFactor(_Stored(signal), noise), values, design)

    @property
    def parameter_covariance(self) -> Floats:
        return cho_solve((self._normal_root, True), np.eye(self.estimate.size))

    @property
    def misfit(self) -> float:
        """vᵀC⁻¹v."""
        return float(self._residual @ self._residual)

    @property
    def log_determinant(self) -> float:
        """Of C and of the normal matrix.

        With `misfit` it makes −2 ln of the restricted likelihood.
        """
        return self._factor.log_determinant + 2 * float(np.log(np.diag(self._normal_root)).sum())

    def _explaining(self, cross: Floats, design: Floats | None) -> tuple[Floats, Floats, Floats]:
        weights = np.require(cross, float, ["C", "W"])
        self._factor.whiten(weights)
        value = self._residual @ weights
        lost = self._lost_to_parameters @ weights
        if design is not None:
            value += design @ self.estimate
            lost -= solve_triangular(self._normal_root, design.T, lower=True)
        return value, weights, lost

    def predict(self, cross: Floats, design: Floats | None = None) -> tuple[Floats, Floats]:
        """The signal plus `design` times the parameters, and how much the data lower its variance.

        `cross` has the covariances of the observations (rows) with the targets, and is overwritten.
        """
        value, weights, lost = self._explaining(cross, design)
        return value, _column_squares(weights) - _column_squares(lost)

    def predict_jointly(self, cross: Floats) -> tuple[Floats, Floats]:
        """As `predict`, with the whole matrix by which the covariance is lowered."""
        value, weights, lost = self._explaining(cross, None)
        return value, weights.T @ weights - lost.T @ lost

    def gains(self, cross: Floats) -> Floats:
        """The weight of each observation (rows) in the prediction of each target's signal."""
        _, weights, lost = self._explaining(cross, None)
        weights -= self._lost_to_parameters.T @ lost
        self._factor.unwhiten(weights)
        return weights

    def weights(self) -> Floats:
        weights = self._residual[:, None].copy()
        self._factor.unwhiten(weights)
        return weights[:, 0]

    def precision_diagonal(self) -> Floats:
        size = self._residual.size
        diagonal = np.empty(size)
        for start in range(0, size, _UNITS_AT_ONCE):
            units = np.eye(size - start, min(_UNITS_AT_ONCE, size - start))
            self._factor.whiten(units, start)
            lost = self._lost_to_parameters[:, start:] @ units
            part = slice(start, start + _UNITS_AT_ONCE)
            diagonal[part] = _column_squares(units) - _column_squares(lost)
        return diagonal

    def precision(self, index: Integers) -> Floats:
        units = np.zeros((self._residual.size, index.size))
        units[index, np.arange(index.size)] = 1
        return self.predict_jointly(units)[1]


def _column_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)


@dataclass(frozen=True, eq=False)
class _Stored(Matrix):
    values: Floats

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        return np.positive(self.values[rows][:, columns], out=out)

    def upper_triangle(self, index: Integers, dtype: type = float) -> Floats:
        is_whole = index.size == len(self.values)
        block = self.values if is_whole else self.block(index, index)
        return np.array(block, dtype, order="C")
