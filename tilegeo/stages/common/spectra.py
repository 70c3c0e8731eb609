"""From the cells' empirical covariances to spectra: one fit for the region, and from it one for each cell."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from tilegeo.collocation.screening import plainly_wrong
from tilegeo.covariance.empirical import Empirical, pool, weighted
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.methods import fit_region, fit_with
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.patches import Patches
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.ocean.likelihood import less_sea
from tilegeo.stages.common.rows import CellRows, Noise, ample_sample
from tilegeo.stages.common.window import Window, read_window
from tilegeo.store.work import Stored
from tilegeo.workflow.job import Job

_JUDGING_CELLS = 4
"""The likelihood of patches from so many cells chooses among the region's candidate fits."""


@dataclass(frozen=True, eq=False)
class CellCovariances:
    """A cell whose rows are complete, with its empirical covariances."""

    rows: CellRows
    noise: Noise
    empiricals: Stored[list[Empirical]]
    fingerprint: str
    """Of the cell's data and targets."""

    def window(self, job: Job) -> Window:
        return read_window(job, self.rows, self.noise)


@dataclass(frozen=True, eq=False)
class RegionalSpectrum:
    fit: Fit
    fingerprint: str
    notes: list[str]


@dataclass(frozen=True, eq=False)
class CellSpectrum:
    fit: Fit
    origin: Literal["fixed", "cell", "regional", "prior"]
    empiricals: list[Empirical]
    """The cell's own."""


def for_fitting(job: Job, window: Window) -> Observations:
    """Without plain gross errors, which would pass for a rough field."""
    observations = window.observations
    assert observations is not None
    if job.workflow.models_sea:  # the sea's level and its change between passes drop out as a bias does
        at_sea = observations.points.quantity == QUANTITY_NAMES.index("sea_surface_height")
        observations = replace(observations, bias_sigma=np.where(at_sea, np.inf, observations.bias_sigma))
    return observations[np.flatnonzero(~plainly_wrong(observations))]


def pooled_fit(job: Job, cells: list[CellCovariances], sea: SeaSurface | None) -> Fit:
    """One spectrum for all the cells."""
    background, share = cells[0].rows.background.load(job), _unshared_area(job, len(cells))
    pooled = pool(cell.empiricals.load() for cell in cells)
    pooled = [replace(one, area=one.area * share, points=int(one.points * share) + 1) for one in pooled]

    @cache
    def patches() -> Patches:
        chosen = ample_sample(cells, [cell.rows.total for cell in cells], _JUDGING_CELLS)
        return Patches([for_fitting(job, cell.window(job)) for cell in chosen])

    def judge(fit: Fit) -> float:
        return patches().cost(SpectralCovariance(fit.below(patches().lowest).spectrum, sea))

    method = job.workflow.covariance.fit
    return fit_region(method, less_sea(pooled, sea), background.removed, background.spectrum, judge)


def _unshared_area(job: Job, cells_with_data: int) -> float:
    """The area that the data cover, as a share of the sum of the windows, which overlap."""
    west, east, south, north = job.workflow.region.bounds
    margins = 2 * min(map(job.workflow.margin, job.workflow.data))
    covered = (east - west + margins) * (north - south + margins)
    windows = len(job.tiling.cells) * (job.workflow.region.cell + margins) ** 2
    return float(np.clip(covered / windows, 1 / cells_with_data, 1))


def cell_spectrum(
    job: Job,
    cell: CellCovariances,
    neighbours: list[CellCovariances],
    regional: Fit | None,
    sea: SeaSurface | None,
    lowest: float,
) -> CellSpectrum:
    """For a cell whose lowest point is at `lowest` metres. Without a `regional` fit, the given spectrum holds."""
    options, empiricals = job.workflow.covariance, cell.empiricals.load()
    if regional is None:
        given = cell.rows.background.load(job).spectrum
        assert given is not None
        return CellSpectrum(Fit(given, split=1), "fixed", empiricals)
    pooled = empiricals
    if options.smoothing:
        pooled = pool([empiricals, *(weighted(one.empiricals.load(), options.smoothing) for one in neighbours)])
    fit = fit_with(options.fit, less_sea(pooled, sea), regional.below(lowest))
    if fit.is_fitted:
        return CellSpectrum(fit, "cell", empiricals)
    return CellSpectrum(fit, "regional" if regional.is_fitted else "prior", empiricals)
