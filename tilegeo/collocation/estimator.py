"""Collocation on arrays: the one core behind every cell and every Python user."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.arrays import Floats
from tilegeo.collocation.solvers import SOLVERS, Solution, solve
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points


class Collocation:
    """Least-squares collocation with a bias and a tilt per track, for residual observations.

    `solver` is "dense" (exact) or "finite" (covariances that end at `support` degrees; by default chosen from the
    spectrum).
    """

    def __init__(self, spectrum: Spectrum, *, solver: str = "dense", support: float | None = None) -> None:
        if solver not in SOLVERS:
            raise InputError(f"{solver!r} is not a solver. Use one of: {', '.join(SOLVERS)}.")
        self._spectrum, self._solver, self._support = spectrum, solver, support
        self._observations: Observations | None = None
        self._solution: Solution | None = None

    def fit(self, observations: Observations) -> "Collocation":
        """Take the observations. The system is solved when the first result is asked for."""
        if not len(observations):
            raise InputError("Collocation needs at least one observation.")
        self._observations, self._solution = observations, None
        return self

    def predict(
        self, quantity: str, longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike = 0.0
    ) -> tuple[Floats, Floats]:
        """The residual quantity and its sigma at degrees and metres, in the broadcast shape of the coordinates."""
        shape = np.broadcast(longitude, latitude, height).shape
        targets = Points.of(quantity, longitude, latitude, height)
        signal, variance = self._solved(targets).predict(targets)
        return signal.reshape(shape), np.sqrt(variance).reshape(shape)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each track's bias (at its middle) and tilt (per 100 km): track, parameter, observations, estimate, sigma."""
        return (self._solution or self._solved(Points.of("potential", [], []))).parameters

    def _solved(self, targets: Points) -> Solution:
        if self._observations is None:
            raise InputError("Call fit with the observations first.")
        if self._solution is None or self._solver == "finite":
            self._solution = solve(self._solver, self._spectrum, self._observations, targets, self._support)
        return self._solution
