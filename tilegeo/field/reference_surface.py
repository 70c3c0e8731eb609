"""The reference surface of residual terrain modelling.

It is made of the long waves of a DEM, which a global model holds already.
"""

from itertools import product

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import map_coordinates, spline_filter

from tilegeo.field.lakes import LAKE_DENSITY
from tilegeo.field.masses import steps_of
from tilegeo.field.prisms import Densities, Steps
from tilegeo.field.relief import Dem
from tilegeo.field.surface import Surface
from tilegeo.numerics.arrays import Floats

ROLL_OFF = 0.15
"""The filter falls from 1 to 0 within this share of the degree on either side.

A sharp one would ring at the edges.
"""
_BAND_WIDTH = 0.1
"""The filter takes a new scale of longitude wherever ln cos(latitude) has changed by so much."""
_NARROWEST_PARALLEL = 0.05
"""The least cos(latitude) that the filter allows for, so that a pole needs no endless bands."""


class ReferenceSurface:
    """The low-passed heights of a DEM, in metres.

    It is filtered on the DEM's overview, whose nodes may be few to a wave. Straight lines between
    them would miss it by tens of metres, and every metre above a station is 0.22 mGal. So where the
    DEM is finer than its overview, the full grid's nodes lie on the cubic spline whose means over
    the overview's cells are the values there.
    """

    def __init__(self, dem: Dem, degree: int, densities: Densities) -> None:
        lightness = densities.sea / densities.land
        self._dem = dem
        self._lightness = lightness
        grid = dem.overview.solid
        height = grid.filled().height
        # What the model holds is mass, so the filter works on rock-equivalent heights.
        rock_equivalent = np.where((height < 0) & ~dem.overview.is_dry, lightness * height, height)
        if dem.overview.lake_depth is not None:
            missing_share = 1 - LAKE_DENSITY / densities.land
            rock_equivalent = rock_equivalent - dem.overview.lake_depth * missing_share
        smooth = low_passed(rock_equivalent, grid.latitude, steps_of(grid), degree)
        self.height = self._with_water(smooth)
        """The heights on the overview's nodes."""
        # The mean of a cubic B-spline over one cell is a quartic B-spline.
        self._spline = spline_filter(smooth, order=4, mode="reflect") if dem.halvings else None

    def at(self, row: Floats, column: Floats) -> Floats:
        """The heights at places that count the overview's nodes.

        Like the terrain, it is bilinear between the full grid's.
        """
        if self._spline is None:
            return map_coordinates(self.height, [row, column], order=1, mode="nearest")
        total = np.zeros(row.shape)
        corners = product(self._nodes_around(row), self._nodes_around(column))
        for (own_row, down), (own_column, across) in corners:
            at_node = map_coordinates(
                self._spline, [own_row, own_column], order=3, mode="nearest", prefilter=False
            )
            total += down * across * self._with_water(at_node)
        return total

    def _nodes_around(self, place: Floats) -> list[tuple[Floats, Floats]]:
        """The full grid's two nodes along one axis, as places in the overview with weights."""
        size = 2**self._dem.halvings
        below, share = np.divmod((place + 0.5) * size - 0.5, 1)
        return [((below + 0.5) / size - 0.5, 1 - share), ((below + 1.5) / size - 0.5, share)]

    def on(self, grid: Surface) -> Floats:
        """The heights on the nodes of the overview, or of a window of the full grid."""
        if self._spline is None or grid is self._dem.overview.solid:
            return self.height
        rows, columns = self._dem.places(grid.longitude, grid.latitude)
        first = max(int(columns[0]) - 2, 0)
        strip = self._spline[:, first : int(columns[-1]) + 3]
        on_rows = _between_rows(strip, rows)
        on_nodes = _between_rows(on_rows.T, columns - first).T.copy()
        return self._with_water(on_nodes)

    def _with_water(self, rock_equivalent: Floats) -> Floats:
        return np.where(rock_equivalent < 0, rock_equivalent / self._lightness, rock_equivalent)


def _between_rows(spline: Floats, rows: Floats) -> Floats:
    """A cubic B-spline along the first axis of its coefficients.

    On a grid, two passes are far faster than `at`.
    """
    below = np.floor(rows).astype(int)
    after = rows[:, None] % 1
    before = 1 - after
    weights = before**3, 4 - 3 * after**2 * (1 + before), 4 - 3 * before**2 * (1 + after), after**3
    terms = [
        weight / 6 * spline.take(below + k, 0, mode="clip") for k, weight in enumerate(weights, -1)
    ]
    return np.sum(terms, axis=0)


def low_passed(height: Floats, latitude: Floats, steps: Steps, degree: int) -> Floats:
    """Low-pass a grid, mirrored at its edges.

    Bands of latitude get their own scale of longitude, and are blended.

    A plane wave of k radians per radian of arc stands for the degree k − ½.
    """
    spectrum = dct(dct(height, axis=0), axis=1)
    rows, columns = height.shape
    per_latitude = np.pi * np.arange(rows) / (rows * steps.latitude)
    per_longitude = np.pi * np.arange(columns) / (columns * steps.longitude)
    log_cosine = np.log(np.cos(np.radians(latitude)).clip(_NARROWEST_PARALLEL))
    band_count = 2 + int(np.ptp(log_cosine) / _BAND_WIDTH)
    bands = np.linspace(log_cosine.min(), log_cosine.max() + 1e-9, band_count)
    smooth = np.zeros_like(height)
    for band, is_this_band in zip(bands, np.eye(bands.size), strict=True):
        wavenumber = np.hypot(per_latitude[:, None], per_longitude / np.exp(band))
        beyond_cut = (wavenumber / (degree + 0.5) - 1) / ROLL_OFF
        passed = spectrum * (1 - np.sin(np.pi / 2 * beyond_cut.clip(-1, 1))) / 2
        share_of_row = np.interp(log_cosine, bands, is_this_band)
        smooth += share_of_row[:, None] * idct(idct(passed, axis=0), axis=1)
    return smooth
