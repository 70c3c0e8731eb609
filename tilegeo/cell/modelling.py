"""From the region's model to a cell's: its own groups, its own spectrum and its strength."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tilegeo.cell.window import ReducedCell, Window
from tilegeo.covariance.empirical import pool, weighted
from tilegeo.covariance.fitting import Fit
from tilegeo.covariance.methods import fit_with
from tilegeo.covariance.prior import TRUSTED_DEGREE
from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.findings import Finding
from tilegeo.model.adjustment import in_cell
from tilegeo.model.gravity import (
    refined,
    signal_priors,
    surface_gravity,
)
from tilegeo.model.ground_errors import with_local_size
from tilegeo.model.groups import KINDS, with_groups
from tilegeo.model.model import Model
from tilegeo.model.sea import less_sea
from tilegeo.model.signal import short_share
from tilegeo.model.strength import gravity_strength, with_strength
from tilegeo.reduction.background import Background
from tilegeo.store.work import loaded
from tilegeo.workflow.job import Job

FEWEST_TO_REFINE = 200
"""With fewer observations, a cell can add little to the region's likelihood."""
_PATCHES = 12
"""At each scale, for the likelihood. The region's fit has done most of the work."""
_FIRST_OWN_DEGREE = 100.0
"""A usual window holds one such wave, and cannot tell the size of longer ones."""


@dataclass(frozen=True, eq=False)
class Region:
    """What all cells start from."""

    model: Model
    fit: Fit
    """The first step: the fit to the region's empirical covariances."""
    tracks: pd.DataFrame
    """The surveys and lines, as `groups_of` gives them, and later with their biases."""
    notes: list[Finding]
    has_one_spectrum: bool = False
    """Whether the cells fit none of their own, and differ only in their smooth strengths."""

    def of_kind(self, kind: str) -> pd.DataFrame:
        return self.tracks[self.tracks["kind"] == kind].set_index("name")

    def model_down_to(self, model: Model, lowest: float) -> Model:
        """With a spectrum that holds for points down to `lowest` metres."""
        fit = replace(self.fit, spectrum=model.spectrum).below(lowest)
        return model.with_spectrum(fit.spectrum)

    def is_led_by_tracks(self, job: Job) -> bool:
        return self.has_one_spectrum or not job.workflow.has_gravity

    def shares_strengths(self, job: Job) -> bool:
        """Whether the cells find them beforehand, and join them. Dense gravity needs no joining."""
        return self.model.sea is not None or self.is_led_by_tracks(job)


def with_own_groups(region: Region, window: Window, far: Observations) -> Model:
    """The region's model with the cell's groups alone, and what the adjustment knows of them."""
    model = region.model
    data = with_groups(window.observations.continued_by(far), model.groups)
    # Means tell little of a track's bias, so the region's knowledge of it stands for them.
    counts = np.append(window.rows["measurements"].to_numpy(float), np.zeros(len(far)))
    for name, kind in KINDS.items():
        tracks = region.of_kind(name)
        if "bias" in tracks and tracks["bias"].notna().any():
            model = in_cell(model, kind, tracks, data, counts)
    present = sorted(set(model.group_names(data)) & set(model.groups))
    return replace(model, groups={name: model.groups[name] for name in present})


def first_step(
    job: Job, cell: ReducedCell, neighbours: list[ReducedCell], region: Region, lowest: float
) -> Fit:
    """The fit to the cell's empirical covariances, for points down to `lowest` metres."""
    options = job.workflow.covariance
    if options.fit == "fixed":
        return region.fit
    prior = replace(region.fit, spectrum=region.model.spectrum).below(lowest)
    if region.has_one_spectrum:
        return prior.unfitted()
    weight = options.smoothing if cell.rows.has_data else 1.0
    around = [weighted(own, weight) for own in loaded([one.empiricals for one in neighbours])]
    empiricals = less_sea(pool([cell.empiricals.load(), *around]), region.model.sea)
    return fit_with(options.fit, empiricals, prior)


def cell_model(job: Job, background: Background, region: Region, fit: Fit, window: Window) -> Model:
    """The region's model with the spectrum of the cell's `fit`, refined by the cell's gravity."""
    model = region.model
    regional = model.spectrum.lowered(max(0.0, fit.depth - region.fit.depth))
    model = model.with_spectrum(regional)
    gravity = surface_gravity(window.fit_sample)
    finds_own_strength = job.workflow.varies and not region.shares_strengths(job)
    if finds_own_strength and len(gravity) >= FEWEST_TO_REFINE:
        # Under the region's spectrum, so that neighbouring cells find the same strength.
        strength = gravity_strength(model, model.applied(gravity), of_tracks=False)
        model = with_strength(model, strength, of_tracks=False)
    if not region.has_one_spectrum:
        model = _with_own_spectrum(job, model, regional, fit, gravity)
    if model.ground_error is not None and len(gravity) and job.workflow.stations.varying:
        model = with_local_size(model, model.applied(gravity))
    return model.with_spectrum(with_floor(background, model.spectrum))


def _with_own_spectrum(
    job: Job, model: Model, regional: Spectrum, fit: Fit, gravity: Observations
) -> Model:
    """The long waves keep the `regional` one."""
    model = model.with_spectrum(fit.spectrum)
    own = short_share(regional.degrees, _FIRST_OWN_DEGREE)
    if model.fine is not None:
        # Cells that differ in the reference model's errors tilt against each other.
        own *= regional.degrees >= fit.split
        if len(gravity) >= FEWEST_TO_REFINE:
            model = refined(model, gravity, signal_priors(model), _PATCHES)
    if job.workflow.covariance.fit != "regularised":
        return model
    variances = regional.variances ** (1 - own) * model.spectrum.variances**own
    return model.with_spectrum(Spectrum(variances))


def with_floor(background: Background, spectrum: Spectrum) -> Spectrum:
    """A window hardly sees the reference model's long waves, so it cannot call them any better."""
    options = background.workflow.covariance
    stated = background.removed.error_variances
    if stated is None or not options.floor or options.degree_variances is not None:
        return spectrum
    variances = spectrum.variances.copy()
    low = slice(2, min(stated.size, TRUSTED_DEGREE + 1))
    variances[low] = np.maximum(variances[low], stated[low])
    return Spectrum(variances)
