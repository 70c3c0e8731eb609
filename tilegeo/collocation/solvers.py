"""The solvers behind one interface, with what each costs."""

from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from tilegeo.arrays import Floats
from tilegeo.collocation.direct import TARGETS_AT_ONCE, DirectSolution
from tilegeo.collocation.sparse import SparseSolution
from tilegeo.covariance.finite import FiniteCovariance
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points

SOLVERS = ("dense", "sparse", "finite")
_ENTRY_OPERATIONS = 200
"""A table look-up takes about as long as this many operations of a matrix product."""


class Solution(Protocol):
    parameters: pd.DataFrame
    details: dict[str, float]
    """Figures of the solver that a store records per cell."""

    def predict(self, targets: Points) -> tuple[Floats, Floats]:
        """The signal and its error variance."""
        ...


def solve(
    solver: str, spectrum: Spectrum, observations: Observations, targets: Points, support: float | None = None
) -> Solution:
    """Solve for observations. `finite` needs to know the `targets`, since they decide which finite form is valid."""
    full = SpectralCovariance(spectrum)
    if solver == "finite":
        points = Points.concatenate([observations.points, targets])
        return DirectSolution(FiniteCovariance.suited_to(full, points, support), observations)
    if solver == "sparse":
        return SparseSolution(full, observations)
    return DirectSolution(full, observations)


@dataclass(frozen=True)
class Cost:
    memory: float
    """Bytes of the arrays, at the peak."""
    operations: float
    """Floating-point operations, or their equal in time."""


def cost(solver: str, observations: int, targets: int, reach: float = 1.0) -> Cost:
    """What a solve takes; `reach` is the finite support as a share of the window's length."""
    n, m = float(observations), float(targets)
    band = n * min(1.0, reach) if solver == "finite" else n
    factorisation = min(n**3 / 3, n * band**2)
    return Cost(
        8 * n * (band + 2 * TARGETS_AT_ONCE), factorisation + n * band * m + _ENTRY_OPERATIONS * n * (band / 2 + m)
    )
