"""The region's model: its groups, its sea, and what the likelihood of its gravity adds."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np
import pandas as pd

from tilegeo.cell.modelling import Region
from tilegeo.cell.tracks import groups_of
from tilegeo.cell.window import ReducedCell
from tilegeo.checks.coverage import FINEST_DETAIL
from tilegeo.covariance.fitting import FEWEST_POINTS, Fit
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.field.quantities import GEOIDS, GRAVITY, quantity_named
from tilegeo.findings import Finding, routine, warning
from tilegeo.model.gravity import (
    near_ground,
    refined,
    signal_priors,
    surface_gravity,
    with_correlated_errors,
    with_fitted_level,
    with_short_waves,
)
from tilegeo.model.ground_errors import with_ground_error
from tilegeo.model.groups import group_name
from tilegeo.model.likelihood import Prior
from tilegeo.model.model import Model
from tilegeo.model.noise import FEWEST
from tilegeo.model.sea import SeaPatch, starting_sea, with_sea
from tilegeo.model.signal import FineSignal, GravityLevel, ShortWaves, Waves
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.background import Background
from tilegeo.reduction.rows import CellRows, ample_sample
from tilegeo.stages.pool import Pool
from tilegeo.stages.regional import pooled_fit
from tilegeo.store.earlier import ALIKE, kept
from tilegeo.store.encoding import digest
from tilegeo.store.work import Stored, loaded, scratch
from tilegeo.workflow.job import Job
from tilegeo.workflow.schema import Workflow
from tilegeo.workflow.tiling import area_of, widened

_CELLS = 64
_PER_CELL = 30_000
_PATCHES = 32
"""The likelihood reads at most so many cells, values of each, and patches at each scale."""
_FITTED = ["noise_factor", "correlated_sigma"]
_HEIGHTS = {*GEOIDS, "sea_surface_height"}
_GEOIDS = {*_HEIGHTS, "potential"}
_SPARSE = 100.0
"""Values of gravity in a square degree. Fewer lie over 10 km apart, or on a few lines."""
_WITHOUT_SATELLITES = (
    "No satellite-only model holds the long waves, so the geoid follows the ground data's errors: "
    "one mGal over a degree makes 6 cm. Add such a model, with its sigmas, to the list "
    "reference.model. The run then finds those errors, and keeps them out of the geoid."
)
_KEPT = "The regional spectrum of the earlier run still fits the data, and was kept."
_REPLACED = (
    "The change moves the regional spectrum, from which every cell's fit starts, "
    "so it touches all cells."
)


@dataclass(frozen=True, eq=False)
class _Fitted:
    model: Model
    fit: Fit


def fit_model(
    job: Job,
    cells: list[ReducedCell],
    pools: list[Pool],
    regional: Fit,
    patches: list[Stored[SeaPatch]],
) -> Region:
    def fit() -> Region:
        with reproducible():
            return _region(job, cells, pools, regional, [*loaded(patches)])

    return scratch(job).file("model", Region).find_or_compute(fit)


def _region(
    job: Job, cells: list[ReducedCell], pools: list[Pool], fit: Fit, patches: list[SeaPatch]
) -> Region:
    workflow = job.workflow
    tallies = [*loaded([part.tracks for part in pools])]
    groups, tracks = groups_of(job, tallies, cells[0].rows.normal_points)
    model = Model(groups=groups, threshold=workflow.screening.threshold, outliers=workflow.outliers)
    if patches:
        model = _with_sea(workflow, model, patches, tallies)
        fit = pooled_fit(job, cells, pools, model.sea)
    is_sparse = leads_by_heights(job, [cell.rows for cell in cells])
    sample = _sample_of(job, cells, is_sparse)
    if sample is not None:
        fit = fit.below(float(sample.points.height.min()))
    model = replace(model, waves=Waves(fit.spectrum, fit.split))
    given = workflow.stations.correlated_sigma
    if (tracks["kind"] == "survey").any() and given != 0:
        level = GravityLevel() if given is None else GravityLevel(given)
        model = replace(model, gravity_level=level)
    background = cells[0].rows.background
    if sample is not None:
        model = _refined(job, background.load(job), model, sample, tracks, is_sparse)
    if workflow.covariance.fit == "fixed":
        return Region(model, fit, tracks, [])
    key = digest(
        background.ground_fingerprint,
        tracks.query("kind == 'survey' and estimated > 0")["name"].tolist(),
    )
    found, history = _with_earlier(job, _Fitted(model, fit), key)
    notes = _doubts(workflow, cells, found) + history
    has_one_spectrum = is_sparse and workflow.varies and workflow.covariance.fit == "regularised"
    return Region(found.model, found.fit, tracks, notes, has_one_spectrum)


def leads_by_heights(job: Job, cells: list[CellRows]) -> bool:
    """Whether any gravity is sparse, and the heights of the geoid or the sea are half as many.

    A cell's own spectrum would then follow one cruise or one seamount, and its sigmas would step at
    its border.
    """
    workflow = job.workflow

    def count(signals: Collection[str]) -> int:
        sets = [data for data in workflow.data if data.signal in signals]
        return sum(rows.count(job, *sets) for rows in cells)

    margin = min(map(workflow.margin, workflow.data))
    area = sum(area_of(widened(rows.cell.box, margin)) for rows in cells)
    return count(GRAVITY) < min(_SPARSE * area, 2 * count(_HEIGHTS))


def _with_sea(
    workflow: Workflow, model: Model, patches: list[SeaPatch], tallies: list[pd.DataFrame]
) -> Model:
    ocean = workflow.ocean
    sea, priors = starting_sea(
        {} if ocean is None else ocean.fixed,
        has_published_mean=ocean is not None and ocean.prior is not None,
        is_plain=not workflow.models_surveys,
    )
    estimated = [name for own in tallies for name in own["name"][own["estimated"] > 0]]
    noisy = sorted({group_name(model.groups, name) for name in estimated})
    stacked, days = (sum(own[name].sum() for own in tallies) for name in ("stacked", "record"))
    record_days = days / stacked if stacked and workflow.models_surveys else 0.0
    return with_sea(model, patches, sea, priors, noisy, record_days)


def _sample_of(job: Job, cells: list[ReducedCell], with_heights: bool) -> Observations | None:
    """Of the gravity near the ground, in its fixed order; None if too little to refine a model."""
    if not (job.workflow.has_gravity and job.workflow.models_surveys):
        return None
    signals = {*GRAVITY, *_HEIGHTS} if with_heights else GRAVITY
    sets = [data for data in job.workflow.data if data.signal in signals]
    counts = [cell.rows.count(job, *sets) for cell in cells]
    if with_heights:  # its spectrum is to serve all cells, so the fullest must not stand for them
        usual = median_low(count for count in counts if count)
        counts = [min(count, usual) for count in counts]
    chosen = cells if len(cells) <= _CELLS else ample_sample(cells, counts, _CELLS)
    telling = near_ground if with_heights else surface_gravity
    parts = [telling(cell.own_fit_sample(job))[:_PER_CELL] for cell in chosen]
    sample = Observations.concatenate(parts)
    return sample[sample.fixed_order()] if len(surface_gravity(sample)) >= FEWEST else None


def _refined(
    job: Job,
    background: Background,
    model: Model,
    sample: Observations,
    tracks: pd.DataFrame,
    is_sparse: bool,
) -> Model:
    """In sparse gravity, a rough district would pass for a poor survey. So none is judged."""
    options = job.workflow.stations
    judges_surveys = options.surveys and not is_sparse
    priors: dict[str, Prior] = {}
    if job.workflow.refines:
        model = replace(model, fine=FineSignal())
        if background.ground is not None:
            model = with_short_waves(model, model.spectrum, ShortWaves.height_scale)
        priors = signal_priors(model)
    surveys = tracks[(tracks["kind"] == "survey") & (tracks["estimated"] > 0) & judges_surveys]
    surveys = surveys[surveys["nodes"] == 0]
    noisy = dict(zip(surveys["name"], surveys["noise"] / surveys["places"], strict=True))
    if priors or noisy:
        model = refined(model, sample, priors, _PATCHES, noisy)
    gravity = surface_gravity(sample)
    ceiling = None if background.model is None else background.model.error_ceiling()
    if ceiling is not None and _seeks_ground_errors(job.workflow):
        model = with_ground_error(model, gravity, ceiling)
    if model.gravity_level is not None and options.correlated_sigma is None:
        if judges_surveys:
            model = with_correlated_errors(model, gravity, _PATCHES)
        model = with_fitted_level(model, gravity)
    return model


def _with_earlier(job: Job, fresh: _Fitted, key: str) -> tuple[_Fitted, list[Finding]]:
    """The earlier run's signal and noise, if the data still support them; and a note on that."""
    history = []

    def is_supported(earlier: _Fitted) -> bool:
        if earlier.fit.is_fitted != fresh.fit.is_fitted or not _are_alike(
            earlier.model, fresh.model
        ):
            history.append(routine(_REPLACED))
            return False
        if not np.array_equal(earlier.fit.spectrum.variances, fresh.fit.spectrum.variances):
            history.append(routine(_KEPT))
        return True

    found = kept(job, "model", fresh, is_supported, key)
    groups = {
        # Only a survey's errors are fitted, and no key of its data set describes them.
        name: found.model.groups.get(name, group) if group.kind == "survey" else group
        for name, group in fresh.model.groups.items()
    }
    model = replace(fresh.model, groups=groups, **found.model.terms)  # type: ignore[arg-type]
    return _Fitted(model, found.fit), history


def _are_alike(earlier: Model, fresh: Model) -> bool:
    """Whether the surveys' errors agree, and the variances of T and of gravity in each octave."""
    if fresh.sea is not None or earlier.terms.keys() != fresh.terms.keys():
        return False
    surveys = [name for name, group in fresh.groups.items() if group.kind == "survey"]
    if surveys != [name for name, group in earlier.groups.items() if group.kind == "survey"]:
        return False
    old, new = (
        model.group_table().set_index("group").loc[surveys, _FITTED] for model in (earlier, fresh)
    )
    octaves = zip(_octaves(earlier.spectrum), _octaves(fresh.spectrum), strict=True)
    spectra_agree = all(np.abs(one - other).sum() <= ALIKE * one.sum() for one, other in octaves)
    # The other parameters are less well known.
    before, now = (model.table().dropna(subset="prior")["value"] for model in (earlier, fresh))
    terms_agree = np.allclose(np.log(before), np.log(now), atol=np.log(2))
    return (
        spectra_agree
        and terms_agree
        and np.allclose(old.astype(float), new.astype(float), rtol=ALIKE)
    )


def _octaves(spectrum: Spectrum) -> list[np.ndarray]:
    degree = spectrum.degrees
    octave = np.log2(degree + 1).astype(int)
    return [np.bincount(octave, spectrum.variances * degree**power, 32) for power in (0, 2)]


def _doubts(workflow: Workflow, cells: list[ReducedCell], found: _Fitted) -> list[Finding]:
    fit = found.fit
    notes = []
    if _guesses_long_waves(workflow):
        notes.append(
            warning(
                "Without [reference], the fit must guess the long waves, which a small region "
                "does not show. The geoid's level and tilt may then be off by far more than its "
                "errors say. Name a model, or give covariance.degree_variances."
            )
        )
    if _lacks_satellites(workflow, found.model):
        notes.append(routine(_WITHOUT_SATELLITES))
    if fit.note:
        return [
            *notes,
            warning(f"For the regional spectrum, {fit.note}.", only_if=not fit.is_fitted),
        ]
    senses_gravity = any("gravity" in quantity_named(data.signal).fields for data in workflow.data)
    if fit.is_fitted or not senses_gravity:
        return notes
    most = max((one.points for cell in cells for one in cell.empiricals.load()), default=0)
    text = (
        "The data lie too close together to fit a spectrum, since no covariance here resolves "
        f"less than {FINEST_DETAIL:.0f} m. So the prior is used, and errors are rough guesses. "
        "Add data from some kilometres around."
    )
    if most < FEWEST_POINTS:
        text = (
            "The data are too few to fit a spectrum, so the prior is used and errors are rough "
            "guesses."
        )
        if found.model.fine is not None:
            text = (
                "The data are too few for empirical covariances. Their likelihood has only "
                "scaled the prior spectrum, so the errors are rough."
            )
    return [*notes, warning(text)]


def _seeks_ground_errors(workflow: Workflow) -> bool:
    """Data from orbit may show the model errs more than it states, so they lift its ceiling."""
    is_in_orbit = any(quantity_named(data.signal).is_from_satellites for data in workflow.data)
    is_free = workflow.refines and workflow.stations.correlated_sigma is None
    return is_free and workflow.reference is not None and not is_in_orbit


def _lacks_satellites(workflow: Workflow, model: Model) -> bool:
    """Whether a satellite model would let the run estimate the errors of its ground data."""
    is_asked = not _GEOIDS.isdisjoint(workflow.output.quantities)
    is_refined = model.fine is not None
    return is_asked and is_refined and _seeks_ground_errors(workflow) and model.ground_error is None


def _guesses_long_waves(workflow: Workflow) -> bool:
    """Whether a geoid is asked of data that lack its long waves, with no word on their size."""
    unbiased = {one.signal for one in workflow.data if not one.parameters} - {"sea_surface_height"}
    is_stated = workflow.reference is not None or workflow.covariance.degree_variances is not None
    is_asked = not _GEOIDS.isdisjoint(workflow.output.quantities)
    return is_asked and not is_stated and _GEOIDS.isdisjoint(unbiased)
