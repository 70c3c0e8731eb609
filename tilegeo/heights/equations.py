"""The observation equations of the integrated adjustment, one function for each kind.

Every observation is linear in its stations' height H, disturbing potential T and gravity anomaly
Δg. T and Δg are what the reference model leaves, so that model's geoid N₀ and anomaly Δg₀ are taken
off the observed values. Stations keep their longitude and latitude. A difference runs from station
i to station j, and any other observation is at j.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import geocentric, normal_gravity
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import MILLIGAL
from tilegeo.numerics.arrays import Floats, Integers

COLUMNS = ["kind", "from", "to", "value", "x", "y", "z", "sigma"]
"""The columns of a table of observations."""


class Stations:
    """What the equations take as known at each station, for approximate heights H₀."""

    def __init__(self, table: pd.DataFrame, height: Floats) -> None:
        longitude = table["longitude"].to_numpy()
        latitude = table["latitude"].to_numpy()
        self.height = height
        self.geoid: Floats = table["geoid"].to_numpy()
        """N₀ in metres."""
        self.separation: Floats = table["separation"].to_numpy()
        """S = N − ζ in metres: the normal height less H."""
        self.anomaly: Floats = table["anomaly"].to_numpy()
        """Δg₀ in mGal."""
        self.gamma = normal_gravity(latitude, height)
        self.mean_gamma = normal_gravity(latitude, height / 2)
        """Along the plumb line, in m/s²."""
        self.gamma_gradient = (normal_gravity(latitude, height + 1) - self.gamma) / MILLIGAL
        """In mGal per metre."""
        self.normal = unit_vectors(longitude, latitude)
        geocentric_latitude, radius = geocentric(latitude, np.zeros(latitude.size))
        self.foot = radius * unit_vectors(longitude, geocentric_latitude)
        """The point of the ellipsoid below the station, in geocentric metres."""


class _Observed(NamedTuple):
    """The observations of one kind."""

    i: Integers
    j: Integers
    value: Floats
    vector: Floats
    """x, y and z in metres, shape (3, n)."""


class _Term(NamedTuple):
    """For each observation, a coefficient times an unknown at one station."""

    station: Integers
    coefficient: Floats | float


class _Equation(NamedTuple):
    """reduced value = the terms in H + those in T + those in Δg."""

    reduced: Floats
    height: Sequence[_Term] = ()
    potential: Sequence[_Term] = ()
    anomaly: Sequence[_Term] = ()


def _ellipsoidal_height(observed: _Observed, at: Stations) -> _Equation:
    """h − N₀ = H + T/γ."""
    j = observed.j
    return _Equation(
        observed.value - at.geoid[j], height=[_Term(j, 1.0)], potential=[_Term(j, 1 / at.gamma[j])]
    )


def _coordinates(observed: _Observed, at: Stations) -> _Equation:
    """h = n·(X − foot), for the ellipsoid's normal n.

    The rest of X only fixes longitude and latitude.
    """
    j = observed.j
    height = (at.normal[:, j] * (observed.vector - at.foot[:, j])).sum(axis=0)
    return _ellipsoidal_height(observed._replace(value=height), at)


def _baseline(observed: _Observed, at: Stations) -> _Equation:
    """n·(ΔX − Δfoot) = c (h_j − h_i).

    n bisects the two normals, and c is its cosine with either.
    """
    i = observed.i
    j = observed.j
    bisector = at.normal[:, i] + at.normal[:, j]
    bisector /= np.linalg.norm(bisector, axis=0)
    cosine = (bisector * at.normal[:, j]).sum(axis=0)
    rise = (bisector * (observed.vector - at.foot[:, j] + at.foot[:, i])).sum(axis=0)
    return _Equation(
        rise - cosine * (at.geoid[j] - at.geoid[i]),
        height=[_Term(j, cosine), _Term(i, -cosine)],
        potential=[_Term(j, cosine / at.gamma[j]), _Term(i, -cosine / at.gamma[i])],
    )


def _orthometric_height(observed: _Observed, at: Stations) -> _Equation:
    """H itself."""
    return _Equation(observed.value, height=[_Term(observed.j, 1.0)])


def _height_difference(observed: _Observed, at: Stations) -> _Equation:
    """ΔH = H_j − H_i."""
    return _Equation(observed.value, height=[_Term(observed.j, 1.0), _Term(observed.i, -1.0)])


def _geoid_height(observed: _Observed, at: Stations) -> _Equation:
    """N − N₀ = T/γ."""
    j = observed.j
    return _Equation(observed.value - at.geoid[j], potential=[_Term(j, 1 / at.gamma[j])])


def _potential_difference(observed: _Observed, at: Stations) -> _Equation:
    """ΔW + γ̄_j S_j − γ̄_i S_i = −γ̄_j H_j + γ̄_i H_i, from W = W₀ − γ̄ (H + S).

    With H as the unknown, T drops out.
    """
    i = observed.i
    j = observed.j
    reduced = (
        observed.value + at.mean_gamma[j] * at.separation[j] - at.mean_gamma[i] * at.separation[i]
    )
    return _Equation(reduced, height=[_Term(j, -at.mean_gamma[j]), _Term(i, at.mean_gamma[i])])


def _gravity_anomaly(observed: _Observed, at: Stations) -> _Equation:
    """The observed anomaly less Δg₀ is Δg, in mGal."""
    j = observed.j
    return _Equation(observed.value - at.anomaly[j], anomaly=[_Term(j, 1 / MILLIGAL)])


def _gravity(observed: _Observed, at: Stations) -> _Equation:
    """g − Δg₀ = γ(H₀) + (∂γ/∂h)(H − H₀) + Δg, in mGal."""
    j = observed.j
    gradient = at.gamma_gradient[j]
    reduced = observed.value - at.anomaly[j] - at.gamma[j] / MILLIGAL + gradient * at.height[j]
    return _Equation(reduced, height=[_Term(j, gradient)], anomaly=[_Term(j, 1 / MILLIGAL)])


@dataclass(frozen=True)
class Kind:
    """A kind of observation."""

    equation: Callable[[_Observed, Stations], _Equation]
    default_sigma: float
    """In the value's unit: metres, m²/s² or mGal."""
    is_difference: bool = False
    is_vector: bool = False
    """It has x, y and z in place of a value."""
    offset: str | None = None
    """The unknown constant that its observations share, as their datum may not be the model's."""


KINDS = {
    "ellipsoidal_height": Kind(_ellipsoidal_height, 0.02),
    "coordinates": Kind(_coordinates, 0.02, is_vector=True),
    "baseline": Kind(_baseline, 0.01, is_difference=True, is_vector=True),
    "orthometric_height": Kind(_orthometric_height, 0.01),
    "height_difference": Kind(_height_difference, 0.003, is_difference=True),
    "geoid_height": Kind(_geoid_height, 0.03, offset="geoid"),
    "potential_difference": Kind(_potential_difference, 0.03, is_difference=True),
    "gravity": Kind(_gravity, 1.0, offset="gravity"),
    "gravity_anomaly": Kind(_gravity_anomaly, 1.0, offset="gravity"),
}
DEFAULT_SIGMAS = {name: kind.default_sigma for name, kind in KINDS.items()}
DIFFERENCES = [name for name, kind in KINDS.items() if kind.is_difference]
_OFFSETS = list(dict.fromkeys(kind.offset for kind in KINDS.values() if kind.offset))


@dataclass(frozen=True, eq=False)
class Equations:
    """values = height @ H + potential @ T + anomaly @ Δg + offsets @ x, a row per observation."""

    values: Floats
    sigma: Floats
    height: csr_array
    potential: csr_array
    anomaly: csr_array
    offsets: Floats

    @classmethod
    def of(cls, observations: pd.DataFrame, stations: Stations) -> "Equations":
        """From a table with `COLUMNS`, whose `from` and `to` are the stations' numbers."""
        values = np.empty(len(observations))
        offsets = np.zeros((len(observations), len(_OFFSETS)))
        height = []
        potential = []
        anomaly = []
        for name, rows in observations.groupby("kind").indices.items():
            kind = KINDS[name]
            own = observations.iloc[rows]
            observed = _Observed(
                i=own["from"].to_numpy(),
                j=own["to"].to_numpy(),
                value=own["value"].to_numpy(),
                vector=own[["x", "y", "z"]].to_numpy().T,
            )
            equation = kind.equation(observed, stations)
            values[rows] = equation.reduced
            height += [(rows, term) for term in equation.height]
            potential += [(rows, term) for term in equation.potential]
            anomaly += [(rows, term) for term in equation.anomaly]
            if kind.offset:
                offsets[rows, _OFFSETS.index(kind.offset)] = 1.0
        shape = len(observations), stations.height.size
        sigma = observations["sigma"].to_numpy()
        return cls(
            values,
            sigma,
            _matrix(height, shape),
            _matrix(potential, shape),
            _matrix(anomaly, shape),
            offsets,
        )

    def __getitem__(self, rows: Integers) -> "Equations":
        return Equations(**{name: whole[rows] for name, whole in vars(self).items()})

    @property
    def unknown_heights(self) -> Integers:
        """The stations whose height occurs."""
        return np.unique(self.height.indices)

    @property
    def design(self) -> Floats:
        """A column for each of `unknown_heights`, then one for each offset that occurs."""
        of_heights = self.height[:, self.unknown_heights].toarray()
        return np.column_stack([of_heights, self.offsets[:, self.offsets.any(axis=0)]])


def _matrix(terms: list[tuple[Integers, _Term]], shape: tuple[int, int]) -> csr_array:
    """The coefficients by observation (rows) and station (columns), from terms with their rows."""
    if not terms:
        return csr_array(shape)
    observations = np.concatenate([rows for rows, _ in terms])
    stations = np.concatenate([term.station for _, term in terms])
    coefficients = np.concatenate(
        [np.broadcast_to(term.coefficient, rows.shape) for rows, term in terms]
    )
    return coo_array((coefficients, (observations, stations)), shape).tocsr()


def kinds_in(observations: pd.DataFrame) -> pd.Series:
    """The kinds in a user's table, spelt as the keys of `KINDS` are."""
    return observations["kind"].astype(str).str.strip().str.lower()


def numbered(observations: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """A user's table of observations, checked, with station numbers and default sigmas."""
    table = observations.reindex(columns=COLUMNS)
    # An observation at one station may name it in either column.
    start = table["from"].astype(object).where(table["from"].notna(), table["to"]).astype(str)
    end = table["to"].astype(object).where(table["to"].notna(), table["from"]).astype(str)
    number = pd.Series(np.arange(len(names)), names.astype(str))
    number = number[~number.index.duplicated()]
    kind = kinds_in(table)
    table["kind"] = kind
    table["from"] = start.map(number)
    table["to"] = end.map(number)
    table["sigma"] = table["sigma"].fillna(kind.map(DEFAULT_SIGMAS))

    is_vector = kind.isin([name for name, one in KINDS.items() if one.is_vector])
    lacks_value = table[["x", "y", "z"]].isna().any(axis=1).where(is_vector, table["value"].isna())
    lacks_station = table[["from", "to"]].isna().any(axis=1)
    is_miscounted = kind.isin(DIFFERENCES) == (start == end)
    problems = {
        f"its kind is none of {', '.join(KINDS)}": ~kind.isin(list(KINDS)),
        "it names a station that is neither a benchmark nor a point": lacks_station,
        "a difference needs two stations, in `from` and `to`, and other kinds one": is_miscounted,
        "its value, or its x, y or z, is missing": lacks_value,
        "its sigma is not positive": table["sigma"] <= 0,
    }
    for problem, bad in problems.items():
        if bad.any():
            path = observations.attrs.get("path", "observations")
            line = table.index[bad.astype(bool)][0]
            raise InputError(f"{path}, line {line}: {problem}. Mend it.")
    return table.astype({"from": int, "to": int})
