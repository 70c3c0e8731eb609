"""The report's map that can be zoomed: one picture for each grid, with the coast and the outliers
drawn over it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.formats.coastlines import coastlines
from tilegeo.numerics.arrays import Floats
from tilegeo.report import grids
from tilegeo.report.pictures import Scale, png_of

_MOST_NODES = 1400
"""Along a side. With more, the page would grow to tens of megabytes."""
_MOST_OUTLIERS = 3000
_EDGE = 0.015


@dataclass(frozen=True)
class Layer:
    number: int
    title: str
    image: str
    """A PNG file in base 64."""
    scale: Scale


@dataclass(frozen=True, eq=False)
class Explorer:
    """Its axes are the longitude over `stretch` and the negative latitude.

    Boxes are x, y, width and height.
    """

    layers: dict[str, Layer]
    """By the name of each grid."""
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
    dark = grids.shadows(result)
    layers = dict[str, Layer]()
    for name in grids.quantities_of(result):
        title = (
            f"{result[name].attrs['long_name']} ({grids.unit_shown(result[name].attrs['units'])})"
        )
        value = result[name].to_numpy()
        sigma = result[f"{name}_sigma"].to_numpy()
        layers[name] = _layer(len(layers) + 1, title, value, "value", dark)
        layers[f"{name}_sigma"] = _layer(
            len(layers) + 1, f"error of the {title}", sigma, "error", None
        )

    (x, width) = _span(result["longitude"].to_numpy() / stretch)
    (y, height) = _span(-result["latitude"].to_numpy()[::-1])
    shown = outliers.head(_MOST_OUTLIERS)
    shown = shown.assign(
        x=grids.in_range_of(box, shown["longitude"]) / stretch, y=-shown["latitude"]
    )
    coast = "".join(
        _path(line[:, 0] / stretch, -line[:, 1], _is_near(line, box)) for line in coastlines(*box)
    )
    # Outliers in the margin count too, so the first view takes them in.
    across = np.append(shown["x"], [x, x + width])
    down = np.append(shown["y"], [y, y + height])
    edge = _EDGE * max(np.ptp(across), np.ptp(down))
    view = (
        across.min() - edge,
        down.min() - edge,
        np.ptp(across) + 2 * edge,
        np.ptp(down) + 2 * edge,
    )
    return Explorer(layers, (x, y, width, height), view, stretch, coast, shown)


def _layer(number: int, title: str, values: Floats, colours: str, dark: Floats | None) -> Layer:
    scale = Scale(colours, *grids.colour_limits(values))
    pixels = scale.pixels(values)
    if dark is not None:
        pixels[..., :3] = pixels[..., :3] * (1 - dark[..., None])
    return Layer(number, title, png_of(pixels[::-1]), scale)


def _span(nodes: Floats) -> tuple[float, float]:
    """The start and the length of pixels that are centred on them."""
    step = nodes[1] - nodes[0]
    return float(nodes[0] - step / 2), float(step * nodes.size)


def _is_near(line: Floats, box: grids.Box) -> np.ndarray:
    west, east, south, north = box
    return (np.abs(2 * line[:, 0] - west - east) <= east - west + 2) & (
        np.abs(2 * line[:, 1] - south - north) <= north - south + 2
    )


def _path(x: Floats, y: Floats, is_drawn: np.ndarray) -> str:
    follows = np.append(False, is_drawn[:-1])
    return "".join(
        f"{'L' if follows[at] else 'M'}{x[at]:.3f} {y[at]:.3f}" for at in np.flatnonzero(is_drawn)
    )
