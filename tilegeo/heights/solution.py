"""Orthometric heights for GNSS points, by any of four schemes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tilegeo.arrays import Floats
from tilegeo.collocation.screening import LeftOut, leave_one_out
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.points import unit_vectors
from tilegeo.field.quantities import MILLIGAL
from tilegeo.heights.correctors import Plane
from tilegeo.heights.geoids import Geoid, GeoidLike
from tilegeo.heights.network import DEFAULT_SIGMAS, Network, numbered
from tilegeo.heights.stations import ANOMALIES, OBSERVATIONS, TableLike, loaded, refuse, stations_with
from tilegeo.heights.surfaces import SUSPECT, Differences, Hybrid, Polynomial, Spectral, Surface

METHODS = ("hybrid", "integrated", "polynomial", "spectral")
_HEIGHTS = ("ellipsoidal_height", "orthometric_height")
_GEOID_SIGMA = 0.015
_MOST_BENCHMARKS = 15_000
_FEWEST_FOR_A_PLANE = 8
_GRID_NODES = 400
_Fitted = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Heights:
    """The result of `orthometric_heights`; all lengths in metres."""

    points: pd.DataFrame
    """As given, with orthometric_height, orthometric_height_sigma and `extrapolated`: beyond the benchmarks' hull."""
    benchmarks: pd.DataFrame
    """As given, with `residual` (the levelled height less that from the others), its `sigma`, and `suspect`."""
    statistics: dict[str, float | str]
    """Of those residuals, and what the method estimated."""
    notes: list[str]
    _fitted: _Fitted | None = field(repr=False)

    def grid(self, longitude: ArrayLike | None = None, latitude: ArrayLike | None = None) -> xr.Dataset:
        """The fitted geoid h − H and its sigma on two axes in degrees; NaN beyond the geoid that it started from.

        By default the axes span the benchmarks and the points, in whole arc minutes.
        """
        if self._fitted is None:
            raise InputError("The integrated method gives heights at its stations only. Use the hybrid one for a grid.")
        axes = {
            name: self._axis(name) if given is None else np.asarray(given, float)
            for name, given in (("latitude", latitude), ("longitude", longitude))
        }
        east, north = np.meshgrid(axes["longitude"], axes["latitude"])
        value, variance = (one.reshape(east.shape) for one in self._fitted(east.ravel(), north.ravel()))
        about = {"units": "m", "long_name": "hybrid geoid height"}
        grids = {
            "geoid": (list(axes), value, about),
            "geoid_sigma": (list(axes), np.sqrt(variance), {"units": "m", "long_name": "its standard error"}),
        }
        return xr.Dataset(grids, axes, {"model_type": "hybrid"})

    def _axis(self, name: str) -> Floats:
        minutes = 60 * np.concatenate([self.points[name], self.benchmarks[name]])
        if name == "longitude":
            minutes = minutes[0] + (minutes - minutes[0] + 10_800) % 21_600 - 10_800
        step = np.ceil((np.ptp(minutes) + 1) / _GRID_NODES)
        return np.arange(minutes.min() // step - 1, minutes.max() // step + 3) * step / 60


def orthometric_heights(
    benchmarks: TableLike,
    points: TableLike,
    *,
    geoid: GeoidLike = None,
    method: str = "hybrid",
    corrector: str | None = None,
    order: int | None = None,
    smoothing: bool = True,
    observations: TableLike | None = None,
    gravity: TableLike | None = None,
    covariance: str | None = None,
) -> Heights:
    """Orthometric heights at GNSS points, from levelled benchmarks. Tables are files or DataFrames.

    `benchmarks` have longitude, latitude, ellipsoidal_height and orthometric_height, and `points` the first three; both
    may have a name and each height's `_sigma`. `geoid` is a store, a grid or a global model.

    - "hybrid" and "spectral" take a `corrector`: "bias", "plane", "four" or "five".
    - "polynomial" takes an `order`, else cross-validation chooses it; without `smoothing` all benchmarks weigh alike.
    - "integrated" takes more `observations` (kind, from, to, value or x, y, z, and sigma), a table of `gravity`
      anomalies, and a planar `covariance`: "exponential", "reilly", "moritz" or "poisson".
    """
    options = {"integrated": (observations, gravity, covariance), "polynomial": (order, None if smoothing else False)}
    if method not in METHODS:
        raise InputError(f"{method!r} is not a method. Use one of: {', '.join(METHODS)}.")
    for owner, given in options.items():
        if owner != method and any(one is not None for one in given):
            raise InputError(f'Some of these options are for the method "{owner}", not "{method}". Leave them out.')
    if corrector is not None and method in options:
        raise InputError(f'The method "{method}" has no corrector. Leave it out.')
    start, is_network = Geoid(geoid), observations is not None
    notes = start.notes
    known = loaded(benchmarks, stations_with(*_HEIGHTS[is_network:]), "benchmarks", notes)
    wanted = loaded(points, stations_with(*_HEIGHTS[: 1 - is_network]), "points", notes)
    if not is_network:
        refuse(wanted, wanted["ellipsoidal_height"].isna(), "the ellipsoidal height is missing")
        if (incomplete := known[list(_HEIGHTS)].isna().any(axis=1)).any():
            notes.append(
                f"{incomplete.sum()} benchmark(s) lack a height and are not used: line "
                f"{', '.join(map(str, known.index[incomplete][:5]))}."
            )
            known = known[~incomplete]
        refuse(
            known,
            (known[_HEIGHTS[0]] - known[_HEIGHTS[1]]).abs() > 200,
            "h − H is no geoid height",
            "Check the columns and units.",
        )
    if not 1 <= len(known) <= _MOST_BENCHMARKS:
        raise InputError(
            f"There must be 1 to {_MOST_BENCHMARKS:,} benchmarks, not {len(known):,}. Without one, there is no datum."
        )
    for table in (known, wanted):
        refuse(
            table,
            np.isnan(start.at(*_place(table))[0]),
            f"it lies outside the grid of {start.name}",
            "Give a geoid that covers it.",
        )
    plane, fitted = Plane.among(unit_vectors(*_place(known))), None
    if method == "integrated":
        others = None if observations is None else loaded(observations, OBSERVATIONS, "observations", notes)
        anomalies = None if gravity is None else loaded(gravity, ANOMALIES, "gravity", notes)
        height, sigma, left_out, details = _integrated(known, wanted, start, others, anomalies, covariance, notes)
    else:
        surface = _surface(method, _differences(known, start), plane, start, corrector, order, smoothing, notes)
        fitted = _on_geoid(surface, start)
        separation, variance = fitted(*_place(wanted))
        height = wanted["ellipsoidal_height"].to_numpy() - separation
        own = _sigmas(wanted, "ellipsoidal_height", np.nan) ** 2
        sigma = np.sqrt(
            variance + np.where(np.isnan(own), surface.factors[0] * np.mean(_sigmas(known, _HEIGHTS[0]) ** 2), own)
        )
        left_out, details = (
            LeftOut(-surface.left_out.residual, surface.left_out.sigma, surface.left_out.is_outlier),
            surface.details,
        )
    outside = plane.is_outside(unit_vectors(*_place(wanted)))
    checked = known.assign(residual=left_out.residual, sigma=left_out.sigma, suspect=left_out.is_outlier)
    statistics: dict[str, float | str] = {"method": method, "benchmarks": len(known)}
    if np.isfinite(left_out.ratio).any():
        statistics |= {
            name: float(np.sqrt(np.nanmean(one**2)))
            for name, one in (("rms", left_out.residual), ("error_over_sigma", left_out.ratio))
        }
    if left_out.is_outlier.any():
        names = checked["name"] if "name" in checked else "line " + checked.index.astype(str)
        notes.append(
            f"{left_out.is_outlier.sum()} suspect benchmark(s), still used: "
            f"{', '.join(map(str, names[left_out.is_outlier][:10]))}."
        )
    if outside.any():
        notes.append(f"{outside.sum():,} point(s) lie beyond the benchmarks, and are flagged as extrapolated.")
    result = wanted.assign(orthometric_height=height, orthometric_height_sigma=sigma, extrapolated=outside)
    return Heights(result, checked, statistics | details, notes, fitted)


def _place(table: pd.DataFrame) -> tuple[Floats, Floats]:
    return table["longitude"].to_numpy(float), table["latitude"].to_numpy(float)


def _sigmas(table: pd.DataFrame, height: str, default: float | None = None) -> Floats:
    given = table.get(f"{height}_sigma", pd.Series(np.nan, table.index))
    return given.fillna(DEFAULT_SIGMAS[height] if default is None else default).to_numpy(float)


def _geoid_at(geoid: Geoid, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    value, sigma = geoid.at(longitude, latitude)
    return value, np.full(value.size, _GEOID_SIGMA * geoid.is_given) if sigma is None else sigma


def _differences(known: pd.DataFrame, geoid: Geoid) -> Differences:
    value, sigma = _geoid_at(geoid, *_place(known))
    variances = np.array([*(_sigmas(known, name) for name in _HEIGHTS), sigma]) ** 2
    difference = (known[_HEIGHTS[0]] - known[_HEIGHTS[1]]).to_numpy(float) - value
    return Differences(
        Observations.of("geoid", *_place(known), value=difference, sigma=np.sqrt(variances.sum(axis=0))), variances
    )


def _surface(
    method: str,
    differences: Differences,
    plane: Plane,
    geoid: Geoid,
    corrector: str | None,
    order: int | None,
    smoothing: bool,
    notes: list[str],
) -> Surface:
    if method == "polynomial":
        return Polynomial(differences, plane, order, smoothing)
    if not geoid.is_given:
        if method == "spectral":
            raise InputError("The spectral method combines the benchmarks with a gravimetric geoid. Give one.")
        notes.append("No geoid is given, so the benchmarks alone shape the surface.")
    elif corrector is None and (plane.is_line or len(differences.observations) < _FEWEST_FOR_A_PLANE):
        notes.append(
            f"The benchmarks are {'collinear' if plane.is_line else 'few'}, so the corrector is a bias, not a plane."
        )
        corrector = "bias"
    return (Hybrid if method == "hybrid" else Spectral)(differences, plane, corrector or "plane")


def _on_geoid(surface: Surface, geoid: Geoid) -> _Fitted:
    def fitted(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        (start, sigma), (correction, variance) = (
            _geoid_at(geoid, longitude, latitude),
            surface.at(unit_vectors(longitude, latitude)),
        )
        return start + correction, variance + surface.factors[2] * sigma**2 + 0 * start

    return fitted


def _integrated(
    known: pd.DataFrame,
    wanted: pd.DataFrame,
    geoid: Geoid,
    others: pd.DataFrame | None,
    anomalies: pd.DataFrame | None,
    model: str | None,
    notes: list[str],
) -> tuple[Floats, Floats, LeftOut, dict[str, float | str]]:
    """A global model is removed and restored; a grid counts as observed geoid heights."""
    parts = [known, wanted.drop(columns=["orthometric_height"], errors="ignore")]
    if anomalies is not None:
        if "value" not in anomalies:
            raise InputError(f"{anomalies.attrs['path']}: no column of anomalies. Name it `value`.")
        if (missing := anomalies["value"].isna()).any():
            notes.append(f"{missing.sum():,} gravity row(s) with a missing value are not used.")
        parts.append(anomalies[~missing])
    stations = pd.concat([part.assign(line=part.index) for part in parts], ignore_index=True).reindex(
        columns=[
            "name",
            "line",
            "longitude",
            "latitude",
            "height",
            "value",
            "sigma",
            *_HEIGHTS,
            *(f"{name}_sigma" for name in _HEIGHTS),
        ]
    )
    stations["name"] = stations["name"].astype(object).fillna("line " + stations["line"].astype(str)).astype(str)
    number, place, count = pd.Series(np.arange(len(stations))), _place(stations), len(known) + len(wanted)

    def rows(kind: str, value: ArrayLike, sigma: ArrayLike) -> pd.DataFrame:
        table = pd.DataFrame({"kind": kind, "from": number, "to": number, "value": value, "sigma": sigma})
        return table.dropna(subset="value").fillna({"sigma": DEFAULT_SIGMAS[kind]})

    tables = [rows(name, stations[name], _sigmas(stations, name)) for name in _HEIGHTS[::-1]]
    tables.append(rows("gravity_anomaly", stations["value"], stations["sigma"]))
    if geoid.grid is not None:
        value, sigma = geoid.at(*place)
        tables.append(rows("geoid_height", np.where(number < count, value, np.nan), np.nan if sigma is None else sigma))
    if others is not None:
        names = stations["name"][:count]
        refuse(
            known,
            names.duplicated(keep=False).to_numpy()[: len(known)],
            "another station has this name",
            "Give each its own.",
        )
        tables.append(numbered(others, names))
    offset = np.nan_to_num((stations[_HEIGHTS[0]] - stations[_HEIGHTS[1]]).median())
    rough = stations[_HEIGHTS[1]].fillna(stations[_HEIGHTS[0]] - offset).fillna(stations["height"])
    stations = stations.assign(height=rough.fillna(rough.median()).fillna(0.0), geoid=0.0, anomaly=0.0)
    if geoid.model is not None:
        for column, quantity in (("geoid", "height_anomaly"), ("anomaly", "gravity_anomaly")):
            stations[column] = geoid.model.evaluate(quantity, *place, stations["height"].to_numpy())
    table = pd.concat(tables, ignore_index=True).reindex(
        columns=["kind", "from", "to", "value", "x", "y", "z", "sigma"]
    )
    network = Network(stations, table, model)
    own = slice(len(known), count)
    refuse(wanted, np.isnan(network.height[own]), "no observation gives its height", "Add one.")
    everything = Observations.of("geoid", *(axis[table["to"]] for axis in place), value=0, sigma=network.noise)
    found = leave_one_out(network.adjustment, everything, pd.factorize(table["kind"])[0], SUSPECT)
    residual, sigma, suspect = np.full(len(known), np.nan), np.full(len(known), np.nan), np.zeros(len(known), bool)
    levelled = tables[0]["to"].to_numpy()
    # Once a station's GNSS height is an outlier, nothing checks its levelled one; then the first comparison stands.
    first = leave_one_out(network.adjustment, everything, np.zeros(len(table), int), np.inf)
    residual[levelled], sigma[levelled] = np.where(
        np.isnan(found.residual), [first.residual, first.sigma], [found.residual, found.sigma]
    )[:, : levelled.size]
    flagged = table[found.is_outlier]
    suspect[flagged["to"][flagged["kind"].isin(_HEIGHTS) & (flagged["to"] < len(known))]] = True
    for kind, group in flagged[~flagged["kind"].isin(_HEIGHTS)].groupby("kind"):
        notes.append(
            f"{len(group)} suspect {kind} observation(s), at: {', '.join(stations['name'].iloc[group['to'][:5]])}."
        )
    fit = network.covariance
    details: dict[str, float | str] = {
        "covariance": fit.model,
        "anomaly_sigma": fit.variance**0.5 / MILLIGAL,
        "length": fit.length,
    }
    return network.height[own], network.sigma[own], LeftOut(residual, sigma, suspect), details
