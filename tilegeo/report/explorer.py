"""The report's map that can be zoomed: one picture for each grid, with the coast and the outliers drawn over it."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from matplotlib.image import imsave

from tilegeo.arrays import Floats
from tilegeo.formats.coastlines import coastlines
from tilegeo.report.maps import box_of, colour_limits, quantities_of, shadows, stretch_of, unit_shown

_MOST_NODES = 1400
"""Along a side. With more, the page would grow to tens of megabytes."""
_MOST_OUTLIERS = 3000
_EDGE = 0.015
_QUICK_PNG = {"compress_level": 3}
"""Below the usual level, since a run waits for its report."""


@dataclass(frozen=True)
class Layer:
    title: str
    image: str
    """A PNG file in base 64."""
    low: float
    high: float
    colours: str
    """The stops of a CSS gradient."""


def explorer_of(result: xr.Dataset, outliers: pd.DataFrame) -> dict[str, Any]:
    """The map's axes are the longitude over `stretch` and the negative latitude. `outliers` start with the worst."""
    box = box_of(result)
    stretch, middle = stretch_of(box), (box[0] + box[1]) / 2
    every = {axis: slice(None, None, 1 + result.sizes[axis] // _MOST_NODES) for axis in ("latitude", "longitude")}
    result = result.isel(every).isel(time=0, missing_dims="ignore")
    dark, layers = shadows(result), []
    for name in quantities_of(result):
        title, unit = result[name].attrs["long_name"], unit_shown(result[name].attrs["units"])
        layers.append(_layer(f"{title} ({unit})", result[name].to_numpy(), "viridis", dark))
        layers.append(_layer(f"error of the {title} ({unit})", result[f"{name}_sigma"].to_numpy(), "magma_r", None))

    (x, width), (y, height) = (
        _span(result["longitude"].to_numpy() / stretch),
        _span(-result["latitude"].to_numpy()[::-1]),
    )
    shown = outliers.head(_MOST_OUTLIERS)
    shown = shown.assign(x=(middle + (shown["longitude"] - middle + 180) % 360 - 180) / stretch, y=-shown["latitude"])
    coast = "".join(_path(line[:, 0] / stretch, -line[:, 1], _is_near(line, box)) for line in coastlines(*box))
    # Outliers in the margin count too, so the first view takes them in.
    across, down = np.append(shown["x"], [x, x + width]), np.append(shown["y"], [y, y + height])
    edge = _EDGE * max(np.ptp(across), np.ptp(down))
    view = across.min() - edge, down.min() - edge, np.ptp(across) + 2 * edge, np.ptp(down) + 2 * edge
    return {
        "layers": layers,
        "box": (x, y, width, height),
        "view": view,
        "stretch": stretch,
        "coast": coast,
        "outliers": shown,
    }


def _layer(title: str, values: Floats, colours: str, dark: Floats | None) -> Layer:
    low, high = colour_limits(values)
    pixels = colormaps[colours](Normalize(low, high)(np.ma.masked_invalid(values)))
    if dark is not None:
        pixels[..., :3] *= 1 - dark[..., None]
    stops = ", ".join(map(to_hex, colormaps[colours](np.linspace(0, 1, 9))))
    return Layer(title, png_of(pixels[::-1]), low, high, stops)


def png_of(pixels: np.ndarray) -> str:
    """A PNG file in base 64, from colours whose rows run from the top."""
    imsave(buffer := io.BytesIO(), np.ascontiguousarray(pixels), format="png", pil_kwargs=_QUICK_PNG)
    return base64.b64encode(buffer.getvalue()).decode()


def _span(nodes: Floats) -> tuple[float, float]:
    """The start and the length of pixels that are centred on them."""
    step = nodes[1] - nodes[0]
    return float(nodes[0] - step / 2), float(step * nodes.size)


def _is_near(line: Floats, box: tuple[float, float, float, float]) -> np.ndarray:
    west, east, south, north = box
    return (np.abs(2 * line[:, 0] - west - east) <= east - west + 2) & (
        np.abs(2 * line[:, 1] - south - north) <= north - south + 2
    )


def _path(x: Floats, y: Floats, is_drawn: np.ndarray) -> str:
    follows = np.append(False, is_drawn[:-1])
    return "".join(f"{'L' if follows[at] else 'M'}{x[at]:.3f} {y[at]:.3f}" for at in np.flatnonzero(is_drawn))
