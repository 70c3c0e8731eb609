"""Two data sets of one quantity against each other, where they meet."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.checks import slips
from tilegeo.checks.model import Verdict
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors

_NEAR = 8e3
"""In metres. So near, the field has hardly changed."""
_LEVEL = 500.0
"""In metres. Points that differ more in height make no pair."""
_FEWEST = 20
_ALIKE = 0.7
"""The correlation, of either sign, from which two sets are taken to see the same field."""
_FAR_BETTER = 3.0


def against_other(table: pd.DataFrame, other: pd.DataFrame, name: str, unit: str) -> Verdict | None:
    """Whether the values have another sign or unit than the `other` set, which is called `name`."""
    ours = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy()).T
    theirs = unit_vectors(other["longitude"].to_numpy(), other["latitude"].to_numpy()).T
    distance, nearest = cKDTree(theirs).query(ours)
    is_level = np.abs(table["height"].to_numpy() - other["height"].to_numpy()[nearest]) < _LEVEL
    is_pair = (distance * EARTH_RADIUS < _NEAR) & is_level
    table = table[is_pair]
    values = other["value"].to_numpy()[nearest[is_pair]]
    if np.unique(values).size < _FEWEST or not table["value"].std():
        return None
    correlation = np.corrcoef(table["value"], values)[0, 1]
    if abs(correlation) < _ALIKE:
        return None

    def misfit(rows: pd.DataFrame) -> float:
        """The scatter of the differences, in the other's unit and free of any offset.

        A factor that is too small leaves the other's own spread.
        """
        return float((rows["value"] - values).std())

    candidates = [slips.SIGN, *slips.of_unit(unit).values()]
    best = min(candidates, key=lambda slip: misfit(slip.undo(table)))
    left = misfit(best.undo(table))
    is_mended = left < values.std() and _FAR_BETTER * left < misfit(table)
    if not is_mended:
        return None
    return Verdict(
        f"the values differ from those of {name} nearby by {misfit(table):.3g} {unit}, "
        f"with a correlation of {correlation:.2f}",
        best,
    )
