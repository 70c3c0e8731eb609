"""The report's opening: what went in, what the reductions left, and how well it fits."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.field.quantities import quantity_named
from tilegeo.report.grids import sampled, unit_shown
from tilegeo.workflow.entries import Data

_SAMPLED_NODES = 300
"""Along a side. So many tell the percentiles of the errors well enough."""
_STEPS = {
    "observed": "as given",
    "less_model": "less the model",
    "less_terrain": "less the terrain",
}


def units_of(workflow: dict[str, Any]) -> dict[str, str]:
    """By the name of each data set."""
    return {
        one["name"]: unit_shown(quantity_named(Data(**one).signal).unit) for one in workflow["data"]
    }


def data_summary(
    workflow: dict[str, Any],
    reductions: pd.DataFrame,
    validation: pd.DataFrame,
    outliers: pd.DataFrame,
) -> pd.DataFrame:
    """One row for each data set.

    `validation` is pooled over the cells. Older stores lack `reductions`.
    """
    rows = []
    units = units_of(workflow)
    checked = validation.set_index("data")
    for data in workflow["data"]:
        name = data["name"]
        row = {"data": name, "quantity": data["quantity"].replace("_", " "), "unit": units[name]}
        own = reductions[reductions["data"] == name]
        if len(own):
            row["observations"] = f"{own['observations'].sum():,}"
            row |= {label: _mean_and_sd(own, step) for step, label in _STEPS.items()}
        if name in checked.index:
            row["misfit when left out"] = f"{checked.loc[name, 'misfit']:.3g}"
            row["misfit / predicted"] = f"{checked.loc[name, 'ratio']:.2f}"
        rows.append(row | {"outliers": f"{(outliers['data'] == name).sum():,}"})
    return pd.DataFrame(rows)


def _mean_and_sd(cells: pd.DataFrame, step: str) -> str:
    means = cells[f"{step}_mean"]
    weight = cells["observations"]
    mean = np.average(means, weights=weight)
    sd = np.sqrt(np.average(cells[f"{step}_sd"] ** 2 + (means - mean) ** 2, weights=weight))
    digits = int(np.clip(2 - np.floor(np.log10(max(sd, 1e-9))), 0, 6))
    return f"{mean:.{digits}f} ± {sd:.{digits}f}"


def typical_errors(result: xr.Dataset, quantities: list[str]) -> list[str]:
    """The median and the 95th percentile of each grid's predicted error, from a sample."""
    sample = sampled(result, _SAMPLED_NODES)
    found = []
    for name in quantities:
        sigma = sample[f"{name}_sigma"].to_numpy()
        if np.isfinite(sigma).any():
            middle, high = np.nanpercentile(sigma, [50, 95])
            what = result[name].attrs["long_name"]
            unit = unit_shown(result[name].attrs["units"])
            found.append(f"{what} {middle:.2g} {unit} (over {high:.2g} at 5% of the nodes)")
    return found
