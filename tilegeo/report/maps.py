"""Maps of a result."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from tilegeo.errors import InputError
from tilegeo.formats.coastlines import coastlines


def plot_map(result: xr.Dataset, quantity: str = "height_anomaly", *, truth: xr.Dataset | None = None) -> Figure:
    """A quantity and its sigma, with coastlines; given the `truth`, also the true error and error/sigma.

    Currents are drawn on their topography. Of several dates, the first is shown.
    """
    if f"{quantity}_sigma" not in result:
        held = [str(name).removesuffix("_sigma") for name in result.data_vars if str(name).endswith("_sigma")]
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    value, sigma = result[quantity].load(), result[f"{quantity}_sigma"].load()
    if "time" in value.dims:
        value, sigma = value.isel(time=0), sigma.isel(time=0)
    unit = value.attrs["units"]
    panels: list[tuple[xr.DataArray, str, str, float | None]]
    panels = [(value, f"{value.attrs['long_name'][0].upper()}{value.attrs['long_name'][1:]} ({unit})", "viridis", None)]
    panels.append((sigma, f"Predicted error ({unit})", "magma_r", None))
    if truth is not None:
        error = value - truth[quantity].to_numpy()
        panels.append((error, f"True error ({unit})", "RdBu_r", 3 * float(np.sqrt((error**2).mean()))))
        panels.append((error / sigma, "True error / predicted error", "RdBu_r", 3.0))
    longitude, latitude = value["longitude"].to_numpy(), value["latitude"].to_numpy()
    stretch = 1 / max(np.cos(np.radians(latitude.mean())), 0.2)
    height = float(np.clip(4.4 * stretch * np.ptp(latitude) / np.ptp(longitude), 1.5, 7)) + 0.6
    figure = Figure(figsize=(11.5, height * len(panels) / 2), layout="constrained")
    box = (longitude[0], longitude[-1], latitude[0], latitude[-1])
    coast = coastlines(*box)
    for number, (grid, title, colours, limit) in enumerate(panels, 1):
        axes = figure.add_subplot(len(panels) // 2, 2, number)
        low, high = (None, None) if limit is None else (-limit, limit)
        mesh = axes.pcolormesh(longitude, latitude, grid, cmap=colours, vmin=low, vmax=high, rasterized=True)
        figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        if number == 1 and quantity == "mean_dynamic_topography" and {"current_east", "current_north"} <= set(result):
            every = slice(None, None, 1 + max(value.shape) // 50)
            east, north = (result[f"current_{name}"][every, every] for name in ("east", "north"))
            axes.quiver(longitude[every], latitude[every], east, north, color="white", width=0.002)
        frame(axes, box, coast)
        axes.set(title=title, aspect=stretch)
    return figure


def frame(axes: Axes, box: tuple[float, float, float, float], coast: list[np.ndarray]) -> None:
    axes.add_collection(LineCollection(coast, colors="black", linewidths=0.5))
    axes.set(xlim=box[:2], ylim=box[2:])
    axes.xaxis.set_major_formatter(
        lambda east, _: f"{abs((east + 180) % 360 - 180):g}°{'W' if east % 360 > 180 else 'E'}"
    )
    axes.yaxis.set_major_formatter(lambda north, _: f"{abs(north):g}°{'S' if north < 0 else 'N'}")
