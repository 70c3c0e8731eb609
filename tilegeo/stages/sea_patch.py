"""A sample of one cell's altimetry and currents, less what the other data know of the geoid."""

from dataclasses import replace

import numpy as np

from tilegeo.cell.modelling import FEWEST_TO_REFINE
from tilegeo.cell.window import ReducedCell
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.model import Covariance
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.model.model import Model
from tilegeo.model.patches import with_free_biases
from tilegeo.model.sea import SEA_CELLS, SeaPatch, sea_patch
from tilegeo.model.signal import Sea, Waves
from tilegeo.model.strength import gravity_strength, with_strength
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import CellRows, ample_sample
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell


def patches_to_cut(job: Job, cells: list[CellRows]) -> list[tuple[Cell, bool]]:
    """The cells, each with whether its patch is compact."""
    counts = [rows.count(job, *job.workflow.sea_data) for rows in cells]
    if not job.workflow.models_sea or not any(counts):
        return []
    chosen = ample_sample([rows.cell for rows in cells], counts, SEA_CELLS)
    return [(cell, False) for cell in chosen] + [(cell, True) for cell in chosen[::2]]


def cut_patch(job: Job, cell: ReducedCell, regional: Fit, is_compact: bool) -> Stored[SeaPatch]:
    def cut() -> SeaPatch:
        observations = cell.window.load().observations
        spectrum = regional.below(float(observations.points.height.min())).spectrum
        with reproducible():
            return sea_patch(observations, _of_geoid(job, spectrum, observations), is_compact)

    stored = (scratch(job) / "sea_patches").file(f"{cell.rows.cell.name}-{is_compact}", SeaPatch)
    stored.find_or_compute(cut)
    return stored


def _of_geoid(job: Job, spectrum: Spectrum, observations: Observations) -> Covariance:
    """Without gravity, only its strength keeps a seamount from passing for a rough sea."""
    model = Model(Waves(spectrum), sea=Sea())
    heights = np.flatnonzero(observations.points.is_sea_level & observations.points.sees("gravity"))
    if job.workflow.varies and heights.size >= FEWEST_TO_REFINE and not job.workflow.has_gravity:
        # Neither the sea's level nor the biases are known as yet.
        strength = gravity_strength(model, with_free_biases(observations[heights]), of_tracks=True)
        model = with_strength(model, strength, of_tracks=True)
    return replace(model, sea=None).covariance
