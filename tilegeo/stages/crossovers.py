"""Where the tracks of altimetry meet in a cell, and by how much they differ there."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.cell.ocean import at_sea, track_keys
from tilegeo.cell.window import read_window
from tilegeo.field.quantities import quantity_named
from tilegeo.numerics.arrays import Floats
from tilegeo.ocean.crossovers import meetings, moments
from tilegeo.reduction.rows import CellRows, Noise
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job


@dataclass(frozen=True, eq=False)
class Crossovers:
    keys: np.ndarray
    """The names of the cell's tracks."""
    priors: Floats
    """The sigmas of each track's bias and tilt."""
    moments: Floats
    """Of the places of each track's points in the cell."""
    pairs: pd.DataFrame
    """The first and second track of each crossover, their difference, and its unit vector x, y, z.
    """


def altimetry_count(job: Job, rows: CellRows) -> int:
    return sum(
        rows.count(job, data)
        for data in job.workflow.data
        if quantity_named(data.signal).is_sea_level
    )


def find_crossovers(job: Job, rows: CellRows, noise: Noise) -> Stored[Crossovers]:
    stored = (scratch(job) / "crossovers").file(rows.cell.name, Crossovers)
    stored.find_or_compute(lambda: _crossovers(job, rows, noise))
    return stored


def _crossovers(job: Job, rows: CellRows, noise: Noise) -> Crossovers:
    window = read_window(job, rows, noise)
    assert window.observations is not None
    sea = window.observations[np.flatnonzero(at_sea(window.observations))]
    own = job.tiling.owns(rows.cell, sea.points.longitude, sea.points.latitude)
    present, example, track = np.unique(sea.track, return_index=True, return_inverse=True)
    first, second = meetings(sea, own) if own.any() else (track[:0], track[:0])
    pairs = {
        "first": track[first],
        "second": track[second],
        "difference": sea.value[first] - sea.value[second],
    }
    return Crossovers(
        keys=track_keys(window)[present],
        priors=np.column_stack([sea.bias_sigma[example], sea.tilt_sigma[example]]),
        moments=moments(sea.points.vectors[:, own], track[own], present.size),
        pairs=pd.DataFrame(pairs | dict(zip("xyz", sea.points.vectors[:, first], strict=True))),
    )
