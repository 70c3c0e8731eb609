"""Maps of a result."""

from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tilegeo.errors import InputError
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.formats.coastlines import coastlines
from tilegeo.store import result as store

Box = tuple[float, float, float, float]
_MOST_NODES = 900
"""Along a side; more would not show."""
_MOST_NAMED_CELLS = 150
_CLIPPED = 0.5
"""Percent at either end of a colour scale, so that one spike cannot flatten the rest."""
_SHADE = 0.3
"""How dark the steepest slope gets."""
_PAIRED_WIDTH, _SINGLE_WIDTH, _NARROWEST, _LOWEST, _TALLEST = 4.3, 9.0, 3.2, 1.5, 5.5
"""The limits of a map's sides, in inches."""
_LEFT, _RIGHT, _BELOW, _ABOVE, _HEADING, _BAR, _PER_LETTER = 0.75, 0.95, 0.35, 0.35, 0.25, 0.16, 0.09
"""Inches: the room around a map, that above all for a heading, a colour bar's width, and a letter's in a legend."""
_UNITS = {"m s-1": "m/s", "m2 s-2": "m²/s²", "1e-9 s-2": "E", "arc_second": "″"}


def quantities_of(result: xr.Dataset) -> list[str]:
    """The geoid first, and the sea last."""
    held = [str(name) for name in result.data_vars if f"{name}_sigma" in result]
    return sorted(held, key=lambda name: (*QUANTITY_NAMES, name).index(name))


def unit_shown(unit: str) -> str:
    return _UNITS.get(unit, unit)


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [_CLIPPED, 100 - _CLIPPED]) if known.size else (0.0, 1.0)
    return float(low), float(high)


def shadows(result: xr.Dataset) -> np.ndarray | None:
    """How dark each node is, from 0 to 1, where the ground is lit from the north-west. None if that is flat."""
    if "surface_height" not in result or not np.ptp(height := np.nan_to_num(result["surface_height"].to_numpy())):
        return None
    north, east = np.gradient(height)
    towards_light = east * stretch_of(box_of(result)) - north
    return _SHADE * np.tanh(-towards_light / (np.percentile(np.abs(towards_light), 95) + 1e-9)).clip(0)


def plot_map(
    result: xr.Dataset,
    quantity: str | None = None,
    *,
    truth: xr.Dataset | None = None,
    cells: pd.DataFrame | None = None,
) -> Figure:
    """A quantity and its sigma, with coastlines; given the `truth`, also the true error and error/sigma.

    By default the height anomaly, else the first quantity. Currents are drawn on their topography. Of several dates,
    the first is shown. `cells`, with west, east, south and north, adds their borders.
    """
    held = quantities_of(result)
    if (quantity := quantity or ("height_anomaly" if "height_anomaly" in held else next(iter(held), ""))) not in held:
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    box = box_of(result)
    thinned = {axis: slice(None, None, 1 + result.sizes[axis] // _MOST_NODES) for axis in ("latitude", "longitude")}
    day = f", {str(result['time'].to_numpy()[0])[:10]}" if "time" in result[quantity].dims else ""
    result = result.isel(thinned).isel(time=0, missing_dims="ignore")
    value, sigma = result[quantity].load(), result[f"{quantity}_sigma"].load()
    unit, name = unit_shown(value.attrs["units"]), value.attrs["long_name"]
    panels: list[tuple[xr.DataArray, str, str, float | None]]
    panels = [
        (value, f"{name[0].upper()}{name[1:]} ({unit}){day}", "viridis", None),
        (sigma, f"Predicted error ({unit})", "magma_r", None),
    ]
    if truth is not None:
        error = value - truth[quantity].isel(thinned).to_numpy()
        panels.append((error, f"True error ({unit})", "RdBu_r", 3 * float(np.sqrt((error**2).mean()))))
        panels.append((error / sigma, "True error / predicted error", "RdBu_r", 3.0))
    longitude, latitude, coast = value["longitude"].to_numpy(), value["latitude"].to_numpy(), coastlines(*box)
    figure, all_axes = _panels(box, len(panels) // 2, 2, _PAIRED_WIDTH)
    for axes, (grid, title, colours, limit) in zip(all_axes, panels, strict=True):
        low, high = colour_limits(grid.to_numpy()) if limit is None else (-limit, limit)
        mesh = axes.pcolormesh(longitude, latitude, grid, cmap=colours, vmin=low, vmax=high, rasterized=True)
        _add_colour_bar(figure, axes, mesh)
        if grid is value and (dark := shadows(result)) is not None:
            black = np.zeros((*dark.shape, 3))
            axes.imshow(np.dstack([black, dark]), extent=box, origin="lower", zorder=2)
        if grid is value and quantity == "mean_dynamic_topography" and {"current_east", "current_north"} <= set(held):
            every = slice(None, None, 1 + max(value.shape) // 50)
            east, north = (result[f"current_{name}"][every, every] for name in ("east", "north"))
            axes.quiver(longitude[every], latitude[every], east, north, color="white", width=0.002)
        frame(axes, box, coast, cells)
        _set_title(axes, title)
    return figure


def plot_coverage(path: str | PathLike[str]) -> Figure:
    """A sample of each data set's places, the outliers and the cells, from a store."""
    url = fspath(path)
    tables = (store.open_table(url, name) for name in ("cells", "coverage", "outliers"))
    return coverage_map(box_of(store.open_result(url)), *tables)


def coverage_map(box: Box, cells: pd.DataFrame, places: pd.DataFrame, outliers: pd.DataFrame) -> Figure:
    longest_name = max([len("(outliers)"), *map(len, places["data"])])
    figure, (axes,) = _panels(box, 1, 1, _SINGLE_WIDTH, beside=_RIGHT + _PER_LETTER * longest_name)
    middle, marks = (box[0] + box[1]) / 2, {}

    def draw(rows: pd.DataFrame, **style: Any) -> Line2D:
        return axes.plot(
            middle + (rows["longitude"] - middle + 180) % 360 - 180, rows["latitude"], linestyle="", **style
        )[0]  # type: ignore[arg-type]

    for name, rows in places.groupby("data", sort=False):
        marks[str(name)] = draw(rows, marker=".", markersize=float(np.clip(250 / np.sqrt(len(rows)), 1.2, 4)))
    if len(outliers):
        marks["(outliers)"] = draw(outliers, marker="x", markersize=4, color="black")
    frame(axes, box, coastlines(*box), cells)
    for cell in cells.itertuples() if len(cells) <= _MOST_NAMED_CELLS else ():
        axes.annotate(
            cell.cell,
            (cell.west, cell.north),
            (2, -2),
            textcoords="offset points",
            va="top",
            fontsize=7,
            backgroundcolor="#ffffffa0",
        )
    for text in axes.legend(
        marks.values(), marks.keys(), loc="upper left", bbox_to_anchor=(1.01, 1), markerscale=3
    ).get_texts():  # type: ignore[arg-type]
        text.set_parse_math(False)
    _set_title(axes, "Data (a sample) and cells")
    return figure


def plot_residuals(result: xr.Dataset, places: pd.DataFrame, name: str, unit: str) -> Figure:
    """What the reductions leave of a sample of one data set, and how far each is from what the others predict."""
    box, size = box_of(result), float(np.clip(40_000 / len(places), 3, 25))
    middle, coast = (box[0] + box[1]) / 2, coastlines(*box)
    east = middle + (places["longitude"] - middle + 180) % 360 - 180
    figure, all_axes = _panels(box, 1, 2, _PAIRED_WIDTH)
    titles = {"residual": "less the model and terrain", "misfit": "misfit when left out"}
    for axes, (column, title) in zip(all_axes, titles.items(), strict=True):
        limit = max(*np.abs(colour_limits(places[column].to_numpy())), 1e-12)
        dots = axes.scatter(
            east, places["latitude"], size, places[column], cmap="RdBu_r", vmin=-limit, vmax=limit, lw=0
        )
        _add_colour_bar(figure, axes, dots)
        frame(axes, box, coast)
        axes.set_facecolor("0.85")  # so that white dots show
        _set_title(axes, f"{name}: {title} ({unit})")
    return figure


def box_of(result: xr.Dataset) -> Box:
    (west, east), (south, north) = (result[axis].to_numpy()[[0, -1]] for axis in ("longitude", "latitude"))
    return west, east, south, north


def stretch_of(box: Box) -> float:
    return 1 / max(np.cos(np.radians((box[2] + box[3]) / 2)), 0.2)


def _panels(box: Box, rows: int, columns: int, width: float, beside: float = _RIGHT) -> tuple[Figure, list[Axes]]:
    """Maps of at most that `width`, with room `beside` each. Matplotlib's own layout is slow to measure its ticks."""
    slenderness = stretch_of(box) * (box[3] - box[2]) / (box[1] - box[0])
    height = float(np.clip(width * slenderness, _LOWEST, _TALLEST))
    width = max(min(width, height / slenderness), _NARROWEST)
    across, down = _LEFT + width + beside, _BELOW + height + _ABOVE
    figure = Figure(figsize=(columns * across, rows * down + _HEADING))
    inches = np.tile(figure.get_size_inches(), 2)
    corners = [(_LEFT + column * across, _BELOW + row * down) for row in range(rows)[::-1] for column in range(columns)]
    return figure, [figure.add_axes(tuple((*corner, width, height) / inches)) for corner in corners]


def _add_colour_bar(figure: Figure, axes: Axes, colours: ScalarMappable) -> None:
    room, inch = axes.get_position(original=True), 1 / figure.get_figwidth()
    bar = figure.add_axes((room.x1 + _BAR * inch, room.y0, _BAR * inch, room.height))
    figure.colorbar(colours, cax=bar, extend="both")


def _set_title(axes: Axes, title: str) -> None:
    """At a stated height, for which matplotlib would else measure all the ticks."""
    axes.set_title(title, fontsize="medium", parse_math=False, y=1.0)


def frame(axes: Axes, box: Box, coast: list[np.ndarray], cells: pd.DataFrame | None = None) -> None:
    axes.add_collection(LineCollection(coast, colors="black", linewidths=0.5, zorder=3))
    if cells is not None and len(cells) <= 2000:
        axes.vlines(cells["west"].unique(), *box[2:], colors="0.5", linewidths=0.5, zorder=3)
        axes.hlines(cells["north"].unique(), *box[:2], colors="0.5", linewidths=0.5, zorder=3)
    axes.set(xlim=box[:2], ylim=box[2:], aspect=stretch_of(box))
    axes.locator_params(nbins=6)
    axes.xaxis.set_major_formatter(
        lambda east, _: f"{abs((east + 180) % 360 - 180):g}°{'W' if east % 360 > 180 else 'E'}"
    )
    axes.yaxis.set_major_formatter(lambda north, _: f"{abs(north):g}°{'S' if north < 0 else 'N'}")
