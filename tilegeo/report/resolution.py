"""Plots of what a pattern of tracks resolves."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.formats.coastlines import coastlines
from tilegeo.report.maps import frame


def plot_resolution(
    search: xr.Dataset | None = None,
    *,
    transfer: xr.DataArray | None = None,
    bias: xr.DataArray | None = None,
) -> Figure:
    """Contours from `resolution`, and the results of `zonal_transfer` and `bias_map`: whichever are
    given.
    """
    contoured = search is not None and min(search["mean"].shape) > 1
    rows = [["mean", "variability"]] * contoured + [
        [name] * 2 for name, one in (("transfer", transfer), ("bias", bias)) if one is not None
    ]
    if not rows:
        raise InputError(
            "There is nothing to plot. Give a search over several spans, a transfer function or a map."
        )
    figure = Figure(figsize=(11, 4.2 * len(rows)), layout="constrained")
    panels = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    if search is not None and contoured:
        _contours(
            panels["mean"],
            search,
            search["mean"],
            [0.01, 0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.2, 0.4],
            search.attrs["threshold"],
            "Mean relative bias",
        )
        _contours(
            panels["variability"],
            search,
            100 * search["variability"],
            [2, 5, 10, 15, 20, 30, 50, 80],
            100 * search.attrs["variability_limit"],
            "Its variability (%)",
        )
    if transfer is not None:
        axes = panels["transfer"]
        figure.colorbar(
            axes.pcolormesh(
                transfer["wavenumber"],
                transfer["frequency"],
                transfer,
                cmap="Greys",
                vmin=0,
                vmax=1,
            )
        )
        angle = np.linspace(0, np.pi)
        axes.plot(
            np.cos(angle) / transfer.attrs["span"],
            np.sin(angle) / transfer.attrs["days"],
            "r--",
            label="ideal passband",
        )
        axes.legend()
        axes.set(
            title="Transfer function for {span:g}° and {days:g} days; peaks outside the passband alias".format(
                **transfer.attrs
            ),
            xlabel="cycles per degree eastward",
            ylabel="cycles per day",
        )
    if bias is not None:
        axes = panels["bias"]
        (east, north) = (bias[name].to_numpy() for name in ("longitude", "latitude"))
        figure.colorbar(axes.pcolormesh(east, north, bias, cmap="magma_r", norm=LogNorm(0.01, 1)))
        frame(axes, box := (east[0], east[-1], north[0], north[-1]), coastlines(*box))
        axes.set(
            title="Relative bias for {span:g}° and {days:g} days".format(**bias.attrs),
        )
    return figure


def _contours(
    axes: Axes,
    search: xr.Dataset,
    values: xr.DataArray,
    levels: list[float],
    limit: float,
    title: str,
) -> None:
    if np.isfinite(values).any():
        axes.clabel(
            axes.contour(
                search["days"], search["span"], values, levels, colors="0.4", linewidths=0.7
            ),
            fmt="%g",
        )
        axes.contour(search["days"], search["span"], values, [limit], colors="black", linewidths=2)
    if (nyquist := search.attrs["nyquist_span"]) > (lowest := float(search["span"][0])):
        axes.axhspan(
            lowest, nyquist, color="0.9", label="finer than the grid of crossovers resolves"
        )
    if "best_span" in search.attrs:
        axes.plot(
            search.attrs["best_days"],
            search.attrs["best_span"],
            "r*",
            markersize=14,
            clip_on=False,
            label="best",
        )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", loc="upper right")
    axes.set(title=title, xlabel="half-span (days)", ylabel="half-span (degrees)")
