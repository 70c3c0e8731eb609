"""Finding the heights in a table whose labels do not name them.

A default must not stand in for a column that may be there. So each unused column whose numbers
could be heights is tested against the values and the DEM. If these cannot tell, the user must.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from tilegeo.covariance.kriging import slope_on
from tilegeo.errors import InputError
from tilegeo.field.quantities import GRAVITY, quantity_named
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_sea
from tilegeo.formats.columns import UnclearColumns
from tilegeo.formats.labels import read_label
from tilegeo.formats.numbers import is_identifier
from tilegeo.formats.reader import Reader
from tilegeo.formats.units import METRE
from tilegeo.formats.vocabulary import quantity_in
from tilegeo.numerics.arrays import Floats
from tilegeo.workflow.entries import Source

_NO_HEIGHTS = frozenset(
    {"depth", "bathymetry", "speed", "heading", "course", "distance", "time", "date", "year", "fid"}
    | {"id", "no", "nr", "number", "station", "line", "track", "cycle", "east", "north"}
    | {"hdg", "cog", "az", "azimuth", "dist", "doy"}
)
"""Words of labels that say what else their columns hold."""
_LOWEST = -450.0
_HIGHEST = 15e3
_ORBITS = (100e3, 2e6)
_NOTABLE = 5.0
_NOTABLE_FOR_GEOIDS = 120.0
"""In metres. Lower heights change next to nothing; and beside a geoid, they may be another one."""
_ALOFT = 100.0
"""In metres. A survey flies at least so far above the sea or the ground."""
_SLOPES = {"gravity": (-0.33, -0.14), **dict.fromkeys(GRAVITY, (0.06, 0.15))}
"""In mGal/m. Rock makes 0.11, and observed gravity also falls by 0.31. Feet would miss these."""
_SIGNIFICANT = 4.0
_ON_DEM = 15.0
"""In metres. Stations miss a DEM by no more than this, and a third of its relief."""
_LIKE_DEM = 0.7
"""A correlation."""
_FEWEST = 10
_AT_SEA = 0.9


def height_label(
    source: Source, reader: Reader, opened_with: Callable[[str], Reader], dem: Surface | None
) -> str | None:
    """The label of the heights, or None if no column holds any.

    `opened_with` opens the file again, with the column of a label as its heights.
    """
    notable = _NOTABLE_FOR_GEOIDS if quantity_named(source.signal).is_height else _NOTABLE
    proven = []
    possible = []
    for label, numbers in reader.idle.items():
        if not _could_be_heights(label, numbers, notable):
            continue
        with suppress(InputError):
            table = next(iter(opened_with(label))).dropna(
                subset=["longitude", "latitude", "height"]
            )
            verdict = _judged(source, table, dem) if len(table) else False
            proven += [label] * (verdict is True)
            possible += [label] * (verdict is None)
    if len(proven) == 1:
        return proven[0]
    if labels := proven or possible:
        raise UnclearColumns.of(
            f"{reader.path}: no column is named as the height, but it may be "
            f'{" or ".join(map(repr, labels))}. If there is none, set `height` to 0 or "terrain".',
            height=labels[0],
        )
    return None


def _could_be_heights(text: str, numbers: Floats, notable: float) -> bool:
    label = read_label(text)
    numbers = numbers[np.isfinite(numbers)]
    if label.is_sigma or label.axis or quantity_in(text) is not None or label.words & _NO_HEIGHTS:
        return False
    if not label.is_measurement or (label.unit and label.unit.base != METRE) or not numbers.size:
        return False
    # The few numbers that mark gaps must not count.
    low, high = np.quantile(numbers, [0.1, 0.9]) * (label.unit.size if label.unit else 1)
    is_in_range = _LOWEST < low <= high < _HIGHEST or _ORBITS[0] < low <= high < _ORBITS[1]
    is_level = low == high > _ALOFT  # as in a flight's grid
    return is_in_range and high > notable and (is_level or not is_identifier(numbers))


def _judged(source: Source, table: pd.DataFrame, dem: Surface | None) -> bool | None:
    """Whether the table's `height` is one, or None if nothing tells."""
    longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
    if np.median(height) > _HIGHEST:
        return None if quantity_named(source.signal).is_from_satellites else False
    is_at_sea = is_sea(longitude, latitude).mean() > _AT_SEA
    if source.quantity in _SLOPES and "value" in table:
        slope = slope_on(*table[["longitude", "latitude", "value", "height"]].dropna().to_numpy().T)
        low, high = _SLOPES[source.quantity]
        if low < slope.estimate < high and abs(slope.estimate) > _SIGNIFICANT * slope.sigma:
            return True
        if (
            is_at_sea
            and source.quantity != "gravity"
            and slope.estimate < -_SIGNIFICANT * slope.sigma
        ):
            return False  # a ship's depths
    if is_at_sea:
        return None if np.quantile(height, 0.1) > _ALOFT else False
    is_covered = dem.covers(longitude, latitude) if dem else np.zeros(0, bool)
    if dem is None or is_covered.sum() < _FEWEST:
        return None
    ground = dem.at(longitude[is_covered], latitude[is_covered])
    above = height[is_covered] - ground
    if np.median(np.abs(above)) < _ON_DEM + ground.std() / 3:
        return True
    is_alike = pd.Series(ground).corr(pd.Series(above + ground)) > _LIKE_DEM
    return None if is_alike or np.quantile(above, 0.1) > _ALOFT else False
