"""The error of a difference between two places, from a store's ensemble."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from tilegeo.field.ellipsoid import EARTH_RADIUS

_MOST_LINES = 100
_MOST_MEMBERS = 20
"""A sample of so many grid lines and members tells an rms well enough."""
_STEPS = 14
"""The distances, from one node to half the grid."""
_KM_PER_DEGREE = np.radians(EARTH_RADIUS) / 1e3


def relative_errors(ensemble: xr.DataArray) -> pd.DataFrame:
    """The rms `error` of a difference between nodes, by `direction` and `distance` in km."""
    narrowing = np.cos(np.radians(float(ensemble["latitude"].mean())))
    rows = []
    for direction, along, across, km_per_degree in (
        ("north-south", "latitude", "longitude", _KM_PER_DEGREE),
        ("east-west", "longitude", "latitude", _KM_PER_DEGREE * narrowing),
    ):
        sample = {
            across: slice(None, None, 1 + ensemble.sizes[across] // _MOST_LINES),
            "member": slice(_MOST_MEMBERS),
        }
        lines = ensemble.isel(sample).transpose(along, ...).to_numpy()
        axis = ensemble[along].to_numpy()
        for step in np.unique(np.geomspace(1, max(axis.size // 2, 1), _STEPS).astype(int)):
            distance = (axis[step] - axis[0]) * km_per_degree
            differences = lines[step:] - lines[:-step]
            rows.append((direction, distance, np.sqrt(np.nanmean(differences**2))))
    return pd.DataFrame(rows, columns=["direction", "distance", "error"])


def relative_error_figure(result: xr.Dataset, quantity: str) -> Figure:
    """For a geoid or a height anomaly, beside what the sigmas alone would suggest."""
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.add_subplot()
    for direction, own in relative_errors(result[f"{quantity}_ensemble"]).groupby("direction"):
        axes.semilogx(own["distance"], 100 * own["error"], marker=".", label=direction)
    unrelated = 100 * float(np.sqrt(2 * (result[f"{quantity}_sigma"] ** 2).mean()))
    axes.axhline(unrelated, color="0.5", linestyle="--", label="if the two errors were unrelated")
    axes.set(xlabel="distance (km)", ylabel="rms error (cm)", ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    name = result[quantity].attrs["long_name"]
    axes.set_title(f"Error of a difference in {name}", fontsize="medium")
    axes.legend(fontsize="small")
    return figure
