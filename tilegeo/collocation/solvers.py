"""The solvers behind one interface, with what each costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from tilegeo.collocation.dense import DENSE_LIMIT, TARGETS_AT_ONCE, DenseSolution
from tilegeo.collocation.screening import Precision
from tilegeo.collocation.sparse.sizes import first_sizes
from tilegeo.collocation.sparse.solution import NotConverged, SparseSolution
from tilegeo.collocation.sparse.sums import sum_at_targets
from tilegeo.collocation.spectral.solution import SpectralSolution
from tilegeo.covariance.finite import FiniteCovariance
from tilegeo.covariance.model import Covariance, SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.lapack import NotPositiveDefinite

__all__ = [
    "DENSE_LIMIT",
    "MOST_TARGETS",
    "SOLVERS",
    "Cost",
    "NotConverged",
    "Solution",
    "Solver",
    "choose",
    "cost",
    "dense_fits",
]

SOLVERS = ("auto", "dense", "sparse", "finite", "spectral")
_ENTRY_OPERATIONS = 200
"""A table look-up takes about as long as this many operations of a matrix product."""
_SPARSE_PER_OBSERVATION = 1.2e7
_SPARSE_PER_TARGET = 4e6
"""In such operations, as measured on cells of real stations and of the Mediterranean."""
MOST_TARGETS = 300_000
"""Of one prediction in a run. With fewer, the sparse solver's checks of each would weigh."""
_TARGET_BYTES = 600
_COLUMNS_AT_ONCE = 256
_WORTH_ITERATING = 1.5
"""`auto` leaves the dense solver, whose errors are exact, only to save this factor in time."""


class Solution(Precision, Protocol):
    @property
    def parameters(self) -> pd.DataFrame: ...

    @property
    def details(self) -> dict[str, float]:
        """Figures of the solver that a store records per cell."""
        ...

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance."""
        ...


@dataclass(frozen=True)
class Cost:
    memory: float
    """Bytes of the arrays, at the peak."""
    operations: float
    """Floating-point operations, or their equal in time."""


def cost(solver: str, observations: int, targets: int, reach: float = 1.0) -> Cost:
    """What a solve takes; `reach` is the finite support as a share of the window's length."""
    n = float(observations)
    m = float(targets)
    of_targets = _TARGET_BYTES * min(m, MOST_TARGETS)
    if solver == "sparse":
        sizes = first_sizes(observations)
        operations = 1e10 + 3 * sizes.rank**3 + _SPARSE_PER_OBSERVATION * n + _SPARSE_PER_TARGET * m
        return Cost(sizes.memory(observations) + of_targets, operations)
    if solver == "loess":
        return Cost(400 * n + of_targets, 2e3 * n * m)
    if solver == "spectral":
        return Cost(30 * n**1.5 + 6000 * n + of_targets, 1e10 + 2e4 * n**1.5 + 1e6 * m)
    band = n * min(1.0, reach) if solver == "finite" else n
    factorisation = min(n**3 / 3, n * band**2) + n**2 * band / 3  # with the leave-one-out residuals
    memory = 8 * n * (band + 2 * TARGETS_AT_ONCE) + of_targets
    prediction = n * band * m
    entries = _ENTRY_OPERATIONS * n * (band / 2 + m)
    return Cost(memory, factorisation + prediction + entries)


def dense_fits(observations: int, memory: float) -> bool:
    return observations <= DENSE_LIMIT and cost("dense", observations, 0).memory <= memory


def choose(observations: int, targets: int, memory: float) -> str:
    """The solver of `auto`, given `memory` bytes."""
    memory = max(memory, cost("sparse", observations, targets).memory)
    is_quick_enough = _effort_of_dense(observations, targets, memory) < _WORTH_ITERATING
    return "dense" if is_quick_enough else "sparse"


def _effort_of_dense(observations: int, targets: int, memory: float) -> float:
    """Its time over that of the sparse solver's first attempt; infinite if it does not fit."""
    if not dense_fits(observations, memory):
        return np.inf
    dense, sparse = (cost(solver, observations, targets) for solver in ("dense", "sparse"))
    return dense.operations / sparse.operations


class Solver:
    """A named solver on one set of observations.

    Where `sparse` cannot vouch for its result, `dense` takes over.
    """

    def __init__(
        self,
        name: str,
        covariance: Covariance,
        observations: Observations,
        targets: Points,
        *,
        predictions: int | None = None,
        support: float | None = None,
        memory: float = np.inf,
        noise: Mapping[int, Spectrum] | None = None,
    ) -> None:
        """The `targets` decide which form of `finite` is valid, and `auto` needs their number.

        They may be a sample of so many `predictions`.
        """
        count = predictions or len(targets)
        self.name = choose(len(observations), count, memory) if name == "auto" else name
        self.note = ""
        """What the user should be told."""
        self._covariance: Covariance = covariance
        self.observations = observations
        self._memory = memory
        self.solution: Solution
        if self.name == "finite":
            assert isinstance(covariance, SpectralCovariance)
            points = Points.concatenate([observations.points, targets])
            self._covariance = FiniteCovariance.suited_to(covariance, points, support)
        if self.name == "spectral":
            assert isinstance(covariance, SpectralCovariance)
            self.solution = SpectralSolution(covariance, observations, noise)
            return
        if self.name != "sparse":
            self.solution = DenseSolution(self._covariance, observations)
            return
        effort = _effort_of_dense(len(observations), count, memory) if name == "auto" else np.inf
        if np.isfinite(effort):
            # No attempt takes more than the dense solver, so a larger worker changes nothing.
            memory = cost("dense", len(observations), 0).memory
        try:
            self.solution = SparseSolution(covariance, observations, memory=memory, effort=effort)
            return
        except NotConverged as failure:
            reason = str(failure)
        # Outside the handler, whose traceback holds the sparse solver's arrays.
        self._fall_back(reason)

    def raise_noise(self, sigma: Floats) -> bool:
        """Solve again with larger sigmas, if that takes less time than a new solver would.

        Returns whether it did.
        """
        if not isinstance(self.solution, SparseSolution) or not np.isfinite(sigma).all():
            return False
        try:
            self.solution.raise_noise(sigma)
        except (NotConverged, NotPositiveDefinite):
            return False
        self.observations = replace(self.observations, sigma=sigma)
        return True

    def predict(self, targets: Points, importance: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The signal and its error variance.

        An approximate one is checked most where it has `importance`.
        """
        if not isinstance(self.solution, SparseSolution):
            return self.solution.predict(targets)
        result = self.solution.predict(targets, importance)
        doubt = self.solution.doubt
        if not doubt:
            return result
        if not dense_fits(len(self.observations), self._memory):
            self.note = f"the values are exact, but {doubt}"
            return result
        del self.solution
        self._fall_back(doubt)
        return self.solution.predict(targets)

    def estimates(self, targets: Points, weights: Floats, sigma: Floats) -> Floats:
        """What other `weights_of` values would predict, to a small share of `sigma`."""
        if not len(targets):
            return np.empty((0, weights.shape[1]))
        rows = np.argsort(self.observations.points.group_label, kind="stable")
        columns = np.argsort(targets.group_label, kind="stable")
        data = self.observations[rows]
        ordered = targets[columns]
        cross = self._covariance.between(data.points, ordered, data.sigma)
        found = sum_at_targets(cross, data.points, ordered, weights[rows], sigma[columns])
        return found[np.argsort(columns)]

    def error_covariance(self, targets: Points) -> Floats:
        """C_tt − cᵀQc, for Q the inverse of the data's covariance less what the parameters take."""
        order = np.argsort(self.observations.points.group_label, kind="stable")
        data = self.observations[order]
        every = slice(None)
        cross = self._covariance.between(data.points, targets, data.sigma).block(every, every)
        cross = cross[np.argsort(order)]
        matrix = self._covariance.between(targets, targets).block(every, every)
        for start in range(0, len(targets), _COLUMNS_AT_ONCE):
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            matrix[:, columns] -= cross.T @ self.weights_of(cross[:, columns])
        return (matrix + matrix.T) / 2

    def weights_of(self, values: Floats) -> Floats:
        """The weights that other observed values (columns) would get."""
        if not isinstance(self.solution, DenseSolution | SparseSolution):
            raise InputError(
                f'The {self.name} solver gives no covariances of errors. Use the solver "auto".'
            )
        return self.solution.weights_of(values)

    def _fall_back(self, reason: str) -> None:
        if not dense_fits(len(self.observations), self._memory):
            raise NotConverged(
                f"the sparse solver did not converge ({reason}), "
                f"and {len(self.observations):,} observations are too many for the dense one here. "
                "Use smaller cells, or check that no sigma is far too small."
            )
        self.name = "dense"
        self.note = f"the sparse solver did not converge ({reason}), so the dense one was used"
        self.solution = DenseSolution(self._covariance, self.observations)
