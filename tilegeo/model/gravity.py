"""Refining a model by the likelihood of its gravity near the ground.

The empirical covariances give the spectrum's outline. The likelihood sees each octave of the
shorter waves far better, and parts the finest signal from each survey's noise.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tilegeo.covariance.spectrum import Spectrum
from tilegeo.field.observations import Observations
from tilegeo.model.fitting import ERROR_PRIOR, fitted
from tilegeo.model.likelihood import Prior
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches, scales_of, with_free_biases
from tilegeo.model.signal import ShortWaves, first_short_degree

_MIXED = 0.95
"""Surveys meet in a patch if none has so large a share of it, which leaves others a handful."""
_LEAST_NOISE = 0.15
"""In mGal. Half a metre of height makes as much. Grids have none, but the solvers need some."""


def surface_gravity(data: Observations) -> Observations:
    return data[np.flatnonzero(data.points.is_surface_gravity)]


def near_ground(data: Observations) -> Observations:
    """All that sees the gravity field there, such as heights of the geoid and of the sea."""
    return data[np.flatnonzero(data.points.sees("gravity") & (data.points.layer == 0))]


def with_short_waves(
    model: Model,
    spectrum: Spectrum,
    height_scale: float = np.inf,
    first_degree: float | None = None,
) -> Model:
    """With the `spectrum` cut into long and short waves. A height scale that it has stays."""
    assert model.waves is not None
    short = model.short_waves or ShortWaves(spectrum, model.waves.split, height_scale=height_scale)
    short = replace(short, first_degree=first_degree or first_short_degree(spectrum))
    return replace(model, short_waves=short).with_spectrum(spectrum)


def signal_priors(model: Model) -> dict[str, Prior]:
    """Of the octaves' scales, the fine signal and any height scale."""
    terms = [term for term in (model.waves, model.short_waves, model.fine) if term is not None]
    priors = {name: prior for term in terms for name, prior in term.priors().items()}
    if model.short_waves is not None and math.isinf(model.short_waves.height_scale):
        del priors["height_scale"]
    return priors


def refined(
    model: Model,
    gravity: Observations,
    priors: Mapping[str, Prior],
    per_scale: int,
    noisy: Mapping[str, float] | None = None,
) -> Model:
    """With the parameters that `priors` names fitted, on so many patches `per_scale`.

    `noisy` has the typical sigma of each group whose noise is to be fitted too. Each track's level
    is free, since the offsets are not yet known.
    """
    noisy = noisy or {}
    data = with_free_biases(model.applied(gravity))
    of_groups = np.unique(data.track[np.isin(data.track_names[data.track], list(noisy))])
    of_noise = {f"noise_factor of {name}": ERROR_PRIOR for name in noisy}
    patches = Patches.at_all_scales(data, per_scale, of_groups)
    factors = fitted(model, patches, {**priors, **of_noise}).factors
    for name, sigma in zip(of_noise, noisy.values(), strict=True):
        factors[name] = max(factors[name], min(1.0, _LEAST_NOISE / sigma))
    return model.times(factors)


def with_correlated_errors(model: Model, gravity: Observations, per_scale: int) -> Model:
    """Within one survey such an error looks like signal. So it is fitted where surveys meet."""
    names = [name for name, one in model.groups.items() if one.kind == "survey" and not one.is_grid]
    data = model.applied(gravity[np.flatnonzero(np.isin(model.group_names(gravity), names))])
    members = []
    for boxes in scales_of(data) if len(data) else []:
        mixed = [box for box in boxes if np.bincount(data.track[box]).max() < _MIXED * box.size]
        members += mixed[:: 1 + len(mixed) // per_scale]
    if not members:
        return model
    # An offset would pass for such an error, so a first estimate of each is taken off.
    patches = Patches(data, members)
    design = (data.track[patches.index, None] == np.unique(data.track)).astype(float)
    normal, right = fitted(model, patches, {}).precision.normal_equations(design)
    offsets, *_ = np.linalg.lstsq(normal, right)
    _, survey = np.unique(data.track, return_inverse=True)
    patches = Patches(replace(data, value=data.value - offsets[survey]), members)
    priors = {f"correlated_sigma of {name}": ERROR_PRIOR for name in names}
    return model.times(fitted(model, patches, priors).factors)


def with_fitted_level(model: Model, gravity: Observations) -> Model:
    """Only a thin sample of the whole region shows its level."""
    assert model.gravity_level is not None
    whole = Patches(model.applied(gravity), [np.arange(len(gravity))[:500]])
    return model.times(fitted(model, whole, model.gravity_level.priors()).factors)
