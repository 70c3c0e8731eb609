"""The model that the cells used, as a table and a map."""

import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, TransformedBbox

from tilegeo.report.grids import Box
from tilegeo.report.maps import map_axes

_STRONGEST = 4.0
"""The map's colours run from the inverse of this to this, which a strength cannot exceed."""


def term_summary(terms: pd.DataFrame) -> pd.DataFrame:
    """Each parameter of the store's table `model_terms`, over the cells."""
    groups = terms.groupby(["term", "parameter"], sort=False)
    values = groups["value"].agg(median="median", least="min", most="max", cells="size")
    return groups[["unit", "prior"]].first().join(values).reset_index()


def group_summary(groups: pd.DataFrame) -> pd.DataFrame:
    """The errors of the store's table `model_groups`, as medians for each data set."""
    columns = [
        "noise_factor",
        "correlated_sigma",
        "correlation_length",
        "bias_sigma",
        "drift_sigma",
    ]
    data = groups["group"].astype(str).str.replace("/.*", "", regex=True).rename("data")
    by_set = groups.groupby([data, "kind"])
    return by_set[columns].median().assign(groups=by_set["group"].nunique()).reset_index()


def strength_figure(box: Box, strength: pd.DataFrame, cells: pd.DataFrame) -> Figure:
    """Each cell's strength within its own bounds, from the store's table `model_strength`."""
    figure, axes = map_axes(box, "strength of the short waves")
    bounds = cells.set_index("cell")
    for name, nodes in strength.groupby("cell"):
        west, east, south, north = bounds.loc[name, ["west", "east", "south", "north"]]
        grid = nodes.pivot(index="latitude", columns="longitude", values="strength")
        longitude = grid.columns + 360 * round((west - grid.columns[0]) / 360)
        norm = LogNorm(1 / _STRONGEST, _STRONGEST)
        mesh = axes.pcolormesh(longitude, grid.index, grid, norm=norm, cmap="RdBu_r")
        corners = [(west, south), (east, north)]
        mesh.set_clip_box(TransformedBbox(Bbox(corners), axes.transData))
    figure.colorbar(mesh, ax=axes, ticks=[0.25, 0.5, 1, 2, 4], format="{x:g}").minorticks_off()
    return figure
