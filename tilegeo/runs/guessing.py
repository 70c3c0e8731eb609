"""Looking at a user's file: what it holds, and in which columns."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from tilegeo.errors import InputError, listed
from tilegeo.field.conventions import gravity_above_normal
from tilegeo.field.quantities import GEOIDS, GRAVITY, quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.formats.benchmarks import open_benchmarks
from tilegeo.formats.coastlines import is_sea
from tilegeo.formats.columns import SeveralValues, UnclearColumns
from tilegeo.formats.dates import seconds_since_1970
from tilegeo.formats.grids import grid_in, heights_named
from tilegeo.formats.labels import BOUGUER, plain, read_label
from tilegeo.formats.layout import MissingHeader, bouguer_refusal
from tilegeo.formats.numbers import is_identifier, is_missing, looks_numeric
from tilegeo.formats.opening import open_table
from tilegeo.formats.projections import LackingCrs
from tilegeo.formats.rasters import DEM_BY_NAME, is_raster
from tilegeo.formats.reader import Hints, Reader
from tilegeo.formats.tables import TableReader
from tilegeo.formats.tiles import TileOpener, read_dem
from tilegeo.formats.vocabulary import VALUE_NAMES, Columns, Vocabulary, quantity_in
from tilegeo.ocean.passes import usual_time_units
from tilegeo.reduction.lines import distance_run

_SAMPLE = 5000
"""Rows from each part of a file."""
_TESTED_ROWS = 1000
"""So many are enough to compare with a global model."""
_TERRAIN = re.compile(r"(?<![a-z])dem|dtm|elev|topo|srtm|terrain|bathy|gebco", re.IGNORECASE)
_HINTS = {
    "gnss": "height_anomaly",
    "gps": "height_anomaly",
    "benchmark": "height_anomaly",
    "altim": "sea_surface_height",
    "mss": "sea_surface_height",
    "mean_sea_surf": "sea_surface_height",
    "gzz": "potential_rr",
    "gradient": "potential_rr",
}
_AIRCRAFT_SPEEDS = (30.0, 250.0)
"""In m/s."""
_USUAL_FILTER_SECONDS = 100.0
_SIGNIFICANT_MISFIT = 3.0
"""Times the misfit under the other order of the coordinates."""
_LEFT_OF_A_GEOID = 0.05
_LEFT_OF_ANY_QUANTITY = 0.8
"""The largest shares of the values' mean square that a global model leaves unexplained."""
_SHORTEST_LINE = 5
"""A name that fewer rows share is that of a station, and not of a line."""
_LEAST_GRAVITY = 8e5
"""In mGal. Only observed gravity is so large."""
_LARGEST_DEGREES = 720
"""A column with larger numbers holds no longitude or latitude."""
_HIGHEST = 12e3
"""In metres. A column that varies above this holds times, since no survey flies so high."""
_BY_UNIT = {"mGal": "gravity_anomaly", "1e-9 s-2": "potential_rr", "m2 s-2": "potential"}
_TESTED = ("gravity_anomaly", "height_anomaly", "potential")
_SWAPPED = {"longitude": "latitude", "latitude": "longitude"}


@dataclass
class Guess:
    path: str
    quantity: str
    """Or "terrain"."""
    sample: pd.DataFrame
    """Some rows, with the outermost among them."""
    rows: int
    keys: dict[str, Any] = field(default_factory=dict)
    """What the workflow must say of it, beyond its path and quantity."""
    reasons: list[str] = field(default_factory=list)
    is_sure_of_order: bool = True
    unit: str | None = None
    """Of the values, where the file declares one."""
    northward: str | None = None
    """The label of a northward current beside the values."""
    is_check: bool = False
    """Whether it holds benchmarks, or the nodes of a grid. Of a geoid, these are checks."""
    is_dated: bool = False
    """Whether its times are seconds since 1970, and not numbers in some unit."""

    @property
    def times(self) -> pd.Series:
        """Those of the sample, as datetimes."""
        if "time" not in self.sample or self.sample["time"].isna().all():
            return pd.Series([], dtype="datetime64[s]")
        rows = self.sample.dropna(subset="time").sort_index()
        units = "seconds since 1970-01-01" if self.is_dated else usual_time_units(rows)
        return pd.to_datetime(
            pd.Series(seconds_since_1970(rows["time"].to_numpy(), units)), unit="s"
        )

    def swap(self) -> None:
        self.sample = self.sample.rename(columns=_SWAPPED)
        self.keys["columns"] = [_SWAPPED.get(name, name) for name in self.keys["columns"]]


def guess(
    path: str, model: ReferenceField | None, crs: str | None, columns: Columns | None
) -> list[Guess]:
    """One for the file, or one for each component of its currents.

    The `crs` and the `columns` are for a file that needs them.
    """
    hints = Hints()
    while True:
        try:
            found = _guess(path, model, hints)
            break
        except LackingCrs:
            if crs is None or hints.crs:
                raise
            hints = replace(hints, crs=crs)
        except UnclearColumns:
            if columns is None or hints.columns:
                raise
            hints = replace(hints, columns=columns)
    found.keys |= {key: one for key, one in vars(hints).items() if one}
    if found.northward is None:
        return [found]
    keys = found.keys | {"variable": found.northward}
    reasons = ["This is the other component."]
    return [found, replace(found, quantity="current_north", keys=keys, reasons=reasons)]


def _guess(path: str, model: ReferenceField | None, hints: Hints) -> Guess:
    name = PurePosixPath(path).name
    if (_TERRAIN.search(name) or DEM_BY_NAME.search(name)) and is_raster(path):
        return _raster_dem(path, hints)
    if benchmarks := open_benchmarks(path, Vocabulary.of(), hints):
        quantity = "height_anomaly" if benchmarks.are_normal else "geoid"
        reason = 'The values are h − H. For normal heights, the quantity is "height_anomaly".'
        return Guess(path, quantity, *_sampled(benchmarks), reasons=[reason], is_check=True)
    found = _by_header(path, hints) or _by_numbers(path)
    if _TERRAIN.search(name) and not found.quantity and found.unit in (None, "m"):
        found.quantity = "terrain"
        found.reasons.append("It is taken for a DEM, by its name.")
    if found.quantity == "terrain":
        return found
    if "value" not in found.sample:
        open_table(path, Vocabulary.of(), hints).require("value")
    _guess_quantity(found, name, model)
    if found.quantity in ("gravity", *GRAVITY) and {"track", "time", "height"} <= {*found.sample}:
        _describe_flights(found)
    if found.quantity in GEOIDS:
        found.is_check = _is_grid(path, Hints(found.keys.get("columns"), hints.crs), found.keys)
    return found


def _is_grid(path: str, hints: Hints, keys: dict[str, Any]) -> bool:
    try:
        return grid_in(path, Vocabulary.of(variable=keys.get("variable")), hints).ndim == 2
    except InputError:
        return False


def _guess_quantity(found: Guess, name: str, model: ReferenceField | None) -> None:
    """Go by the file's name, the unit, the size of the values and the global model."""
    values = found.sample["value"]
    named = _quantities_in(name.lower())
    if not found.quantity and named:
        found.quantity = max(named, key=len)
        found.reasons.append("The quantity is guessed from the file's name.")
    if not found.quantity and found.unit in _BY_UNIT:
        found.quantity = _BY_UNIT[found.unit]
        found.reasons.append("The quantity is guessed from the unit of the values: check it.")
    largest_anomaly = quantity_named("gravity_anomaly").limit
    if found.quantity == "gravity" and values.abs().median() < largest_anomaly and values.std() > 1:
        found.quantity = "gravity_anomaly"
        found.reasons.append(
            "The values are too small for observed gravity, "
            "so they are taken for anomalies: check it."
        )
    if values.median() > _LEAST_GRAVITY:
        found.quantity = "gravity"
        _test_normal_gravity(found)
    elif model is not None and found.quantity in ("", *_TESTED, "geoid", "sea_surface_height"):
        _test_against(found, model)
    if not found.quantity:
        is_smooth = values.std() < 0.2 * abs(values.mean())
        found.quantity = "height_anomaly" if is_smooth else "gravity_anomaly"
        found.reasons.append("The quantity is a guess from the size of the values: check it.")


def _quantities_in(name: str) -> list[str]:
    """Those that a file's name, in lower case, speaks of."""
    words = {word for word in re.split(r"[^a-z]+", name) if len(word) > 2}
    named = [
        quantity
        for quantity, aliases in VALUE_NAMES.items()
        if (quantity in name and quantity != "gravity") or words.intersection(aliases)
    ]
    return named + [quantity for hint, quantity in _HINTS.items() if hint in name]


def _test_normal_gravity(found: Guess) -> None:
    """Gravity grows by 5,000 mGal from equator to pole, so it tells which column is latitude."""
    sample = found.sample.dropna()
    if found.is_sure_of_order or not len(sample):
        return
    gravity = sample["value"].to_numpy()
    height = np.asarray(sample.get("height", 0.0)) + np.zeros(len(sample))

    def misfit(latitude: pd.Series) -> float:
        anomaly = gravity_above_normal(gravity, latitude.to_numpy(), height, "GRS80", True)
        return float(np.median(np.abs(anomaly)))

    as_it_is = misfit(sample["latitude"])
    swapped = misfit(sample["longitude"])
    if swapped < as_it_is:
        found.swap()
    if max(as_it_is, swapped) > _SIGNIFICANT_MISFIT * min(as_it_is, swapped):
        found.is_sure_of_order = True
        found.reasons.append("Read so, the values agree with normal gravity at their latitudes.")


def _describe_flights(found: Guess) -> None:
    """Lines that move as fast as an aircraft have been filtered, and each may have a bias."""
    rows = found.sample.dropna().sort_values(["track", "time"])
    steps = 1e3 * np.diff(distance_run(rows))
    pause = rows.groupby("track")["time"].diff().to_numpy()[1:]
    speed = np.median(steps[pause > 0] / pause[pause > 0]) if (pause > 0).any() else 0.0
    slowest, fastest = _AIRCRAFT_SPEEDS
    if not slowest < speed < fastest:
        return
    stated = re.search(r"(\d+)s(?![a-z])", plain(str(found.keys.get("variable", ""))))
    seconds = float(stated[1]) if stated else _USUAL_FILTER_SECONDS
    found.keys |= {"parameters": ["bias"], "filter_length": float(f"{speed * seconds / 1e3:.2g}")}
    found.reasons.append(
        f"These are flight lines, at {speed:.0f} m/s. "
        f"Their filter is guessed as {seconds:g} s: check it."
    )


def _raster_dem(path: str, hints: Hints) -> Guess:
    """Its heights are not read, since there may be billions."""
    tile = TileOpener(hints).open(path)
    latitude = np.resize(tile.latitude[[0, -1]], tile.longitude.size)
    sample = pd.DataFrame({"longitude": tile.longitude, "latitude": latitude})
    rows = tile.longitude.size * tile.latitude.size
    return Guess(path, "terrain", sample, rows, reasons=["It is taken for a DEM, by its name."])


def _by_header(path: str, hints: Hints) -> Guess | None:
    """None for a text file without one."""
    keys: dict[str, object] = {}
    several_labels: list[str] = []
    try:
        reader = open_table(path, Vocabulary.of(), hints)
    except MissingHeader:
        return None
    except SeveralValues as several:
        if not several.labels:
            raise
        several_labels = several.labels
        variable = min(several.labels, key=lambda one: _preference(one, several_labels))
        keys["variable"] = variable
        reader = open_table(path, Vocabulary.of(variable=variable), hints)
    label = reader.labels.get("value", "")
    unit = reader.units.get("value")
    known = reader.about.get("quantity") or quantity_in(label) or ""
    if not known and plain(label).startswith(("mss", "mean_sea_surf")):
        known = "sea_surface_height"
    if known == BOUGUER:
        raise bouguer_refusal(path, label)
    found = Guess(path, known if known in VALUE_NAMES else "", *_sampled(reader), keys, unit=unit)
    found.is_dated = reader.is_dated
    if keys:
        found.northward = _northward(variable, several_labels)
        found.quantity = "current_east" if found.northward else found.quantity
        others = [one for one in several_labels if one != keys["variable"]]
        found.reasons.append(
            f"The values are taken from {keys['variable']}: check it. "
            f"Others that could serve: {listed(others)}."
        )
    if found.quantity:
        found.reasons.append("The quantity is what the file calls its values.")
    names_heights = plain(label) != "value" and heights_named(None).meaning(label) == "value"
    has_other_numbers = not all(map(is_identifier, reader.idle.values()))
    is_relief = names_heights or not ("value" in found.sample or has_other_numbers)
    if not found.quantity and is_relief and unit in (None, "m"):
        with suppress(InputError):
            read_dem(path, crs=hints.crs)
            found.quantity = "terrain"
            found.reasons = ["It is a grid of heights, and so taken for a DEM."]
    return found


def _northward(label: str, labels: list[str]) -> str | None:
    """The other component, if the label is that of an eastward current: such as v beside u."""
    is_named = quantity_in(label) == "current_east"
    if quantity_in(label) and not is_named:
        return None
    twin = re.sub("^u", "v", plain(label))
    others = (one for one in labels if one != label)
    return next(
        (
            one
            for one in others
            if plain(one) == twin or (is_named and quantity_in(one) == "current_north")
        ),
        None,
    )


def _preference(label: str, labels: list[str]) -> tuple[int, bool]:
    """In the order of the quantities.

    A free-air anomaly whose name has an ellipsoid in it may be a disturbance.
    """
    quantity = "current_east" if _northward(label, labels) else quantity_in(label)
    words = read_label(label).words
    order = list(VALUE_NAMES).index(quantity) if quantity in VALUE_NAMES else len(VALUE_NAMES)
    return order, bool(words & {"grs80", "wgs84", "ell"})


def _sampled(reader: Reader) -> tuple[pd.DataFrame, int]:
    parts = []
    rows = 0
    for table in reader:
        numbers = table.select_dtypes("number").dropna(axis=1, how="all")
        extremes = table.loc[np.unique([*numbers.idxmin(), *numbers.idxmax()])]
        parts += [table.sample(min(_SAMPLE, len(table)), random_state=0), extremes]
        rows += len(table)
    return pd.concat(parts), rows


def _by_numbers(path: str) -> Guess:
    """Guess the columns of a file without a header.

    After any names, running number or time stamp come two coordinates, then any height or time,
    and the value last.
    """
    rows = TableReader(path, Vocabulary({}, ()), Hints(())).layout.sample
    names = [f"column{number}" for number in range(len(rows[0]))]
    whole_rows = [row for row in rows if len(row) == len(names)]
    numeric = [
        name
        for at, name in enumerate(names)
        if all(looks_numeric(row[at]) or is_missing(row[at]) for row in whole_rows)
    ]
    if len(numeric) < 3:
        raise InputError(
            f"{path}: neither a header nor three columns of numbers. Add a header line."
        )
    vocabulary = Vocabulary(dict.fromkeys(numeric, ()), ())
    sample, count = _sampled(TableReader(path, vocabulary, Hints(names)))
    while len(numeric) > 3 and _is_label(sample[numeric[0]], sample[numeric[1]]):
        numeric.pop(0)
    if sample[numeric[:2]].abs().max(axis=None) > _LARGEST_DEGREES:
        raise InputError(
            f"{path}: the coordinates seem projected. "
            'Add a header that names them "easting" and "northing".'
        )
    first_is_longitude = bool(sample[numeric[0]].abs().max() > 90)
    second_is_longitude = bool(sample[numeric[1]].abs().max() > 90)
    meanings = ["latitude", "longitude"] if second_is_longitude else ["longitude", "latitude"]
    if len(numeric) > 3:
        third = sample[numeric[2]]
        is_constant = third.std() < 1e-9
        meanings.append("time" if third.min() > _HIGHEST and not is_constant else "height")
    roles = dict(zip(numeric, [*meanings, "value"], strict=False))
    # A name that many rows share is that of their line.
    if names[0] not in sample and 1 < len({row[0] for row in rows}) <= len(rows) / _SHORTEST_LINE:
        roles[names[0]] = "track"
    last = names.index(numeric[len(meanings)])
    columns = [roles.get(name, "id") for name in names[: last + 1]]
    sample = sample.filter(list(roles)).rename(columns=roles)
    is_sure = first_is_longitude or second_is_longitude
    found = Guess(path, "", sample, count, {"columns": columns}, is_sure_of_order=is_sure)
    found.reasons.append("It has no header, so the columns are guessed: check them.")
    return found


def _is_label(column: pd.Series, following: pd.Series) -> bool:
    """A running number before a coordinate, or a time stamp."""
    is_running_number = (column % 1 == 0).all() and not (following % 1 == 0).all()
    return bool(is_running_number or column.abs().max() > _LARGEST_DEGREES)


def _test_against(found: Guess, model: ReferenceField) -> None:
    """Take the quantity and the order of coordinates under which the model explains the most."""
    sample = found.sample.dropna().iloc[:_TESTED_ROWS]
    orders = {False: sample}
    if not found.is_sure_of_order:
        orders[True] = sample.rename(columns=_SWAPPED)
    quantities = (found.quantity,) if found.quantity else _TESTED
    left = {}
    for swapped, quantity in product(orders, quantities):
        share = _share_left(orders[swapped], quantity, model)
        # A model holds nearly all of a geoid. Values that it explains only in part just happen to
        # be of that size.
        is_like_a_geoid = not found.quantity and quantity != "gravity_anomaly"
        left[swapped, quantity] = 1.0 if is_like_a_geoid and share > _LEFT_OF_A_GEOID else share
    swapped, quantity = min(left, key=lambda trial: left[trial])
    share = left[swapped, quantity]
    if share < _LEFT_OF_ANY_QUANTITY:
        found.reasons.append(f"Read so, the model explains {1 - share:.0%} of its mean square.")
        found.is_sure_of_order = True
        if swapped:
            found.swap()
        if not found.quantity:
            is_altimetry = quantity == "height_anomaly" and _lies_at_sea(found.sample)
            found.quantity = "sea_surface_height" if is_altimetry else quantity


def _share_left(sample: pd.DataFrame, quantity: str, model: ReferenceField) -> float:
    """The share of the values' mean square that the model does not explain."""
    longitude = sample["longitude"].to_numpy()
    latitude = sample["latitude"].to_numpy()
    height = 0.0 if quantity_named(quantity).at_sea_level else np.asarray(sample.get("height", 0.0))
    residual = sample["value"] - model.evaluate(quantity, longitude, latitude, height)
    return float(np.mean(residual**2) / np.mean(sample["value"] ** 2 + 1e-30))


def _lies_at_sea(sample: pd.DataFrame) -> bool:
    """Nine in ten points are enough, since the mask is coarse at the coast."""
    longitude = sample["longitude"].fillna(0).to_numpy()
    latitude = sample["latitude"].fillna(0).to_numpy()
    return bool(is_sea(longitude, latitude).mean() > 0.9)
