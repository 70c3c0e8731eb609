"""h − H − N at the benchmarks, and what any surface that carries it to other places offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.screening import LeftOut, leave_one_out
from tilegeo.field.observations import Observations
from tilegeo.heights.matrices import HeightErrors, white_sigma
from tilegeo.numerics.arrays import Floats, Integers

SUSPECT = 3.5
"""In sigmas of a leave-one-out residual."""
KINDS = ("ellipsoidal", "orthometric", "geoid")


@dataclass(frozen=True, eq=False)
class Differences:
    """h − H − N at the benchmarks."""

    observations: Observations
    variances: Floats
    """As stated or assumed, one row for each of `KINDS`."""
    in_datum: Floats
    """As `Datums.design` gives it."""
    errors: HeightErrors

    def adjusted(
        self, signal: Floats, factors: Floats, values: Floats, design: Floats, index: Integers
    ) -> Adjustment:
        """Of the benchmarks `index`, with these `factors` on the errors of each kind."""
        shared = self.errors.combined(factors, index, index)
        white = white_sigma(factors @ self.variances[:, index], shared)
        return Adjustment.of(signal + shared, white, values, design)

    @property
    def vectors(self) -> Floats:
        return self.observations.points.vectors

    def left_out(self, adjustment: Adjustment) -> LeftOut:
        return leave_one_out(adjustment, self.observations, SUSPECT)


class Surface(ABC):
    """h − H − N as a function of place."""

    left_out: LeftOut
    details: dict[str, float | str]
    factors = np.ones(3)
    """On the variances of the three kinds of height."""

    @abstractmethod
    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The difference, and its error variance."""

    def at_points(self, vectors: Floats, in_datum: Floats) -> tuple[Floats, Floats]:
        """The same at the user's points, where `in_datum` is as `Datums.design` gives it.

        Only `Hybrid` tells datums apart, and knows of errors that the points share with the
        benchmarks.
        """
        return self.at(vectors)

    def corrections(self, kind: str) -> tuple[Floats, Floats] | None:
        """What the adjustment adds to the benchmarks' h or H, if any, and the sigmas afterwards."""
        return None
