"""From the cells' empirical covariances to spectra: one fit for the region, and from it one for
each cell.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from tilegeo.cell.window import Window, coloured_noise, read_window
from tilegeo.collocation.screening import plainly_wrong
from tilegeo.covariance.empirical import Empirical, pool, weighted
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.methods import fit_region, fit_with
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.covariance.patches import Patches
from tilegeo.covariance.prior import TRUSTED_DEGREE
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import QUANTITY_NAMES
from tilegeo.findings import Finding
from tilegeo.ocean.likelihood import less_sea
from tilegeo.reduction.background import Background
from tilegeo.reduction.rows import CellRows, Noise, ample_sample
from tilegeo.store.work import Stored
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Span, sideways

_ALIKE = 0.25
"""The share of the variance by which an earlier spectrum may differ from a fresh fit, and still be
kept.
"""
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
    notes: list[Finding]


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
    # The sea's level and its change between passes drop out as a bias does.
    if job.workflow.models_sea:
        at_sea = observations.points.quantity == QUANTITY_NAMES.index("sea_surface_height")
        observations = replace(
            observations, bias_sigma=np.where(at_sea, np.inf, observations.bias_sigma)
        )
    return observations[np.flatnonzero(~plainly_wrong(observations))]


def pooled_fit(job: Job, cells: list[CellCovariances], sea: SeaSurface | None) -> Fit:
    """One spectrum for all the cells."""
    background = cells[0].rows.background.load(job)
    share = _unshared_area(job, len(cells))
    pooled = pool(cell.empiricals.load() for cell in cells)
    pooled = [
        replace(one, area=one.area * share, points=int(one.points * share) + 1) for one in pooled
    ]

    @cache
    def patches() -> Patches:
        chosen = ample_sample(cells, [cell.rows.total for cell in cells], _JUDGING_CELLS)
        windows = [cell.window(job) for cell in chosen]
        return Patches(
            [for_fitting(job, one) for one in windows],
            [coloured_noise(job, one) for one in windows],
        )

    def judge(fit: Fit) -> float:
        return patches().cost(SpectralCovariance(fit.below(patches().lowest).spectrum, sea))

    method = job.workflow.covariance.fit
    fit = fit_region(method, less_sea(pooled, sea), background.removed, background.spectrum, judge)
    return with_floor(background, fit)


def are_alike(first: Spectrum, second: Spectrum) -> bool:
    """Whether the variances of T and of gravity agree, in the sum and roughly octave by octave."""
    size = max(first.variances.size, second.variances.size)
    octave = np.log2(np.arange(size) + 1).astype(int)

    def by_octave(spectrum: Spectrum, power: int) -> np.ndarray:
        variances = spectrum.variances * spectrum.degrees**power
        return np.bincount(octave[: variances.size], variances, octave[-1] + 1)

    for power in (0, 2):
        one = by_octave(first, power)
        other = by_octave(second, power)
        if np.abs(one - other).sum() > _ALIKE * one.sum():
            return False
    return True


def with_floor(background: Background, fit: Fit) -> Fit:
    """A window hardly sees the model's long waves, so it has no ground to call them better than
    their makers do.
    """
    options = background.workflow.covariance
    stated = background.removed.error_variances
    if stated is None or not options.floor or options.degree_variances is not None:
        return fit
    variances = fit.spectrum.variances.copy()
    low = slice(2, min(stated.size, TRUSTED_DEGREE + 1))
    variances[low] = np.maximum(variances[low], stated[low])
    return replace(fit, spectrum=Spectrum(variances))


def _unshared_area(job: Job, cells_with_data: int) -> float:
    """The area that the data cover, as a share of the sum of the windows, which overlap."""
    west, east, south, north = job.workflow.region.bounds
    margin = min(map(job.workflow.margin, job.workflow.data))
    side = job.workflow.region.cell
    across = sideways(Span(south, north, periodic=False), margin)
    covered = (east - west + 2 * across) * (north - south + 2 * margin)
    windows = len(job.tiling.cells) * (side + 2 * across) * (side + 2 * margin)
    return float(np.clip(covered / windows, 1 / cells_with_data, 1))


def cell_spectrum(
    job: Job,
    cell: CellCovariances,
    neighbours: list[CellCovariances],
    regional: Fit | None,
    sea: SeaSurface | None,
    lowest: float,
) -> CellSpectrum:
    """For a cell whose lowest point is at `lowest` metres.

    Without a `regional` fit, the given spectrum holds.
    """
    options = job.workflow.covariance
    empiricals = cell.empiricals.load()
    if regional is None:
        given = cell.rows.background.load(job).spectrum
        assert given is not None
        return CellSpectrum(Fit(given, split=1), "fixed", empiricals)
    pooled = empiricals
    if options.smoothing:
        pooled = pool(
            [
                empiricals,
                *(weighted(one.empiricals.load(), options.smoothing) for one in neighbours),
            ]
        )
    fit = fit_with(options.fit, less_sea(pooled, sea), regional.below(lowest))
    if fit.is_fitted:
        return CellSpectrum(fit, "cell", empiricals)
    return CellSpectrum(fit, "regional" if regional.is_fitted else "prior", empiricals)
