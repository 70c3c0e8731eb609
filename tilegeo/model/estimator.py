"""Collocation on arrays: the one core behind every cell and every Python user."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import psutil
from numpy.typing import ArrayLike

from tilegeo.collocation.dense import DenseSolution
from tilegeo.collocation.screening import leave_one_out
from tilegeo.collocation.solvers import SOLVERS, Solver
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.covariance.varying import strength_at
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.model.model import Model
from tilegeo.model.signal import Sea, Waves
from tilegeo.model.solution import screened, with_geoid_heights_raised
from tilegeo.numerics.arrays import Floats

_NOWHERE = Points.of("potential", [], [])


class Collocation:
    """Least-squares collocation with a bias and a tilt per track, for residual observations.

    The first argument is a `Spectrum`, or a whole `Model` as `read_model` gives it. A model also
    sets the errors of the groups that it knows by their tracks' names, treats outliers as its run
    did, and calibrates the errors.

    `solver` is "dense", "sparse" (iterates to the same answer, for many observations), "auto"
    (whichever of the two is quicker), "spectral" (for grids) or "finite" (an approximation whose
    covariances end at `support` degrees; by default chosen from the spectrum). A fallback from
    "sparse" to "dense" is reported to the logger "tilegeo". Without `sea`, sea surface heights are
    taken for geoid heights.
    """

    def __init__(
        self,
        spectrum: Spectrum | Model,
        *,
        solver: str = "auto",
        support: float | None = None,
        sea: SeaSurface | None = None,
    ) -> None:
        if solver not in SOLVERS:
            raise InputError(f"{solver!r} is not a solver. Use one of: {', '.join(SOLVERS)}.")
        model = spectrum if isinstance(spectrum, Model) else Model(Waves(spectrum))
        self._model = model if sea is None else replace(model, sea=Sea.plain(sea))
        self._solver = solver
        self._support = support
        self._observations: Observations | None = None
        self._solution: Solver | None = None

    def fit(self, observations: Observations) -> "Collocation":
        """Take the observations. The system is solved when the first result is asked for."""
        if not len(observations):
            raise InputError("Collocation needs at least one observation.")
        self._check(observations.points)
        self._observations = self._model.applied(observations)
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
        signal, variance = self._model.restored(targets, *solver.predict(targets))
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
        if not len(targets):
            return np.empty((0, 0))
        matrix = self._solved(targets).error_covariance(targets)
        of_datum = self._model.datum_sigma(targets)
        factor = strength_at(self._model.calibration, targets)
        return np.outer(factor, factor) * matrix + np.outer(of_datum, of_datum)

    def leave_one_out(self, threshold: float = 4.0) -> pd.DataFrame:
        """Each observation against all the others: `residual`, its `sigma`, and whether it is an
        `outlier`.
        """
        data = self._data
        solver = self._solution if self._model.outliers == "listed" else None
        solver = solver or self._new_solver(data, _NOWHERE)
        found = leave_one_out(solver.solution, data, threshold)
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
        """The weight of each observation in one prediction, with outliers taken as sound."""
        solution = self._solution and self._solution.solution
        if not isinstance(solution, DenseSolution) or self._model.outliers != "listed":
            solution = DenseSolution(self._model.covariance, self._data)
        return solution.gains(Points.of(quantity, longitude, latitude, height, time))[:, 0]

    def _check(self, points: Points) -> None:
        for quantity in (group.quantity for group in points.groups):
            if "gravity" not in quantity.fields and self._model.sea is None:
                raise InputError(
                    f"{quantity.name} needs the sea's covariance. Give sea=SeaSurface(...)."
                )

    @property
    def parameters(self) -> pd.DataFrame:
        """Each track's bias (at its middle) and tilt (per 100 km): track, parameter, observations,
        estimate, sigma.
        """
        return (self._solution or self._solved(_NOWHERE)).solution.parameters

    @property
    def details(self) -> dict[str, str | float]:
        """The solver that was used; for "sparse" also its rank, neighbours, iterations and final
        residual.
        """
        solver = self._solution or self._solved(_NOWHERE)
        return {"solver": solver.name, **solver.solution.details}

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise InputError("Call fit with the observations first.")
        return self._observations

    def _solved(self, targets: Points) -> Solver:
        if self._solution is None or self._solver == "finite":
            data = with_geoid_heights_raised(
                self._model, self._data, lambda own, at: self._screened(own, at).predict(at)
            )
            self._solution = self._screened(data, targets)
        return self._solution

    def _screened(self, data: Observations, targets: Points) -> Solver:
        if self._model.outliers == "listed":
            return self._new_solver(data, targets)
        return screened(self._model, data, partial(self._new_solver, targets=targets)).solver

    def _new_solver(self, data: Observations, targets: Points) -> Solver:
        memory = 0.8 * psutil.virtual_memory().available
        covariance = self._model.covariance
        return Solver(self._solver, covariance, data, targets, support=self._support, memory=memory)
