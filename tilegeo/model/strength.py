"""The local strength of a term: it is stronger where many observations misfit their neighbours.

Let r be a residual that was left out, over its sigma, and a the term's share of its variance.
If that variance is too small by the factor 1 + z, then r² − 1 is a z on average. Least squares
under a bell give z at each node. Neighbouring cells see the same data, and so find much the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilegeo.covariance.sums import summed
from tilegeo.covariance.varying import strength_at
from tilegeo.field.observations import Observations
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface
from tilegeo.model.bells import as_stored, nodes_around, under_bells
from tilegeo.model.gravity import with_short_waves
from tilegeo.model.likelihood import BlockPrecision
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches
from tilegeo.model.signal import Term, Waves
from tilegeo.numerics.arrays import Floats
from tilegeo.numerics.robust import GROSS

_REACHES = (0.35, 0.12)
"""In degrees: the standard deviations of the bells, one for each round."""
_REACHES_OF_TRACKS = (0.7, 0.5, 0.35, 0.2, 0.12)
"""For the gravity field where altimetry leads. A plain and a seamount differ a thousandfold."""
_FIRST_SHORT_OF_TRACKS = 200.0
"""Where the geoid is observed, a strength cannot bend it. So it scales all that satellites miss."""
_REACHES_AT_SEA = (0.9, 0.5)
"""A bell must hold several eddies."""
_SPREAD_AT_SEA = 0.5
"""Of z. A cell holds too few eddies to tell this spread, and its neighbours would find another."""
_REACH_OF_SAY = 0.5
"""In degrees: half a usual margin, so that a cell's say has ended where its data do."""
_LEAST_SAY = 1e-3
"""In observations under a bell. So far from all data, each cell's strength is nearly 1."""
_OUTWEIGHING = 3.0
"""The geoid's variance may well be so many times that which the model gives it."""
_MOST_OBSERVATIONS = 30_000
"""So many give each of the narrower bells of a usual cell a hundred."""
_MOST_CHANGE = 4.0
"""The factor by which one round may change a variance."""
_DEPENDENCE = 2 * 4 / 3
"""A sum of residuals varies so many times more, as neighbours and scales share their data."""
_LEAST_SPREAD = 0.2
"""Variances that differ from place to place by less than this share are taken as even."""


def gravity_strength(model: Model, data: Observations, *, of_tracks: bool) -> Surface | None:
    """D. The model has been applied to the `data`, which are in their fixed order.

    It is `of_tracks` where altimetry leads. Their gaps are wide, so it scales longer waves too.
    """
    cut = _cut(model, of_tracks)
    local = [term for term in cut.terms.values() if term.is_local]
    return _strength_of(local, cut, data, _REACHES_OF_TRACKS if of_tracks else _REACHES)


def with_strength(model: Model, strength: Surface | None, *, of_tracks: bool) -> Model:
    """With that D, and the short waves which it scales."""
    return model if strength is None else replace(_cut(model, of_tracks), strength=strength)


def _cut(model: Model, of_tracks: bool) -> Model:
    first_degree = _FIRST_SHORT_OF_TRACKS if of_tracks else None
    return with_short_waves(model, model.spectrum, first_degree=first_degree)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A strength as one cell finds it, and that cell's say in it from place to place."""

    size: Surface | None
    weight: Surface

    @classmethod
    def of(cls, size: Surface | None, window: Points, own: Points) -> "Estimate":
        """From the data of a `window`, of which the `own` lie in the cell itself."""
        nodes = nodes_around(window, max(_REACHES_AT_SEA))
        nearby = under_bells(nodes, own, np.ones(len(own)), _REACH_OF_SAY)
        return cls(size, replace(nodes, height=nearby + _LEAST_SAY))


def sea_strength(model: Model, data: Observations) -> Surface | None:
    """S. A residual that the geoid might explain says nothing of the sea."""
    assert model.sea is not None
    of_geoid = [term for term in model.terms.values() if isinstance(term, Waves)]
    return _strength_of([model.sea], model, data, _REACHES_AT_SEA, _SPREAD_AT_SEA, of_geoid)


def joined(strengths: Sequence[Estimate], points: Points) -> Surface | None:
    """A strength around some points: S² = Σ w Sᵢ² / Σ w over the cells, with their weights w.

    A cell holds few eddies and few tracks, so neighbours disagree by up to a third. They all get
    this one field, which passes from one's estimate to the other's over the width of a bell.
    """
    if all(one.size is None for one in strengths):
        return None
    nodes = nodes_around(points, max(_REACHES_AT_SEA))
    longitude, latitude = (axis.ravel() for axis in np.meshgrid(nodes.longitude, nodes.latitude))
    at_nodes = Points.of("potential", longitude, latitude)
    weights = [strength_at(one.weight, at_nodes) for one in strengths]
    variances = [strength_at(one.size, at_nodes) ** 2 for one in strengths]
    size = np.sqrt(np.average(variances, axis=0, weights=weights))
    return as_stored(replace(nodes, height=size.reshape(nodes.height.shape)))


def _strength_of(
    terms: list[Term],
    model: Model,
    data: Observations,
    reaches: tuple[float, ...],
    spread: float | None = None,
    rivals: Sequence[Term] = (),
) -> Surface | None:
    """None if it is even. Only residuals count in which the terms far outweigh any `rivals`."""
    patches = Patches.at_all_scales(data[:_MOST_OBSERVATIONS], _MOST_OBSERVATIONS)
    points = patches.observations.points
    others = [one for one in model.terms.values() if one not in terms]
    even = patches.covariances(summed([one.covariance(model.strength) for one in others]))
    local = summed([one.covariance(None) for one in terms])
    unscaled = patches.blocks_of(patches.matrix(local))
    of_rivals = [
        patches.blocks_of(patches.matrix(one.covariance(model.strength))) for one in rivals
    ]
    strength = nodes_around(points, max(reaches))
    for reach in reaches:
        at_points = strength_at(strength, points)
        scaled = [
            np.outer(at_points[block.rows], at_points[block.rows]) * matrix
            for block, matrix in zip(patches.blocks, unscaled, strict=True)
        ]
        precision = BlockPrecision(patches.blocks, list(map(np.add, even, scaled)))
        precision.add_noise(patches.further_variance(precision, max(GROSS, model.threshold)))
        share = _share(precision, scaled)
        share *= share >= _OUTWEIGHING * sum(_share(precision, own) for own in of_rivals)
        excess = precision.squared_ratios().clip(max=model.threshold**2) - 1
        factor = _local_factor(strength, points, share, excess, reach, spread)
        strength = replace(strength, height=strength.height * np.sqrt(factor))
    return None if (strength.height == 1).all() else as_stored(strength)


def _share(precision: BlockPrecision, matrices: list[Floats]) -> Floats:
    """Of each residual's variance, that of a part of the covariance."""
    pairs = zip(precision.inverses, matrices, strict=True)
    explained = np.concatenate([(q @ matrix * q).sum(axis=1) for q, matrix in pairs])
    return (explained / precision.precision_diagonal().clip(1e-300)).clip(0, 1)


def _local_factor(
    nodes: Surface,
    points: Points,
    share: Floats,
    excess: Floats,
    reach: float,
    spread: float | None,
) -> Floats:
    """1 + z at the nodes. Left out, the `spread` of z is what the misfits show beyond chance."""
    right = under_bells(nodes, points, share * excess, reach)
    normal = under_bells(nodes, points, share**2, reach)
    # Under a bell, the squares of the weights add up to half of the weights.
    chance = _DEPENDENCE * max(2.0, float(excess.var())) / 2
    variance = (right**2 - chance * normal).sum() / ((normal**2).sum() + 1e-30)
    if spread is not None:
        variance = spread**2
    if variance < _LEAST_SPREAD**2 and (nodes.height == 1).all():
        return nodes.height
    prior_weight = chance / np.clip(variance, _LEAST_SPREAD**2, 1.0)
    return (1 + right / (normal + prior_weight)).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
