"""The integrated adjustment: every kind of observation at once, by collocation with parameters.

In y = A x + s + v, the parameters x are the stations' heights and the offsets. The signal s is what
the disturbing potential and the gravity anomalies add to each observation, under a planar
covariance that is fitted to the data.
"""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from tilegeo.collocation.adjustment import Adjustment
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import MILLIGAL
from tilegeo.heights.equations import DIFFERENCES, Equations, Stations
from tilegeo.heights.matrices import white_sigma
from tilegeo.heights.planar import MODELS, PlanarCovariance
from tilegeo.model.likelihood import (
    Estimate,
    Factors,
    Matrices,
    Part,
    Prior,
    blocks_of,
    most_probable,
)
from tilegeo.numerics.arrays import Floats, Integers, Selection

_MOST_OBSERVATIONS = 12_000
"""Their covariance matrix is dense, and takes a gigabyte."""
_SETTLED = 1.0
"""In metres. If a height moves so far from its approximate value, the equations are set up anew."""
_LEVEL = 100.0
_TILT = 1e-4
"""Priors in metres and radians for the geoid's plane, which the local models lack."""
_ROUGH_GRAVITY = 9.8
"""In m/s². It only turns those priors into potential."""

_FITTED_AT_ONCE = 400
"""Each trial of a covariance factors a matrix of about so many observations."""
_FEWEST_ANOMALIES = 15
"""Fewer say too little about the covariance, which is then fitted to the heights."""
_PRIOR_SIGMA = 15 * MILLIGAL
_PRIOR_LENGTH = 15e3
_PRIORS = {"sigma": Prior(1.0), "length": Prior(1.0)}
"""The anomalies' usual standard deviation and length in metres, each good to a factor of e."""


class Network:
    """The adjusted heights of a network of stations.

    `stations` has name, longitude, latitude, a rough `height`, and there the `geoid`, `separation`
    and `anomaly`.

    `observations` has kind, the stations' numbers `from` and `to`, value, x, y, z and sigma.
    `model` names the planar covariance; with None the likeliest is taken. `shared` is the part of
    the observations' errors that is not white.
    """

    def __init__(
        self,
        stations: pd.DataFrame,
        observations: pd.DataFrame,
        model: str | None,
        shared: csr_array,
    ) -> None:
        if len(observations) > _MOST_OBSERVATIONS:
            raise InputError(
                f"{len(observations):,} observations are more than {_MOST_OBSERVATIONS:,}. "
                "Compute a geoid with `tilegeo run`, and use the hybrid method."
            )
        self._stations = stations
        self._observations = observations
        self._shared = shared
        longitude = stations["longitude"].to_numpy()
        latitude = stations["latitude"].to_numpy()
        self._vectors = unit_vectors(longitude, latitude)
        self._approximate = stations["height"].to_numpy(copy=True)

        equations = self._equations()
        unknown = equations.unknown_heights
        self._require_datum(unknown)
        self.covariance = self._fitted_covariance(equations, model)
        self.adjustment = self._adjusted(equations)
        if self._update_heights(unknown) >= _SETTLED:
            # Normal gravity and the heights of the covariances follow the adjusted heights.
            equations = self._equations()
            # So do the anomalies that observed gravity gives.
            if observations["kind"].eq("gravity").any():
                self.covariance = self._fitted_covariance(equations, self.covariance.model)
            self.adjustment = self._adjusted(equations)

        self.noise = equations.sigma
        self.height = np.full(len(stations), np.nan)
        """In metres, like `sigma`; NaN where no observation gives it."""
        self.sigma = np.full(len(stations), np.nan)
        self.height[unknown] = self.adjustment.estimate[: unknown.size]
        self.sigma[unknown] = np.sqrt(np.diag(self.adjustment.parameter_covariance))[: unknown.size]

    def _equations(self) -> Equations:
        return Equations.of(self._observations, Stations(self._stations, self._approximate))

    def _adjusted(self, equations: Equations) -> Adjustment:
        signal = self._signal(self.covariance, equations)
        return self._with_errors(signal, slice(None), equations.values, equations.design)

    def _with_errors(
        self, signal: Floats, rows: Selection, values: Floats, design: Floats
    ) -> Adjustment:
        shared = self._shared[rows][:, rows].toarray() if self._shared.nnz else 0.0
        signal += shared
        white = white_sigma(self._observations["sigma"].to_numpy()[rows] ** 2, shared)
        return Adjustment.of(signal, white, values, design)

    def _update_heights(self, unknown: Integers) -> float:
        """Take the adjusted heights as approximate ones. Returns the largest change in metres."""
        adjusted = self.adjustment.estimate[: unknown.size]
        change = np.abs(adjusted - self._approximate[unknown]).max()
        self._approximate[unknown] = adjusted
        return float(change)

    def _stations_of(self, *kinds: str) -> Integers:
        """The station of each observation of these kinds."""
        return self._observations["to"][self._observations["kind"].isin(kinds)].to_numpy()

    def _require_datum(self, unknown: Integers) -> None:
        """Every unknown height must hang, by some chain of observations, on a levelled one."""
        differences = self._observations[self._observations["kind"].isin(DIFFERENCES)]
        start = differences["from"].to_numpy()
        end = differences["to"].to_numpy()
        by_gnss = self._stations_of("ellipsoidal_height", "coordinates")
        is_tied = np.zeros(len(self._stations), bool)
        is_tied[self._stations_of("orthometric_height")] = True
        tied_before = -1
        while is_tied.sum() > tied_before:
            tied_before = is_tied.sum()
            # One GNSS station of known height fixes the geoid's level, and so ties all the others.
            is_tied[by_gnss] |= is_tied[by_gnss].any()
            is_tied[start[is_tied[end]]] = True
            is_tied[end[is_tied[start]]] = True
        loose = unknown[~is_tied[unknown]]
        if loose.size:
            names = ", ".join(self._stations["name"].iloc[loose[:5]])
            raise InputError(
                f"The network has no datum: no chain of observations ties {loose.size} station(s), "
                f"such as {names}, to a levelled height. Add one."
            )

    def _signal(self, covariance: PlanarCovariance, equations: Equations) -> Floats:
        """The covariance of the signal P T + G Δg, for the equations' coefficients P and G:

        P C_TT Pᵀ + P C_Tg Gᵀ + G C_gT Pᵀ + G C_gg Gᵀ
        """
        with_potential = np.unique(equations.potential.indices)
        with_anomaly = np.unique(equations.anomaly.indices)
        p = equations.potential[:, with_potential]
        g = equations.anomaly[:, with_anomaly]
        above_plane = self._approximate - self._approximate.min()

        def between(first: Integers, second: Integers, anomalies: int) -> Floats:
            distance = EARTH_RADIUS * cdist(self._vectors.T[first], self._vectors.T[second])
            return covariance(distance, above_plane[first, None] + above_plane[second], anomalies)

        c_tt = between(with_potential, with_potential, anomalies=0)
        c_tt = c_tt + self._plane_covariance(with_potential)
        total = p @ (p @ c_tt.T).T
        mixed = p @ (g @ between(with_potential, with_anomaly, anomalies=1).T).T
        total += mixed + mixed.T
        total += g @ (g @ between(with_anomaly, with_anomaly, anomalies=2).T).T
        return total

    def _plane_covariance(self, stations: Integers) -> Floats:
        """Of T in m⁴/s⁴, for a geoid that is a plane of random level and tilt."""
        if not stations.size:
            return np.empty((0, 0))
        vectors = self._vectors[:, stations]
        from_centre = EARTH_RADIUS * (vectors - vectors.mean(axis=1, keepdims=True))
        return _ROUGH_GRAVITY**2 * (_LEVEL**2 + _TILT**2 * from_centre.T @ from_centre)

    def _fitted_covariance(self, equations: Equations, model: str | None) -> PlanarCovariance:
        """By restricted maximum likelihood: on the anomalies, or if they are few on heights."""
        gravity = np.flatnonzero(self._observations["kind"].isin(["gravity", "gravity_anomaly"]))
        if gravity.size >= _FEWEST_ANOMALIES:
            rows = self._most_central(gravity)
            sample = equations[rows]
            values = sample.values - sample.height @ self._approximate
            design = np.ones((values.size, 1))
        else:
            rows = self._among_some_benchmarks()
            sample = equations[rows]
            values = sample.values
            design = sample.design

        shared = self._shared[rows][:, rows].toarray()
        white = white_sigma(self._observations["sigma"].to_numpy()[rows] ** 2, shared)
        errors = Part.known([shared + np.diag(white**2)])

        def fitted(name: str) -> Estimate:
            def signal(factors: Factors) -> list[Matrices]:
                return [Matrices.of(self._signal(_about_prior(name, factors), sample))]

            parts = [Part(signal, shapes=list(_PRIORS)), errors]
            return most_probable(blocks_of([values], [design]), parts, _PRIORS)

        fits = {name: fitted(name) for name in ([model] if model else MODELS)}
        best = min(fits, key=lambda name: fits[name].cost)
        return _about_prior(best, fits[best].factors)

    def _most_central(self, rows: Integers) -> Integers:
        """Those of the observations `rows` nearest their centre, which keeps their density."""
        vectors = self._vectors[:, self._observations["to"].iloc[rows]]
        closeness = vectors.mean(axis=1) @ vectors
        return rows[np.argsort(-closeness, kind="stable")[:_FITTED_AT_ONCE]]

    def _among_some_benchmarks(self) -> Integers:
        """All observations if they are few, else those among every so many levelled stations."""
        table = self._observations
        if len(table) <= _FITTED_AT_ONCE:
            return np.arange(len(table))
        levelled = self._stations_of("orthometric_height")
        # A benchmark has two observations, h and H.
        chosen = levelled[:: 1 + 2 * levelled.size // _FITTED_AT_ONCE]
        return np.flatnonzero(table["to"].isin(chosen) & table["from"].isin(chosen))


def _about_prior(model: str, factors: Factors) -> PlanarCovariance:
    sigma = _PRIOR_SIGMA * factors["sigma"]
    return PlanarCovariance(model, sigma**2, _PRIOR_LENGTH * factors["length"])
