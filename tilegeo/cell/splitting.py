"""Cutting a cell that no worker can hold into quarters, and those again, until each piece fits.

A piece is a small cell: it has margins, and is blended with its neighbours. All pieces share the
cell's spectrum.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tilegeo.cell.budget import Budget
from tilegeo.errors import SolverError
from tilegeo.field.points import Points
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import EDGE, Cell, Span

_MOST_HALVINGS = 6
"""Pieces of a 64th of a cell are too small for their margins to carry a geoid."""


@dataclass(frozen=True)
class Box:
    east_west: Span
    north_south: Span

    @property
    def side(self) -> float:
        return max(span.high - span.low for span in (self.east_west, self.north_south))

    def beyond(self, points: Points) -> Floats:
        """Degrees outside the box; negative inside."""
        eastward = self.east_west.beyond(points.longitude)
        return np.maximum(eastward, self.north_south.beyond(points.latitude))

    def arc_to(self, points: Points) -> Floats:
        """As `beyond`, in degrees of arc. Longitudes count as on the box's shortest parallel."""
        narrowing = np.cos(np.radians(self.north_south.poleward))
        eastward = self.east_west.beyond(points.longitude) * narrowing
        return np.maximum(eastward, self.north_south.beyond(points.latitude))

    def quarters(self) -> list["Box"]:
        return [
            Box(across, down)
            for down in self.north_south.halves()
            for across in self.east_west.halves()
        ]


@dataclass(frozen=True, eq=False)
class Piece:
    box: Box
    overlap: float
    observations: Integers
    targets: Integers

    def weight(self, points: Points) -> Floats:
        across = self.box.east_west.weight(points.longitude, self.overlap)
        return across * self.box.north_south.weight(points.latitude, self.overlap)


def split_cell(
    job: Job, cell: Cell, data: Points, sets: Integers, targets: Points, budget: Budget
) -> list[Piece]:
    """The pieces. `sets` gives the number of each observation's data set."""
    margins = np.array([job.workflow.margin(one) for one in job.workflow.data])

    def pieces_of(box: Box, halvings: int) -> Iterator[Piece]:
        overlap = min(job.tiling.overlap, box.side / 4)
        predicted = np.flatnonzero(box.beyond(targets) <= overlap + EDGE)
        if not predicted.size:
            return
        used = _within_margins(box.arc_to(data), sets, margins, box.side, budget, predicted.size)
        if budget.fits(used.size, predicted.size):
            yield Piece(box, overlap, used, predicted)
        elif halvings < _MOST_HALVINGS:
            for quarter in box.quarters():
                yield from pieces_of(quarter, halvings + 1)
        else:
            raise SolverError(
                f"{used.size:,} observations lie within {3 * box.side:.2g}°, "
                f"too many for {budget.memory / 1e9:.2g} GB even in the smallest piece. "
                "Average them with `block`, or use larger workers."
            )

    whole = Box(*job.tiling.predicted_by(cell))
    return [piece for quarter in whole.quarters() for piece in pieces_of(quarter, 1)]


def _within_margins(
    beyond: Floats, sets: Integers, margins: Floats, side: float, budget: Budget, targets: int
) -> Integers:
    """The observations of a piece.

    Halving gains little once the margin is wider than the piece. So where they do not fit, the data
    sets that take more than an equal share of the memory reach no further than the piece's side.
    Sparse ones keep their margin.
    """
    is_near = beyond <= margins[sets] + EDGE
    if budget.fits(int(is_near.sum()), targets):
        return np.flatnonzero(is_near)
    counts = np.bincount(sets[is_near], minlength=margins.size)
    sets_present = np.count_nonzero(counts)
    is_crowded = np.array([not budget.fits(count * sets_present, targets) for count in counts])
    narrowed = np.where(is_crowded, np.minimum(margins, side), margins)
    return np.flatnonzero(beyond <= narrowed[sets] + EDGE)
