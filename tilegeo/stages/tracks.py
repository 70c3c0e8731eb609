"""One bias and tilt for each track of the region, from the crossovers of all cells."""

import numpy as np
import pandas as pd

from tilegeo.cell.ocean import Tracks
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.crossovers import adjust_tracks
from tilegeo.stages.crossovers import Crossovers
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job


def adjust_region(job: Job, cells: list[Stored[Crossovers]]) -> Tracks:
    return (
        scratch(job)
        .file("tracks", Tracks)
        .find_or_compute(lambda: _adjusted([cell.load() for cell in cells]))
    )


def _adjusted(cells: list[Crossovers]) -> Tracks:
    keys = np.unique(np.concatenate([cell.keys for cell in cells]))
    moments = np.zeros((keys.size, cells[0].moments.shape[1]))
    priors = np.zeros((keys.size, 2))
    pairs = []
    for cell in cells:
        number = np.searchsorted(keys, cell.keys)  # the cell's tracks among the region's
        moments[number] += cell.moments
        priors[number] = cell.priors
        pairs.append(
            cell.pairs.assign(
                first=number[cell.pairs["first"]], second=number[cell.pairs["second"]]
            )
        )
    with reproducible():
        corrections, datum_variance = adjust_tracks(moments, priors, pd.concat(pairs))
    return Tracks(keys, corrections, datum_variance)
