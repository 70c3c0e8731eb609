"""Plots of what a pattern of tracks resolves."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.report.grids import box_of
from tilegeo.report.maps import frame

_BIAS_LEVELS = [0.01, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.4]
_VARIABILITY_LEVELS = [2.0, 5, 10, 15, 20, 30, 50, 80]
"""In percent."""


def plot_resolution(
    search: xr.Dataset | None = None,
    *,
    transfer: xr.DataArray | None = None,
    bias: xr.DataArray | None = None,
) -> Figure:
    """Draw whichever are given of the results of `resolution`, `zonal_transfer` and `bias_map`."""
    if search is not None and min(search["mean"].shape) <= 1:  # too few spans for contours
        search = None
    rows = []
    if search is not None:
        rows.append(["mean", "variability"])
    if transfer is not None:
        rows.append(["transfer", "transfer"])
    if bias is not None:
        rows.append(["bias", "bias"])
    if not rows:
        raise InputError(
            "There is nothing to plot. "
            "Give a search over several spans, a transfer function or a map."
        )
    figure = Figure(figsize=(11, 4.2 * len(rows)), layout="constrained")
    panels = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    if search is not None:
        _draw_search(panels["mean"], panels["variability"], search)
    if transfer is not None:
        _draw_transfer(figure, panels["transfer"], transfer)
    if bias is not None:
        _draw_bias(figure, panels["bias"], bias)
    return figure


def _draw_search(left: Axes, right: Axes, search: xr.Dataset) -> None:
    _contours(left, search, search["mean"], _BIAS_LEVELS, search.attrs["threshold"])
    left.set_title("Mean relative bias")
    limit = 100 * search.attrs["variability_limit"]
    _contours(right, search, 100 * search["variability"], _VARIABILITY_LEVELS, limit)
    right.set_title("Its variability (%)")


def _draw_transfer(figure: Figure, axes: Axes, transfer: xr.DataArray) -> None:
    span = transfer.attrs["span"]
    days = transfer.attrs["days"]
    wavenumber = transfer["wavenumber"]
    frequency = transfer["frequency"]
    figure.colorbar(axes.pcolormesh(wavenumber, frequency, transfer, cmap="Greys", vmin=0, vmax=1))
    angle = np.linspace(0, np.pi)
    axes.plot(np.cos(angle) / span, np.sin(angle) / days, "r--", label="ideal passband")
    axes.legend()
    spans = f"{span:g}° and {days:g} days"
    axes.set_title(f"Transfer function for {spans}; peaks outside the passband alias")
    axes.set(xlabel="cycles per degree eastward", ylabel="cycles per day")


def _draw_bias(figure: Figure, axes: Axes, bias: xr.DataArray) -> None:
    scale = LogNorm(0.01, 1)
    mesh = axes.pcolormesh(bias["longitude"], bias["latitude"], bias, cmap="magma_r", norm=scale)
    figure.colorbar(mesh)
    box = box_of(bias)
    frame(axes, box)
    axes.set_title(f"Relative bias for {bias.attrs['span']:g}° and {bias.attrs['days']:g} days")


def _contours(
    axes: Axes, search: xr.Dataset, values: xr.DataArray, levels: list[float], limit: float
) -> None:
    days = search["days"]
    span = search["span"]
    if np.isfinite(values).any():
        lines = axes.contour(days, span, values, levels, colors="0.4", linewidths=0.7)
        axes.clabel(lines, fmt="%g")
        axes.contour(days, span, values, [limit], colors="black", linewidths=2)
    lowest = float(span[0])
    nyquist = search.attrs["nyquist_span"]
    if nyquist > lowest:
        label = "finer than the grid of crossovers resolves"
        axes.axhspan(lowest, nyquist, color="0.9", label=label)
    if "best_span" in search.attrs:
        best = (search.attrs["best_days"], search.attrs["best_span"])
        axes.plot(*best, "r*", markersize=14, clip_on=False, label="best")
    labelled, _ = axes.get_legend_handles_labels()
    if labelled:
        axes.legend(fontsize="small", loc="upper right")
    axes.set(xlabel="half-span (days)", ylabel="half-span (degrees)")
