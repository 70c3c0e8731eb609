"""The report's zoomable map: a picture of each grid, with the coast and the outliers over it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from tilegeo.formats.coastlines import coastlines
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.report import grids
from tilegeo.report.pictures import png_of

_MOST_NODES = 1400
"""Along a side. With more, the page would grow to tens of megabytes."""
_MOST_OUTLIERS = 3000
"""With more, a browser is slow to zoom."""
_EDGE = 0.015
"""The room around the first view, as a share of its longer side."""
_COAST_REACH = 1.0
"""In degrees beyond the region. The coast is taken so far, and the page cuts it at the edge."""
_SHADES = 255
"""A byte has one value more, which stands for a node without a value."""
_LEGEND_COLOURS = 16
"""A browser blends so many into a smooth colour bar."""


@dataclass(frozen=True)
class Layer:
    number: int
    title: str
    image: str
    """A PNG file in base 64."""
    low: float
    high: float
    colours: list[str]
    """For the legend, evenly from `low` to `high`."""


@dataclass(frozen=True, eq=False)
class Explorer:
    """Its axes are the longitude over `stretch` and the negative latitude.

    Boxes are x, y, width and height.
    """

    layers: dict[str, Layer]
    """By the name of each grid, or else by its title."""
    box: tuple[float, ...]
    view: tuple[float, ...]
    stretch: float
    coast: str
    outliers: pd.DataFrame


def explorer_of(result: xr.Dataset, outliers: pd.DataFrame) -> Explorer:
    """`outliers` start with the worst."""
    box = grids.box_of(result)
    result = grids.thinned(result, _MOST_NODES)
    stretch = grids.stretch_of(box)
    x, width = _span(result["longitude"].to_numpy() / stretch)
    y, height = _span(-result["latitude"].to_numpy()[::-1])
    shown = outliers.head(_MOST_OUTLIERS)
    longitude = grids.in_range_of(box, shown["longitude"])
    shown = shown.assign(x=longitude / stretch, y=-shown["latitude"])
    coast = "".join(_path(line, box) for line in coastlines(*box))
    # Outliers in the margin count too, so the first view takes them in.
    view = _view_of(np.append(shown["x"], [x, x + width]), np.append(shown["y"], [y, y + height]))
    return Explorer(_layers_of(result), (x, y, width, height), view, stretch, coast, shown)


def _layers_of(result: xr.Dataset) -> dict[str, Layer]:
    darkness = grids.shadows(result)
    layers: dict[str, Layer] = {}
    for name in grids.quantities_of(result):
        if grids.has_reference(result, name):
            for title, grid in grids.changes_of(result, name).items():
                layers[title] = _layer(len(layers) + 1, title, grid, grids.SIGNED_COLOURS)
        value = result[name]
        sigma = result[f"{name}_sigma"]
        title = f"{value.attrs['long_name']} ({grids.unit_shown(value.attrs['units'])})"
        number = len(layers) + 1
        layers[name] = _layer(number, title, value, grids.VALUE_COLOURS, darkness)
        error_title = f"error of the {title}"
        layers[f"{name}_sigma"] = _layer(number + 1, error_title, sigma, grids.ERROR_COLOURS)
    return layers


def _layer(
    number: int, title: str, grid: xr.DataArray, colours: str, darkness: Floats | None = None
) -> Layer:
    values = grid.to_numpy()
    low, high = grids.colour_limits(values)
    if colours == grids.SIGNED_COLOURS:
        high = grids.signed_limit(values)
        low = -high
    scale = colormaps[colours]
    palette = scale(np.append(np.linspace(0, 1, _SHADES), np.nan), bytes=True)
    shades = np.rint(np.interp(values, [low, high], [0, _SHADES - 1]))
    shades = np.nan_to_num(shades, nan=_SHADES).astype(np.uint8)
    legend = [to_hex(colour) for colour in scale(np.linspace(0, 1, _LEGEND_COLOURS))]
    return Layer(number, title, png_of(shades, palette, darkness), low, high, legend)


def _span(nodes: Floats) -> tuple[float, float]:
    """The start and the length of pixels that are centred on the nodes."""
    step = nodes[1] - nodes[0]
    return float(nodes[0] - step / 2), float(step * nodes.size)


def _view_of(x: Floats, y: Floats) -> tuple[float, ...]:
    edge = _EDGE * max(np.ptp(x), np.ptp(y))
    return x.min() - edge, y.min() - edge, np.ptp(x) + 2 * edge, np.ptp(y) + 2 * edge


def _path(line: Floats, box: grids.Box) -> str:
    """The parts of a coastline that lie near the box, as an SVG path."""
    longitude, latitude = line.T
    is_drawn = _is_near(longitude, box.west, box.east) & _is_near(latitude, box.south, box.north)
    follows = np.append(False, is_drawn[:-1])
    x = longitude / grids.stretch_of(box)
    y = -latitude
    return "".join(
        f"{'L' if follows[at] else 'M'}{x[at]:.3f} {y[at]:.3f}" for at in np.flatnonzero(is_drawn)
    )


def _is_near(degrees: Floats, low: float, high: float) -> Flags:
    return (low - _COAST_REACH <= degrees) & (degrees <= high + _COAST_REACH)
