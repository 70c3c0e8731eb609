"""The report's tables of how well the predicted errors match the misfits."""

from itertools import product

import numpy as np
import pandas as pd

_THIRDS = ("lowest_third", "middle_third", "highest_third")
_FEWEST_FOR_THIRDS = 30
"""An rms of fewer than ten values says little."""
_SURROUNDINGS = {"relief": "m", "distance": "km"}
"""The columns by which points are sorted into thirds, with their units."""


def pooled(validation: pd.DataFrame) -> pd.DataFrame:
    """Each data set's rms over all cells: √(Σ n x² / Σ n), for a cell's rms x of n observations."""
    data = validation["data"]
    counts = validation["observations"]
    squares = validation[["misfit", "predicted_misfit", "ratio"]] ** 2
    sums = squares.mul(counts, axis=0).groupby(data).sum()
    return np.sqrt(sums.div(counts.groupby(data).sum(), axis=0)).reset_index()


def by_surroundings(left_out: pd.DataFrame, points: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The rms of error/sigma in thirds of the relief and of the distance from the data.

    `left_out` is the store's table `coverage`. Tables without the needed columns, as in earlier
    stores, are passed over.
    """
    tables = {}
    if "ratio" in left_out:
        tables = {f"{name}, each left out": table for name, table in left_out.groupby("data")}
    for name, table in points.items():
        if "observed" in table and "misfit_sigma" in table:
            misfit = table["observed"] - table["predicted"]
            tables[name] = table.assign(ratio=misfit / table["misfit_sigma"])
    rows = []
    for (name, table), (column, unit) in product(tables.items(), _SURROUNDINGS.items()):
        known = table.dropna(subset=["ratio", column]).sort_values(column)
        if len(known) >= _FEWEST_FOR_THIRDS and known[column].nunique() > 1:
            rows.append({"points": name, "by": f"{column} ({unit})", **_in_thirds(known, column)})
    return pd.DataFrame(rows)


def _in_thirds(table: pd.DataFrame, column: str) -> dict[str, str]:
    """The `table` is sorted by the `column`."""
    row = {}
    for label, index in zip(_THIRDS, np.array_split(np.arange(len(table)), 3), strict=True):
        third = table.iloc[index]
        rms = np.sqrt(np.mean(third["ratio"] ** 2))
        row[label] = f"{rms:.2f} (to {third[column].max():.3g})"
    row["beyond_three_sigmas"] = f"{(table['ratio'].abs() > 3).mean():.1%}"
    return row
