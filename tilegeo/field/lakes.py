"""Lakes whose floor a DEM gives. Their surface is the ground, and their water is lighter than rock."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, find_objects, label

from tilegeo.arrays import Flags, Floats
from tilegeo.field.masses import Layer
from tilegeo.field.prisms import Densities
from tilegeo.field.relief import Relief
from tilegeo.field.surface import Surface

LAKE_DENSITY = 1000.0
_SHORE = 2.5 / 60
"""In degrees: by so much the lakes' outlines may be wrong."""
_FEWEST_INNER = 9
"""Nodes that lie clear of the shore. Fewer cannot tell a floor from the slopes around a lake."""
_FLAT = 5.0
"""In metres. If three in four inner nodes lie so close to one height, the DEM gives the water's surface."""


def lake_levels(dem: Surface, is_lake: Flags) -> Floats:
    """The water level in metres at the nodes in and around each lake with a floor, and NaN elsewhere.

    It is the height below which the DEM has as much area there as the lake's outline encloses.
    """
    shore = max(1, round(_SHORE / np.diff(dem.latitude).mean()))
    levels, (numbers, _) = np.full(is_lake.shape, np.nan), label(is_lake)
    for number, extent in enumerate(find_objects(numbers), 1):
        box = tuple(slice(max(one.start - shore, 0), one.stop + shore) for one in extent)
        lake, height = numbers[box] == number, dem.height[box]
        inner = height[binary_erosion(lake, iterations=shore)]
        if inner.size < _FEWEST_INNER or not np.quantile(np.abs(inner - np.median(inner)), 0.75) > _FLAT:
            continue
        around = binary_dilation(lake, iterations=shore) & np.isfinite(height)
        level = np.quantile(height[around], (lake & around).sum() / around.sum())
        # A floor lies under the water throughout. Hills in an outline that is wrong, or has dried out, do not.
        if np.quantile(inner, 0.9) < level:
            levels[box][around] = level
    return levels


def flooded(relief: Relief, levels: Floats) -> Relief:
    """With the water up to these `levels`."""
    depth = np.nan_to_num(levels - relief.solid.height).clip(0)
    if not depth.any():
        return relief
    top = replace(relief.solid, height=relief.solid.height + depth)
    return Relief(top, np.where(depth > 0, top.height < 0, relief.is_dry), depth)


def missing_rock(rock_density: float, relief: Relief) -> list[Layer]:
    """What turns the rock between a lake's floor and its surface into water."""
    surface, lighter = np.nan_to_num(relief.solid.height), float(rock_density) - LAKE_DENSITY
    depth = 0.0 if relief.lake_depth is None else relief.lake_depth
    return [Layer(surface - depth, surface, Densities(land=lighter, sea=lighter))]
