"""The top of the masses under a region: from the DEM, from the stations' heights, or from both."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter
from scipy.spatial import cKDTree

from tilegeo.arrays import Floats
from tilegeo.field.points import unit_vectors
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_sea
from tilegeo.stages.common.background import Background
from tilegeo.stages.common.dem import DemFiles
from tilegeo.stages.common.rows import PLACE, CellRows, stored_table
from tilegeo.stations.ground import Outline, Uncertainty, uncertainty_of_dem
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Data
from tilegeo.workflow.tiling import widened

_BEYOND = 0.5
"""Degrees by which the masses reach beyond the data, so that these do not feel their edge."""
_SPACINGS = np.array([1, 2, 3, 5, 10, 20, 30, 60]) / 60
_MOST_KRIGED, _MOST_FROM_DEM = 300_000, 4_000_000
"""Nodes. The first take some seconds to krige, and the second 400 MB on each worker."""

Extent = tuple[float, float, float, float]


def masses_of(
    job: Job, cells: list[CellRows], background: Background, stations: list[tuple[Data, pd.DataFrame]], margin: float
) -> tuple[Surface | None, Uncertainty]:
    """The surface, or None if the DEM serves as it is; and how well it is known.

    `stations` holds a sample of each data set that lies on the ground. Data reach `margin` degrees beyond the region.
    """
    extent, dem = widened(job.workflow.region.bounds, margin + _BEYOND), background.dry_dem
    spacing = _spacing(extent, pd.concat([table for _, table in stations]))
    longitude, latitude = _axes(extent, spacing, spacing)
    sea = is_sea(*np.meshgrid(longitude, latitude))

    def outline() -> Outline:
        found = Outline(longitude, latitude)
        for rows in cells:
            for data in (data for data, _ in stations if rows.count(job, data)):
                east, north, height = stored_table(job, rows, data)[PLACE].to_numpy().T
                own = job.tiling.owns(rows.cell, east, north)
                found.add(east[own], north[own], height[own])
        return found

    if dem is None or background.dem is None:
        kriged = outline()
        return kriged.surface(sea), kriged.uncertainty(sea)
    whole = _on_own_nodes(dem, extent)
    if np.isnan(whole.height).any() and not job.workflow.removes_terrain:
        between = outline().surface(sea).at(*np.meshgrid(whole.longitude, whole.latitude), extended=True)
        whole = replace(whole, height=np.where(np.isnan(whole.height), between, whole.height))
    whole = whole.filled()
    thinned = Surface(dem.name, longitude, latitude, whole.at(*np.meshgrid(longitude, latitude), extended=True))
    held_spacing = float(np.diff(whole.latitude).mean())
    own_spacing = background.dem.spacing if job.workflow.removes_terrain else held_spacing
    coarsest = thinned if spacing > own_spacing else whole
    # Where a fine DEM ends, a coarse one is only interpolated to its nodes.
    given = DemFiles(job).spacing_on(coarsest.longitude, coarsest.latitude) if len(job.dem_files) > 1 else 0.0
    return None if job.workflow.removes_terrain else whole, uncertainty_of_dem(coarsest, np.maximum(own_spacing, given))


def _axes(extent: Extent, across: float, down: float, origin: tuple[float, float] = (0.0, 0.0)) -> list[Floats]:
    """Longitudes and latitudes within the extent, whole steps away from the origin."""
    return [
        start + step * np.arange(np.ceil((low - start) / step - 1e-6), np.floor((high - start) / step + 1e-6) + 1)
        for (low, high), step, start in zip((extent[:2], extent[2:]), (across, down), origin, strict=True)
    ]


def _area(extent: Extent) -> float:
    return (extent[1] - extent[0]) * (extent[3] - extent[2])


def _spacing(extent: Extent, sample: pd.DataFrame) -> float:
    """About half that of the stations, as far as the nodes stay few enough."""
    vectors = unit_vectors(sample["longitude"].to_numpy(), sample["latitude"].to_numpy()).T
    between_stations = np.degrees(np.quantile(cKDTree(vectors).query(vectors, [2])[0], 0.75))
    least = max(between_stations / 2, np.sqrt(_area(extent) / _MOST_KRIGED))
    return float(_SPACINGS[min(np.searchsorted(_SPACINGS, least), _SPACINGS.size - 1)])


def _on_own_nodes(dem: Surface, extent: Extent) -> Surface:
    """The DEM over the whole extent, averaged if it is very fine, and NaN where it has no heights."""
    across, down = float(np.diff(dem.longitude).mean()), float(np.diff(dem.latitude).mean())
    stride = int(np.sqrt(_area(extent) / (across * down) / _MOST_FROM_DEM)) + 1
    longitude, latitude = _axes(extent, stride * across, stride * down, (dem.longitude[0], dem.latitude[0]))
    nodes = np.meshgrid(longitude, latitude)
    # An odd width keeps the mean centred on its node.
    smooth = dem if stride == 1 else replace(dem, height=uniform_filter(dem.filled().height, stride | 1))
    return Surface(
        dem.name, longitude, latitude, np.where(dem.covers(*nodes), smooth.at(*nodes, extended=True), np.nan)
    )
