"""The integrated method: the user's tables become one network, which is adjusted as a whole."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, lil_array

from tilegeo.collocation.screening import LeftOut, leave_one_out
from tilegeo.errors import InputError
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import MILLIGAL
from tilegeo.formats.benchmarks import HEIGHTS
from tilegeo.heights.equations import COLUMNS, DEFAULT_SIGMAS, numbered
from tilegeo.heights.geoids import Geoid
from tilegeo.heights.marks import Estimate, place_of, refuse, sigmas_of
from tilegeo.heights.matrices import KINDS, HeightErrors
from tilegeo.heights.network import Network
from tilegeo.heights.surfaces import SUSPECT
from tilegeo.numerics.arrays import Floats

_STATION_COLUMNS = [
    "name",
    "line",
    "longitude",
    "latitude",
    *HEIGHTS,
    *(f"{name}_sigma" for name in KINDS),
]
_GRAVITY_COLUMNS = ["height", "value", "sigma"]


def integrated_heights(
    known: pd.DataFrame,
    wanted: pd.DataFrame,
    geoid: Geoid,
    others: pd.DataFrame | None,
    anomalies: pd.DataFrame | None,
    model: str | None,
    errors: HeightErrors,
    notes: list[str],
) -> Estimate:
    """Adjust the benchmarks `known` and the points `wanted`.

    `others` are further observations, and `anomalies` are those of gravity. A global model is
    removed and restored; a grid counts as observed geoid heights.
    """
    stations = _all_stations(known, wanted, anomalies, notes)
    named = len(known) + len(wanted)
    tables = _implied_observations(stations, named, geoid)
    implied = pd.concat(tables, ignore_index=True)
    if others is not None:
        names = stations["name"][:named]
        is_shared = names.duplicated(keep=False).to_numpy()[: len(known)]
        refuse(known, is_shared, "another station has this name", "Give each its own.")
        tables.append(numbered(others, names))
    observations = pd.concat(tables, ignore_index=True).reindex(columns=COLUMNS)

    shared = _shared_errors(errors, implied, len(observations))
    stations = _with_reference_values(stations, _rough_heights(stations), geoid)
    network = Network(stations, observations, model, shared)
    if geoid.model is not None and stations[list(HEIGHTS)][:named].isna().all(axis=1).any():
        # The model depends on the height, which for some stations only the adjustment has told.
        height = np.where(np.isnan(network.height), stations["height"], network.height)
        at_adjusted_heights = _with_reference_values(stations, height, geoid)
        network = Network(at_adjusted_heights, observations, model, shared)
    points = slice(len(known), named)
    refuse(wanted, np.isnan(network.height[points]), "no observation gives its height", "Add one.")
    left_out = _screened(network, stations, observations, len(known), notes)
    details: dict[str, float | str] = {
        "covariance": network.covariance.model,
        "anomaly_sigma": network.covariance.variance**0.5 / MILLIGAL,
        "length": network.covariance.length,
    }
    adjusted = {
        "adjusted_orthometric_height": network.height[: len(known)],
        "adjusted_orthometric_height_sigma": network.sigma[: len(known)],
    }
    return Estimate(network.height[points], network.sigma[points], left_out, details, adjusted)


def _shared_errors(errors: HeightErrors, implied: pd.DataFrame, count: int) -> csr_array:
    """The errors' covariances among `count` observations, of which the `implied` come first."""
    shared = lil_array((count, count))
    for kind in errors.shared:
        rows = np.flatnonzero(implied["kind"] == kind.replace("geoid", "geoid_height"))
        stations = implied["to"].to_numpy()[rows]
        shared[np.ix_(rows, rows)] = errors.block(kind, stations, stations)
    return shared.tocsr()


def _all_stations(
    known: pd.DataFrame, wanted: pd.DataFrame, anomalies: pd.DataFrame | None, notes: list[str]
) -> pd.DataFrame:
    """The benchmarks, then the points, then the gravity stations.

    Those without a name are named by their line.
    """
    tables = [known, wanted.drop(columns=["orthometric_height"], errors="ignore")]
    if anomalies is not None:
        if "value" not in anomalies:
            raise InputError(f"{anomalies.attrs['path']}: no column of anomalies. Name it `value`.")
        missing = anomalies["value"].isna()
        if missing.any():
            notes.append(f"{missing.sum():,} gravity row(s) with a missing value are not used.")
        tables.append(anomalies[~missing])
    stations = pd.concat([table.assign(line=table.index) for table in tables], ignore_index=True)
    stations = stations.reindex(columns=_STATION_COLUMNS + _GRAVITY_COLUMNS)
    by_line = "line " + stations["line"].astype(str)
    stations["name"] = stations["name"].astype(object).fillna(by_line).astype(str)
    return stations


def _implied_observations(stations: pd.DataFrame, named: int, geoid: Geoid) -> list[pd.DataFrame]:
    """What the stations' own columns hold, and a geoid grid at the first `named`.

    The levelled heights come first.
    """
    number = pd.Series(np.arange(len(stations)))

    def observed(kind: str, value: ArrayLike, sigma: ArrayLike) -> pd.DataFrame:
        table = pd.DataFrame(
            {"kind": kind, "from": number, "to": number, "value": value, "sigma": sigma}
        )
        return table.dropna(subset="value").fillna({"sigma": DEFAULT_SIGMAS[kind]})

    def observed_height(kind: str) -> pd.DataFrame:
        return observed(kind, stations[kind], sigmas_of(stations, kind))

    tables = [
        observed_height("orthometric_height"),
        observed_height("ellipsoidal_height"),
        observed("gravity_anomaly", stations["value"], stations["sigma"]),
    ]
    if geoid.grid is not None:
        zero = geoid.at(*place_of(stations), stations["ellipsoidal_height"].to_numpy(float))
        value = np.where(number < named, zero.value, np.nan)
        of_grid = pd.Series(np.nan if zero.sigma is None else zero.sigma, number)
        tables.append(observed("geoid_height", value, stations["geoid_sigma"].fillna(of_grid)))
    return tables


def _rough_heights(stations: pd.DataFrame) -> Floats:
    """The stations' approximate heights above sea level, in metres.

    A station that has no height of any kind gets the others' median.
    """
    levelled = stations["orthometric_height"]
    by_gnss = stations["ellipsoidal_height"]
    usual_geoid = np.nan_to_num((by_gnss - levelled).median())
    rough = levelled.fillna(by_gnss - usual_geoid).fillna(stations["height"])
    return rough.fillna(rough.median()).fillna(0.0).to_numpy(float)


def _with_reference_values(stations: pd.DataFrame, height: Floats, geoid: Geoid) -> pd.DataFrame:
    """The stations with that `height`, and with the `separation`, `geoid` and `anomaly` there.

    The last two are those of the global model, or 0 without one.
    """
    place = place_of(stations)
    by_gnss = stations["ellipsoidal_height"].to_numpy(float)
    ellipsoidal = np.where(np.isnan(by_gnss), geoid.ellipsoidal_height(*place, height), by_gnss)
    zero = geoid.at(*place, ellipsoidal)
    stations = stations.assign(height=height, separation=zero.separation, geoid=0.0, anomaly=0.0)
    if geoid.model is not None:
        stations["geoid"] = zero.value
        stations["anomaly"] = geoid.model.evaluate("gravity_anomaly", *place, ellipsoidal)
    return stations


def _screened(
    network: Network,
    stations: pd.DataFrame,
    observations: pd.DataFrame,
    benchmarks: int,
    notes: list[str],
) -> LeftOut:
    """Each benchmark's levelled height against all other observations.

    Suspects of other kinds go to the `notes`.
    """
    kind = observations["kind"]
    station = observations["to"].to_numpy()
    longitude, latitude = place_of(stations)
    # The screening reads only their places and their noise.
    places = Observations.of(
        "geoid", longitude[station], latitude[station], value=0, sigma=network.noise
    )
    kind_number, _ = pd.factorize(kind)
    found = leave_one_out(network.adjustment, places, SUSPECT, kind_number)
    # Once a station's GNSS height is an outlier, nothing checks its levelled one; then the first
    # comparison stands.
    first = leave_one_out(network.adjustment, places, np.inf)
    is_unchecked = np.isnan(found.residual)

    levelled = np.flatnonzero(stations["orthometric_height"].notna())
    residual = np.full(benchmarks, np.nan)
    sigma = np.full(benchmarks, np.nan)
    residual[levelled] = np.where(is_unchecked, first.residual, found.residual)[: levelled.size]
    sigma[levelled] = np.where(is_unchecked, first.sigma, found.sigma)[: levelled.size]

    is_height = kind.isin(HEIGHTS).to_numpy()
    is_suspect = np.isin(np.arange(benchmarks), station[found.is_outlier & is_height])
    for name, suspects in observations[found.is_outlier & ~is_height].groupby("kind"):
        where = ", ".join(stations["name"].iloc[suspects["to"][:5]])
        notes.append(f"{len(suspects)} suspect {name} observation(s), at: {where}.")
    return LeftOut(residual, sigma, np.where(is_suspect, 0.0, 1.0))
