"""Maps of a result as matplotlib's figures, for use in Python.

The page draws its own, in `sheets`.
"""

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
from tilegeo.formats.coastlines import coastlines
from tilegeo.report import grids
from tilegeo.report.grids import Box, box_of, colour_limits, stretch_of
from tilegeo.store import result as store

_MOST_NODES = 900
"""Along a side; more would not show."""
_PAIRED_WIDTH = 4.3
_SINGLE_WIDTH = 9.0
_NARROWEST = 3.2
_LOWEST = 1.5
_TALLEST = 5.5
"""The limits of a map's sides, in inches."""
_LEFT = 0.75
_RIGHT = 0.95
_BELOW = 0.35
_ABOVE = 0.35
_HEADING = 0.25
_BAR = 0.16
_PER_LETTER = 0.09
"""Inches: the room around a map, that above all for a heading, a colour bar's width, and a letter's
in a legend.
"""


def plot_map(
    result: xr.Dataset,
    quantity: str | None = None,
    *,
    truth: xr.Dataset | None = None,
    cells: pd.DataFrame | None = None,
) -> Figure:
    """A quantity and its sigma, with coastlines; given the `truth`, also the true error and
    error/sigma.

    By default the height anomaly, else the first quantity. Currents are drawn on their topography.
    Of several dates, the first is shown. `cells`, with west, east, south and north, adds their
    borders.
    """
    held = grids.quantities_of(result)
    if (
        quantity := quantity
        or ("height_anomaly" if "height_anomaly" in held else next(iter(held), ""))
    ) not in held:
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    box = box_of(result)
    (title, sigma_title) = grids.titles_of(result, quantity)
    result = grids.thinned(result, _MOST_NODES)
    value = result[quantity].load()
    sigma = result[f"{quantity}_sigma"].load()
    panels: list[tuple[xr.DataArray, str, str, float | None]]
    panels = [(value, title, "viridis", None), (sigma, sigma_title, "magma_r", None)]
    if truth is not None:
        error = value - grids.thinned(truth, _MOST_NODES)[quantity].to_numpy()
        unit = grids.unit_shown(value.attrs["units"])
        panels.append(
            (error, f"True error ({unit})", "RdBu_r", 3 * float(np.sqrt((error**2).mean())))
        )
        panels.append((error / sigma, "True error / predicted error", "RdBu_r", 3.0))
    longitude = value["longitude"].to_numpy()
    latitude = value["latitude"].to_numpy()
    coast = coastlines(*box)
    figure, all_axes = _panels(box, len(panels) // 2, 2, _PAIRED_WIDTH)
    for axes, (grid, title, colours, limit) in zip(all_axes, panels, strict=True):
        low, high = colour_limits(grid.to_numpy()) if limit is None else (-limit, limit)
        mesh = axes.pcolormesh(
            longitude, latitude, grid, cmap=colours, vmin=low, vmax=high, rasterized=True
        )
        _add_colour_bar(figure, axes, mesh)
        if grid is value and (dark := grids.shadows(result)) is not None:
            black = np.zeros((*dark.shape, 3))
            axes.imshow(np.dstack([black, dark]), extent=box, origin="lower", zorder=2)
        if grid is value and (currents := grids.currents_on(result, quantity)):
            axes.quiver(
                currents[0]["longitude"],
                currents[0]["latitude"],
                *currents,
                color="white",
                width=0.002,
            )
        frame(axes, box, coast, cells)
        _set_title(axes, title)
    return figure


def plot_coverage(path: str | PathLike[str]) -> Figure:
    """A sample of each data set's places, the outliers and the cells, from a store."""
    url = fspath(path)
    cells, places, outliers = store.open_tables(url, ["cells", "coverage", "outliers"])
    box = box_of(store.open_result(url))
    longest_name = max([len("(outliers)"), *map(len, places["data"])])
    figure, (axes,) = _panels(box, 1, 1, _SINGLE_WIDTH, beside=_RIGHT + _PER_LETTER * longest_name)
    marks = {}

    def draw(rows: pd.DataFrame, **style: Any) -> Line2D:
        return axes.plot(
            grids.in_range_of(box, rows["longitude"]), rows["latitude"], linestyle="", **style
        )[0]

    for name, rows in places.groupby("data", sort=False):
        marks[str(name)] = draw(
            rows, marker=".", markersize=float(np.clip(250 / np.sqrt(len(rows)), 1.2, 4))
        )
    if len(outliers):
        marks["(outliers)"] = draw(outliers, marker="x", markersize=4, color="black")
    frame(axes, box, coastlines(*box), cells)
    for cell in cells.itertuples() if len(cells) <= grids.MOST_NAMED_CELLS else ():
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


def _panels(
    box: Box, rows: int, columns: int, width: float, beside: float = _RIGHT
) -> tuple[Figure, list[Axes]]:
    """Maps of at most that `width`, with room `beside` each.

    Matplotlib's own layout is slow to measure its ticks.
    """
    slenderness = stretch_of(box) * (box[3] - box[2]) / (box[1] - box[0])
    height = float(np.clip(width * slenderness, _LOWEST, _TALLEST))
    width = max(min(width, height / slenderness), _NARROWEST)
    across = _LEFT + width + beside
    down = _BELOW + height + _ABOVE
    figure = Figure(figsize=(columns * across, rows * down + _HEADING))
    inches = np.tile(figure.get_size_inches(), 2)
    corners = [
        (_LEFT + column * across, _BELOW + row * down)
        for row in range(rows)[::-1]
        for column in range(columns)
    ]
    return figure, [figure.add_axes(tuple((*corner, width, height) / inches)) for corner in corners]


def _add_colour_bar(figure: Figure, axes: Axes, colours: ScalarMappable) -> None:
    room = axes.get_position(original=True)
    inch = 1 / figure.get_figwidth()
    bar = figure.add_axes((room.x1 + _BAR * inch, room.y0, _BAR * inch, room.height))
    figure.colorbar(colours, cax=bar, extend="both")


def _set_title(axes: Axes, title: str) -> None:
    """At a stated height, for which matplotlib would else measure all the ticks."""
    axes.set_title(title, fontsize="medium", parse_math=False, y=1.0)


def frame(axes: Axes, box: Box, coast: list[np.ndarray], cells: pd.DataFrame | None = None) -> None:
    axes.add_collection(LineCollection(coast, colors="black", linewidths=0.5, zorder=3))
    if cells is not None and len(cells) <= grids.MOST_DRAWN_CELLS:
        axes.vlines(cells["west"].unique(), *box[2:], colors="0.5", linewidths=0.5, zorder=3)
        axes.hlines(cells["north"].unique(), *box[:2], colors="0.5", linewidths=0.5, zorder=3)
    axes.set(xlim=box[:2], ylim=box[2:], aspect=stretch_of(box))
    axes.locator_params(nbins=6)
    axes.xaxis.set_major_formatter(lambda east, _: grids.longitude_shown(east))
    axes.yaxis.set_major_formatter(lambda north, _: grids.latitude_shown(north))
