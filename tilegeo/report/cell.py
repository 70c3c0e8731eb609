"""A plot of a cell's covariances and spectrum."""

import math
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.quantities import MILLIGAL
from tilegeo.numerics.arrays import Floats
from tilegeo.store import result as store

_COLUMNS = 3
_PANEL_WIDTH = 3.8
_PANEL_HEIGHT = 2.7
"""In inches, with the room for the labels."""
_MARGINS = {"left": 0.21, "right": 0.96, "bottom": 0.19, "top": 0.88}
"""As shares of a panel. An automatic layout would take as long again as the drawing."""
_DECADES = 7
"""Degree variances further below the largest are left out, since they would flatten the rest."""


def plot_cell(path: str | PathLike[str] | xr.Dataset, cell: str) -> Figure:
    """A cell's empirical (dots) and fitted (lines) covariances, and its spectrum.

    `cell` is a name such as "r1c2".
    """
    url = store.store_of(path)
    cells = store.open_result(url, "cells")
    covariances = store.open_table(url, "covariances")
    if cell not in cells["cell"].to_numpy():
        raise InputError(
            f"The store has no cell {cell!r}. "
            "Cells are named by row and column, from r1c1 in the north-west."
        )
    return cell_figure(cell, covariances, cells["degree_variance"])


def cell_figure(cell: str, covariances: pd.DataFrame, spectra: xr.DataArray) -> Figure:
    """Draw one cell from the store's table `covariances` and its cells' `degree_variance`."""
    own = covariances[covariances["cell"] == cell]
    pairs = own.groupby(["first", "second", "estimator"], sort=False)
    degree, variance = _anomaly_spectrum(spectra.sel(cell=cell))
    has_spectrum = degree.size > 1
    panels = max(1, pairs.ngroups + has_spectrum)
    columns = min(_COLUMNS, panels)
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows))
    rooms = figure.subfigures(rows, columns, squeeze=False).flat
    for (first, second, estimator), pair in pairs:
        axes = next(rooms).subplots(gridspec_kw=_MARGINS)
        axes.plot(pair["distance"], pair["modelled"])
        axes.plot(pair["distance"], pair["empirical"], "k.")
        names = first if first == second else f"{first} × {second}"
        title = f"{names}: {estimator}".replace("_", " ")
        _label(axes, title, "distance (degrees)")
        axes.locator_params(nbins=4)
    if has_spectrum:
        axes = next(rooms).subplots(gridspec_kw=_MARGINS)
        axes.loglog(degree, variance)
        _label(axes, "anomaly degree variances (mGal²)", "degree")
        axes.minorticks_off()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
    return figure


def _label(axes: Axes, title: str, x_label: str) -> None:
    axes.set_title(title, fontsize="small", parse_math=False, y=1.0)
    axes.set_xlabel(x_label)


def _anomaly_spectrum(spectrum: xr.DataArray) -> tuple[Floats, Floats]:
    """The degrees n worth showing, and c(n) = σ²(n) ((n − 1)/R)² in mGal², from T's σ²(n)."""
    degree = spectrum["degree"].to_numpy()
    variance = np.nan_to_num(spectrum.to_numpy()) * ((degree - 1) / EARTH_RADIUS / MILLIGAL) ** 2
    is_shown = (degree > 1) & (variance > variance.max() / 10**_DECADES)
    return degree[is_shown], variance[is_shown]
