"""What all maps of a result have in common, whatever draws them."""

import numpy as np
import xarray as xr

from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.numerics.arrays import Floats

Box = tuple[float, float, float, float]
MOST_NAMED_CELLS = 150
MOST_DRAWN_CELLS = 2000
_CLIPPED = 0.5
"""Percent at either end of a colour scale, so that one spike cannot flatten the rest."""
_SHADE = 0.3
"""How dark the steepest slope gets."""
_ARROWS_ACROSS = 50
_UNITS = {"m s-1": "m/s", "m2 s-2": "m²/s²", "1e-9 s-2": "E", "arc_second": "″"}


def box_of(result: xr.Dataset) -> Box:
    (west, east), (south, north) = (
        result[axis].to_numpy()[[0, -1]] for axis in ("longitude", "latitude")
    )
    return west, east, south, north


def stretch_of(box: Box) -> float:
    return 1 / max(np.cos(np.radians((box[2] + box[3]) / 2)), 0.2)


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
    """How dark each node is, from 0 to 1, where the ground is lit from the north-west.

    None if that is flat.
    """
    if "surface_height" not in result or not np.ptp(
        height := np.nan_to_num(result["surface_height"].to_numpy())
    ):
        return None
    north, east = np.gradient(height)
    towards_light = east * stretch_of(box_of(result)) - north
    return _SHADE * np.tanh(
        -towards_light / (np.percentile(np.abs(towards_light), 95) + 1e-9)
    ).clip(0)


def sampled(result: xr.Dataset, most_nodes: int) -> xr.Dataset:
    """With at most so many nodes along a side."""
    every = {
        axis: slice(None, None, 1 + result.sizes[axis] // most_nodes)
        for axis in ("latitude", "longitude")
    }
    return result.isel(every)


def thinned(result: xr.Dataset, most_nodes: int) -> xr.Dataset:
    """The first date of the `sampled` grids."""
    return sampled(result, most_nodes).isel(time=0, missing_dims="ignore")


def titles_of(result: xr.Dataset, quantity: str) -> tuple[str, str]:
    """Of the maps of a quantity and of its sigma."""
    grid = result[quantity]
    unit = unit_shown(grid.attrs["units"])
    name = grid.attrs["long_name"]
    day = f", {str(grid['time'].to_numpy()[0])[:10]}" if "time" in grid.dims else ""
    return f"{name[0].upper()}{name[1:]} ({unit}){day}", f"Predicted error ({unit})"


def currents_on(result: xr.Dataset, quantity: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Eastward and northward, at as many nodes as have room for an arrow.

    Currents are drawn on their topography.
    """
    if (
        quantity != "mean_dynamic_topography"
        or "current_east" not in result
        or "current_north" not in result
    ):
        return None
    every = slice(None, None, 1 + max(result[quantity].shape) // _ARROWS_ACROSS)
    return result["current_east"][every, every], result["current_north"][every, every]


def in_range_of(box: Box, longitude: Floats) -> Floats:
    """The same longitudes, within half a turn of the box's middle."""
    middle = (box[0] + box[1]) / 2
    return middle + (np.asarray(longitude) - middle + 180) % 360 - 180


def longitude_shown(east: float) -> str:
    return f"{abs((east + 180) % 360 - 180):g}°{'W' if east % 360 > 180 else 'E'}"


def latitude_shown(north: float) -> str:
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}"
