"""Gravity stations whose heights miss the DEM.

Each metre between the two is taken for rock, and makes 0.11 mGal.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from tilegeo.checks.ground import off_the_dem, offset_from_dem
from tilegeo.findings import Finding, routine, warning
from tilegeo.numerics.arrays import Integers
from tilegeo.reduction.background import Background
from tilegeo.reduction.rows import PLACE
from tilegeo.workflow.entries import Data

_NAMED = 3
_FLYING = 0.5
"""If more than this share of a data set lies far above the DEM, it is no blunder."""
_REMEDY = "Check their heights, their places and the DEM."


@dataclass(frozen=True, eq=False)
class OffDem:
    """How many rows were compared with the DEM, and how many of them lie far off it."""

    compared: int
    count: int
    worst: pd.DataFrame
    """Their `file`, `line` and `misfit`."""


def stations_off_dem(
    data: Data,
    table: pd.DataFrame,
    used: Integers,
    files: Mapping[int, str],
    background: Background,
) -> list[OffDem]:
    """Empty if the rows `used` cannot be compared with a DEM. `files` has their names by number."""
    if background.dem is None or not data.are_stations or data.height is not None:
        return []
    table = table.iloc[used]
    is_submerged = background.land.is_under_water(*table[PLACE].to_numpy().T)
    table = table[~table["lacks_height"] & ~is_submerged]
    longitude, latitude, height = table[PLACE].to_numpy().T
    misfit = off_the_dem(longitude, latitude, height, background.dem)
    off = table[["file", "line"]].assign(misfit=misfit)
    off = off[off["misfit"] != 0]
    return [OffDem(len(table), len(off), _worst(off.assign(file=off["file"].map(files))))]


def _worst(off: pd.DataFrame) -> pd.DataFrame:
    return off.sort_values("misfit", key=abs, ascending=False).head(_NAMED)


def dem_findings(
    data: Data, sample: pd.DataFrame, parts: list[OffDem], background: Background
) -> list[Finding]:
    """What there is to say of a data set's heights, from a `sample` and all its `parts`."""
    if background.dry_dem is None or not parts:
        return []
    with_heights = sample[sample["is_used"] & ~sample["lacks_height"]]
    offset = offset_from_dem(with_heights, background.dry_dem)
    if offset is not None:
        side = "above" if offset > 0 else "below"
        text = (
            f"{data.name}: the heights follow the DEM, "
            f"but lie {abs(offset):.0f} m {side} it throughout."
        )
        return [warning(f"{text} {_REMEDY} For a flight, give `filter_length` or `parameters`.")]
    count = sum(one.count for one in parts)
    if not count:
        return []
    worst = _worst(pd.concat([one.worst for one in parts if one.count]))
    if count > _FLYING * sum(one.compared for one in parts) and (worst["misfit"] > 0).all():
        text = f"{data.name}: the points lie well above the DEM, as those of a flight do."
        return [routine(text)]
    shown = "; ".join(
        f"{row.file}, line {row.line} ({row.misfit:+.0f} m)" for row in worst.itertuples()
    )
    text = f"{data.name}: {count:,} station(s) lie far off the DEM. The worst: {shown}."
    return [warning(f"{text} {_REMEDY}")]
