"""The parts in which grids are predicted and written.

Each holds a bounded number of values, so no task's memory grows with the nodes, the dates or the
members of the ensemble.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilegeo.collocation.solvers import MOST_TARGETS
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.workflow.job import Job
from tilegeo.workflow.sections import DATED, Output
from tilegeo.workflow.tiling import Cell

_MEMBERS_PER_TARGET = 32
"""So many members of the ensemble take as much memory as a target does without them."""
WIDEST_CHUNK = 512
"""Nodes along each side of a chunk of the store, unless a large ensemble makes it narrower."""
_MOST_LAYERED = 1 << 23
"""The values of one quantity in a chunk, with its sigmas and members, for all dates of one task."""


@dataclass(frozen=True, eq=False)
class Block:
    """What a cell predicts at once."""

    number: int
    rows: Integers
    columns: Integers
    """Both count in the whole grid, and ascend."""
    dates: range

    def nodes(self, job: Job) -> tuple[Floats, Floats]:
        """The longitudes and the latitudes, as grids."""
        return np.meshgrid(job.tiling.longitude[self.columns], job.tiling.latitude[self.rows])


@dataclass(frozen=True)
class Chunk:
    """The nodes of one file of each grid, at some dates. Only one task may write them."""

    rows: range
    columns: range
    dates: range

    @property
    def name(self) -> str:
        return f"y{self.rows.start}x{self.columns.start}t{self.dates.start}"

    def axes(self, job: Job) -> tuple[Floats, Floats]:
        """Its longitudes and its latitudes."""
        return job.tiling.longitude[self.columns], job.tiling.latitude[self.rows]


def quantities_at(output: Output, dates: range) -> list[str]:
    """Those without a date go with the first dates."""
    return [name for name in output.quantities if name in DATED or not dates.start]


def grids_at(output: Output, dates: range) -> int:
    """How many grids those quantities have."""
    return sum(len(dates) if name in DATED else 1 for name in quantities_at(output, dates))


def chunk_side(output: Output) -> int:
    side = WIDEST_CHUNK
    while side**2 * (2 + output.ensemble) > _MOST_LAYERED:
        side //= 2
    return side


def most_targets(output: Output) -> int:
    return MOST_TARGETS * _MEMBERS_PER_TARGET // (_MEMBERS_PER_TARGET + output.ensemble)


def periods_of(job: Job) -> list[range]:
    """The dates that are predicted and written together. Without any, that is one empty range."""
    output = job.workflow.output
    tiling = job.tiling
    side = chunk_side(output)
    in_chunk = min(side, tiling.latitude.size) * min(side, tiling.longitude.size)
    dated = max(1, sum(name in DATED for name in output.quantities))
    most = min(
        _MOST_LAYERED // (in_chunk * (2 + output.ensemble)),
        most_targets(output) // (tiling.usual_nodes * dated),
    )
    count = len(output.dates)
    if not count:
        return [range(0)]
    periods = math.ceil(count / max(most, 1))
    return _ranges(count, math.ceil(count / periods))


def blocks_of(job: Job, cell: Cell) -> list[Block]:
    """Nearly square parts of the cell's nodes, for one period after another."""
    output = job.workflow.output
    rows, columns = job.tiling.nodes_of(cell)
    parts = []
    for dates in periods_of(job):
        per_node = grids_at(output, dates)
        count = max(1, math.ceil(rows.size * columns.size * per_node / most_targets(output)))
        down = min(max(1, round(math.sqrt(count * rows.size / max(columns.size, 1)))), count)
        across = math.ceil(count / down)
        parts += [
            (own_rows, own_columns, dates)
            for own_rows in np.array_split(rows, down)
            for own_columns in np.array_split(columns, across)
        ]
    return [Block(number, *part) for number, part in enumerate(parts)]


def chunks_of(job: Job) -> list[Chunk]:
    side = chunk_side(job.workflow.output)
    return [
        Chunk(rows, columns, dates)
        for dates in periods_of(job)
        for rows in _ranges(job.tiling.latitude.size, side)
        for columns in _ranges(job.tiling.longitude.size, side)
    ]


def _ranges(count: int, step: int) -> list[range]:
    return [range(start, min(start + step, count)) for start in range(0, count, step)]
