"""A sample of one cell's altimetry and currents, less what the other data know of the geoid."""

from tilegeo.cell.window import ReducedCell
from tilegeo.covariance.fitting import Fit
from tilegeo.model.sea import SeaPatch, sea_patch
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import CellRows, ample_sample
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_CELLS = 16
"""Strong currents fill only a small part of a sea. Patches from fewer cells may all miss them."""


def patches_to_cut(job: Job, cells: list[CellRows]) -> list[tuple[Cell, bool]]:
    """The cells, each with whether its patch is compact."""
    counts = [rows.count(job, *job.workflow.sea_data) for rows in cells]
    if not job.workflow.models_sea or not any(counts):
        return []
    chosen = ample_sample([rows.cell for rows in cells], counts, _CELLS)
    return [(cell, False) for cell in chosen] + [(cell, True) for cell in chosen[::2]]


def cut_patch(job: Job, cell: ReducedCell, regional: Fit, is_compact: bool) -> Stored[SeaPatch]:
    def cut() -> SeaPatch:
        observations = cell.window.load().observations
        spectrum = regional.below(float(observations.points.height.min())).spectrum
        with reproducible():
            return sea_patch(observations, spectrum, is_compact)

    stored = (scratch(job) / "sea_patches").file(f"{cell.rows.cell.name}-{is_compact}", SeaPatch)
    stored.find_or_compute(cut)
    return stored
