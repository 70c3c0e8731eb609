"""The weighted mean of several global models."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilegeo.errors import InputError
from tilegeo.field.harmonics import HarmonicModel
from tilegeo.numerics.arrays import Floats

_FIRST_WEIGHTED = 3
"""Below it, models differ by their GM, origin, epoch and tide system, and not by errors."""


def combine_models(models: Sequence[HarmonicModel]) -> HarmonicModel:
    """Their mean, in which each degree of each model has the weight 1/e of its error variance e.

    The result has the GM, the radius, the tide system and the degrees 0 to 2 of the model of the
    highest degree. Its error variance is f / Σ 1/e. For K models, f = χ²/(K − 1) says how much
    more they disagree in that degree than their errors explain, and is at least 1.
    """
    if not models:
        raise InputError("Give at least one model to combine.")
    base = max(models, key=lambda model: model.max_degree)
    if len(models) == 1:
        return base
    last = sorted(model.max_degree for model in models)[-2]
    degrees = slice(_FIRST_WEIGHTED, last + 1)
    scaled = [_like(base, model, degrees) for model in models]
    coefficients = np.array([own for own, _ in scaled])
    weights = np.array([1 / variance for _, variance in scaled])

    total = weights.sum(axis=0)
    mean = np.einsum("kn,knm->nm", weights / total, coefficients)
    chi_square = (weights * (np.abs(coefficients - mean) ** 2).sum(axis=2)).sum(axis=0)
    factor = np.maximum(1.0, chi_square / (np.count_nonzero(weights, axis=0) - 1))

    assert base.error_power is not None
    cosine = base.cosine.copy()
    sine = base.sine.copy()
    error_power = base.error_power.copy()
    cosine[degrees, : last + 1] = mean.real
    sine[degrees, : last + 1] = mean.imag
    error_power[degrees] = factor / total
    return replace(
        base,
        name=" + ".join(model.name for model in models),
        cosine=cosine,
        sine=sine,
        error_power=error_power,
        satellite_power=_least_satellite_power(base, models),
        notes=tuple(note for model in models for note in model.notes),
    )


def _scale(base: HarmonicModel, model: HarmonicModel) -> Floats:
    """For each degree n, (GM/GM₀) (a/a₀)ⁿ turns the model's coefficients into the base's."""
    return model.gm / base.gm * (model.radius / base.radius) ** np.arange(model.max_degree + 1)


def _like(base: HarmonicModel, model: HarmonicModel, degrees: slice) -> tuple[np.ndarray, Floats]:
    """C + iS and the error power of some degrees. Beyond the model's last, that is infinite."""
    size = min(degrees.stop, model.max_degree + 1)
    if model.error_power is None or not model.error_power[degrees].all():
        raise InputError(
            f"{model.name} lacks the sigmas of its coefficients, so it cannot be weighted against "
            "other models. Give the file as ICGEM publishes it, or leave this model out."
        )
    scale = _scale(base, model)[:size]
    coefficients = np.zeros((degrees.stop, degrees.stop), complex)
    own = model.cosine[:size, :size] + 1j * model.sine[:size, :size]
    coefficients[:size, :size] = scale[:, None] * own
    error_power = np.full(degrees.stop, np.inf)
    error_power[:size] = scale**2 * model.error_power[:size]
    return coefficients[degrees], error_power[degrees]


def _least_satellite_power(base: HarmonicModel, models: Sequence[HarmonicModel]) -> Floats | None:
    least = np.full(base.max_degree + 1, np.inf)
    for model in models:
        if (power := model.power_by_satellites) is not None:
            own = least[: power.size]
            np.minimum(own, _scale(base, model) ** 2 * power, out=own)
    return least if np.isfinite(least).any() else None
