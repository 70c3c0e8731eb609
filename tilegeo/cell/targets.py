"""What a cell predicts: grids and points, each from the solver's own quantities."""

from dataclasses import dataclass

import numpy as np

from tilegeo.cell.ensemble import draws_of
from tilegeo.cell.terrain_errors import drawn_terrain_errors, terrain_variance
from tilegeo.cell.window import Window, grid_of
from tilegeo.field.ellipsoid import normal_gravity
from tilegeo.field.points import Points
from tilegeo.field.quantities import EQUATORIAL_BAND, MILLIGAL, quantity_named
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.reduction.rows import PLACE, CellRows, folder_of
from tilegeo.workflow.dates import days_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import DATED, Output

_LEAST_GAIN = 0.02
"""Of a variance. Data that take less than this share away have told nothing."""


def grid_labels(output: Output) -> dict[str, list[str]]:
    """For each quantity, a name for its grid, or for each of its dates."""
    labels = {}
    for quantity in output.quantities:
        if quantity in DATED:
            labels[quantity] = [f"{quantity} on {date}" for date in output.dates]
        else:
            labels[quantity] = [quantity]
    return labels


def is_defined(quantity: str, longitude: Floats, latitude: Floats, on_grid: bool) -> Flags:
    """Currents are not near the equator, nor the sea's grids on land.

    The user's own points may lie on the coast.
    """
    about = quantity_named(quantity)
    defined = np.ones(latitude.shape, bool)
    if about.is_current:
        defined &= np.abs(latitude) >= EQUATORIAL_BAND
    if about.is_oceanic and on_grid:
        return defined & is_sea(longitude, latitude)
    return defined


@dataclass(frozen=True, eq=False)
class _Term:
    """Predictions that, times a factor, add to the elements `index` of a result."""

    name: str
    index: Integers
    factor: Floats | float
    positions: Integers
    """Among all the points that the solver predicts."""


class Targets:
    def __init__(self, job: Job, rows: CellRows, window: Window) -> None:
        self._terms: list[_Term] = []
        self._parts: list[Points] = []
        self._grids: dict[str, Integers] = {}
        """The positions of each quantity that is predicted at all nodes, for the geoid to reuse."""
        background = rows.background.load(job)
        self._background = background
        self._further_variance: dict[str, Floats] = {}
        self._draws = draws_of(job)
        self._further_errors: dict[str, Floats] = {}
        self.quantities: dict[str, str] = {}
        output = job.workflow.output
        self._labels = grid_labels(output)
        longitude, latitude, height = grid_of(job, rows.cell, background)
        for quantity in sorted(output.quantities, key=lambda name: name == "geoid"):
            time = days_of(output.dates)[:, None, None] if quantity in DATED else np.array(np.nan)
            place = longitude, latitude, height, time
            self._add(quantity, quantity, place, on_ground=True, lacks_height=True)
        for source in job.workflow.points:
            folder = folder_of(job, source)
            table = window.points.get(folder)
            if table is None:
                continue
            on_ground = background.land.is_on_ground(folder)
            longitude, latitude, _ = table[PLACE].to_numpy().T
            height = background.land.true_heights(table, on_ground)
            time = np.asarray(table.get("time", np.nan))
            place = longitude, latitude, height, time
            self._add(folder, source.signal, place, on_ground, table["lacks_height"].to_numpy())
        self.points = Points.concatenate(self._parts)

    def _add(
        self,
        name: str,
        quantity: str,
        place: tuple[Floats, ...],
        on_ground: bool,
        lacks_height: Flags | bool,
    ) -> None:
        self.quantities[name] = quantity
        longitude, latitude, height, time = (array.ravel() for array in np.broadcast_arrays(*place))
        variance = terrain_variance(
            self._background, quantity, longitude, latitude, height, lacks_height
        )
        self._further_variance[name] = variance.reshape(np.broadcast(*place).shape)
        self._further_errors[name] = drawn_terrain_errors(
            self._draws, quantity, longitude, latitude, variance
        )
        above, ground = self._background.land.draped(longitude, latitude, height, on_ground)

        on_grid = name == quantity

        def add_term(quantity: str, index: Integers, factor: Floats | float) -> None:
            if on_grid and quantity in self._grids:
                self._terms.append(_Term(name, index, factor, self._grids[quantity][index]))
                return
            level = 0.0 if quantity_named(quantity).at_sea_level else above[index]
            points = Points.of(quantity, longitude[index], latitude[index], level, time[index])
            positions = sum(map(len, self._parts)) + np.arange(index.size)
            self._parts.append(self._background.land.on(points, ground[index]))
            self._terms.append(_Term(name, index, factor, positions))
            if on_grid and index.size == longitude.size:
                self._grids[quantity] = positions

        index = np.flatnonzero(is_defined(quantity, longitude, latitude, on_grid))
        if quantity == "geoid" and height.any():
            # The separation term is linear in the anomaly; the rest of it is restored with the
            # reference model.
            land = np.flatnonzero(height)
            mean_gamma = normal_gravity(latitude[land], height[land] / 2)
            add_term("gravity_anomaly", land, MILLIGAL * height[land] / mean_gamma)
            quantity = "height_anomaly"
        add_term(quantity, index, 1.0)

    def informed(self, variance: Floats, prior_variance: Floats, data: Points) -> list[str]:
        """The labels of the grids whose variance the data have lowered anywhere.

        Data that see the gravity field always inform it. Where they find nothing to add, they have
        set its prior.
        """
        is_lowered = variance < (1 - _LEAST_GAIN) * prior_variance
        found = set[str]()
        if data.sees("gravity").any():
            is_lowered |= self.points.sees("gravity")
        for term in self._terms:
            if term.name not in self._labels:
                continue
            labels = self._labels[term.name]
            nodes = self._further_variance[term.name].size // len(labels)
            lowered = term.index[is_lowered[term.positions]]
            found.update(labels[date] for date in np.unique(lowered // nodes))
        return sorted(found)

    def results(self, signal: Floats, variance: Floats, errors: Floats) -> dict[str, Floats]:
        """The residual, its sigma and its `errors`, stacked, by grid and by folder of points."""
        totals = self.combined(signal, variance, errors)
        for name, total in totals.items():
            total[1] = np.sqrt(total[1] + self._further_variance[name])
            total[2:] += self._further_errors[name].T.reshape(total[2:].shape)
        return totals

    def combined(self, signal: Floats, variance: Floats, errors: Floats) -> dict[str, Floats]:
        """As `results`, without the terrain's errors, and with the variance in place of sigma."""
        rows = 2 + errors.shape[1]
        totals = {name: np.zeros((rows, one.size)) for name, one in self._further_variance.items()}
        for term in self._terms:
            value = term.factor * signal[term.positions]
            square = term.factor**2 * variance[term.positions]
            members = term.factor * errors[term.positions].T
            totals[term.name][:, term.index] += (value, square, *members)
        return {
            name: total.reshape(len(total), *self._further_variance[name].shape)
            for name, total in totals.items()
        }
