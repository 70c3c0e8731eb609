"""Looking at a user's file: what it holds, and in which columns."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from tilegeo.errors import InputError
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.field.reference import ReferenceField
from tilegeo.formats.coastlines import is_sea
from tilegeo.formats.grids import read_dem
from tilegeo.formats.layout import MissingHeader
from tilegeo.formats.opening import open_table
from tilegeo.formats.tables import Reader, TableReader
from tilegeo.formats.tiles import KNOWN_BY_NAME, TileOpener, is_raster
from tilegeo.formats.vocabulary import VALUE_NAMES, Vocabulary, plain
from tilegeo.ocean.lines import distance_run

_SAMPLE = 5000
_TERRAIN = re.compile(r"(?<![a-z])dem|dtm|elev|topo|srtm|terrain|bathy|gebco", re.IGNORECASE)
_HINTS = {
    "gnss": "height_anomaly",
    "gps": "height_anomaly",
    "benchmark": "height_anomaly",
    "altim": "sea_surface_height",
    "gzz": "potential_rr",
    "gradient": "potential_rr",
}
_FREE_AIR = re.compile(r"(faa?|free_?air)(?![a-z])(?!.*(grs80|wgs84|ell))")
"""Of a column's name. One that names an ellipsoid holds disturbances."""
_AIRCRAFT_SPEEDS = (30.0, 250.0)
"""In m/s."""
_USUAL_FILTER_SECONDS = 100.0
_TESTED = ("gravity_anomaly", "height_anomaly", "potential")


@dataclass
class Guess:
    path: str
    quantity: str
    """Or "terrain"."""
    sample: pd.DataFrame
    """Some rows, with the outermost among them."""
    rows: int
    keys: dict[str, object] = field(default_factory=dict)
    """What the workflow must say of it, beyond its path and quantity."""
    reasons: list[str] = field(default_factory=list)
    is_sure_of_order: bool = True

    def swap(self) -> None:
        other = {"longitude": "latitude", "latitude": "longitude"}
        self.sample = self.sample.rename(columns=other)
        self.keys["columns"] = [other.get(name, name) for name in self.keys["columns"]]  # type: ignore[attr-defined]


def guess(path: str, model: ReferenceField | None) -> Guess:
    name = PurePosixPath(path).name
    if (_TERRAIN.search(name) or KNOWN_BY_NAME.search(name)) and is_raster(path):
        return _raster_dem(path)
    found = _by_header(path) or _by_numbers(path)
    if _TERRAIN.search(name) and not found.quantity:
        found.quantity = "terrain"
        found.reasons.append("It is taken for a DEM, by its name.")
    if found.quantity == "terrain":
        return found
    if "value" not in found.sample:
        raise InputError(f"{path}: no column of values was found. Name it `value`, or after its quantity.")
    words = set(re.split(r"[^a-z]+", name.lower()))
    named = [
        one
        for one, aliases in VALUE_NAMES.items()
        if (one in name.lower() and one != "gravity") or words & {a for a in aliases if len(a) > 2}
    ]
    named += [one for hint, one in _HINTS.items() if hint in name.lower()]
    if not found.quantity and named:
        found.quantity = max(named, key=len)
        found.reasons.append("The quantity is guessed from the file's name.")
    if found.sample["value"].median() > 8e5:
        found.quantity = "gravity"
    elif model is not None and found.quantity in ("", *_TESTED, "geoid", "sea_surface_height"):
        _test_against(found, model)
    if not found.quantity:
        is_smooth = found.sample["value"].std() < 0.2 * abs(found.sample["value"].mean())
        found.quantity = "height_anomaly" if is_smooth else "gravity_anomaly"
        found.reasons.append("The quantity is a guess from the size of the values: check it.")
    if found.quantity in ("gravity", *GRAVITY) and {"track", "time", "height"} <= {*found.sample}:
        _describe_flights(found)
    return found


def _describe_flights(found: Guess) -> None:
    """Lines that move as fast as an aircraft have been filtered, and each may have a bias."""
    rows = found.sample.dropna().sort_values(["track", "time"])
    steps = 1e3 * np.diff(distance_run(rows))
    pause = rows.groupby("track")["time"].diff().to_numpy()[1:]
    speed = np.median(steps[pause > 0] / pause[pause > 0]) if (pause > 0).any() else 0.0
    if not _AIRCRAFT_SPEEDS[0] < speed < _AIRCRAFT_SPEEDS[1]:
        return
    stated = re.search(r"(\d+)s(?![a-z])", plain(str(found.keys.get("variable", ""))))
    seconds = float(stated[1]) if stated else _USUAL_FILTER_SECONDS
    found.keys |= {"parameters": ["bias"], "filter_length": float(f"{speed * seconds / 1e3:.2g}")}
    found.reasons.append(
        f"These are flight lines, at {speed:.0f} m/s. Their filter is guessed as {seconds:g} s: check it."
    )


def _raster_dem(path: str) -> Guess:
    """Its heights are not read, since there may be billions."""
    tile = TileOpener(None, None).open(path)
    sample = pd.DataFrame(
        {"longitude": tile.longitude, "latitude": np.resize(tile.latitude[[0, -1]], tile.longitude.size)}
    )
    rows = tile.longitude.size * tile.latitude.size
    return Guess(path, "terrain", sample, rows, reasons=["It is taken for a DEM, by its name."])


def _by_header(path: str) -> Guess | None:
    """None for a text file without one."""
    failure = None
    for quantity in (None, *VALUE_NAMES):  # a file with several kinds of values opens only for one of them
        try:
            reader = open_table(path, None, Vocabulary.of(quantity), quantity=quantity)
        except MissingHeader:
            return None
        except InputError as error:
            if not re.search("`variable`|holds no", str(error)):
                raise
            failure = failure or error
            continue
        if "value" not in reader.positions and (free_air := _free_air(path, reader)) is not None:
            return free_air
        label = plain(reader.labels.get("value", ""))
        known = reader.about.get("quantity") or next(
            (one for one, aliases in VALUE_NAMES.items() if label in (one, *aliases)), ""
        )
        found = Guess(path, known, *_sampled(reader))
        found.reasons += ["The quantity is what the file calls its values."] * bool(known)
        if not known and ("value" not in found.sample or _TERRAIN.search(label) or label == "z"):
            with suppress(InputError):
                read_dem(path)
                found.quantity, found.reasons = "terrain", ["It is a grid of heights, and so taken for a DEM."]
        return found
    raise failure or InputError(f"{path}: cannot be read.")


def _free_air(path: str, reader: Reader) -> Guess | None:
    """For a table whose values have no usual name, but one or more that start as a free-air anomaly's."""
    labels = reader.layout.labels if isinstance(reader, TableReader) else []
    if not (named := [label for label in labels if _FREE_AIR.match(plain(label))]):
        return None
    found = Guess(path, "gravity_anomaly", *_sampled(open_table(path, None, Vocabulary.of(None, named[0]))))
    found.keys["variable"] = named[0]
    others = f" Others that could serve: {', '.join(named[1:])}." * (len(named) > 1)
    found.reasons.append(f"The column {named[0]} is taken for free-air anomalies: check it.{others}")
    return found


def _sampled(reader: Reader) -> tuple[pd.DataFrame, int]:
    parts, rows = [], 0
    for table in reader:
        numbers = table.select_dtypes("number").dropna(axis=1, how="all")
        extremes = table.loc[np.unique([*numbers.idxmin(), *numbers.idxmax()])]
        parts += [table.sample(min(_SAMPLE, len(table)), random_state=0), extremes]
        rows += len(table)
    return pd.concat(parts), rows


def _by_numbers(path: str) -> Guess:
    """Two coordinates, after a running number if there is one; then any height or time; the value last."""
    for width in range(8, 2, -1):
        labels = [f"column {number}" for number in range(width)]
        with suppress(InputError):
            reader = TableReader(path, labels, Vocabulary({plain(label): () for label in labels}, ()))
            break
    else:
        raise InputError(f"{path}: neither a header nor three columns of numbers. Add a header line.")
    sample, rows = _sampled(reader)
    sample = sample.set_axis(range(width), axis=1)
    start = int(width > 3 and (sample[0] % 1 == 0).all() and not (sample[1] % 1 == 0).all())
    large = [sample[start + offset].abs().max() > 90 for offset in (0, 1)]
    columns = ["id"] * start + (["latitude", "longitude"] if large[1] else ["longitude", "latitude"])
    if width > len(columns) + 1:
        columns.append(
            "time" if sample[len(columns)].min() > 12e3 and not sample[len(columns)].std() < 1e-9 else "height"
        )
    columns.append("value")
    found = Guess(
        path,
        "",
        sample.iloc[:, : len(columns)].set_axis(columns, axis=1),
        rows,
        {"columns": columns},
        is_sure_of_order=any(large),
    )
    found.reasons.append("It has no header, so the columns are guessed: check them.")
    return found


def _test_against(found: Guess, model: ReferenceField) -> None:
    """The quantity, and the order of the coordinates, under which the model explains most of the values."""
    sample, trials = found.sample.dropna().iloc[:1000], {}
    for swapped in (False,) if found.is_sure_of_order else (False, True):
        east, north = (sample[name].to_numpy() for name in ("longitude", "latitude")[:: -1 if swapped else 1])
        for quantity in [found.quantity] if found.quantity else _TESTED:
            height = 0.0 if quantity_named(quantity).at_sea_level else np.asarray(sample.get("height", 0.0))
            left = sample["value"] - model.evaluate(quantity, east, north, height)
            trials[swapped, quantity] = np.mean(left**2) / np.mean(sample["value"] ** 2 + 1e-30)
    swapped, quantity = best = min(trials, key=lambda one: trials[one])
    if trials[best] < 0.8:
        found.reasons.append(f"Read so, the model explains {1 - trials[best]:.0%} of its mean square.")
        found.is_sure_of_order = True
        if swapped:
            found.swap()
        at_sea = (
            is_sea(found.sample["longitude"].fillna(0).to_numpy(), found.sample["latitude"].fillna(0).to_numpy()).mean()
            > 0.9
        )
        found.quantity = found.quantity or (
            "sea_surface_height" if quantity == "height_anomaly" and at_sea else quantity
        )
