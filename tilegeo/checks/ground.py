"""A data set against the DEM and the coastline."""

from itertools import product

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.model import Verdict
from tilegeo.checks.slips import Slip
from tilegeo.collocation.screening import MEDIAN_TO_SIGMA
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_land, is_sea
from tilegeo.numerics.arrays import Floats

_FEWEST = 10
_PLAINLY_OFF = 15.0
"""In metres. A median misfit below this is no more than a DEM's own error."""
_DEM_ERROR = 50.0
"""In metres. Trees, buildings and a DEM's own blunders seldom make more."""
_FAR_BETTER = 3.0
"""A slip must make the median misfit so many times smaller."""
_ALIKE = 0.7
"""The correlation with the DEM that shows heights to lie on the ground, whatever their unit."""
_NEARLY_ALL = 0.95
_MOST = 0.6
_ASHORE = 30.0
"""In metres. No ship is so high."""
_RUGGED = 0.1
"""Aircraft keep their height. Stations' heights differ by at least this share of their mean."""

_OF_HEIGHTS = [
    *slips.of_unit("m", "height").values(),
    Slip(
        "the unit of the DEM were ft",
        "Declare the DEM's unit in its file, or convert it to metres.",
        lambda table: table.assign(height=table["height"] / slips.FOOT),
    ),
    Slip(
        "the heights had the wrong sign",
        "Change their sign.",
        lambda table: table.assign(height=-table["height"]),
    ),
]
_ABOVE_ELLIPSOID = Slip(
    "the heights were above the ellipsoid, not above sea level",
    'Say so in the header, as in "ellipsoidal_height".',
    lambda rows: rows.assign(height=rows["height"] - rows["geoid"]),
)
_ABOVE_SEA = Slip(
    "the heights were above sea level, not above the ellipsoid",
    'Say so in the header, as in "height_above_sea", and leave `ellipsoidal_heights` out.',
    lambda rows: rows.assign(height=rows["height"] + rows["geoid"]),
)


def against_dem(
    table: pd.DataFrame, dem: Surface, geoid: Floats | None, were_ellipsoidal: bool = False
) -> Verdict | None:
    """For rows with their own heights above sea level. `geoid` holds its height at each.

    If the given heights `were_ellipsoidal`, it has been taken off them.
    """
    is_covered = dem.covers(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    ground = dem.at(table["longitude"].to_numpy(), table["latitude"].to_numpy(), extended=True)
    table = table.assign(ground=ground, geoid=0.0 if geoid is None else geoid)[
        is_covered & (ground > 0) & (table["height"] != 0)
    ]
    if len(table) < _FEWEST or not table["height"].std() or not table["ground"].std():
        return None
    misfit = (table["height"] - table["ground"]).abs().median()
    if misfit < _PLAINLY_OFF or abs(table["height"].corr(table["ground"])) < _ALIKE:
        return None
    other_zero = _ABOVE_SEA if were_ellipsoidal else _ABOVE_ELLIPSOID
    left = {
        slip: (slip.undo(table)["height"] - table["ground"]).abs().median()
        for slip in (*_OF_HEIGHTS, other_zero)
    }
    best = min(left, key=lambda slip: left[slip])
    if left[best] * _FAR_BETTER > misfit:
        return None
    return Verdict(
        f"the heights miss the DEM by {misfit:.0f} m (their median is {table['height'].median():.4g}, and the DEM's "
        f"{table['ground'].median():.4g})",
        best,
    )


def offset_from_dem(table: pd.DataFrame, dem: Surface) -> float | None:
    """The metres by which stations on land miss the DEM all alike, if they plainly do.

    Valleys put stations below a coarse DEM, but by amounts that vary as much as their mean.
    """
    longitude, latitude, height = table[["longitude", "latitude", "height"]].to_numpy().T
    ground = dem.at(longitude, latitude, extended=True)
    is_ashore = dem.covers(longitude, latitude) & (ground > 0)
    if is_ashore.sum() < _FEWEST:
        return None
    misfit = (height - ground)[is_ashore]
    offset = float(np.median(misfit))
    scatter = MEDIAN_TO_SIGMA * np.median(np.abs(misfit - offset))
    follows = scatter < ground[is_ashore].std() / 2
    return offset if follows and abs(offset) > max(_PLAINLY_OFF, 2 * scatter) else None


def off_the_dem(longitude: Floats, latitude: Floats, height: Floats, dem: Surface) -> Floats:
    """By how many metres each station lies further above (+) or below (−) the DEM than its relief
    explains; else 0.

    Between a DEM's nodes the ground may leave the range of those around by as much again as half
    that range.
    """
    across, down = (np.diff(axis).mean() for axis in (dem.longitude, dem.latitude))
    steps = product((-across, 0, across), (-down, 0, down))
    around = np.array(
        [dem.at(longitude + east, latitude + north, extended=True) for east, north in steps]
    )
    lowest = around.min(axis=0)
    highest = around.max(axis=0)
    slack = _DEM_ERROR + (highest - lowest) / 2
    is_off = dem.covers(longitude, latitude) & (
        (height > highest + slack) | (height < lowest - slack)
    )
    return np.where(is_off, height - around[len(around) // 2], 0.0)


def against_coast(table: pd.DataFrame, belongs_at_sea: bool) -> Verdict | None:
    """Altimetry belongs at sea.

    Of other data, only those whose heights are the hills' belong on land.
    """
    if not belongs_at_sea:
        is_rugged = table["height"].std() > _RUGGED * table["height"].mean()
        table = table[(table["height"] > _ASHORE) & is_rugged]
    if len(table) < _FEWEST:
        return None

    def share(rows: pd.DataFrame, at_sea: bool) -> float:
        return float(
            np.mean(
                (is_sea if at_sea else is_land)(
                    rows["longitude"].to_numpy(), rows["latitude"].to_numpy()
                )
            )
        )

    if (wrong := share(table, not belongs_at_sea)) < _MOST:
        return None
    fitting = [
        slip
        for slip in slips.possible(table)
        if share(slip.undo(table), belongs_at_sea) > _NEARLY_ALL
    ]
    where = "on land" if belongs_at_sea else "at sea, though they have the heights of hills"
    if len(fitting) > 1:
        either = " or if ".join(slip.finding for slip in fitting)
        fitting = [Slip(either, "Check the order and the signs of the coordinates.")]
    return Verdict(f"{wrong:.0%} of the points lie {where}", next(iter(fitting), None))
