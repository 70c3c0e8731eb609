"""The error of a difference between two places, from a store's ensemble."""

import base64
import io

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from tilegeo.field.ellipsoid import EARTH_RADIUS

_MOST_LINES = 100
_MOST_MEMBERS = 20
_STEPS = 14


def relative_errors(ensemble: xr.DataArray) -> pd.DataFrame:
    """The rms `error` of the difference between nodes that lie `distance` km apart along a
    `direction`.
    """
    kilometres = np.radians(EARTH_RADIUS) / 1e3
    rows = []
    narrowing = np.cos(np.radians(float(ensemble["latitude"].mean())))
    for direction, along, across in (
        ("north-south", "latitude", "longitude"),
        ("east-west", "longitude", "latitude"),
    ):
        sample = {
            across: slice(None, None, 1 + ensemble.sizes[across] // _MOST_LINES),
            "member": slice(_MOST_MEMBERS),
        }
        lines = ensemble.isel(sample).transpose(along, ...).to_numpy()
        axis = ensemble[along].to_numpy()
        for step in np.unique(np.geomspace(1, max(axis.size // 2, 1), _STEPS).astype(int)):
            distance = (
                (axis[step] - axis[0]) * kilometres * (narrowing if along == "longitude" else 1.0)
            )
            rows.append(
                (direction, distance, np.sqrt(np.nanmean((lines[step:] - lines[:-step]) ** 2)))
            )
    return pd.DataFrame(rows, columns=["direction", "distance", "error"])


def chart_of_relative_errors(result: xr.Dataset, quantity: str) -> str:
    """A PNG file in base 64, for a geoid or a height anomaly, beside what the sigmas alone would
    suggest.
    """
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.add_subplot()
    for direction, own in relative_errors(result[f"{quantity}_ensemble"]).groupby("direction"):
        axes.semilogx(own["distance"], 100 * own["error"], marker=".", label=direction)
    unrelated = 100 * float(np.sqrt(2 * (result[f"{quantity}_sigma"] ** 2).mean()))
    axes.axhline(unrelated, color="0.5", linestyle="--", label="if the two errors were unrelated")
    axes.set(xlabel="distance (km)", ylabel="rms error (cm)", ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title(
        f"Error of a difference in {result[quantity].attrs['long_name']}", fontsize="medium"
    )
    axes.legend(fontsize="small")
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=95)
    return base64.b64encode(buffer.getvalue()).decode()
