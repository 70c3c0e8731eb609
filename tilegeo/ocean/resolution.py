"""The resolution that a pattern of tracks can map, after Greenslade, Chelton and Schlax (1997).

A map is trustworthy where its sampling error is the same everywhere and always, or else negligible,
and where its grid is fine enough for the waves that the smoother passes.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from tilegeo.errors import InputError
from tilegeo.field.points import unit_vectors
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import in_parallel
from tilegeo.ocean.loess import check_spans, loess_weights
from tilegeo.ocean.orbits import Missions, constellation, ground_tracks
from tilegeo.ocean.passes import SECONDS, time_unit
from tilegeo.ocean.sampling import SignalScales, Smoother, transfer_function

Bounds = tuple[float, float, float, float]
SPANS = np.arange(2, 8.01, 0.25)
DAYS = np.arange(10.0, 51, 5)
_SAMPLE_SECONDS = 3.0
"""20 km apart, which the signal's scale of 50 km does not tell from the altimeter's own 7 km."""
_MIXED_PERIOD = 70.0
"""Orbits of different repeat periods are judged over so many days."""
_MOST_TIMES = 70
_MOST_PLACES = 150


@dataclass(frozen=True, eq=False)
class _Pattern:
    """Samples, and the places and times at which their sampling error is judged."""

    samples: pd.DataFrame
    places: Floats
    times: Floats
    nyquist_span: float
    quantile: float
    """This quantile of the departures from the mean bias is the variability."""


def _of_missions(
    missions: Missions, latitude: float, span: float, days: float, bounds: Bounds | None
) -> _Pattern:
    """The pattern at a crossover of the coarsest orbit, and at the diamond's centre beside it.

    It is judged daily, until it repeats.
    """
    orbits = constellation(missions)
    coarsest = max(orbits, key=lambda orbit: orbit.spacing)
    alike = [orbit for orbit in orbits if orbit.revolutions == coarsest.revolutions]
    shifts = [(orbit.node - coarsest.node) / coarsest.spacing for orbit in alike]
    interleaved = np.unique(np.round(shifts, 2) % 1).size
    if bounds is not None:
        _, _, south, north = bounds
        latitude = (south + north) / 2
    east, north, rise = coarsest.crossover(latitude)
    spacing = coarsest.spacing / interleaved
    period = coarsest.repeat_days if len(alike) == len(orbits) else _MIXED_PERIOD
    times = np.linspace(0, period, min(round(period), _MOST_TIMES), endpoint=False)
    places = np.array([[east, north], [east + spacing / 2, north]])
    west, east, south, north = bounds or (east, east + spacing, north, north)
    reach = (west - span, east + span, south - span, north + span)
    samples = ground_tracks(orbits, reach, (-days, period + days), _SAMPLE_SECONDS)
    if bounds is None:
        return _Pattern(samples, places, times, max(spacing, 2 * rise / interleaved), 1.0)
    at_sea = samples[is_sea(samples["longitude"].to_numpy(), samples["latitude"].to_numpy())]
    return _Pattern(at_sea, _open_sea(at_sea, bounds), times[:: -(-times.size // 4)], 0.0, 0.9)


def _of_tracks(tracks: pd.DataFrame, days: float, bounds: Bounds | None) -> _Pattern:
    missing = {"longitude", "latitude", "time"} - set(tracks.columns)
    if missing:
        raise InputError(
            f"The tracks have no column {missing.pop()}. Name it in the header, or in `columns`."
        )
    needed = [name for name in ("longitude", "latitude", "time", "value") if name in tracks]
    samples = tracks.dropna(subset=needed)
    if len(samples) < 100:
        raise InputError(f"{len(samples)} complete rows are too few to judge. Give more tracks.")
    longitude = samples["longitude"].to_numpy()
    latitude = samples["latitude"].to_numpy()
    time = samples["time"].to_numpy()
    if time.dtype.kind == "M":
        time = (time - time.min()) / np.timedelta64(1, "D")
    else:
        time = time * SECONDS[time_unit(longitude, latitude, time) or "days"] / SECONDS["days"]
    x, y, _ = unit_vectors(longitude, latitude).mean(axis=1)
    middle = np.degrees(np.arctan2(y, x))
    longitude = middle + (longitude - middle + 180) % 360 - 180
    samples = pd.DataFrame({"longitude": longitude, "latitude": latitude, "time": time})
    room = max(np.ptp(time) / 2 - days, 0.0)  # the record's ends would count as poor sampling
    times = np.unique((time.min() + time.max()) / 2 + room * np.linspace(-1, 1, 4))
    return _Pattern(samples, _open_sea(samples, bounds or _extent(samples)), times, 0.0, 0.9)


def _extent(samples: pd.DataFrame) -> Bounds:
    return (*samples["longitude"].agg(["min", "max"]), *samples["latitude"].agg(["min", "max"]))


def _open_sea(samples: pd.DataFrame, bounds: Bounds) -> Floats:
    """Random places with sea for half a degree all around, and a track within three degrees."""
    random = np.random.default_rng(0)
    east = random.uniform(*bounds[:2], 20_000)
    north = random.uniform(*bounds[2:], 20_000)
    places = np.column_stack([east, north])
    around = product((-0.5, 0, 0.5), repeat=2)
    good = np.all([is_sea(east + x, (north + y).clip(-90, 90)) for x, y in around], axis=0)
    if len(samples):
        distance, _ = cKDTree(samples[["longitude", "latitude"]]).query(places)
        good &= distance < 3
    if not good.any() or not len(samples):
        raise InputError(
            "The region has no open sea near the tracks. "
            "Check the bounds, and the order of the columns."
        )
    return places[good][:_MOST_PLACES]


def _pattern(
    source: Missions | pd.DataFrame,
    latitude: float,
    span: float,
    days: float,
    bounds: Bounds | None,
) -> _Pattern:
    check_spans(span, days)
    if bounds is not None:
        west, east, south, north = bounds
        if not (west < east and -90 <= south < north <= 90):
            raise InputError("The bounds must be west, east, south, north, each pair ascending.")
    if isinstance(source, pd.DataFrame):
        return _of_tracks(source, days, bounds)
    return _of_missions(source, latitude, span, days, bounds)


def _smoother(pattern: _Pattern, scales: SignalScales | None) -> Smoother:
    longitude, latitude, time = pattern.samples[["longitude", "latitude", "time"]].to_numpy().T
    return Smoother(longitude, latitude, time, scales)


def resolution(
    source: Missions | pd.DataFrame,
    spans: ArrayLike = SPANS,
    days: ArrayLike = DAYS,
    *,
    latitude: float = 30.0,
    bounds: Bounds | None = None,
    variability: float = 0.1,
    threshold: float = 0.01,
    scales: SignalScales | None = None,
) -> xr.Dataset:
    """The `mean` relative bias and its `variability`, for each half-span in degrees and in days.

    The variability is a share of the mean. `source` names missions, which are judged at a crossover
    and a diamond's centre near `latitude`: the variability is the largest departure from the mean.
    With `bounds`, or for a table of tracks (longitude, latitude, time), the region's open sea is
    judged, by the departure that nine in ten places stay within.

    Spans are `acceptable` if the variability or the mean (`threshold`) is small enough, and the
    grid of crossovers resolves them. The attributes `best_span` and `best_days` name the finest
    such, if there is one.
    """
    axes = {"span": np.unique(np.asarray(spans, float)), "days": np.unique(np.asarray(days, float))}
    check_spans(axes["span"][0], axes["days"][0])
    pattern = _pattern(source, latitude, axes["span"][-1], axes["days"][-1], bounds)
    smoother = _smoother(pattern, scales)

    def judged(spans: tuple[float, float]) -> tuple[float, float]:
        bias = np.array(
            [smoother.at(east, north, pattern.times, *spans)[0] for east, north in pattern.places]
        )
        if np.isnan(bias).mean() > 1 - pattern.quantile:
            return np.nan, np.nan
        if pattern.quantile == 1:
            mean = np.mean(bias)
        else:  # over a region, a few places at its rim must not set the level
            mean = np.nanmean(bias[bias <= np.nanquantile(bias, 0.95)])
        departure = np.nan_to_num(np.abs(bias / mean - 1), nan=1e3)
        return float(mean), float(np.quantile(departure, pattern.quantile))

    found = np.array(in_parallel(judged, product(*axes.values())))
    means, variabilities = found.T.reshape(2, axes["span"].size, -1)
    is_resolved = axes["span"][:, None] >= pattern.nyquist_span
    acceptable = ((variabilities <= variability) | (means <= threshold)) & is_resolved
    about = {
        "nyquist_span": pattern.nyquist_span,
        "variability_limit": variability,
        "threshold": threshold,
    }
    if acceptable.any():
        row, column = np.argwhere(acceptable)[0]
        about |= {"best_span": float(axes["span"][row]), "best_days": float(axes["days"][column])}
    grids = {"mean": means, "variability": variabilities, "acceptable": acceptable}
    return xr.Dataset({name: (list(axes), values) for name, values in grids.items()}, axes, about)


def bias_map(
    source: Missions | pd.DataFrame,
    span: float,
    days: float,
    *,
    bounds: Bounds | None = None,
    scales: SignalScales | None = None,
) -> xr.DataArray:
    """The relative bias over a region at sea, as a mean in time.

    Missions need `bounds`; tracks have their own.
    """
    if bounds is None and not isinstance(source, pd.DataFrame):
        raise InputError("A map for missions needs bounds: west, east, south, north.")
    pattern = _pattern(source, 0.0, span, days, bounds)
    smoother = _smoother(pattern, scales)
    west, east, south, north = bounds or _extent(pattern.samples)
    step = max(span / 10, np.sqrt((east - west) * (north - south) / 10_000))
    axes = {
        "latitude": np.arange(south, north + step / 2, step).clip(max=90),
        "longitude": np.arange(west, east + step / 2, step),
    }

    def mean_bias(place: tuple[float, float]) -> float:
        bias_in_time, _, _ = smoother.at(*place, pattern.times, span, days)
        return bias_in_time.mean()

    longitude, latitude = np.meshgrid(axes["longitude"], axes["latitude"])
    bias = np.full(longitude.shape, np.nan)
    sea = is_sea(longitude, latitude)
    bias[sea] = in_parallel(mean_bias, zip(longitude[sea], latitude[sea], strict=True))
    return xr.DataArray(bias, axes, list(axes), "relative_bias", {"span": span, "days": days})


def zonal_transfer(
    source: Missions | pd.DataFrame, span: float, days: float, *, latitude: float = 30.0
) -> xr.DataArray:
    """The magnitude of one loess estimate's transfer function.

    Its axes are the frequency and the eastward wavenumber, in cycles per day and per degree.
    """
    pattern = _pattern(source, latitude, span, days, None)
    samples = pattern.samples[["longitude", "latitude", "time"]].to_numpy()
    frequency = np.linspace(0, 0.25, 70)
    wavenumber = np.linspace(-1.5, 1.5, 201)
    axes = {"frequency": frequency, "wavenumber": wavenumber}
    about = {"span": span, "days": days}
    for place in pattern.places:
        east, north, time = (samples - [*place, pattern.times[0]]).T
        weights = loess_weights(east, north, time, span, days)
        if not np.isfinite(weights).all():
            continue
        gain = transfer_function(weights, east, north, time, wavenumber, 0.0, frequency[:, None])
        return xr.DataArray(np.abs(gain), axes, list(axes), "transfer", about)
    raise InputError(
        f"The tracks are too sparse for an estimate with {span:g}° and {days:g} days. "
        "Choose larger spans."
    )
