"""Collocation on arrays: the one core behind every cell and every Python user."""

import logging

import numpy as np
import pandas as pd
import psutil
from numpy.typing import ArrayLike

from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.screening import leave_one_out
from tilegeo.collocation.solvers import SOLVERS, Solver
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats


class Collocation:
    """Least-squares collocation with a bias and a tilt per track, for residual observations.

    `solver` is "dense", "sparse" (iterates to the same answer, for many observations), "auto"
    (whichever of the two is quicker), "spectral" (for grids) or "finite" (an approximation whose
    covariances end at `support` degrees; by default chosen from the spectrum). A fallback from
    "sparse" to "dense" is reported to the logger "tilegeo". Without `sea`, sea surface heights are
    taken for geoid heights.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        *,
        solver: str = "auto",
        support: float | None = None,
        sea: SeaSurface | None = None,
    ) -> None:
        if solver not in SOLVERS:
            raise InputError(f"{solver!r} is not a solver. Use one of: {', '.join(SOLVERS)}.")
        self._covariance = SpectralCovariance(spectrum, sea)
        self._solver = solver
        self._support = support
        self._observations: Observations | None = None
        self._solution: Solver | None = None

    def fit(self, observations: Observations) -> "Collocation":
        """Take the observations. The system is solved when the first result is asked for."""
        if not len(observations):
            raise InputError("Collocation needs at least one observation.")
        self._check(observations.points)
        self._observations = observations
        self._solution = None
        return self

    def predict(
        self,
        quantity: str,
        longitude: ArrayLike,
        latitude: ArrayLike,
        height: ArrayLike = 0.0,
        time: ArrayLike = np.nan,
    ) -> tuple[Floats, Floats]:
        """The residual quantity and its sigma at degrees, metres and days, in the coordinates'
        broadcast shape.
        """
        shape = np.broadcast(longitude, latitude, height, time).shape
        targets = Points.of(quantity, longitude, latitude, height, time)
        self._check(targets)
        solver = self._solved(targets)
        signal, variance = solver.predict(targets)
        if solver.note:
            logging.getLogger("tilegeo").warning("Collocation: %s.", solver.note)
        return signal.reshape(shape), np.sqrt(variance).reshape(shape)

    def error_covariance(
        self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike = 0.0
    ) -> Floats:
        """The covariance matrix of the errors of `predict` at these points, in their flattened
        order.

        With E the matrix, the difference between points i and j has the variance E[i, i] + E[j, j]
        − 2 E[i, j].
        """
        self._check(targets := Points.of(quantity, longitude, latitude, height))
        return self._solved(targets).error_covariance(targets) if len(targets) else np.empty((0, 0))

    def leave_one_out(self, threshold: float = 4.0) -> pd.DataFrame:
        """Each observation against all the others: `residual`, its `sigma`, and whether it is an
        `outlier`.
        """
        solution = (self._solution or self._solved(Points.of("potential", [], []))).solution
        assert self._observations is not None
        found = leave_one_out(
            solution, self._observations, self._observations.points.group_label, threshold
        )
        return pd.DataFrame(
            {"residual": found.residual, "sigma": found.sigma, "outlier": found.is_outlier}
        )

    def weights(
        self,
        quantity: str,
        longitude: float,
        latitude: float,
        height: float = 0.0,
        time: float = np.nan,
    ) -> Floats:
        """The weight of each observation in one prediction, by the dense solver."""
        if self._observations is None:
            raise InputError("Call fit with the observations first.")
        solution = self._solution and self._solution.solution
        if not isinstance(solution, DenseSolution):
            solution = DenseSolution(self._covariance, self._observations)
        return solution.gains(Points.of(quantity, longitude, latitude, height, time))[:, 0]

    def _check(self, points: Points) -> None:
        for quantity in (group.quantity for group in points.groups):
            if "gravity" not in quantity.fields and self._covariance.sea is None:
                raise InputError(
                    f"{quantity.name} needs the sea's covariance. Give sea=SeaSurface(...)."
                )

    @property
    def parameters(self) -> pd.DataFrame:
        """Each track's bias (at its middle) and tilt (per 100 km): track, parameter, observations,
        estimate, sigma.
        """
        return (self._solution or self._solved(Points.of("potential", [], []))).solution.parameters

    @property
    def details(self) -> dict[str, str | float]:
        """The solver that was used; for "sparse" also its rank, neighbours, iterations and final
        residual.
        """
        solver = self._solution or self._solved(Points.of("potential", [], []))
        return {"solver": solver.name, **solver.solution.details}

    def _solved(self, targets: Points) -> Solver:
        if self._observations is None:
            raise InputError("Call fit with the observations first.")
        if self._solution is None or self._solver == "finite":
            memory = 0.8 * psutil.virtual_memory().available
            self._solution = Solver(
                self._solver,
                self._covariance,
                self._observations,
                targets,
                support=self._support,
                memory=memory,
            )
        return self._solution
