"""Lakes whose floor a DEM gives.

Their surface is the ground, and their water is lighter than rock.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, find_objects, label

from tilegeo.field.masses import Layer
from tilegeo.field.prisms import Densities
from tilegeo.field.relief import Relief
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats

LAKE_DENSITY = 1000.0
"""The density of fresh water, in kg/m³."""
_SHORE = 2.5 / 60
"""In degrees: by so much the lakes' outlines may be wrong."""
_COARSEST = 6 / 60
"""The widest DEM spacing, in degrees. At 10′, the shores of rift lakes come out 200 m too high."""
_FEWEST_INNER = 9
"""Nodes that lie clear of the shore. Fewer cannot tell a floor from the slopes around a lake."""
_OUTLET = 0.05
"""The share of the shore that may lie under the water: the outlet, and errors of the outline."""
_SHALLOW = 20.0
"""The least depth of a floor, in metres. A shore's height is known no better."""


def lake_levels(dem: Surface, is_lake: Flags) -> Floats:
    """The water level in metres in and around each lake with a floor, and NaN at other nodes.

    The water stands as high as the lowest land around it. A DEM that gives the water's surface may
    dip below that too, where it smooths steep shores. So a floor must lie deeper than the lower
    shores vary among themselves.
    """
    levels = np.full(is_lake.shape, np.nan)
    spacing = np.diff(dem.latitude).mean()
    if spacing > _COARSEST:
        return levels
    width = max(1, round(_SHORE / spacing))
    numbers, _ = label(is_lake)
    for number, extent in enumerate(find_objects(numbers), 1):
        box = tuple(slice(max(one.start - 2 * width, 0), one.stop + 2 * width) for one in extent)
        lake = numbers[box] == number
        height = dem.height[box]
        inner = height[binary_erosion(lake, iterations=width)]
        if inner.size < _FEWEST_INNER:
            continue
        around = binary_dilation(lake, iterations=width)
        ring = binary_dilation(around, iterations=width) & ~around
        shore = height[ring & ~is_lake[box] & np.isfinite(height)]
        if shore.size < _FEWEST_INNER:
            continue
        level, higher = np.quantile(shore, [_OUTLET, 0.25])
        if level - np.median(inner) > _SHALLOW + higher - level:
            levels[box][around] = level
    return levels


def flooded(relief: Relief, levels: Floats) -> Relief:
    """The relief with its lakes filled up to these `levels`."""
    depth = np.nan_to_num(levels - relief.solid.height).clip(0)
    if not depth.any():
        return relief
    top = replace(relief.solid, height=relief.solid.height + depth)
    return Relief(top, np.where(depth > 0, top.height < 0, relief.is_dry), depth)


def missing_rock(rock_density: float, relief: Relief) -> list[Layer]:
    """What turns the rock between a lake's floor and its surface into water."""
    surface = np.nan_to_num(relief.solid.height)
    lighter = float(rock_density) - LAKE_DENSITY
    depth = 0.0 if relief.lake_depth is None else relief.lake_depth
    return [Layer(surface - depth, surface, Densities(land=lighter, sea=lighter))]
