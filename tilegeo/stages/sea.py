"""The covariance and the level of the sea, fitted once for the region."""

from dataclasses import asdict
from typing import Any

import numpy as np

from tilegeo.cell.ocean import Sea, Tracks
from tilegeo.field.quantities import EQUATORIAL_BAND
from tilegeo.findings import Finding, routine
from tilegeo.numerics.threads import reproducible
from tilegeo.ocean.likelihood import SeaFit, fit_sea
from tilegeo.stages.sea_patch import SeaPatch
from tilegeo.store.encoding import digest
from tilegeo.store.result import EQUATOR_NOTE
from tilegeo.store.work import Stored, scratch
from tilegeo.workflow.job import Job

_DECIMALS = 6
"""Corrections that agree to a micrometre give the same cells."""


def fit_region_sea(job: Job, patches: list[Stored[SeaPatch]], tracks: Tracks) -> Sea:
    fit = scratch(job).file("sea", SeaFit).find_or_compute(lambda: _fitted(job, patches))
    corrections = tracks.corrections
    return Sea(
        tracks,
        fit,
        digest(corrections.estimate.round(_DECIMALS), corrections.sigma.round(_DECIMALS), fit),
    )


def _fitted(job: Job, stored: list[Stored[SeaPatch]]) -> SeaFit:
    patches = [one.load() for one in sorted(stored, key=lambda one: one.name)]
    first_sigma = float(np.median([one.first_sigma for one in patches]))
    options = job.workflow.ocean
    fixed = (
        {}
        if options is None
        else options.model_dump(exclude={"prior", "prior_variable"}, exclude_none=True)
    )
    with reproducible():
        return fit_sea([one.patch for one in patches], first_sigma, fixed)


def sea_attributes(fit: SeaFit) -> dict[str, Any]:
    """For the store."""
    return {f"sea_{name}": value for name, value in asdict(fit.sea).items()} | {
        "sea_level": fit.level_with_geoid or fit.level_without_geoid,
        "sea_datum": "The tracks' biases and tilts are zero on average over the region.",
    }


def sea_notes(job: Job) -> list[Finding]:
    wanted = [*job.workflow.output.quantities, *(points.quantity for points in job.workflow.points)]
    has_currents = any(name.startswith("current_") for name in wanted)
    return (
        [routine(EQUATOR_NOTE)]
        if has_currents and np.abs(job.tiling.latitude).min() < EQUATORIAL_BAND
        else []
    )
