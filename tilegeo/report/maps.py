"""Maps of a result's grids, of its residuals and of where its data lie."""

from dataclasses import dataclass
from functools import lru_cache
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tilegeo.errors import InputError
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import coastlines
from tilegeo.report import grids
from tilegeo.report.grids import Box, box_of, colour_limits, stretch_of
from tilegeo.store import result as store

MOST_NODES = 900
"""Along a side; more would not show."""
_MOST_NAMED_CELLS = 150
_MOST_DRAWN_CELLS = 2000
"""More names, or more borders, would hide the map."""
_ERROR_RANGE = 3.0
"""The colours of true errors span so many times their rms, or their sigma."""
_NO_VALUE = "0.85"
"""A grey, since values near zero are white."""
_RESIDUAL_TITLES = {"residual": "less the model and terrain", "misfit": "misfit when left out"}

# The limits of a map's sides, in inches.
_PAIRED_WIDTH = 4.3
_SINGLE_WIDTH = 9.0
_NARROWEST = 3.2
_LOWEST = 1.5
_TALLEST = 5.5

# The room around a map, in inches.
_LEFT = 0.75
_RIGHT = 0.95
_BELOW = 0.35
_ABOVE = 0.35
_HEADING = 0.25
_COLOUR_BAR = 0.16
_LEGEND_LETTER = 0.09
_LONG_TITLE = 50
"""In letters. So many fill the width of a map."""


@dataclass(frozen=True, eq=False)
class _Panel:
    grid: xr.DataArray
    title: str
    colours: str
    limit: float | None = None
    """The colours run from −limit to limit. None leaves their range to the values."""


def plot_map(
    result: xr.Dataset,
    quantity: str | None = None,
    *,
    truth: xr.Dataset | None = None,
    cells: pd.DataFrame | None = None,
) -> Figure:
    """A quantity and its sigma; given the `truth`, also the true error and error/sigma.

    By default the height anomaly, else the first quantity. Currents are drawn on their topography.
    Of several dates, the first is shown. `cells`, with west, east, south and north, adds their
    borders to the coastlines.
    """
    held = grids.quantities_of(result)
    if not quantity:
        quantity = "height_anomaly" if "height_anomaly" in held else next(iter(held), "")
    if quantity not in held:
        raise InputError(f"The result has no {quantity}. It holds: {', '.join(held)}.")
    box = box_of(result)
    result = grids.thinned(result, MOST_NODES)
    panels = _panels_of(result, quantity, truth)
    figure, all_axes = _layout(box, len(panels) // 2, 2, _PAIRED_WIDTH)
    for axes, panel in zip(all_axes, panels, strict=True):
        _draw_grid(figure, axes, panel)
    _draw_relief(all_axes[0], result, box)
    _draw_currents(all_axes[0], result, quantity)
    for axes in all_axes:
        frame(axes, box, cells)
    return figure


def change_figure(result: xr.Dataset, quantity: str, cells: pd.DataFrame) -> Figure:
    changes = grids.changes_of(grids.thinned(result, MOST_NODES), quantity)
    return signed_figure(changes, cells)


def signed_figure(titled: dict[str, xr.DataArray], cells: pd.DataFrame | None = None) -> Figure:
    """One, two or four grids around 0, by their titles."""
    box = box_of(next(iter(titled.values())))
    width = _PAIRED_WIDTH if len(titled) > 1 else _SINGLE_WIDTH
    figure, all_axes = _layout(box, -(-len(titled) // 2), min(len(titled), 2), width)
    for axes, (title, grid) in zip(all_axes, titled.items(), strict=True):
        limit = grids.signed_limit(grid.to_numpy())
        _draw_grid(
            figure, axes, _Panel(grid, title[0].upper() + title[1:], grids.SIGNED_COLOURS, limit)
        )
        axes.set_facecolor(_NO_VALUE)
        frame(axes, box, cells)
    return figure


def _panels_of(result: xr.Dataset, quantity: str, truth: xr.Dataset | None) -> list[_Panel]:
    value = result[quantity].load()
    sigma = result[f"{quantity}_sigma"].load()
    unit = grids.unit_shown(value.attrs["units"])
    name = value.attrs["long_name"]
    day = f", {str(value['time'].to_numpy())[:10]}" if "time" in value.coords else ""
    panels = [
        _Panel(value, f"{name[0].upper()}{name[1:]} ({unit}){day}", grids.VALUE_COLOURS),
        _Panel(sigma, f"Predicted error ({unit})", grids.ERROR_COLOURS),
    ]
    if truth is None:
        return panels
    error = value - grids.thinned(truth, MOST_NODES)[quantity].to_numpy()
    rms = float(np.sqrt((error**2).mean()))
    return [
        *panels,
        _Panel(error, f"True error ({unit})", grids.SIGNED_COLOURS, _ERROR_RANGE * rms),
        _Panel(error / sigma, "True error / predicted error", grids.SIGNED_COLOURS, _ERROR_RANGE),
    ]


def _draw_grid(figure: Figure, axes: Axes, panel: _Panel) -> None:
    grid = panel.grid
    limits = colour_limits(grid.to_numpy()) if panel.limit is None else (-panel.limit, panel.limit)
    extent = (*_edges(grid["longitude"]), *_edges(grid["latitude"]))
    image = axes.imshow(
        grid, panel.colours, clim=limits, extent=extent, origin="lower", interpolation="nearest"
    )
    _add_colour_bar(figure, axes, image)
    _set_title(axes, panel.title)


def _edges(axis: xr.DataArray) -> tuple[float, float]:
    """Half a step beyond the first and the last node."""
    first, last = axis.to_numpy()[[0, -1]]
    half = (last - first) / max(axis.size - 1, 1) / 2
    return first - half, last + half


def _draw_relief(axes: Axes, result: xr.Dataset, box: Box) -> None:
    darkness = grids.shadows(result)
    if darkness is not None:
        black = np.zeros((*darkness.shape, 3))
        axes.imshow(np.dstack([black, darkness]), extent=box, origin="lower", zorder=2)


def _draw_currents(axes: Axes, result: xr.Dataset, quantity: str) -> None:
    currents = grids.currents_of(result, quantity)
    if currents is not None:
        east, north = currents
        axes.quiver(east["longitude"], east["latitude"], east, north, color="white", width=0.002)


def residual_figure(box: Box, places: pd.DataFrame, name: str, unit: str) -> Figure:
    """What the reductions leave of one data set, and by how much the other data miss it.

    `places` are that set's rows of the store's table `coverage`.
    """
    titles = {column: f"{name}: {title} ({unit})" for column, title in _RESIDUAL_TITLES.items()}
    return dots_figure(box, places, titles)


def dots_figure(
    box: Box, places: pd.DataFrame, titles: dict[str, str], alike: bool = False
) -> Figure:
    """Side by side, the columns that have `titles`. If `alike`, they share one colour scale."""
    figure, all_axes = _layout(box, 1, len(titles), _PAIRED_WIDTH)
    diameter = np.clip(150 / np.sqrt(len(places)), 1.7, 9)  # in points; dense dots are small
    for axes, (column, title) in zip(all_axes, titles.items(), strict=True):
        known = places.dropna(subset=column)
        limit = grids.signed_limit(places[list(titles) if alike else column].to_numpy())
        _draw_dots(axes, box, known, known[column], diameter, limit)
        _set_title(axes, title)
    return figure


def ground_error_figure(box: Box, blocks: pd.DataFrame) -> Figure:
    """From the store's table `ground_errors`."""
    figure, (of_error, of_ratio) = _layout(box, 1, 2, _PAIRED_WIDTH)
    diameter = np.clip(190 / np.sqrt(len(blocks)), 1.7, 16)
    error = blocks["error"]
    _draw_dots(of_error, box, blocks, error, diameter, max(1.0, error.abs().max()))
    _set_title(of_error, "Ground data less the satellites' field (mGal)")
    _draw_dots(of_ratio, box, blocks, error / blocks["sigma"], diameter, 2 * _ERROR_RANGE)
    _set_title(of_ratio, "The same over its sigma")
    return figure


def _draw_dots(
    axes: Axes, box: Box, places: pd.DataFrame, values: pd.Series, diameter: float, limit: float
) -> None:
    dots = axes.scatter(
        grids.in_range_of(box, places["longitude"]),
        places["latitude"],
        c=values,
        s=diameter**2,
        cmap=grids.SIGNED_COLOURS,
        clim=(-limit, limit),
        linewidths=0,
    )
    axes.set_facecolor(_NO_VALUE)
    assert isinstance(axes.figure, Figure)
    _add_colour_bar(axes.figure, axes, dots)
    frame(axes, box)


def plot_coverage(path: str | PathLike[str]) -> Figure:
    """A sample of each data set's places, the outliers and the cells, from a store."""
    url = fspath(path)
    cells, places, outliers = store.open_tables(url, ["cells", "coverage", "outliers"])
    return coverage_figure(box_of(store.open_result(url)), cells, places, outliers)


def coverage_figure(
    box: Box, cells: pd.DataFrame, places: pd.DataFrame, outliers: pd.DataFrame
) -> Figure:
    """Draw the store's tables `cells`, `coverage` and `outliers`."""
    longest_name = max([len("(outliers)"), *map(len, places["data"])])
    legend_width = _RIGHT + _LEGEND_LETTER * longest_name
    figure, (axes,) = _layout(box, 1, 1, _SINGLE_WIDTH, beside=legend_width)

    def draw(rows: pd.DataFrame, **style: Any) -> Line2D:
        longitude = grids.in_range_of(box, rows["longitude"])
        return axes.plot(longitude, rows["latitude"], linestyle="", **style)[0]

    marks = {}
    for name, rows in places.groupby("data", sort=False):
        size = float(np.clip(250 / np.sqrt(len(rows)), 1.2, 4))  # in points; dense dots are small
        marks[str(name)] = draw(rows, marker=".", markersize=size)
    if len(outliers):
        marks["(outliers)"] = draw(outliers, marker="x", markersize=4, color="black")
    frame(axes, box, cells)
    if len(cells) <= _MOST_NAMED_CELLS:
        _name_cells(axes, cells)
    if marks:
        legend = axes.legend(
            marks.values(), marks.keys(), loc="upper left", bbox_to_anchor=(1.01, 1), markerscale=3
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    _set_title(axes, "Data (a sample) and cells")
    return figure


def strength_figure(box: Box, strength: dict[str, Surface], cells: pd.DataFrame) -> Figure:
    """The strength of each cell that has one, within its own bounds."""
    figure, (axes,) = _layout(box, 1, 1, _SINGLE_WIDTH)
    longitude = np.linspace(box.west, box.east, MOST_NODES)
    latitude = np.linspace(box.south, box.north, MOST_NODES)
    image = np.full((MOST_NODES, MOST_NODES), np.nan)
    for cell in cells[cells["cell"].isin(strength)].to_dict("records"):
        rows = np.flatnonzero((cell["south"] <= latitude) & (latitude <= cell["north"]))
        columns = np.flatnonzero((cell["west"] <= longitude) & (longitude <= cell["east"]))
        nodes = np.meshgrid(longitude[columns], latitude[rows])
        image[np.ix_(rows, columns)] = strength[cell["cell"]].at(*nodes, extended=True)
    norm = LogNorm(0.25, 4)
    mesh = axes.imshow(image, grids.SIGNED_COLOURS, norm, extent=box, origin="lower")
    _add_colour_bar(figure, axes, mesh)
    figure.axes[-1].set_yticks([0.25, 0.5, 1, 2, 4], ["¼", "½", "1", "2", "4"])
    figure.axes[-1].minorticks_off()
    frame(axes, box, cells)
    _set_title(axes, "Strength of the short waves")
    return figure


def _name_cells(axes: Axes, cells: pd.DataFrame) -> None:
    for cell in cells.itertuples():
        axes.annotate(
            cell.cell,
            xy=(cell.west, cell.north),
            xytext=(2, -2),
            textcoords="offset points",
            va="top",
            fontsize=7,
            backgroundcolor="#ffffffa0",
        )


def _layout(
    box: Box, rows: int, columns: int, width: float, beside: float = _RIGHT
) -> tuple[Figure, list[Axes]]:
    """A figure that fits maps of at most that `width`, with room `beside` each."""
    slenderness = stretch_of(box) * (box.north - box.south) / (box.east - box.west)
    height = float(np.clip(width * slenderness, _LOWEST, _TALLEST))
    width = max(min(width, height / slenderness), _NARROWEST)
    across = _LEFT + width + beside
    down = _BELOW + height + _ABOVE
    figure = Figure(figsize=(columns * across, rows * down + _HEADING))
    inches = np.tile(figure.get_size_inches(), 2)
    corners = [
        (_LEFT + column * across, _BELOW + row * down)
        for row in reversed(range(rows))
        for column in range(columns)
    ]
    return figure, [figure.add_axes(tuple((*corner, width, height) / inches)) for corner in corners]


def _add_colour_bar(figure: Figure, axes: Axes, colours: ScalarMappable) -> None:
    room = axes.get_position(original=True)
    width = _COLOUR_BAR / figure.get_figwidth()
    bar = figure.add_axes((room.x1 + width, room.y0, width, room.height))
    figure.colorbar(colours, cax=bar, extend="both")


def _set_title(axes: Axes, title: str) -> None:
    """At a stated height, for which matplotlib would else measure all the ticks."""
    size = "medium" if len(title) < _LONG_TITLE else "small"
    axes.set_title(title, fontsize=size, parse_math=False, y=1.0)


@lru_cache(maxsize=1)  # a report draws the same one on each of its maps
def _coast_as_one_line(box: Box) -> np.ndarray:
    """With gaps. Matplotlib draws that many times faster than thousands of islands."""
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap, *(np.vstack([line, gap]) for line in coastlines(*box))])


def frame(axes: Axes, box: Box, cells: pd.DataFrame | None = None) -> None:
    """Make the axes a map of the box, with the coast and any cells' borders."""
    coast = _coast_as_one_line(box)
    axes.plot(*coast.T, color="black", linewidth=0.5, solid_capstyle="butt", zorder=3)
    if cells is not None and len(cells) <= _MOST_DRAWN_CELLS:
        style: dict[str, Any] = {"colors": "0.5", "linewidths": 0.5, "zorder": 3}
        axes.vlines(cells["west"], cells["south"], cells["north"], **style)
        axes.hlines(cells["north"].unique(), box.west, box.east, **style)
    axes.set(xlim=(box.west, box.east), ylim=(box.south, box.north), aspect=stretch_of(box))
    axes.locator_params(nbins=6)
    axes.xaxis.set_major_formatter(lambda east, _: grids.longitude_shown(east))
    axes.yaxis.set_major_formatter(lambda north, _: grids.latitude_shown(north))
