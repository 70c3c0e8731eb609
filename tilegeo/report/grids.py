"""What all maps of a result have in common."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.numerics.arrays import Floats

VALUE_COLOURS = "viridis"
ERROR_COLOURS = "magma_r"
SIGNED_COLOURS = "RdBu_r"
_CLIPPED = 0.5
"""Percent at either end of a colour scale, so that one spike cannot flatten the rest."""
_ROOM = 0.05
"""Around points on a map, as a share of their extent."""
_SAMPLE = 200
"""So many nodes along a side tell whether a grid is all zeros."""
_SHADE = 0.3
"""How dark the steepest slope gets."""
_ARROWS_ACROSS = 50
"""More arrows along a map's side would cover one another."""
_CURRENTS_OF = {
    "mean_dynamic_topography": "current",
    "absolute_dynamic_topography": "absolute_current",
    "sea_level_anomaly": "current_anomaly",
}
_LEAST_COSINE = 0.2
"""Near a pole, a map is not narrowed any further."""
_UNITS = {"m s-1": "m/s", "m2 s-2": "m²/s²", "1e-9 s-2": "E", "arc_second": "″"}


class Box(NamedTuple):
    """A map's bounds, in degrees."""

    west: float
    east: float
    south: float
    north: float


def box_of(result: xr.Dataset | xr.DataArray) -> Box:
    west, east = result["longitude"].to_numpy()[[0, -1]]
    south, north = result["latitude"].to_numpy()[[0, -1]]
    return Box(west, east, south, north)


def box_around(places: pd.DataFrame) -> Box:
    """With a little room around the points."""
    longitude = places["longitude"].to_numpy()
    east = in_range_of(Box(longitude[0], longitude[0], 0, 0), longitude)
    north = places["latitude"].to_numpy()
    room = _ROOM * max(np.ptp(east), np.ptp(north), _ROOM)
    return Box(
        east.min() - room,
        east.max() + room,
        max(north.min() - room, -90),
        min(north.max() + room, 90),
    )


def stretch_of(box: Box) -> float:
    """A degree of latitude over a degree of longitude, 1/cos φ, in the middle of the box."""
    middle = np.radians((box.south + box.north) / 2)
    return 1 / max(np.cos(middle), _LEAST_COSINE)


def quantities_of(result: xr.Dataset) -> list[str]:
    """The geoid first, and the sea last."""
    held = [str(name) for name in result.data_vars if f"{name}_sigma" in result]
    return sorted(held, key=lambda name: (*QUANTITY_NAMES, name).index(name))


def has_reference(result: xr.Dataset, quantity: str) -> bool:
    """Whether a model or a prior has a part in it. Earlier stores do not say."""
    part = f"{quantity}_reference"
    return part in result and bool(sampled(result[[part]], _SAMPLE)[part].fillna(0).any())


def changes_of(result: xr.Dataset, quantity: str) -> dict[str, xr.DataArray]:
    """The result less the model, that over its sigma, and less any terrain too; by their titles."""
    about = result[quantity].attrs
    unit = unit_shown(about["units"])
    change = (result[quantity] - result[f"{quantity}_reference"]).load()
    sigma = result[f"{quantity}_sigma"]
    found = {
        f"{about['long_name']} less the model ({unit})": change,
        f"{about['long_name']} less the model, over its sigma": change / sigma.where(sigma > 0),
    }
    terrain = result[f"{quantity}_terrain"].load()
    if terrain.fillna(0).any():
        found[f"{about['long_name']} less the model and terrain ({unit})"] = change - terrain
        found[f"the terrain's part of the {about['long_name']} ({unit})"] = terrain
    return found


def signed_limit(values: np.ndarray) -> float:
    """The end of a colour scale that has 0 in its middle."""
    return float(np.abs(colour_limits(values)).max()) or 1.0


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
    if "surface_height" not in result:
        return None
    height = np.nan_to_num(result["surface_height"].to_numpy())
    if not np.ptp(height):
        return None
    north, east = np.gradient(height)
    towards_light = east * stretch_of(box_of(result)) - north
    steep = np.percentile(np.abs(towards_light), 95) + 1e-9
    return _SHADE * np.tanh(-towards_light / steep).clip(0)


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


def currents_of(result: xr.Dataset, quantity: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Those of a topography, eastward and northward, at as many nodes as have room for arrows."""
    stem = _CURRENTS_OF.get(quantity)
    if f"{stem}_east" not in result or f"{stem}_north" not in result:
        return None
    east, north = (result[f"{stem}_{towards}"] for towards in ("east", "north"))
    every = slice(None, None, 1 + max(east.shape) // _ARROWS_ACROSS)
    return east[every, every], north[every, every]


def in_range_of(box: Box, longitude: Floats) -> Floats:
    """The same longitudes, within half a turn of the box's middle."""
    middle = (box.west + box.east) / 2
    return middle + (np.asarray(longitude) - middle + 180) % 360 - 180


def longitude_shown(east: float) -> str:
    return f"{abs((east + 180) % 360 - 180):g}°{'W' if east % 360 > 180 else 'E'}"


def latitude_shown(north: float) -> str:
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}"
