"""A data set against the DEM and the coastline."""

from itertools import product

import numpy as np
import pandas as pd

from tilegeo.checks import slips
from tilegeo.checks.model import Verdict
from tilegeo.checks.slips import Slip
from tilegeo.field.relief import Dem
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_land, is_sea
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import MEDIAN_TO_SIGMA

_FEWEST = 10
_SIGNIFICANT_MISFIT = 15.0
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
    """Compare the rows' own heights above sea level with the DEM.

    `geoid` holds the geoid's height at each row. If the given heights `were_ellipsoidal`, it has
    been taken off them.
    """
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    ground = dem.at(longitude, latitude, extended=True)
    is_comparable = dem.covers(longitude, latitude) & (ground > 0) & (table["height"] != 0)
    table = table.assign(ground=ground, geoid=0.0 if geoid is None else geoid)[is_comparable]
    if len(table) < _FEWEST or not table["height"].std() or not table["ground"].std():
        return None
    misfit = (table["height"] - table["ground"]).abs().median()
    if misfit < _SIGNIFICANT_MISFIT or abs(table["height"].corr(table["ground"])) < _ALIKE:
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
        f"the heights miss the DEM by {misfit:.0f} m (their median is "
        f"{table['height'].median():.4g}, and the DEM's {table['ground'].median():.4g})",
        best,
    )


def offset_from_dem(table: pd.DataFrame, dem: Surface) -> float | None:
    """The common offset of stations on land from the DEM, in metres, if it is significant.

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
    is_significant = abs(offset) > max(_SIGNIFICANT_MISFIT, 2 * scatter)
    return offset if follows and is_significant else None


def off_the_dem(longitude: Floats, latitude: Floats, height: Floats, dem: Dem) -> Floats:
    """Each station's height above the DEM, in metres, or 0 where the relief explains it.

    Between a DEM's nodes the ground may leave the range of those around by as much again as half
    that range. A large DEM's overview lacks its narrow peaks, so the full DEM has the last word.
    """
    grid = dem.overview.surface
    across = np.diff(grid.longitude).mean()
    down = np.diff(grid.latitude).mean()
    steps = product((-across, 0, across), (-down, 0, down))
    around = np.array(
        [grid.at(longitude + east, latitude + north, extended=True) for east, north in steps]
    )
    lowest = around.min(axis=0)
    highest = around.max(axis=0)
    slack = _DEM_ERROR + (highest - lowest) / 2
    is_beyond_relief = (height > highest + slack) | (height < lowest - slack)
    is_off = grid.covers(longitude, latitude) & is_beyond_relief
    misfit = np.zeros(height.size)
    misfit[is_off] = height[is_off] - dem.height(longitude[is_off], latitude[is_off])
    return np.where(np.abs(misfit) > _DEM_ERROR, misfit, 0.0)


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
        is_there = is_sea if at_sea else is_land
        return float(np.mean(is_there(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())))

    wrong = share(table, not belongs_at_sea)
    if wrong < _MOST:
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
