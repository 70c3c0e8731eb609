"""Reducing a cell's rows to its window, and estimating the empirical covariances there."""

import numpy as np
import pandas as pd

from tilegeo.cell.far_zone import means_for_others
from tilegeo.cell.targets import grid_of
from tilegeo.cell.tracks import tally_tracks
from tilegeo.cell.window import ReducedCell, Window, coloured_noise, owned, read_window
from tilegeo.covariance.empirical import Empirical, empirical_covariances
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.model.noise import gross_errors
from tilegeo.model.patches import with_free_biases
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import CellRows, Noise
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch
from tilegeo.workflow.blocks import blocks_of
from tilegeo.workflow.job import Job


def estimate_covariances(job: Job, rows: CellRows, noise: Noise) -> ReducedCell:
    name = rows.cell.name
    window = (scratch(job) / "windows").file(name, Window)
    empiricals = (scratch(job) / "empirical").file(name, list[Empirical])
    tracks = (scratch(job) / "tracks").file(name, pd.DataFrame)
    means = (scratch(job) / "means").file(name, Observations)

    def estimate() -> str:
        background = rows.background.load(job)
        own = read_window(job, rows, noise)
        window.save(own)
        tracks.save(tally_tracks(job, rows.cell, own))
        with reproducible():
            sound = without_gross_errors(own.fit_sample)
            means.save(means_for_others(job, owned(job, rows.cell, sound)))
            data = of_gravity(sound)
            empiricals.save(empirical_covariances(data, coloured_noise(job, background, data)))
        blocks = [block for block in blocks_of(job, rows.cell) if not block.dates.start]
        return digest(own.fingerprint, [digest(grid_of(job, one, background)) for one in blocks])

    fingerprint = (scratch(job) / "fingerprints").file(name, str).find_or_compute(estimate)
    return ReducedCell(rows, window, empiricals, tracks, means, fingerprint)


def without_gross_errors(data: Observations) -> Observations:
    """Only those that see the gravity field are judged."""
    is_gross = np.zeros(len(data), bool)
    is_gross[data.points.sees("gravity")] = gross_errors(of_gravity(data))
    return data[np.flatnonzero(~is_gross)]


def of_gravity(observations: Observations) -> Observations:
    """Those that see the gravity field."""
    data = observations[np.flatnonzero(observations.points.sees("gravity"))]
    # The sea's level and its change between passes drop out as a bias does.
    is_sea_surface = data.points.quantity == QUANTITY_NAMES.index("sea_surface_height")
    return with_free_biases(data, is_sea_surface)
