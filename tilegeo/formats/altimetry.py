"""Along-track altimetry as its centres give it.

The products are level 3 of CMEMS and AVISO, and those of OpenADB, Sentinel-3, Jason and RADS,
and the swaths of SWOT's level 3.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors
from tilegeo.formats.dates import seconds_since_1970
from tilegeo.formats.declarations import declared_by
from tilegeo.formats.netcdf import group_with_places, values_of, variables_under

_LEVEL_3 = {
    "absolute_dynamic_topography": ("adt_unfiltered", "adt_filtered", "adt"),
    "sea_level_anomaly": ("sla_unfiltered", "sla_filtered", "sla"),
    "mean_dynamic_topography": ("mdt",),
}
_OPENADB = {
    "sea_surface_height": "ssh",
    "absolute_dynamic_topography": "dot",
    "sea_level_anomaly": "sla",
}
_MEAN_SURFACE = r"mean_sea_surface(_cnescls|_sol1|_dtu)?|mss(_[a-z]+\d*)?"
_SWATH = ("ssha_unfiltered", "ssha", "ssha_filtered", "ssha_noiseless")
_SWATH_AXES = ("num_lines", "num_pixels")
_OPENADB_EPOCH = "days since 2000-01-01 12:00:00"


def altimetry_frame(
    path: str, dataset: Any, quantity: str | None, variable: str | None, flag: str | None = None
) -> pd.DataFrame | None:
    """The rows of an open netCDF file, or None if it is none of these products.

    Values that the usual flags reject are NaN. A further `flag` becomes a column.

    The frame's `attrs` say which `quantity` it holds, on which `ellipsoid` and in which
    `tide_system`.
    """
    variables = variables_under(group_with_places(dataset))
    names = {name.lower(): name for name in variables}
    for axis in ("longitude", "latitude"):
        if axis[:3] in names:
            names.setdefault(axis, names[axis[:3]])
    has_level_3_values = any(one in names for own in _LEVEL_3.values() for one in own)
    is_one_pass = {"cycle_number", "pass_number"} <= set(dataset.ncattrs())
    reader: Callable[[Any, dict[str, str]], tuple[dict[str, Any], dict[str, Any]]]
    if any(name.startswith("glon") for name in names):
        reader = _openadb
    elif set(_SWATH_AXES) <= dataset.dimensions.keys() and not names.keys().isdisjoint(_SWATH):
        reader = _swath
    elif "ssha_01_ku" in names:
        is_fast = variable in variables and variables[variable].dimensions == ("time_20_ku",)
        reader = partial(_sentinel_3, rate="20_ku" if is_fast else "01")
    elif {"cycle", "track", "time", "longitude", "latitude"} <= names.keys() and has_level_3_values:
        reader = _level_3
    elif {"ssha", "time"} <= names.keys() and is_one_pass:
        reader = _single_pass
    else:
        return None
    columns, choices = reader(dataset, names)

    def named(name: str) -> np.ndarray:
        fitting = [key for key, one in variables.items() if one.shape == columns["latitude"].shape]
        if name not in fitting:
            raise InputError(
                f"{path}: no variable {name!r} with one value for each of its places. "
                f"It has: {', '.join(fitting[:40])}."
            )
        return values_of(variables[name])

    # The anomaly at 20 Hz chooses that rate, and gives all three quantities as the other does.
    if variable not in (None, "ssha_20_ku"):
        choices = {quantity or "": named(variable)}
    if flag is not None:
        columns[flag] = named(flag)
    if quantity is None:
        quantity = next(iter(choices), "")
    if quantity not in choices:
        raise InputError(
            f"{path} holds no {quantity}, but: {', '.join(choices)}. "
            "Set `quantity` to one of these."
        )
    good = columns.pop("good", True)
    columns["value"] = np.where(good, choices[quantity], np.nan)
    frame = pd.DataFrame(
        dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))
    )
    frame.attrs = {"quantity": quantity, "is_dated": True, "value": "value"}
    if quantity == "sea_surface_height":
        frame.attrs |= {"ellipsoid": _ellipsoid(path, dataset), "tide_system": "mean_tide"}
    return frame


def _ellipsoid(path: str, dataset: Any) -> str:
    if (name := declared_by(dataset.__dict__).get("ellipsoid")) is None:
        raise InputError(
            f"{path}: it does not name the ellipsoid of its heights. "
            "Add the attribute ellipsoid_axis."
        )
    return name


def _single_pass(dataset: Any, names: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A geophysical data record of Jason or Sentinel-6, grouped or not, or a pass of RADS."""
    variables = variables_under(group_with_places(dataset))

    def first(pattern: str) -> np.ndarray | None:
        for name, own in names.items():
            if re.fullmatch(pattern, name):
                return values_of(variables[own])
        return None

    anomaly = values_of(variables[names["ssha"]])
    time = variables[names["time"]]
    flags = [
        first(name)
        for name in ("surface_classification_flag", "range_ocean_qual", "qual_alt_1hz_range_ku")
    ]
    columns = {
        "longitude": first("longitude"),
        "latitude": first("latitude"),
        "time": seconds_since_1970(values_of(time), time.units),
        "cycle": int(dataset.cycle_number),
        "track": int(dataset.pass_number),
        "good": np.all([~(flag > 0) for flag in flags if flag is not None], axis=0),
    }
    # The anomaly refers to the mean sea surface that its comment names, or else to the file's
    # first.
    comment = getattr(variables[names["ssha"]], "comment", "")
    named = re.search(r"mean_sea_surface\w*|mss_\w+", comment)
    surface = named[0] if named and named[0] in names else _MEAN_SURFACE
    means = {
        "sea_surface_height": first(surface),
        "absolute_dynamic_topography": first(r"mean_(dynamic_)?topography|mdt(_\w+)?"),
    }
    choices = {quantity: anomaly + mean for quantity, mean in means.items() if mean is not None}
    return columns, choices | {"sea_level_anomaly": anomaly}


def _level_3(dataset: Any, names: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    columns: dict[str, Any] = {
        name: values_of(dataset[names[name]])
        for name in ("longitude", "latitude", "cycle", "track")
    }
    time = dataset[names["time"]]
    columns["time"] = seconds_since_1970(values_of(time), time.units)
    choices = {}
    for quantity, candidates in _LEVEL_3.items():
        if found := next((names[name] for name in candidates if name in names), None):
            choices[quantity] = values_of(dataset[found])
    if "sea_level_anomaly" in choices and "mean_dynamic_topography" in choices:
        choices.setdefault(
            "absolute_dynamic_topography",
            choices["sea_level_anomaly"] + choices["mean_dynamic_topography"],
        )
    return columns, choices


def _swath(dataset: Any, names: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its times may have been stripped. The middle of the pass is then good to half an hour."""

    def first(*candidates: str) -> np.ndarray | None:
        name = next((names[one] for one in candidates if one in names), None)
        return None if name is None else values_of(dataset[name])

    longitude = first("longitude")
    latitude = first("latitude")
    assert longitude is not None and latitude is not None
    about = dataset.__dict__
    start = about.get("time_coverage_start") or about.get("time_coverage_begin")
    times = {}
    if "time" in names:
        time = dataset[names["time"]]
        times["time"] = seconds_since_1970(values_of(time), time.units).reshape(len(longitude), -1)
    elif start:
        span = pd.to_datetime([start, about.get("time_coverage_end", start)], utc=True)
        times["time"] = np.array(span.mean().timestamp())
    vectors = unit_vectors(longitude, latitude)
    pixel = np.arange(longitude.shape[1]) - longitude.shape[1] // 2
    chord = np.linalg.norm(vectors - vectors[..., pixel == 0], axis=0)
    columns = {
        "longitude": longitude,
        "latitude": latitude,
        **times,
        "track": str(start or 1),
        "nadir_offset": np.sign(pixel) * chord * EARTH_RADIUS / 1e3,
    }
    anomaly = first(*_SWATH)
    mean = first("mdt")
    choices = {"sea_level_anomaly": anomaly}
    return columns, choices if mean is None else {
        "absolute_dynamic_topography": anomaly + mean
    } | choices


def _openadb(dataset: Any, names: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    # Its valid_range is only the range of the values, rounded, so it must not mask them.
    stems = {name.partition(".")[0]: dataset[own] for name, own in names.items()}

    def values(stem: str) -> np.ndarray:
        return values_of(stems[stem], within_range=False)

    # The orbit and instrument flags describe; only the corrections' flag rejects.
    flags = [values(stem) for stem in ("sflag", "gflags") if stem in stems]
    columns = {
        "longitude": values("glon"),
        "latitude": values("glat"),
        "time": seconds_since_1970(values("jday"), _OPENADB_EPOCH),
        "cycle": int(dataset.cycle),
        "track": int(dataset.pass_number),
        "good": np.all([flag == 0 for flag in flags], axis=0),
    }
    return columns, {quantity: values(stem) for quantity, stem in _OPENADB.items() if stem in stems}


def _sentinel_3(
    dataset: Any, names: dict[str, str], rate: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `rate` ends the variables' names: "01" for 1 Hz, or "20_ku"."""
    band = rate.removesuffix("_ku") + "_ku"
    time = dataset[f"time_{rate}"]

    def at_rate(name: str) -> np.ndarray:
        values = values_of(dataset[name])
        if dataset[name].dimensions == time.dimensions:
            return values
        return np.interp(values_of(time), values_of(dataset["time_01"]), values)

    anomaly = values_of(dataset[f"ssha_{band}"])
    flags = [name for name in (f"range_ocean_qual_{band}", f"quality_ssha_{band}") if name in names]
    good = np.all([~(values_of(dataset[name]) > 0) for name in flags], axis=0)
    if f"surf_type_{rate}" in names:
        good = good & (values_of(dataset[f"surf_type_{rate}"]) <= 1)
    columns = {
        "longitude": values_of(dataset[f"lon_{rate}"]),
        "latitude": values_of(dataset[f"lat_{rate}"]),
        "time": seconds_since_1970(values_of(time), time.units),
        "cycle": int(dataset.cycle_number),
        "track": int(dataset.pass_number),
        "good": good,
    }
    # The anomaly's comment names which of the two mean sea surfaces it refers to.
    comment = getattr(dataset[f"ssha_{band}"], "comment", "")
    surface = re.search(rf"mean_sea_surf_sol\d_{rate}", comment)
    sums = {
        "sea_surface_height": surface and surface[0],
        "absolute_dynamic_topography": "mean_dyn_topo_01",
    }
    choices = {key: anomaly + at_rate(name) for key, name in sums.items() if name in names}
    return columns, choices | {"sea_level_anomaly": anomaly}
