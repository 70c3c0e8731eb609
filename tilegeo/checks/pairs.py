"""Two data sets of one quantity against each other, where they meet."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from tilegeo.checks import slips
from tilegeo.checks.model import Verdict
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.points import unit_vectors

_NEAR = 8e3
_LEVEL = 500.0
"""In metres, apart and in height. So near, the field has hardly changed."""
_FEWEST = 20
_ALIKE = 0.7
"""The correlation, of either sign, from which two sets plainly see the same field."""
_FAR_BETTER = 3.0


def against_other(table: pd.DataFrame, other: pd.DataFrame, name: str, unit: str) -> Verdict | None:
    """Whether the values of `table` have another sign or unit than those of the `other`, which is
    called `name`.
    """
    ours, theirs = (
        unit_vectors(one["longitude"].to_numpy(), one["latitude"].to_numpy()).T
        for one in (table, other)
    )
    distance, nearest = cKDTree(theirs).query(ours)
    is_level = np.abs(table["height"].to_numpy() - other["height"].to_numpy()[nearest]) < _LEVEL
    is_pair = (distance * EARTH_RADIUS < _NEAR) & is_level
    table = table[is_pair]
    values = other["value"].to_numpy()[nearest[is_pair]]
    if np.unique(values).size < _FEWEST or not table["value"].std():
        return None
    if abs(correlation := np.corrcoef(table["value"], values)[0, 1]) < _ALIKE:
        return None

    def misfit(rows: pd.DataFrame) -> float:
        """In the other's unit, and free of any offset.

        A factor that is too small leaves the other's own spread.
        """
        return float((rows["value"] - values).std())

    best = min(
        [slips.SIGN, *slips.of_unit(unit).values()], key=lambda slip: misfit(slip.undo(table))
    )
    is_mended = misfit(best.undo(table)) < values.std() and _FAR_BETTER * misfit(
        best.undo(table)
    ) < misfit(table)
    if not is_mended:
        return None
    return Verdict(
        f"the values differ from those of {name} nearby by {misfit(table):.3g} {unit}, "
        f"with a correlation of {correlation:.2f}",
        best,
    )
