"""A cell's far zone: the data beyond its window, as block means.

A window is too small to tell the long waves, which make most of a geoid. With the far zone, all
cells find nearly the long waves and the errors that one solution of all the data would.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tilegeo.cell.splitting import Box
from tilegeo.cell.window import ReducedCell, Window
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.quantities import QUANTITIES
from tilegeo.model.means import block_means, block_of
from tilegeo.model.model import Model
from tilegeo.numerics.arrays import Floats, Integers
from tilegeo.store.work import loaded
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell, sideways

_BLOCK = 0.25
"""In degrees. Such means resolve degree 720, and a margin screens the shorter waves."""
_PARTS = 3
"""Along a block's side. Each part counts once, so that a dense line does not outweigh the rest."""
_REACH = 4.0
"""In degrees from the cell: a whole wave of degree 90. Satellites know the longer ones."""
_REACH_IN_CELLS = 4
"""Small cells reach less far, or each would wait for hundreds of others."""
_MEANS = (500, 2000)
_MEANS_PER_OBSERVATION = 0.25
"""A far zone holds at most so many, within those bounds. That doubles a dense solver's time."""
_LEAST_CHANGE = 3.0
"""In sigmas. One mean that is so far off moves the cell's geoid by about a tenth of its sigma."""


def has_far_zones(job: Job) -> bool:
    """The other solvers take only grids, or have no long waves."""
    return job.workflow.solver.method in ("auto", "dense", "sparse") and len(job.tiling.cells) > 1


def reach_of(job: Job) -> float:
    return min(_REACH, _REACH_IN_CELLS * job.workflow.region.cell)


def cells_of_far_zone(job: Job, cell: Cell) -> list[Cell]:
    return job.tiling.within_reach(cell, reach_of(job)) if has_far_zones(job) else []


def most_means(observations: int) -> int:
    return int(np.clip(_MEANS_PER_OBSERVATION * observations, *_MEANS))


def means_for_others(job: Job, data: Observations) -> Observations:
    """Of a cell's own data, for the far zones of other cells.

    Data from orbit have a wide margin instead, and an error matrix has no rows for means.
    """
    is_in_orbit = np.array([one.is_from_satellites for one in QUANTITIES])[data.points.quantity]
    data = data[np.flatnonzero(~is_in_orbit & (data.error_row < 0))]
    west = job.workflow.region.bounds[0]
    return block_means(block_means(data, _BLOCK / _PARTS, west), _BLOCK, west)


def far_zone(job: Job, cell: Cell, window: Window, others: Sequence[ReducedCell]) -> Observations:
    """Those of the other cells' means that lie beyond the window and within reach.

    Of too many, the nearest stay. Where tracks share a block, the second counts as twice as far
    away, the third as three times, and so on.
    """
    if not others:
        return window.observations[:0]
    means = Observations.concatenate([*loaded([one.means for one in others])])
    most = most_means(len(window.observations))
    points = means.points
    margins = [job.workflow.margin(data) for data in job.workflow.data]
    sets = sets_of(job, means)
    northward = np.array(margins)[sets]
    eastward = np.array([sideways(cell.north_south, margin) for margin in margins])[sets]
    is_beyond = cell.north_south.beyond(points.latitude) > northward
    is_beyond |= cell.east_west.beyond(points.longitude) > eastward
    distance = Box(cell.east_west, cell.north_south).arc_to(points)
    order = means.fixed_order()
    order = order[(is_beyond & (distance < reach_of(job)))[order]]

    block = _blocks_of(job, points[order])
    in_blocks = pd.Series(means.samples[order]).groupby([*block, points.quantity[order]])
    place_in_block = in_blocks.rank(method="first", ascending=False).to_numpy()
    nearest = np.argsort(distance[order] * place_in_block, kind="stable")[:most]
    return means[order[np.sort(nearest)]]


def are_alike(job: Job, model: Model, earlier: Observations, fresh: Observations) -> bool:
    """Whether a far zone has changed too little to matter. A missing mean counts as 0."""

    def in_sigmas(far: Observations) -> pd.Series:
        means = model.applied(far)
        block = _blocks_of(job, far.points)
        return (
            pd.Series(means.value / means.sigma).groupby([*block, far.track_names[far.track]]).sum()
        )

    change = in_sigmas(fresh).sub(in_sigmas(earlier), fill_value=0)
    return float(np.linalg.norm(change)) < _LEAST_CHANGE


def _blocks_of(job: Job, points: Points) -> list[Floats]:
    return block_of(points.longitude, points.latitude, _BLOCK, job.workflow.region.bounds[0])


def sets_of(job: Job, data: Observations) -> Integers:
    """The number of each observation's data set, or of the one that names its pool."""
    names = [one.name for one in job.workflow.data]
    pools = [name.partition("/")[0] for name in data.track_names]
    return pd.Index(names).get_indexer(pd.Index(pools))[data.track]
