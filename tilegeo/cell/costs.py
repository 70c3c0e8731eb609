"""What a run takes, from the numbers of its rows, nodes, dates and members.

Times count in operations of a matrix product, so that they follow the machine's speed. The
constants come from the tasks' times in the benchmarks' jobs, which `benchmarks.replay` prints.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from tilegeo.collocation.solvers import Cost
from tilegeo.model.sea import SEA_CELLS
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.threads import limited
from tilegeo.workflow.blocks import chunk_side, grids_at, most_targets, periods_of
from tilegeo.workflow.job import Job

_START = 3.5e11
"""Of loading the libraries, the region's fits and the report, which no workers divide."""
_SEA_PATCH = 1e11
"""Of fitting the sea, for each cell that has a patch. The fit is one task."""
_GATHERED_CELL = 1e9
"""Of each cell's share in the stages that gather all cells, and in the user's process."""
_CELL = 3e10
"""Of a cell's covariances, fits and tables."""
_EMPTY_CELL = 4e9
"""The same for a cell without data, which fits nothing."""
_ROW = 4e5
"""Of reading and reducing one row of a cell."""
_NODE = 2e5
_NODE_ON_TERRAIN = 1e6
"""Of restoring the model at a node, and the terrain with it."""
_DRAWN_POINT = 3e6
"""Of the waves of an ensemble's fields at an observation or a target."""
_MEMBER = 3e4
"""Of each member there."""

_COASTAL_MEMORY = 1.9
"""The factor on a sparse solve of both gravity and the sea, whose matrix compresses less well."""
_SEA_PATCH_BYTES = 1.3e8
"""Of fitting the sea, for each cell that has a patch."""
_WORKING_BYTES = 1.2e8
"""Of the coastlines, the tables and the kernels that a worker has loaded."""
_MEMBER_BYTES = 40
"""Of one member at one target of a block."""
_NODE_BYTES = 700
"""Of a node of a chunk, while the model and the terrain are restored."""
_LAYER_BYTES = 16
"""Of each further value in a chunk."""
_COEFFICIENT_BYTES = 130
"""A worker holds the reference model and its synthesis, which take so much times its degree²."""
_GATHERED_CELL_BYTES = 5e5
"""Of each cell's tasks in the scheduler, and its rows in the store's tables."""


class Beside(NamedTuple):
    """What a run takes beside its cells."""

    serial: float
    """Operations that one task or the user's process does."""
    chunks: Cost
    """The memory is that of one, and the operations those of all."""
    fit_memory: float
    """Of the task that fits the sea."""
    worker_memory: float
    shared_memory: float


def values_per_node(job: Job) -> int:
    """On land, the geoid takes gravity too."""
    output = job.workflow.output
    quantities = output.quantities
    count = grids_at(output, range(len(output.dates)))
    takes_gravity = "geoid" in quantities and "gravity_anomaly" not in quantities
    return count + (takes_gravity and _has_terrain(job))


def _has_terrain(job: Job) -> bool:
    return job.workflow.terrain is not None or job.workflow.uses_heights


def of_cell(job: Job, solver: str, solve: Cost, rows: int, observations: int, targets: int) -> Cost:
    """The likely cost of a cell, from the least that its `solve` of the `observations` takes."""
    output = job.workflow.output
    if solver == "sparse" and job.workflow.models_sea and job.workflow.has_gravity:
        solve = Cost(_COASTAL_MEMORY * solve.memory, solve.operations)
    operations = solve.operations + (_CELL if rows else _EMPTY_CELL) + _ROW * rows
    operations += _NODE_ON_TERRAIN * rows * (job.workflow.terrain is not None)
    if output.ensemble:
        operations += (_DRAWN_POINT + _MEMBER * output.ensemble) * (observations + targets)
    at_once = observations + min(targets, most_targets(output))
    return Cost(solve.memory + _MEMBER_BYTES * output.ensemble * at_once, operations)


def beside_cells(job: Job, degree: int) -> Beside:
    """For a reference model of this `degree`."""
    tiling = job.tiling
    output = job.workflow.output
    cells = len(tiling.cells)
    serial = _START + _GATHERED_CELL * cells
    with_patches = min(cells, SEA_CELLS) * job.workflow.models_sea
    serial += _SEA_PATCH * with_patches

    sizes = tiling.latitude.size, tiling.longitude.size
    in_chunk = math.prod(min(size, chunk_side(output)) for size in sizes)
    layers = grids_at(output, periods_of(job)[0]) * (2 + output.ensemble)
    per_node = _NODE_ON_TERRAIN if _has_terrain(job) else _NODE
    chunks = Cost(in_chunk * (_NODE_BYTES + _LAYER_BYTES * layers), per_node * math.prod(sizes))
    of_fit = _SEA_PATCH_BYTES * with_patches
    of_worker = _WORKING_BYTES + _COEFFICIENT_BYTES * degree**2
    return Beside(serial, chunks, of_fit, of_worker, _GATHERED_CELL_BYTES * cells)


def useful_workers(beside: Beside, of_cells: Floats) -> int:
    """With more, the workers would wait for longer than they work.

    They wait for the serial stages and for the slowest cell. `of_cells` are operations.
    """
    divided = of_cells.sum() + beside.chunks.operations
    return max(1, round(divided / (beside.serial + of_cells.max())))


def operations_per_second() -> float:
    """The speed of a matrix product on one core of this machine."""
    matrix = np.ones((600, 600))
    seconds = []
    with limited(1):
        for _ in range(6):
            start = time.perf_counter()
            matrix @ matrix.copy()
            seconds.append(time.perf_counter() - start)
    return 2 * 600**3 / min(seconds)
