"""The masses between two surfaces, as ever coarser cells, and their field at points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field import prisms
from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.field.prisms import Cells, Densities, Steps
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats, kernel
from tilegeo.numerics.threads import in_parallel

GRAVITATIONAL_CONSTANT = 6.6743e-11
"""G in m³/(kg s²)."""
ABOVE_ALL_TERRAIN = 25e3
"""Metres from which a point needs no DEM beneath it."""
_POINTS_AT_ONCE = 2000
"""The points that a thread takes at a time."""
Aside = tuple[Floats | float, Floats | float]
"""Metres east and north by which points move, while the masses stay cut up as they were."""


class Layer(NamedTuple):
    """Masses on the nodes of a grid. They are negative where the top lies under the base."""

    top: Floats
    base: Floats
    densities: Densities


class Stations(NamedTuple):
    """Where the field is wanted, in degrees and metres."""

    longitude: Floats
    latitude: Floats
    height: Floats
    base_factor: Floats
    """Each point's factor on the height of the base of all masses."""
    bends: Flags
    """For each layer (rows), whether its top is bent to pass through a point that lies near it."""
    is_sunken: Flags
    """Whether the point is on dry land below 0.

    Otherwise no top below 0 is bent, since it is the sea floor.
    """
    aside: Aside = (0.0, 0.0)


def steps_of(grid: Surface) -> Steps:
    return Steps(
        latitude=float(np.radians(np.diff(grid.latitude).mean())),
        longitude=float(np.radians(np.diff(grid.longitude).mean())),
    )


def is_even(*axes: Floats) -> bool:
    """Whether all nodes lie within a tenth of a step of evenly spaced ones."""
    return all(
        np.abs(one - np.linspace(one[0], one[-1], one.size)).max() <= 0.1 * np.diff(one).mean()
        for one in axes
    )


class Masses:
    """The masses of a whole DEM.

    `layers_of` gives them on the overview, and on each window of the full grid. Near a point, the
    cells come from its window, up to the size of the overview's. All larger ones are the
    overview's.
    """

    def __init__(self, dem: Dem, layers_of: Callable[[Relief], list[Layer]]) -> None:
        grid = dem.overview.solid
        if not is_even(grid.longitude, grid.latitude):
            raise InputError(
                f"{grid.name}: the nodes are not evenly spaced, as terrain modelling needs. "
                "Regrid it."
            )
        self._dem = dem
        self._layers_of = layers_of
        has_windows = dem.halvings > 0
        mergers = int(np.ceil(np.log2(max(grid.height.shape) / (4 * prisms.LINE_REACH))))
        # Windows take the place of level 0, so the overview then needs a level above that.
        count = max(1 + mergers, 2 if has_windows else 1)
        self._overview = [
            _Pyramid(layer, grid, count, are_means=has_windows) for layer in layers_of(dem.overview)
        ]

    def field(self, stations: Stations) -> Floats:
        """Rows of the potential in m²/s², and of its derivatives towards east, north and up."""
        dem = self._dem
        longitude = stations.longitude
        latitude = stations.latitude
        places = np.column_stack(
            [
                *dem.places(longitude, latitude),
                np.radians(latitude),
                stations.height,
                stations.base_factor,
                stations.is_sunken,
                *(np.broadcast_to(metres, longitude.shape) for metres in stations.aside),
            ]
        )
        totals = np.zeros((len(places), 4))
        is_detailed = (stations.height < ABOVE_ALL_TERRAIN) & (dem.halvings > 0)
        is_coarse = ~is_detailed
        for pyramid, bends in zip(self._overview, stations.bends, strict=False):
            totals += pyramid.field(places, first_level=1)
            totals[is_coarse] += pyramid.field(places[is_coarse], bends[is_coarse], last_level=0)
        detailed = np.flatnonzero(is_detailed)
        margin = 2 * (prisms.LINE_REACH + 1) * 2**dem.halvings
        for part in dem.parts(longitude[detailed], latitude[detailed], margin):
            index = detailed[part.points]
            in_window = np.column_stack([part.row, part.column, places[index, 2:]])
            for layer, bends in zip(self._layers_of(part.relief), stations.bends, strict=False):
                pyramid = _Pyramid(layer, part.relief.solid, dem.halvings + 1, is_whole=False)
                totals[index] += pyramid.field(in_window, bends[index])
        return GRAVITATIONAL_CONSTANT * totals.T


def cells_of(layer: Layer, are_means: bool) -> Cells:
    """The layer's masses as one cell for each node.

    The ground is bilinear between the nodes, unless these `are_means` of a finer DEM.
    """
    cells: Cells = np.zeros(layer.top.shape, prisms.CELL)
    cells["land_base"] = layer.base.clip(min=0)
    cells["land_top"] = layer.top.clip(min=0)
    cells["sea_base"] = layer.base.clip(max=0)
    cells["sea_top"] = layer.top.clip(max=0)
    if not are_means:
        _smooth_between_nodes(layer.densities, cells)
    return cells


class _Pyramid:
    """One layer on one grid, as levels of ever coarser cells.

    Level 0 has the grid's own cells. A cell of any other level joins four of the level before.
    """

    def __init__(
        self,
        layer: Layer,
        grid: Surface,
        count: int,
        *,
        is_whole: bool = True,
        are_means: bool = False,
    ) -> None:
        self._layer = layer
        self._steps = steps_of(grid)
        self._is_whole = is_whole
        cells = cells_of(layer, are_means)
        self._levels = [cells]
        first_latitude = np.radians(grid.latitude[0])
        for level in range(count - 1):
            finer = self._levels[-1]
            merged = np.zeros(-(-np.array(finer.shape) // 2), prisms.CELL)
            _merge(finer, 2**level, first_latitude, self._steps, layer.densities, merged)
            self._levels.append(merged)

    def field(
        self, places: Floats, bends: Flags | None = None, first_level: int = 0, last_level: int = 99
    ) -> Floats:
        """The potential and its three derivatives over G, with a row for each place.

        Level 0 includes the prisms near each point, which need `bends`.
        """
        totals = np.zeros((len(places), 4))
        top, base, densities = self._layer
        steps = self._steps

        def add_batch(start: int) -> None:
            batch = slice(start, start + _POINTS_AT_ONCE)
            here = places[batch]
            if bends is not None:
                prisms.add_near(top, base, here, steps, densities, bends[batch], totals[batch])
            for level, cells in list(enumerate(self._levels))[first_level : last_level + 1]:
                is_coarsest = self._is_whole and cells is self._levels[-1]
                prisms.add_far(cells, 2**level, is_coarsest, here, steps, densities, totals[batch])

        in_parallel(add_batch, range(0, len(places), _POINTS_AT_ONCE))
        return totals


@kernel
def _smooth_between_nodes(densities: Densities, cells: Cells) -> None:
    """Give each cell the vertical moment that makes the far masses as rough as the near ones.

    The near ones are bilinear. Along a straight line between two nodes, the mean of h² is that of
    the ends less Δh²/6. Masses that grew rougher with the distance from each point would have no
    harmonic field, and bias gravity by 0.1 mGal in the Alps.
    """
    rows, columns = cells.shape
    for i in range(rows):
        for j in range(columns):
            one = cells[i, j]
            moment = 0.0
            for row, column in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
                other = cells[min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)]
                moment += _vertical_moment(
                    np.float64(other.land_base - one.land_base),
                    np.float64(other.land_top - one.land_top),
                    np.float64(other.sea_base - one.sea_base),
                    np.float64(other.sea_top - one.sea_top),
                    densities,
                )
            one.dipole_up = -moment / 12  # each node has half of each of its lines


@kernel
def _merge(
    cells: Cells,
    size: int,
    first_latitude: float,
    steps: Steps,
    densities: Densities,
    merged: Cells,
) -> None:
    """The next level from `cells`, which are `size` of the grid's wide.

    It keeps their mass and its first moment.

    A merged cell has the mean heights of its four quarters, which keeps the mass. But its lines
    stand at its centre, so its dipole makes up for the shift. With σ a quarter's mass per area and
    (x, y) its place in the cell:

        east = mean(quarters' east) + mean(σ x)
        north = mean(quarters' north) + mean(σ y)
        up = mean(quarters' up) + mean(quarters' vertical moments) − the cell's own vertical moment
    """
    y = EARTH_RADIUS * size * steps.latitude / 2
    for i in range(merged.shape[0]):
        latitude = first_latitude + ((2 * i + 1) * size - 0.5) * steps.latitude
        x = EARTH_RADIUS * size * steps.longitude / 2 * np.cos(latitude)
        for j in range(merged.shape[1]):
            # In double precision, since moments are small differences of squared heights.
            land_base = land_top = sea_base = sea_top = east = north = up = 0.0
            for row in range(2 * i, min(2 * i + 2, cells.shape[0])):
                for column in range(2 * j, min(2 * j + 2, cells.shape[1])):
                    one = cells[row, column]
                    own_land_base = np.float64(one.land_base)
                    own_land_top = np.float64(one.land_top)
                    own_sea_base = np.float64(one.sea_base)
                    own_sea_top = np.float64(one.sea_top)
                    land_base += own_land_base / 4
                    land_top += own_land_top / 4
                    sea_base += own_sea_base / 4
                    sea_top += own_sea_top / 4
                    land_mass = densities.land * (own_land_top - own_land_base)
                    sea_mass = densities.sea * (own_sea_top - own_sea_base)
                    mass = land_mass + sea_mass
                    own_moment = _vertical_moment(
                        own_land_base, own_land_top, own_sea_base, own_sea_top, densities
                    )
                    east += (one.dipole_east + mass * x * (2 * (column % 2) - 1)) / 4
                    north += (one.dipole_north + mass * y * (2 * (row % 2) - 1)) / 4
                    up += (one.dipole_up + own_moment) / 4
            cell = merged[i, j]
            cell.land_base = land_base
            cell.land_top = land_top
            cell.sea_base = sea_base
            cell.sea_top = sea_top
            cell.dipole_east = east
            cell.dipole_north = north
            moment = _vertical_moment(land_base, land_top, sea_base, sea_top, densities)
            cell.dipole_up = up - moment


@kernel
def _vertical_moment(
    land_base: float, land_top: float, sea_base: float, sea_top: float, densities: Densities
) -> float:
    """∫ ρ z dz = Σ ρ (top² − base²)/2 over the two layers, in kg/m."""
    land = densities.land * (land_top**2 - land_base**2)
    sea = densities.sea * (sea_top**2 - sea_base**2)
    return (land + sea) / 2
