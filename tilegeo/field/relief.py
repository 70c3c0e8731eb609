"""A DEM of any size: an overview in memory, and windows of the full grid read when needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Flags, Floats, Integers, indices_by_label

BLOCK = 1024
"""In nodes: the side of the squares whose points share a window."""
_FRACTIONS = 2**20
"""Places are rounded to such parts of a node, so that windows and overview agree on their cell."""


@dataclass(frozen=True, eq=False)
class Relief:
    """One grid of a DEM."""

    solid: Surface
    """The top of the rock, which at sea is the sea floor. Over a lake it is the water's surface."""
    is_dry: Flags
    """Marks the nodes below 0 that are not under the sea."""
    lake_depth: Floats | None = None
    """In metres, where the DEM gave a lake's floor, and else 0. None if it gave none."""

    @cached_property
    def surface(self) -> Surface:
        """The top of the land and the water, with the sea at 0."""
        height = np.where(self.is_dry, self.solid.height, self.solid.height.clip(0))
        return replace(self.solid, height=height)


class Part(NamedTuple):
    """Some points, and the window around them."""

    points: Integers
    relief: Relief
    row: Floats
    column: Floats
    """Both count nodes of the window."""


@dataclass(frozen=True, eq=False)
class Dem:
    overview: Relief
    halvings: int = 0
    """A node of the overview is the mean of 2^halvings by 2^halvings nodes of the full grid."""
    read: Callable[[slice, slice], Relief] | None = None
    """Gives rows and columns of the full grid. None if the overview is all there is."""

    @property
    def spacing(self) -> float:
        """The spacing of the full grid's rows, in degrees."""
        return float(np.diff(self.overview.solid.latitude).mean()) / 2**self.halvings

    def height(self, longitude: Floats, latitude: Floats, *, extended: bool = False) -> Floats:
        """The height of the surface, in metres.

        Points that the DEM does not cover are refused, unless it is to be `extended`.
        """
        return self._at(lambda relief: relief.surface, longitude, latitude, extended)

    def floor(self, longitude: Floats, latitude: Floats) -> Floats:
        """As `height`, but at sea that of its floor. Beyond the DEM, its edge holds."""
        return self._at(lambda relief: relief.solid, longitude, latitude, extended=True)

    def _at(
        self,
        grid_of: Callable[[Relief], Surface],
        longitude: Floats,
        latitude: Floats,
        extended: bool,
    ) -> Floats:
        height = grid_of(self.overview).at(longitude, latitude, extended=extended)
        east = longitude.ravel()
        north = latitude.ravel()
        for part in self.parts(east, north, margin=2):
            window = grid_of(part.relief)
            own = (east[part.points], north[part.points])
            fine = window.at(*own, extended=True)
            height.flat[part.points] = np.where(window.covers(*own), fine, height.flat[part.points])
        return height

    def places(self, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
        """The rows and the columns of points in the overview."""
        grid = self.overview.solid
        fractions = _FRACTIONS * 2**self.halvings

        def place(axis: Floats, along: Floats) -> Floats:
            return np.rint((along - axis[0]) / np.diff(axis).mean() * fractions) / fractions

        return place(grid.latitude, latitude), place(grid.longitude, grid.unwrapped(longitude))

    def parts(self, longitude: Floats, latitude: Floats, margin: int) -> Iterator[Part]:
        """Windows of the full grid, with `margin` nodes around their points.

        Each starts on an even overview node.
        """
        if self.read is None:
            return
        size = 2**self.halvings
        row, column = ((one + 0.5) * size - 0.5 for one in self.places(longitude, latitude))
        height, width = np.array(self.overview.is_dry.shape) * size

        def span(along: Floats, count: int) -> slice:
            low, high = np.clip([along.min(), along.max()], 0, count - 1)
            start = (low - margin) // (2 * size)
            stop = (high + margin) // (2 * size) + 1
            return slice(max(0, int(start) * 2 * size), min(count, int(stop) * 2 * size))

        for points in indices_by_label(row // BLOCK + 1j * (column // BLOCK)):
            rows = span(row[points], height)
            columns = span(column[points], width)
            window = self.read(rows, columns)
            yield Part(points, window, row[points] - rows.start, column[points] - columns.start)
