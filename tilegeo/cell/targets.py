"""What a cell predicts: grids and points, each from the solver's own quantities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilegeo.cell.ensemble import draws_of
from tilegeo.cell.terrain_errors import drawn_terrain_errors, terrain_variance
from tilegeo.cell.window import Window
from tilegeo.field.ellipsoid import normal_gravity
from tilegeo.field.points import Points
from tilegeo.field.quantities import EQUATORIAL_BAND, MILLIGAL, quantity_named
from tilegeo.formats.coastlines import is_sea
from tilegeo.numerics.arrays import Flags, Floats, Integers
from tilegeo.reduction.background import Background
from tilegeo.reduction.rows import PLACE, CellRows, folder_of
from tilegeo.store.cells import CellResult, Predictions, stored_block
from tilegeo.store.work import Stored
from tilegeo.workflow.blocks import Block, blocks_of, quantities_at
from tilegeo.workflow.dates import days_of
from tilegeo.workflow.job import Job
from tilegeo.workflow.sections import DATED, Output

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


def one_place_at_poles(job: Job, longitude: Floats, latitude: Floats) -> Floats:
    """The longitudes, with the grid's first for all at a pole. Only a direction depends on them."""
    return np.where(np.abs(latitude) == 90, job.tiling.longitude[0], longitude)


def grid_of(job: Job, block: Block, background: Background) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude and height of a block's nodes."""
    longitude, latitude = block.nodes(job)
    height = background.land.height(one_place_at_poles(job, longitude, latitude), latitude)
    return longitude, latitude, height


@dataclass(frozen=True, eq=False)
class _Term:
    """Predictions that, times a factor, add to the elements `index` of a result."""

    name: str
    index: Integers
    factor: Floats | float
    positions: Integers
    """Among all the points that the solver predicts."""


class Targets:
    """Those of one block. The first block of a cell has its points too."""

    def __init__(self, job: Job, rows: CellRows, window: Window, block: Block) -> None:
        self._terms: list[_Term] = []
        self._parts: list[Points] = []
        self._grids: dict[str, Integers] = {}
        """The positions of each quantity that is predicted at all nodes, for the geoid to reuse."""
        background = rows.background.load(job)
        self._background = background
        self._further_variance: dict[str, Floats] = {}
        self._draws = draws_of(job)
        self._places: dict[str, tuple[str, Floats, Floats]] = {}
        """The quantity, the longitudes and the latitudes of each result."""
        output = job.workflow.output
        dates = [output.dates[number] for number in block.dates]
        self._labels = grid_labels(output.model_copy(update={"dates": dates}))
        longitude, latitude, height = grid_of(job, block, background)
        of_scalars = one_place_at_poles(job, longitude, latitude)
        for quantity in sorted(quantities_at(output, block.dates), key=lambda one: one == "geoid"):
            time = days_of(dates)[:, None, None] if quantity in DATED else np.array(np.nan)
            east = longitude if quantity_named(quantity).spin else of_scalars
            place = east, latitude, height, time
            self._add(quantity, quantity, place, on_ground=True, lacks_height=True)
        for source in job.workflow.points:
            folder = folder_of(job, source)
            table = window.points.get(folder)
            if table is None or block.number:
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
        longitude, latitude, height, time = (array.ravel() for array in np.broadcast_arrays(*place))
        variance = terrain_variance(
            self._background, quantity, longitude, latitude, height, lacks_height
        )
        self._further_variance[name] = variance.reshape(np.broadcast(*place).shape)
        self._places[name] = quantity, longitude, latitude
        above, ground = self._background.land.draped(longitude, latitude, height, on_ground)

        on_grid = name == quantity

        def add_term(quantity: str, index: Integers, factor: Floats | float) -> None:
            if on_grid and quantity in self._grids:
                self._terms.append(_Term(name, index, factor, self._grids[quantity][index]))
                return
            own = index
            copies = np.arange(index.size)
            if on_grid and (np.abs(latitude) == 90).any():  # a pole is predicted once
                places = np.array([longitude, latitude, np.nan_to_num(time)])[:, index]
                _, first, copies = np.unique(places, True, True, axis=1)
                own = index[first]
            level = 0.0 if quantity_named(quantity).at_sea_level else above[own]
            points = Points.of(quantity, longitude[own], latitude[own], level, time[own])
            positions = sum(map(len, self._parts)) + copies
            self._parts.append(self._background.land.on(points, ground[own]))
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
            nodes = max(1, self._further_variance[term.name].size // len(labels))
            lowered = term.index[is_lowered[term.positions]]
            found.update(labels[date] for date in np.unique(lowered // nodes))
        return sorted(found)

    def results(self, signal: Floats, variance: Floats, errors: Floats) -> dict[str, Floats]:
        """The residual, its sigma and its `errors`, stacked, by grid and by folder of points."""
        totals = self.combined(signal, variance, errors)
        for name, total in totals.items():
            total[1] = np.sqrt(total[1] + self._further_variance[name])
            further = self._further_variance[name].ravel()
            drawn = drawn_terrain_errors(self._draws, *self._places[name], further)
            total[2:] += drawn.T.reshape(total[2:].shape)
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


class Outline(NamedTuple):
    """What a solver must know of all its targets beforehand."""

    extremes: Points
    """The lowest and the highest of each quantity."""
    size: int

    @classmethod
    def of(cls, points: Points) -> "Outline":
        heights = [(group.index, points.height[group.index]) for group in points.groups]
        ends = [index[[height.argmin(), height.argmax()]] for index, height in heights]
        return cls(points[np.array(ends, int).ravel()], len(points))

    @classmethod
    def of_cell(cls, job: Job, rows: CellRows, window: Window) -> "Outline":
        blocks = blocks_of(job, rows.cell)
        parts = [cls.of(Targets(job, rows, window, block).points) for block in blocks]
        extremes = Points.concatenate([part.extremes for part in parts])
        return cls(extremes, sum(part.size for part in parts))


def predicted_in_blocks(
    job: Job,
    rows: CellRows,
    window: Window,
    result: Stored[CellResult],
    predict: Callable[[Targets], tuple[Predictions, list[str]]],
) -> tuple[Predictions, list[str]]:
    """Save each block of the grids beside the cell's `result`.

    `predict` also names the grids that the data have informed. Returns the predictions at the
    cell's points, and those names.
    """
    at_points = []
    informed = set[str]()
    for block in blocks_of(job, rows.cell):
        predictions, labels = predict(Targets(job, rows, window, block))
        grids = predictions.only(job.workflow.output.quantities)
        stored_block(result, block).save(grids, durably=True)
        at_points.append(predictions.only(window.points))
        informed.update(labels)
    return at_points[0], sorted(informed)
