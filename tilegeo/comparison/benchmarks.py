"""Which of two geoids meets GNSS/levelling better."""

from os import fspath

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.checks.rivals import BESIDE, outcome
from tilegeo.comparison.sides import GlobalModel, Grids
from tilegeo.errors import InputError
from tilegeo.formats.benchmarks import open_benchmarks
from tilegeo.formats.opening import open_table
from tilegeo.formats.reader import Hints
from tilegeo.formats.vocabulary import Vocabulary
from tilegeo.heights.correctors import DATUM_PARAMETERS, after_datum_fit
from tilegeo.heights.geoids import Geoid, Tides
from tilegeo.heights.marks import place_of

_FEWEST = 3


def at_benchmarks(
    path: str, sides: list[Grids | GlobalModel], kind: str | None, notes: list[str]
) -> tuple[xr.DataArray, list[str]]:
    """h − H less each side, and the verdicts. The sides have the same conventions."""
    vocabulary = Vocabulary.of()
    levelled = open_benchmarks(fspath(path), vocabulary, Hints())
    reader = levelled or open_table(fspath(path), vocabulary, Hints())
    reader.require("value", "Give both heights, h and H, or their difference as `value`.")
    table = pd.concat(reader).dropna(subset=["longitude", "latitude", "value"])
    is_normal = bool(levelled and levelled.are_normal)
    height = np.asarray(table.get("height", 0.0)) + table["value"].to_numpy()
    misfits = []
    for side in sides:
        geoid = Geoid(
            side.grids if isinstance(side, Grids) else side.field,
            kind,
            Tides(),
            name=side.name,
            is_normal=is_normal,
        )
        misfits.append(table["value"] - geoid.at(*place_of(table), np.nan_to_num(height)).value)
        notes += geoid.notes
    is_common = np.isfinite(misfits).all(axis=0)
    if is_common.sum() < _FEWEST:
        raise InputError(
            f"Only {is_common.sum()} of the {len(table):,} benchmarks lie on both grids, and a "
            f"comparison needs {_FEWEST}. Check the order and the signs of their coordinates."
        )
    table = table[is_common]
    both = np.array(misfits)[:, is_common]
    trials = {"less their mean": (both - both.mean(axis=1, keepdims=True), 1)}
    if len(table) >= 2 * DATUM_PARAMETERS:
        fitted = np.array([after_datum_fit(one, *place_of(table)) for one in both])
        trials["after a datum fit"] = fitted, DATUM_PARAMETERS
    first, second = (side.name for side in sides)
    verdicts = []
    for what, (left, parameters) in trials.items():
        ours, theirs = 100 * left.std(axis=1, ddof=parameters)
        beside = BESIDE[outcome(left[0], left[1], table)]
        verdicts.append(
            f"At {len(table):,} benchmarks, {what}, {first} {beside} {second}: "
            f"the sd is {ours:.1f} against {theirs:.1f} cm."
        )
    places = {f"benchmark_{axis}": ("benchmark", table[axis]) for axis in ("longitude", "latitude")}
    about = {"long_name": "h less H, less each side", "units": "m"}
    coordinates = {"side": ["A", "B"], **places}
    return xr.DataArray(both, coordinates, ("side", "benchmark"), attrs=about), verdicts
