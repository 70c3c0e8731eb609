"""The groups of rows that a validation leaves out together."""

import numpy as np
import pandas as pd

from tilegeo.field.points import random_rank
from tilegeo.numerics.arrays import Flags
from tilegeo.reduction.lines import distance_run
from tilegeo.workflow.job import Holdout

KINDS = ("blocks", "surveys", "passes", "stretches", "points")
FOLDS = 5
"""Each run leaves out one in so many passes, stretches or points."""
_BLOCKS_APART = 3
"""Every third block each way is left out, so each hole has two blocks of data around it."""
_BLOCK = 0.5
"""In degrees: a usual gap in a country's gravity."""
_STRETCH = 50.0
"""In kilometres: three hours of a ship's way."""


def groups_of(holdout: Holdout, name: str, table: pd.DataFrame) -> pd.Series:
    """The group of each row of one data set. Blocks and points are the same in all data sets."""
    longitude = table["longitude"].to_numpy()
    latitude = table["latitude"].to_numpy()
    kind = holdout.kinds[name]
    if kind in ("surveys", "passes"):
        track = table["track"].astype(str) if "track" in table else pd.Series("", table.index)
        return f"{name}/" + track
    if kind == "blocks":
        side = holdout.size or _BLOCK
        column, row = np.floor(np.array([longitude % 360, latitude]) / side) % _BLOCKS_APART
        # The first three lie on a diagonal, so a few runs see different rows and columns.
        number = row + _BLOCKS_APART * ((column - row) % _BLOCKS_APART)
    elif kind == "stretches":
        lines = table.assign(track=table.get("track", ""))
        # Each line starts in a turn of its own, or short lines would all be left out at once.
        start = pd.factorize(lines["track"], sort=True)[0]
        number = (start + distance_run(lines) // (holdout.size or _STRETCH)) % FOLDS
    else:
        number = random_rank(longitude, latitude) % FOLDS
    return f"{kind} " + pd.Series(number.astype(int), table.index).astype(str)


def is_left_out(holdout: Holdout, name: str, table: pd.DataFrame) -> Flags:
    if name not in holdout.kinds or not holdout.groups:
        return np.zeros(len(table), bool)
    return groups_of(holdout, name, table).isin(holdout.groups).to_numpy()
