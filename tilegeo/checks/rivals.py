"""Whether one prediction is better than another, or they tie."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

TIE = 0.05
"""Errors that differ by less than this share are a tie, however many points there are."""
_PARTS = 6
"""Errors are correlated, so only so many parts of the area each way count as trials."""
_SIGNIFICANT = 2.0
Outcome = Literal["better", "worse", "tie"]
BESIDE = {"better": "is better than", "worse": "is worse than", "tie": "ties with"}


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def outcome(errors: ArrayLike, rival: ArrayLike, places: pd.DataFrame) -> Outcome:
    """Of some errors against a rival's, at the same longitudes and latitudes.

    A win or a loss takes two sigmas of the parts' paired differences.
    """
    gain = pd.Series(np.square(np.asarray(rival)) - np.square(np.asarray(errors)))
    column = np.ceil(_PARTS * pd.Series(places["longitude"].to_numpy()).rank(pct=True))
    row = np.ceil(_PARTS * pd.Series(places["latitude"].to_numpy()).groupby(column).rank(pct=True))
    parts = gain.groupby([column, row]).sum()
    is_large = abs(rms(errors) - rms(rival)) >= TIE * rms(rival)
    if not (is_large and abs(parts.mean()) > _SIGNIFICANT * parts.sem()):
        return "tie"
    return "better" if parts.mean() > 0 else "worse"
