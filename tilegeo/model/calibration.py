"""The calibration c: a smooth factor on predicted errors, from residuals that were left out."""

import numpy as np
import pandas as pd

from tilegeo.collocation.screening import calibration_for
from tilegeo.field.points import Points, unit_vectors
from tilegeo.model.means import block_of
from tilegeo.numerics.arrays import Floats

_BLOCK = 0.5
"""In degrees. Cells hand their residuals on as sums over such blocks."""
_REACH = 1.5
"""In degrees, the sd of the bell. It holds enough whole passes, whose residuals are much alike."""
_PRIOR_WEIGHT = 10.0
"""In residuals of one sigma, so that c tends to 1 away from the data."""


def tests_of(points: Points, ratio: Floats) -> pd.DataFrame:
    """For blocks: their place, and the `count` and the `squares` of residual/sigma.

    An observation whose `ratio` is NaN was no test.
    """
    table = pd.DataFrame({"longitude": points.longitude % 360, "latitude": points.latitude})
    blocks = table.assign(count=1, squares=ratio**2)[np.isfinite(ratio)]
    keys = block_of(blocks["longitude"].to_numpy(), blocks["latitude"].to_numpy(), _BLOCK)
    joined = {"longitude": "mean", "latitude": "mean", "count": "sum", "squares": "sum"}
    return blocks.groupby(keys).agg(joined).reset_index(drop=True)


def calibration_at(tests: pd.DataFrame, longitude: Floats, latitude: Floats) -> Floats:
    """From the mean square of residual/sigma under a bell around each place."""
    places = unit_vectors(longitude, latitude)
    blocks = unit_vectors(tests["longitude"].to_numpy(), tests["latitude"].to_numpy())
    bell = np.exp((np.tensordot(places, blocks, (0, 0)) - 1) / np.radians(_REACH) ** 2)
    count = bell @ tests["count"].to_numpy(float) + _PRIOR_WEIGHT
    squares = bell @ tests["squares"].to_numpy(float) + _PRIOR_WEIGHT
    return calibration_for(squares / count, count)
