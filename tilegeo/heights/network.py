"""The integrated adjustment: every kind of observation at once, for the heights H and the disturbing potential T.

Each observation is linear in the stations' H, T and gravity anomalies. Stations keep their longitude and latitude.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.sparse import coo_array, csr_array
from scipy.spatial.distance import cdist

from tilegeo.arrays import Floats, Integers
from tilegeo.collocation.adjustment import Adjustment
from tilegeo.collocation.lapack import NotPositiveDefinite
from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS, geocentric, normal_gravity
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import MILLIGAL
from tilegeo.heights.planar import MODELS, PlanarCovariance

DEFAULT_SIGMAS = {
    "ellipsoidal_height": 0.02,
    "coordinates": 0.02,
    "baseline": 0.01,
    "orthometric_height": 0.01,
    "height_difference": 0.003,
    "geoid_height": 0.03,
    "potential_difference": 0.03,
    "gravity": 1.0,
    "gravity_anomaly": 1.0,
}
"""By kind, in metres, m²/s² and mGal."""
_BETWEEN = ("baseline", "height_difference", "potential_difference")
_MOST_OBSERVATIONS, _FITTED_AT_ONCE, _FEWEST_ANOMALIES = 12_000, 400, 15
_LEVEL, _TILT = 100.0, 1e-4
"""Priors in metres and radians for the geoid's plane, which the local models lack."""


@dataclass(frozen=True, eq=False)
class _Equations:
    """values = heights @ H + potential @ T + anomaly @ Δg + offsets @ x."""

    values: Floats
    sigma: Floats
    heights: csr_array
    potential: csr_array
    anomaly: csr_array
    offsets: Floats

    def __getitem__(self, rows: Integers) -> "_Equations":
        return _Equations(*(part[rows] for part in vars(self).values()))

    def design(self) -> tuple[Floats, Integers]:
        """Of the heights that occur and the offsets; and those heights' stations."""
        stations = np.unique(self.heights.indices)
        return np.column_stack(
            [self.heights[:, stations].toarray(), self.offsets[:, self.offsets.any(axis=0)]]
        ), stations


class Network:
    """`stations` has longitude, latitude, a rough `height`, and the reference model's `geoid` and `anomaly`.

    `observations` has kind, the stations' numbers `from` and `to`, value, x, y, z and sigma.
    """

    def __init__(self, stations: pd.DataFrame, observations: pd.DataFrame, model: str | None) -> None:
        if len(observations) > _MOST_OBSERVATIONS:
            raise InputError(
                f"{len(observations):,} observations are more than {_MOST_OBSERVATIONS:,}. Compute a geoid with "
                f"`tilegeo run`, and use the hybrid method."
            )
        self._stations, self._observations = stations, observations
        self._vectors = unit_vectors(stations["longitude"].to_numpy(), stations["latitude"].to_numpy())
        self._height = stations["height"].to_numpy(copy=True)
        self._require_datum(self._equations())
        covariance = None
        for _ in range(2):  # normal gravity and the heights of the covariances follow the adjusted heights
            equations = self._equations()
            design, unknown = equations.design()
            if covariance is None or observations["kind"].eq("gravity").any():
                covariance = self._fitted(equations, model if covariance is None else covariance.model)
            self.adjustment = Adjustment.of(
                self._signal(covariance, equations), equations.sigma, equations.values, design
            )
            moved, self._height[unknown] = (
                np.abs(self._height[unknown] - self.adjustment.estimate[: unknown.size]),
                self.adjustment.estimate[: unknown.size],
            )
            if moved.max() < 1:
                break
        assert covariance is not None
        self.covariance, self.noise = covariance, equations.sigma
        self.height, self.sigma = np.full((2, len(stations)), np.nan)
        self.height[unknown], self.sigma[unknown] = (
            self._height[unknown],
            np.sqrt(np.diag(self.adjustment.parameter_covariance))[: unknown.size],
        )

    def _equations(self) -> _Equations:
        table, latitude, height = self._observations, self._stations["latitude"].to_numpy(), self._height
        geoid, anomaly = self._stations["geoid"].to_numpy(), self._stations["anomaly"].to_numpy()
        gamma, mean_gamma = normal_gravity(latitude, height), normal_gravity(latitude, height / 2)
        slope = (normal_gravity(latitude, height + 1) - gamma) / MILLIGAL
        centric, radius = geocentric(latitude, 0 * latitude)
        foot = radius * unit_vectors(self._stations["longitude"].to_numpy(), centric)
        values, entries = np.empty(len(table)), dict[str, list[tuple[Integers, Integers, Floats]]](H=[], T=[], g=[])
        for kind, rows in table.groupby("kind").indices.items():
            i, j, value = (table[name].to_numpy()[rows] for name in ("from", "to", "value"))
            ones, terms = np.ones(rows.size), list[tuple[str, Integers, Floats]]()
            if kind in ("coordinates", "baseline"):
                # Only the part along the normal says something of heights; the rest fixes longitude and latitude.
                vector, normal = table[["x", "y", "z"]].to_numpy()[rows].T, self._vectors[:, i] + self._vectors[:, j]
                normal /= np.linalg.norm(normal, axis=0)
                value = (normal * (vector - foot[:, j] + foot[:, i] * (kind == "baseline"))).sum(axis=0)
                ones = (normal * self._vectors[:, j]).sum(axis=0)
            if kind in ("ellipsoidal_height", "coordinates", "baseline"):
                ends = [(j, ones), *[(i, -ones)] * (kind == "baseline")]
                terms = [term for at, sign in ends for term in (("H", at, sign), ("T", at, sign / gamma[at]))]
                value = value - sum(sign * geoid[at] for at, sign in ends)
            elif kind in ("orthometric_height", "height_difference"):
                terms = [("H", j, ones), *[("H", i, -ones)] * (kind == "height_difference")]
            elif kind == "potential_difference":  # W = W₀ − γ̄ H: with H as the unknown, T drops out
                terms = [("H", j, -mean_gamma[j]), ("H", i, mean_gamma[i])]
            elif kind == "geoid_height":
                terms, value = [("T", j, 1 / gamma[j])], value - geoid[j]
            else:
                terms, value = [("g", j, ones / MILLIGAL)], value - anomaly[j]
                if kind == "gravity":
                    terms.append(("H", j, slope[j]))
                    value = value - gamma[j] / MILLIGAL + slope[j] * height[j]
            values[rows] = value
            for name, at, factor in terms:
                entries[name].append((rows, at, factor))
        offsets = np.column_stack([table["kind"] == "geoid_height", table["kind"].str.startswith("gravity")]).astype(
            float
        )
        matrices = (_assembled(own, (len(table), latitude.size)) for own in entries.values())
        return _Equations(values, table["sigma"].to_numpy(), *[*matrices, offsets])

    def _require_datum(self, equations: _Equations) -> None:
        """Every height must hang, by some chain of observations, on a levelled one."""
        table = self._observations
        known = np.zeros(len(self._stations), bool)
        known[table["to"][table["kind"] == "orthometric_height"]] = True
        by_gnss, links = (
            table["to"][table["kind"].isin(["ellipsoidal_height", "coordinates"])].to_numpy(),
            table[table["kind"].isin(_BETWEEN)],
        )
        first, second, before = links["from"].to_numpy(), links["to"].to_numpy(), -1
        while known.sum() > before:
            before = known.sum()
            known[by_gnss] |= known[by_gnss].any()
            known[first[known[second]]] = known[second[known[first]]] = True
        if (loose := np.setdiff1d(equations.design()[1], np.flatnonzero(known))).size:
            names = ", ".join(self._stations["name"].iloc[loose[:5]])
            raise InputError(
                f"The network has no datum: no chain of observations ties {loose.size} station(s), such as {names}, "
                f"to a levelled height. Add one."
            )

    def _signal(self, covariance: PlanarCovariance, equations: _Equations) -> Floats:
        level, total = self._height - self._height.min(), np.zeros((equations.values.size,) * 2)
        parts = [
            (matrix[:, used], used)
            for matrix in (equations.potential, equations.anomaly)
            for used in [np.unique(matrix.indices)]
        ]
        for first, second in ((0, 0), (0, 1), (1, 1)):
            (left, i), (right, j) = parts[first], parts[second]
            chord = EARTH_RADIUS * cdist(self._vectors.T[i], self._vectors.T[j])
            block = covariance(chord, level[i, None] + level[j], first + second)
            if first + second == 0 and i.size:
                away = EARTH_RADIUS * (self._vectors[:, i] - self._vectors[:, i].mean(axis=1, keepdims=True))
                block += 9.8**2 * (_LEVEL**2 + _TILT**2 * away.T @ away)
            block = left @ (right @ block.T).T
            total += block if first == second else block + block.T
        return total

    def _fitted(self, equations: _Equations, model: str | None) -> PlanarCovariance:
        """By restricted maximum likelihood: on the anomalies, or where they are few on the heights."""
        table = self._observations
        rows = np.flatnonzero(table["kind"].str.startswith("gravity"))
        if rows.size >= _FEWEST_ANOMALIES:
            centre = self._vectors[:, table["to"].iloc[rows]]
            part = equations[rows[np.argsort(-centre.mean(axis=1) @ centre, kind="stable")[:_FITTED_AT_ONCE]]]
            values, design = part.values - part.heights @ self._height, np.ones((part.values.size, 1))
        else:
            levelled = table["to"][table["kind"] == "orthometric_height"].to_numpy()
            chosen = levelled[:: 1 + 2 * levelled.size // _FITTED_AT_ONCE]
            part = (
                equations
                if len(table) <= _FITTED_AT_ONCE
                else equations[np.flatnonzero(table["to"].isin(chosen) & table["from"].isin(chosen))]
            )
            values, design = part.values, part.design()[0]

        def cost(name: str) -> Callable[[Floats], float]:
            def of(scaled: Floats) -> float:
                try:
                    adjustment = Adjustment.of(self._signal(_scaled(name, scaled), part), part.sigma, values, design)
                except (NotPositiveDefinite, np.linalg.LinAlgError):
                    return 1e30
                return adjustment.misfit + adjustment.log_determinant + float(scaled @ scaled)

            return of

        options = {"xatol": 0.05, "fatol": 0.2, "maxfev": 60, "initial_simplex": [[0, 0], [0.6, 0], [0, -0.6]]}
        fits = {
            name: minimize(cost(name), [0, 0], method="Nelder-Mead", options=options)
            for name in ([model] if model else MODELS)
        }
        best = min(fits, key=lambda name: fits[name].fun)
        return _scaled(best, fits[best].x)


def _scaled(model: str, scaled: Floats) -> PlanarCovariance:
    """About a prior of 15 mGal and 15 km, each good to a factor of e."""
    return PlanarCovariance(model, float(15 * MILLIGAL * np.exp(scaled[0])) ** 2, float(15e3 * np.exp(scaled[1])))


def _assembled(entries: list[tuple[Integers, Integers, Floats]], shape: tuple[int, int]) -> csr_array:
    if not entries:
        return csr_array(shape)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape).tocsr()


def numbered(observations: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """A user's table of observations, checked, with the stations' numbers and the default sigmas."""
    table = observations.reindex(columns=["kind", "from", "to", "value", "x", "y", "z", "sigma"])
    kind = table["kind"].astype(str).str.strip().str.lower()
    start, end = (
        table[name].astype(object).where(table[name].notna(), table[other]).astype(str)
        for name, other in (("from", "to"), ("to", "from"))
    )
    number = pd.Series(np.arange(len(names)), names.astype(str))
    number = number[~number.index.duplicated()]
    table = table.assign(
        **{
            "kind": kind,
            "from": start.map(number),
            "to": end.map(number),
            "sigma": table["sigma"].fillna(kind.map(DEFAULT_SIGMAS)),
        }
    )
    by_vector = kind.isin(["coordinates", "baseline"])
    problems = {
        f"its kind is none of {', '.join(DEFAULT_SIGMAS)}": ~kind.isin(list(DEFAULT_SIGMAS)),
        "it names a station that is neither a benchmark nor a point": table[["from", "to"]].isna().any(axis=1),
        "a difference needs two stations, in `from` and `to`, and other kinds one": kind.isin(_BETWEEN)
        == (start == end),
        "its value, or its x, y or z, is missing": table[["x", "y", "z"]]
        .isna()
        .any(axis=1)
        .where(by_vector, table["value"].isna()),
        "its sigma is not positive": table["sigma"] <= 0,
    }
    for problem, bad in problems.items():
        if bad.any():
            raise InputError(
                f"{observations.attrs.get('path', 'observations')}, line {table.index[bad.astype(bool)][0]}: "
                f"{problem}. Mend it."
            )
    return table.astype({"from": int, "to": int})
