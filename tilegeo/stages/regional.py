"""The first step for the whole region: one spectrum from the empirical covariances of all cells."""

from dataclasses import replace

import numpy as np

from tilegeo.cell.modelling import with_floor
from tilegeo.cell.window import ReducedCell, coloured_noise
from tilegeo.covariance.empirical import Empirical, empirical_covariances, pool
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.methods import fit_region
from tilegeo.covariance.sea_surface import SeaSurface
from tilegeo.covariance.starting import Judge
from tilegeo.field.observations import Observations
from tilegeo.model.sea import less_sea
from tilegeo.model.spectra import judge_by
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.rows import ample_sample
from tilegeo.stages.empirical import of_gravity, without_gross_errors
from tilegeo.stages.pool import Pool
from tilegeo.store.work import loaded, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import area_of, widened

_JUDGING_CELLS = 4
"""The likelihood of patches from so many cells chooses among the region's candidate fits."""
_SMALL_REGION = 150.0
"""In square degrees: sixteen usual cells. With more, their borders average out."""
_MOST_OBSERVATIONS = 100_000
"""Of such a region. More would add no pairs to its empirical covariances."""


def fit_regional_spectrum(job: Job, cells: list[ReducedCell], pools: list[Pool]) -> Fit:
    """At sea, under a usual topography."""

    def fit() -> Fit:
        with reproducible():
            return pooled_fit(job, cells, pools, SeaSurface() if job.workflow.models_sea else None)

    return scratch(job).file("regional", Fit).find_or_compute(fit)


def pooled_fit(
    job: Job, cells: list[ReducedCell], pools: list[Pool], sea: SeaSurface | None
) -> Fit:
    background = cells[0].rows.background.load(job)
    method = job.workflow.covariance.fit
    if method == "fixed":
        assert background.spectrum is not None
        return Fit(background.spectrum, split=1)
    stored = scratch(job).file("pooled", list[Empirical])
    pooled = stored.find_or_compute(lambda: _pooled(job, cells, pools))

    def judge() -> Judge:
        counts = [cell.rows.observations for cell in cells]
        parts = [cell.own_fit_sample(job) for cell in ample_sample(cells, counts, _JUDGING_CELLS)]
        data = of_gravity(without_gross_errors(Observations.concatenate(parts)))
        return judge_by(data, coloured_noise(job, background, data), sea)

    # The likelihood finds the end of the short waves itself, and could not undo a false one.
    new_judge = None if job.workflow.refines else judge
    fit = fit_region(
        method, less_sea(pooled, sea), background.removed, background.spectrum, new_judge
    )
    return replace(fit, spectrum=with_floor(background, fit.spectrum))


def _pooled(job: Job, cells: list[ReducedCell], pools: list[Pool]) -> list[Empirical]:
    """The sum of the windows' empirical covariances.

    What a few windows say of the long waves depends on where they were cut. So a small region is
    one window.
    """
    if len(cells) > 1 and len(cells) * job.workflow.region.cell**2 <= _SMALL_REGION:
        parts = [cell.own_fit_sample(job)[:_MOST_OBSERVATIONS] for cell in cells]
        data = parts[0].continued_by(Observations.concatenate(parts[1:]))
        data = of_gravity(without_gross_errors(data[data.fixed_order()[:_MOST_OBSERVATIONS]]))
        background = cells[0].rows.background.load(job)
        return empirical_covariances(data, coloured_noise(job, background, data))
    share = _unshared_area(job, len(cells))
    return [
        replace(one, area=one.area * share, points=int(one.points * share) + 1)
        for one in pool(loaded([part.empiricals for part in pools]))
    ]


def _unshared_area(job: Job, cells_with_data: int) -> float:
    """The area that the data cover, as a share of the sum of the windows, which overlap."""
    margin = min(map(job.workflow.margin, job.workflow.data))
    covered = area_of(widened(job.workflow.region.bounds, margin))
    windows = sum(area_of(widened(cell.box, margin)) for cell in job.tiling.cells)
    return float(np.clip(covered / windows, 1 / cells_with_data, 1))
