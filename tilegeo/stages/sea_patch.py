"""A sample of one cell's altimetry, with what the gravity field explains of it, for the fit of the
sea.
"""

from dataclasses import dataclass

from tilegeo.cell.ocean import Tracks, corrected
from tilegeo.cell.spectra import CellCovariances, cell_spectrum
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.likelihood import Patch, patch_of, sigma_from_variograms
from tilegeo.reduction.rows import CellRows, ample_sample
from tilegeo.stages.crossovers import altimetry_count
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_CELLS = 16
"""Strong currents fill only a small part of a sea. Patches from fewer cells may all miss them."""


@dataclass(frozen=True, eq=False)
class SeaPatch:
    patch: Patch
    first_sigma: float
    """Of the sea's surface, from the cell's variograms, in metres."""


def patches_to_cut(job: Job, cells: list[CellRows]) -> list[tuple[Cell, bool]]:
    """The cells, each with whether its patch is compact.

    Wide patches show the long waves, compact ones the short.
    """
    chosen = ample_sample(
        [rows.cell for rows in cells], [altimetry_count(job, rows) for rows in cells], _CELLS
    )
    return [(cell, False) for cell in chosen] + [(cell, True) for cell in chosen[::2]]


def cut_patch(
    job: Job,
    cell: CellCovariances,
    neighbours: list[CellCovariances],
    first_spectrum: Fit | None,
    tracks: Tracks,
    compact: bool,
) -> Stored[SeaPatch]:
    def cut() -> SeaPatch:
        observations = corrected(cell.window(job), tracks, None)
        lowest = float(observations.points.height.min())
        with reproducible():
            found = cell_spectrum(job, cell, neighbours, first_spectrum, SeaSurface(), lowest)
            spectrum = found.fit.spectrum
            return SeaPatch(
                patch_of(observations, spectrum, compact),
                sigma_from_variograms(found.empiricals, spectrum),
            )

    stored = (scratch(job) / "sea_patches").file(f"{cell.rows.cell.name}-{compact}", SeaPatch)
    stored.find_or_compute(cut)
    return stored
