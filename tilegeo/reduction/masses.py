"""The top of the masses under a region: from the DEM, from the stations' heights, or from both."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter
from scipy.spatial import cKDTree

from tilegeo.field.masses import ABOVE_ALL_TERRAIN
from tilegeo.field.points import unit_vectors
from tilegeo.field.relief import Relief
from tilegeo.field.surface import Surface
from tilegeo.field.terrain import plate_gradient
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Floats
from tilegeo.reduction.background import Background
from tilegeo.reduction.dem import DemFiles
from tilegeo.reduction.gaps import Gaps, gaps_of, geology_slope
from tilegeo.reduction.means import mean_of
from tilegeo.reduction.outline import Outline, Uncertainty, uncertainty_of_dem
from tilegeo.reduction.rows import PLACE, CellRows, stored_table
from tilegeo.store.earlier import ALIKE, kept
from tilegeo.workflow.entries import Data
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import widened

_BEYOND = 0.5
"""Degrees by which the masses reach beyond the data, so that these do not feel their edge."""
_SPACINGS = np.array([1, 2, 3, 5, 10, 20, 30, 60]) / 60
_MOST_KRIGED = 300_000
"""So many nodes take some seconds to krige."""
_MOST_FROM_DEM = 4_000_000
"""So many nodes take 400 MB on each worker."""
_NODES_PER_WAVE = 4
"""With so many to the model's shortest wave, a DEM misses nothing that the model knows."""

_OF_STATIONS = [*PLACE, "value", "model"]

Extent = tuple[float, float, float, float]


class RegionalMasses:
    """The masses under a region and its data, which reach `margin` degrees beyond it.

    `stations` are the data sets whose heights outline the ground, and `sample` has some places of
    the data.
    """

    def __init__(
        self,
        job: Job,
        cells: list[CellRows],
        background: Background,
        stations: list[Data],
        sample: pd.DataFrame,
        margin: float,
    ) -> None:
        self._job = job
        self._cells = cells
        self._land = background.land
        self._sets = stations
        self._background = background
        self._extent = widened(job.workflow.region.bounds, margin + _BEYOND)
        self._spacing = _spacing(self._extent, sample)
        self._axes = _axes(self._extent, self._spacing, self._spacing)
        self._is_sea = is_sea(*np.meshgrid(*self._axes))

    @cached_property
    def _stations(self) -> pd.DataFrame:
        """The stations that have their own heights and lie on dry land."""
        job = self._job
        tables = [pd.DataFrame(columns=_OF_STATIONS, dtype=float)]
        for rows in self._cells:
            for data in self._sets:
                if not rows.count(job, data):
                    continue
                table = stored_table(job, rows, data)
                east, north, height = table[PLACE].to_numpy().T
                is_own = job.tiling.owns(rows.cell, east, north)
                is_dry = ~self._land.is_under_water(east, north, height)
                table = table[is_own & is_dry & ~table["lacks_height"]]
                model = self._background.model_anomalies(data.signal, table)
                tables.append(table.assign(model=model)[_OF_STATIONS])
        return pd.concat(tables).sort_values(_OF_STATIONS)

    @cached_property
    def _outline(self) -> Outline:
        found = Outline(*self._axes)
        found.add(*self._stations[PLACE].to_numpy().T)
        return found

    @cached_property
    def _on_dem(self) -> Surface:
        """The DEM over the whole extent, with the sea at 0. The stations fill in where it ends."""
        assert self._land.dem is not None
        whole = _on_own_nodes(self._land.dem.overview.surface, self._extent)
        is_unknown = np.isnan(whole.height)
        nodes = np.meshgrid(whole.longitude, whole.latitude)
        if not is_unknown.any() or self._job.workflow.removes_terrain:
            return whole.filled()
        beyond = np.where(is_sea(*nodes), 0.0, whole.filled().height)
        if len(self._stations):
            beyond = self._outline.surface(self._is_sea).at(*nodes, extended=True)
        return replace(whole, height=np.where(is_unknown, beyond, whole.height))

    def _is_dem_itself(self, with_floor: bool) -> bool:
        """Whether the DEM serves as it is.

        One that is held only in part loses its detail on other nodes, so it does wherever it can.
        """
        if self._job.workflow.removes_terrain:
            return True
        dem = self._land.dem
        if dem is None or not dem.halvings or not with_floor:
            return False
        for rows, data in product(self._cells, self._job.workflow.data):
            if rows.count(self._job, data):
                east, north, height = stored_table(self._job, rows, data)[PLACE].to_numpy().T
                half = (data.mean_over or 0) / 2
                corners = product((-half, half), repeat=2)
                covers = dem.overview.surface.covers
                is_covered = np.all([covers(east + x, north + y) for x, y in corners], axis=0)
                if not (is_covered | (height >= ABOVE_ALL_TERRAIN)).all():
                    return False
        return True

    def relief(self, with_floor: bool) -> Relief | None:
        """The masses on a grid of their own, or None if the DEM serves as it is."""
        if self._is_dem_itself(with_floor):
            return None
        if self._land.dem is None:
            outlined = self._outline.surface(self._is_sea)
            return Relief(outlined, outlined.height < 0)
        given = self._land.dem.overview
        top = self._on_dem
        lake_depth = None
        if given.lake_depth is not None:
            lakes = replace(given.solid, height=given.lake_depth)
            lake_depth = np.nan_to_num(_on_own_nodes(lakes, self._extent).height)
        if not with_floor:
            return Relief(top, top.height < 0, lake_depth)
        sea_depth = replace(given.solid, height=given.surface.height - given.solid.height)
        sea_depth = _on_own_nodes(sea_depth, self._extent).filled()
        # Beyond the DEM, the sea goes on as deep as it was at the edge.
        is_beyond = ~given.solid.covers(*np.meshgrid(top.longitude, top.latitude))
        depth = np.where(is_beyond & (top.height != 0), 0.0, sea_depth.height)
        return Relief(replace(top, height=top.height - depth), -top.height > depth, lake_depth)

    def uncertainty(self, is_dem_itself: bool) -> Uncertainty:
        """How well the top of the masses is known."""
        dem = self._land.dem
        if dem is None:
            return self._outline.uncertainty(self._is_sea)
        whole = self._on_dem
        own_spacing = dem.spacing if is_dem_itself else float(np.diff(whole.latitude).mean())
        coarsest = whole
        if self._spacing > own_spacing:
            height = whole.at(*np.meshgrid(*self._axes), extended=True)
            coarsest = Surface(whole.name, *self._axes, height)
        # Where a fine DEM ends, a coarse one is only interpolated to its nodes.
        given: Floats | float = 0.0
        if len(self._job.dem_files) > 1:
            given = DemFiles(self._job).spacing_on(coarsest.longitude, coarsest.latitude)
        return uncertainty_of_dem(coarsest, np.maximum(own_spacing, given))

    def gaps(self, uncertainty: Uncertainty, density: float) -> Gaps | None:
        """None if no model is removed, or if the DEM shows all that the model does."""
        degree = self._background.removed.degree
        dem = self._land.dem
        if degree is None or (dem is not None and dem.spacing < 360 / degree / _NODES_PER_WAVE):
            return None
        stations = self._stations
        if not len(stations):
            return None
        model = partial(self._background.model_values, "gravity_anomaly")
        longitude, latitude, height = stations[PLACE].to_numpy().T
        if dem is None:
            distance = self._outline.distance(self._is_sea)
            at_sea = np.zeros(self._is_sea.shape)
            if self._is_sea.any():
                east, north = np.meshgrid(*self._axes)
                east = east[self._is_sea]
                north = north[self._is_sea]
                at_sea[self._is_sea] = model(east, north, np.zeros(east.size))
            outline = Outline(*self._axes)
            outline.add(longitude, latitude, stations["model"].to_numpy())
            interpolated = outline.kriged(self._is_sea, at_sea)
        else:  # a coarse DEM holds means
            distance = uncertainty.distance
            top = self._on_dem
            east, north = np.meshgrid(top.longitude, top.latitude)
            nodes = east.ravel(), north.ravel(), top.height.ravel()
            means = mean_of(model, dem.spacing, degree, *nodes)
            interpolated = replace(top, height=means.reshape(top.height.shape))
        plate = plate_gradient(density)
        bouguer = stations["value"].to_numpy() - plate * height
        fresh = geology_slope(longitude, latitude, bouguer, distance.max())
        geology = kept(self._job, "geology", fresh, lambda one: abs(one - fresh) <= ALIKE * fresh)
        hills = replace(uncertainty.slope, height=plate**2 * uncertainty.slope.height)
        return gaps_of(interpolated, hills, geology, distance, degree)


def _axes(
    extent: Extent, across: float, down: float, origin: tuple[float, float] = (0.0, 0.0)
) -> tuple[Floats, Floats]:
    """Longitudes and latitudes within the extent, whole steps away from the origin."""

    def axis(low: float, high: float, step: float, start: float) -> Floats:
        first = np.ceil((low - start) / step - 1e-6)
        last = np.floor((high - start) / step + 1e-6)
        return start + step * np.arange(first, last + 1)

    west, east, south, north = extent
    origin_longitude, origin_latitude = origin
    return axis(west, east, across, origin_longitude), axis(south, north, down, origin_latitude)


def _area(extent: Extent) -> float:
    west, east, south, north = extent
    return (east - west) * (north - south)


def _spacing(extent: Extent, sample: pd.DataFrame) -> float:
    """The nodes' spacing: about half that of the stations, as far as the nodes stay few enough."""
    vectors = unit_vectors(sample["longitude"].to_numpy(), sample["latitude"].to_numpy()).T
    to_nearest, _ = cKDTree(vectors).query(vectors, [2])
    between_stations = np.degrees(np.quantile(to_nearest.clip(max=2), 0.75))
    least = max(between_stations / 2, np.sqrt(_area(extent) / _MOST_KRIGED))
    return float(_SPACINGS[min(np.searchsorted(_SPACINGS, least), _SPACINGS.size - 1)])


def _on_own_nodes(dem: Surface, extent: Extent) -> Surface:
    """The DEM over the whole extent, averaged if it is very fine, and NaN where it has none."""
    across = float(np.diff(dem.longitude).mean())
    down = float(np.diff(dem.latitude).mean())
    stride = int(np.sqrt(_area(extent) / (across * down) / _MOST_FROM_DEM)) + 1
    origin = dem.longitude[0], dem.latitude[0]
    longitude, latitude = _axes(extent, stride * across, stride * down, origin)
    nodes = np.meshgrid(longitude, latitude)
    # An odd width keeps the mean centred on its node.
    smooth = dem
    if stride > 1:
        smooth = replace(dem, height=uniform_filter(dem.filled().height, stride | 1))
    height = np.where(dem.covers(*nodes), smooth.at(*nodes, extended=True), np.nan)
    return Surface(dem.name, longitude, latitude, height)
