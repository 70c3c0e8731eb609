"""Fitting any parameters of a model to patches of observations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from tilegeo.covariance.noise import CorrelatedErrors
from tilegeo.field.surface import Surface
from tilegeo.model.likelihood import (
    Estimate,
    Factors,
    Matrices,
    Part,
    Prior,
    most_probable,
)
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches
from tilegeo.model.signal import Term
from tilegeo.numerics.arrays import Floats

ERROR_PRIOR = Prior(1.25)
"""Of a group's sigmas, which may well be off by a factor of 3."""


def fitted(
    model: Model, patches: Patches, priors: Mapping[str, Prior], further: Sequence[Part] = ()
) -> Estimate:
    """The most probable factors on the parameters that `priors` names, for `Model.times`.

    The model has been applied to the patches' observations.
    """
    data = patches.observations
    parts = [
        *further,
        *(_part(term, model.strength, patches, priors) for term in model.terms.values()),
    ]
    groups = model.group_names(data)
    for field, matrices in patches.errors().items():
        part = Part.known(matrices, f"{field} of " + groups)
        is_correlated = field == "correlated_sigma"
        parts.append(_with_lengths(part, patches, groups, priors) if is_correlated else part)
    # The tables are only as exact as the stated noise demands, and the fit may lower that.
    rounding = np.minimum(1e-5 * model.covariance.variance(data.points), 1e-2 * data.sigma**2)
    parts.append(Part.known([np.diag(rounding[block.rows]) for block in patches.blocks]))
    outliers = partial(patches.further_variance, threshold=model.threshold)
    return most_probable(patches.blocks, parts, priors, outliers)


def _with_lengths(part: Part, patches: Patches, groups: np.ndarray, free: Collection[str]) -> Part:
    """The groups' correlated errors, with those of their lengths as shapes that are `free`."""
    data = patches.observations
    lengths = pd.Series("correlation_length of " + groups)
    shapes = [name for name in lengths.unique() if name in free]

    def matrices(factors: Factors) -> list[Matrices]:
        chord = data.correlation_chord * lengths.map(dict(factors)).fillna(1.0).to_numpy()
        errors = CorrelatedErrors(replace(data, correlation_chord=chord))
        return [Matrices.of(matrix) for matrix in patches.blocks_of(errors)]

    return Part(matrices, part.sigmas, shapes) if shapes else part


def _part(term: Term, strength: Surface | None, patches: Patches, free: Collection[str]) -> Part:
    """The matrices come from the covariances that the solvers get."""
    if term.priors().keys().isdisjoint(free):
        return Part.known(patches.blocks_of(patches.matrix(term.covariance(strength))))
    components = term.components()
    points = [patches.observations.points[block.rows] for block in patches.blocks]

    @lru_cache(maxsize=1)
    def stacks(*factors: tuple[str, float]) -> list[Floats]:
        shaped = [one.times(dict(factors)).covariance(strength) for one in components.values()]
        each = [patches.blocks_of(patches.matrix(covariance)) for covariance in shaped]
        return [np.array(matrices) for matrices in zip(*each, strict=True)]

    def matrices(factors: Factors) -> list[Matrices]:
        of_components = [item for item in factors.items() if item[0] not in term.of_correlation]
        correlations = map(term.times(factors).correlation, points)
        return list(map(Matrices, stacks(*of_components), correlations))

    shapes = [name for name in term.priors() if hasattr(term, name) and name not in components]
    return Part(matrices, [[name] for name in components], shapes)
