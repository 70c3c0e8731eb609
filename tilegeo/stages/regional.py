"""The regional spectrum, from which every cell's fit starts.

Any new row moves it a little, and so would touch all cells. Under the same settings an earlier
regional spectrum therefore stays for as long as the data support it.
"""

from dataclasses import dataclass

import numpy as np

from tilegeo.cell.ocean import Sea
from tilegeo.cell.spectra import CellCovariances, RegionalSpectrum, are_alike, pooled_fit
from tilegeo.checks.coverage import FINEST_DETAIL
from tilegeo.covariance.fitting import FEWEST_POINTS, Fit
from tilegeo.field.quantities import quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.numerics.threads import reproducible
from tilegeo.store.encoding import digest
from tilegeo.store.work import scratch, work_folder
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow

_KEPT = "The regional spectrum of the earlier run still fits the data, and was kept."
_REPLACED = "The change moves the regional spectrum, from which every cell's fit starts, so it touches all cells."
_TOO_FEW = (
    "The data are too few to fit a spectrum, so the prior is used and errors are rough guesses."
)
_TOO_CLOSE = (
    "The data lie too close together to fit a spectrum, since no covariance here resolves less than "
    f"{FINEST_DETAIL:.0f} m. So the prior is used, and errors are rough guesses. Add data from some kilometres around."
)
_NO_MODEL = (
    "Without [reference], the fit must guess the long waves, which a small region does not show. The geoid's level and "
    "tilt may then be off by far more than its errors say. Name a model, or give covariance.degree_variances."
)


@dataclass(frozen=True, eq=False)
class _EarlierFit:
    fit: Fit
    model_key: str


def fit_regional_spectrum(
    job: Job, cells: list[CellCovariances], sea: Sea | None
) -> RegionalSpectrum:
    return (
        scratch(job)
        .file("regional", RegionalSpectrum)
        .find_or_compute(lambda: _fitted(job, cells, sea))
    )


def _fitted(job: Job, cells: list[CellCovariances], sea: Sea | None) -> RegionalSpectrum:
    with reproducible():
        fit = pooled_fit(job, cells, None if sea is None else sea.fit.sea)
    lasting = work_folder(job.store).file("regional", _EarlierFit)
    history = []
    if (earlier := lasting.find()) is not None and earlier.model_key == job.model_key:
        if earlier.fit.is_fitted != fit.is_fitted or not are_alike(
            earlier.fit.spectrum, fit.spectrum
        ):
            history = [routine(_REPLACED)]
        elif not np.array_equal(earlier.fit.spectrum.variances, fit.spectrum.variances):
            fit = earlier.fit
            history = [routine(_KEPT)]
    lasting.save(_EarlierFit(fit, job.model_key), durably=True)
    notes = [warning(_NO_MODEL)] if _guesses_long_waves(job.workflow) else []
    return RegionalSpectrum(
        fit, digest(fit.spectrum), notes + (_doubts(job.workflow, cells, fit) or history)
    )


def _doubts(workflow: Workflow, cells: list[CellCovariances], fit: Fit) -> list[Finding]:
    if fit.note:
        return [warning(f"For the regional spectrum, {fit.note}.", only_if=not fit.is_fitted)]
    senses_gravity = any("gravity" in quantity_named(data.signal).fields for data in workflow.data)
    if fit.is_fitted or not senses_gravity:
        return []
    most = max((one.points for cell in cells for one in cell.empiricals.load()), default=0)
    return [warning(_TOO_FEW if most < FEWEST_POINTS else _TOO_CLOSE)]


def _guesses_long_waves(workflow: Workflow) -> bool:
    """Whether a geoid is asked of data that lack its long waves, with no word on how large those
    are.
    """
    geoids = {"geoid", "height_anomaly", "potential", "sea_surface_height"}
    unbiased = {one.signal for one in workflow.data if not one.parameters} - {"sea_surface_height"}
    is_stated = workflow.reference is not None or workflow.covariance.degree_variances is not None
    return (
        bool(geoids.intersection(workflow.output.quantities))
        and not is_stated
        and not geoids & unbiased
    )
