"""Tables of benchmarks, points and a network's observations, from files or DataFrames."""

from collections.abc import Mapping
from os import PathLike, fspath
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tilegeo.collocation.screening import LeftOut
from tilegeo.errors import InputError
from tilegeo.formats.benchmarks import STATIONS
from tilegeo.formats.columns import positions_of
from tilegeo.formats.labels import read_label
from tilegeo.formats.opening import FrameReader, open_table
from tilegeo.formats.reader import Hints, Reader
from tilegeo.formats.vocabulary import COORDINATES, Columns, Vocabulary
from tilegeo.heights.equations import DEFAULT_SIGMAS
from tilegeo.numerics.arrays import Floats

TableLike: TypeAlias = str | PathLike[str] | pd.DataFrame
OBSERVATIONS = Vocabulary(
    {
        "kind": ("type",),
        "from": ("station", "name"),
        "to": (),
        "value": (),
        "x": ("dx",),
        "y": ("dy",),
        "z": ("dz",),
        "sigma": (),
    },
    ("kind", "from"),
    takes_any_value=False,
)
ANOMALIES = Vocabulary.of("gravity_anomaly")


class Estimate(NamedTuple):
    """What a method adds to the tables, in metres."""

    height: Floats
    """At each point, like `sigma`."""
    sigma: Floats
    left_out: LeftOut
    """At each benchmark, the levelled height less that from the others."""
    details: dict[str, float | str]
    adjusted: dict[str, Floats]
    """Further columns for the benchmarks."""


def stations_with(*heights: str) -> Vocabulary:
    """The columns of a table of stations, which must have these `heights`."""
    return Vocabulary(STATIONS, ("longitude", "latitude", *heights))


def loaded(
    source: TableLike,
    vocabulary: Vocabulary,
    what: str,
    notes: list[str],
    columns: Columns | None = None,
) -> pd.DataFrame:
    """A table with the vocabulary's columns. Its `attrs` have the "path" and the "labels"."""
    if isinstance(source, pd.DataFrame):
        vocabulary = vocabulary.telling(columns if isinstance(columns, Mapping) else {})
        positions = positions_of(vocabulary, what, [str(label) for label in source.columns])
        missing = [name for name in vocabulary.required if name not in positions]
        if missing:
            raise InputError(f"The {what} have no column {missing[0]}. Add it.")
        table = source.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
        path = what
        labels = {name: str(source.columns[at]) for name, at in positions.items()}
        has_units = any(read_label(label).unit for label in labels.values())
        if has_units or any(" " in name for name in positions):
            reader: Reader = FrameReader(what, iter([source]), vocabulary, None)
            table = pd.concat(reader).set_axis(source.index)
            notes += reader.notes
    else:
        path = fspath(source)
        reader = open_table(path, vocabulary, Hints(columns))
        table = pd.concat(reader)
        labels = reader.labels
        notes += reader.notes
    table.attrs = {"path": path, "labels": labels}
    for name in vocabulary.required:
        if name in COORDINATES:
            refuse(table, ~np.isfinite(table[name].astype(float)), f"the {name} is missing")
    if "latitude" in table:
        refuse(table, table["latitude"].abs() > 90, "the latitude is beyond ±90°")
    for name in table.filter(like="sigma"):
        refuse(table, table[name] <= 0, f"the {name} is not positive")
    return table


def refuse(
    table: pd.DataFrame, bad: pd.Series | np.ndarray, problem: str, remedy: str = "Mend it."
) -> None:
    """If any row is `bad`, raise an error that names the first."""
    count = int(bad.sum())
    if count:
        name = f" ({table['name'][bad].iloc[0]})" if "name" in table else ""
        more = f", as for {count - 1:,} more" if count > 1 else ""
        raise InputError(
            f"{table.attrs['path']}, line {table.index[bad][0]}{name}: {problem}{more}. {remedy}"
        )


def place_of(table: pd.DataFrame) -> tuple[Floats, Floats]:
    """Longitude and latitude in degrees."""
    return table["longitude"].to_numpy(float), table["latitude"].to_numpy(float)


def sigmas_of(table: pd.DataFrame, height: str, default: float | None = None) -> Floats:
    """The stated sigmas of one of `HEIGHTS`.

    Where there is none, the `default`, or else the usual one.
    """
    stated = table.get(f"{height}_sigma", pd.Series(np.nan, table.index))
    return stated.fillna(DEFAULT_SIGMAS[height] if default is None else default).to_numpy(float)
