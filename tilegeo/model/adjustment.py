"""One bias and drift for each group of a region, by collocation with parameters.

The region is cut into tiles, whose normal equations add up. Within a tile, the signal's covariance
ties the groups to each other where they cross, meet or pass. A table of `tracks` has a row for
each group that is adjusted, with its `Course`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from tilegeo.field.observations import Observations
from tilegeo.model.courses import along
from tilegeo.model.groups import Kind, group_name
from tilegeo.model.likelihood import BlockPrecision
from tilegeo.model.model import Model
from tilegeo.model.patches import Patches
from tilegeo.numerics.arrays import Floats, Integers

_TILE = 500
"""Observations. So many are solved in a hundredth of a second, and hold many crossings."""
_MOST_INVERTED = 4000
"""Unknowns. With more, each group meets many others, and the normal matrix's diagonal serves."""
_FEWEST_FOR_SPREAD = 3
"""Two lines may agree by chance."""
_USUAL_SPREAD = 3.0
"""In mGal, of the biases of cruises and flights, to within a factor of e."""


@dataclass(frozen=True, eq=False)
class Equations:
    """A tile's normal equations N x = b. Group k has its bias in x[2k], its drift in x[2k + 1]."""

    unknowns: Integers
    normal: Floats
    right: Floats


def rows_in(tracks: pd.DataFrame, data: Observations) -> Integers:
    """The row of each observation's group, or −1. The model has been applied to the `data`."""
    return tracks.index.get_indexer(pd.Index(data.track_names))[data.track]


def _priors(model: Model, kind: Kind, tracks: pd.DataFrame) -> Floats:
    groups = [model.groups[group_name(model.groups, name)] for name in tracks.index]
    return np.array([kind.priors(group) for group in groups])


def tile_equations(
    model: Model, kind: Kind, tracks: pd.DataFrame, data: Observations
) -> list[Equations]:
    """Those of one cell's own `data`, for the groups of one kind.

    Tiles cannot see the long waves, which are free in each. If the reference model is to hold the
    groups' level, one more tile has a thin sample of the whole cell, and no such freedom.
    """
    data = data[np.flatnonzero((rows_in(tracks, data) >= 0) | kind.ties(data.points))]
    is_other = rows_in(tracks, data) < 0
    bias_sigma = np.where(is_other, data.bias_sigma, 0.0)
    data = replace(data, bias_sigma=bias_sigma, tilt_sigma=np.where(is_other, data.tilt_sigma, 0.0))
    thin, rest = np.split(np.arange(len(data)), [_TILE if kind.is_held_by_model else 0])
    return [
        equations
        for index in (thin, rest)
        for patches in Patches.covering(data, index, _TILE)
        for equations in _equations(model, kind, tracks, patches, sees_long_waves=index is thin)
        if equations.unknowns.size
    ]


def _equations(
    model: Model, kind: Kind, tracks: pd.DataFrame, patches: Patches, sees_long_waves: bool
) -> list[Equations]:
    """N = AᵀQA and b = AᵀQy, where Q allows for all other tracks' parameters and for outliers."""
    points = patches.observations.points
    row = rows_in(tracks, patches.observations)
    columns = np.column_stack([np.ones(row.size), along(tracks.iloc[row], points)])
    priors = _priors(model, kind, tracks).ravel()
    matrices = patches.covariances(model.covariance)
    blocks = []
    designs = []
    with_priors = []
    for block, matrix in zip(patches.blocks, matrices, strict=True):
        own = row[block.rows]
        present = np.unique(own[own >= 0])
        unknowns = np.column_stack([2 * present, 2 * present + 1]).ravel()
        design = (own[:, None] == present)[:, :, None] * columns[block.rows, None]
        design = design.reshape(own.size, unknowns.size)
        designs.append((unknowns, design))
        with_priors.append(matrix + (design * priors[unknowns] ** 2) @ design.T)
        if not sees_long_waves:
            unseen = kind.unseen(points[block.rows], own >= 0)
            block = block._replace(design=orth(np.hstack([block.design, unseen])))
        blocks.append(block)

    further = patches.further_variance(BlockPrecision(blocks, with_priors), model.threshold)
    inverses = BlockPrecision(blocks, matrices, further).inverses
    return [
        Equations(unknowns, design.T @ inverse @ design, design.T @ (inverse @ block.values))
        for (unknowns, design), inverse, block in zip(designs, inverses, blocks, strict=True)
    ]


def _summed(tiles: list[Equations], size: int) -> tuple[csr_array, Floats]:
    normal = csr_array((size, size))
    right = np.zeros(size)
    for start in range(0, len(tiles), 1000):
        some = tiles[start : start + 1000]
        rows = np.concatenate([np.repeat(tile.unknowns, tile.unknowns.size) for tile in some])
        columns = np.concatenate([np.tile(tile.unknowns, tile.unknowns.size) for tile in some])
        entries = np.concatenate([tile.normal.ravel() for tile in some])
        normal += csr_array((entries, (rows, columns)), (size, size))
    for tile in tiles:
        right[tile.unknowns] += tile.right
    return normal, right


def with_bias_spread(
    model: Model, kind: Kind, tracks: pd.DataFrame, tiles: list[Equations]
) -> Model:
    """With the most probable spread s of the biases for which the user states none.

    Lines that agree with each other then hold their common level, as stations do. With the other
    unknowns eliminated, let N have the eigenvalues λ, and b the components c along its axes. Then

        −2 ln L = Σ ln(1 + s² λ) − c² / (λ + 1/s²).
    """
    names = [group_name(model.groups, name) for name in tracks.index]
    is_free = np.zeros(2 * len(names), bool)
    is_free[::2] = [math.isinf(model.groups[name].bias_sigma) for name in names]
    if is_free.sum() < _FEWEST_FOR_SPREAD or is_free.size > _MOST_INVERTED:
        return model
    sparse, right = _summed(tiles, is_free.size)
    normal = sparse.toarray()
    prior = _priors(model, kind, tracks).ravel()
    others = np.flatnonzero(~is_free & (prior > 0))
    mixed = normal[np.ix_(others, is_free)]
    gain = np.linalg.solve(normal[np.ix_(others, others)] + np.diag(prior[others] ** -2), mixed)
    weights, axes = np.linalg.eigh(normal[np.ix_(is_free, is_free)] - mixed.T @ gain)
    components = (right[is_free] - right[others] @ gain) @ axes

    spreads = np.geomspace(0.1, kind.free_sigmas[0], 100)
    known = spreads[:, None] ** 2 * weights.clip(0)
    cost = (np.log1p(known) - (spreads[:, None] * components) ** 2 / (1 + known)).sum(axis=1)
    cost += np.log(spreads / _USUAL_SPREAD) ** 2
    spread = float(spreads[cost.argmin()])
    free = {name for name in names if math.isinf(model.groups[name].bias_sigma)}
    groups = {name: replace(model.groups[name], bias_sigma=spread) for name in free}
    return replace(model, groups=model.groups | groups)


def adjusted(
    model: Model, kind: Kind, tracks: pd.DataFrame, tiles: list[Equations]
) -> pd.DataFrame:
    """The `tracks` with their `bias` and `drift`, the sigmas of these, and `tare_sigma`."""
    prior = _priors(model, kind, tracks).ravel()
    size = prior.size
    normal, right = _summed(tiles, size)

    # The unknowns are scaled by their priors, whose part of the normal matrix is then the identity.
    scaling = diags_array(prior)
    scaled = scaling @ normal @ scaling + diags_array(np.ones(size))
    inverse = diags_array(1 / scaled.diagonal())
    if size <= _MOST_INVERTED:
        inverse = np.linalg.inv(scaled.toarray())
    estimate = prior * cg(scaled, prior * right, rtol=1e-10, M=inverse)[0]
    covariance = scaling @ inverse @ scaling
    sigma = np.sqrt(covariance.diagonal())

    tare_sigma = _tare_sigma(tiles, estimate, normal.diagonal())
    visits = np.bincount(np.concatenate([tile.unknowns for tile in tiles]), minlength=size)[::2]
    of_tares = (prior[::2] > 0) * tare_sigma / np.sqrt(visits.clip(1))
    found = tracks.assign(
        bias=estimate[::2],
        bias_sigma=np.hypot(sigma[::2], of_tares),
        drift=estimate[1::2],
        drift_sigma=sigma[1::2],
        tare_sigma=tare_sigma,
        tiles=visits,
    )
    return kind.accepted(found, covariance if size > _MOST_INVERTED else covariance[::2, ::2])


def _tare_sigma(tiles: list[Equations], estimate: Floats, total: Floats) -> float:
    """The variance component of levels that change from tile to tile, as after a tare.

    With e = b − N x in a tile, and independent levels of variance t² in each, a bias i has

        E[eᵢ²] / Nᵢᵢ = 1 − hᵢ + t² (1 − hᵢ) Σⱼ Nᵢⱼ² / Nᵢᵢ,

    where hᵢ is the tile's share of all that is known of that bias.
    """
    excess = 0.0
    sensitivity = 1e-9
    for tile in tiles:
        of_biases = tile.normal[::2, ::2]
        known = total[tile.unknowns[::2]]
        seen = np.diag(of_biases) > 1e-9 * known.clip(1)
        weight = np.diag(of_biases)[seen]
        misfit = (tile.right - tile.normal @ estimate[tile.unknowns])[::2][seen]
        freedom = 1 - weight / known[seen]
        excess += (freedom > 1e-9) @ (misfit**2 / weight - freedom)
        sensitivity += freedom @ ((of_biases[seen] ** 2).sum(axis=1) / weight)
    return float(np.sqrt(max(0.0, excess / sensitivity)))


def datum_sigma(model: Model, kind: Kind, tracks: pd.DataFrame) -> float:
    """Of the mean of the biases, where nothing but their priors holds it."""
    bias, drift = _priors(model, kind, tracks).T
    if not bias.all():  # a track without a bias fixes the level
        return 0.0
    # With drifts, a slope across the tracks shows in no tile either, and is about as uncertain.
    return float(np.sqrt((2 if drift.any() else 1) / (bias**-2).sum()))


def in_cell(
    model: Model, kind: Kind, tracks: pd.DataFrame, data: Observations, counts: Floats
) -> Model:
    """With a group for each of the adjusted `tracks` in a window.

    Each of its observations is the mean of so many `counts`.
    """
    row = rows_in(tracks, data)
    index = np.flatnonzero(row >= 0)
    own = pd.DataFrame(
        {"count": counts[index], "along": along(tracks.iloc[row[index]], data.points[index])}
    )
    seen = own.groupby(row[index]).agg({"count": "sum", "along": "mean"})
    present = tracks.iloc[seen.index]
    outside = (1 - seen["count"].to_numpy() / present["observations"].to_numpy()).clip(0)
    groups = {
        found.Index: kind.in_cell(
            model.groups[group_name(model.groups, found.Index)], found, share, middle
        )
        for found, share, middle in zip(present.itertuples(), outside, seen["along"], strict=True)
    }
    model = replace(model, groups=model.groups | groups)
    if model.sea is None or kind.is_held_by_model or not groups:
        return model
    # The cell's own priors carry the rest of the datum's error.
    sea = replace(model.sea, datum_sigma=model.sea.datum_sigma * float(np.sqrt(outside.mean())))
    return replace(model, sea=sea)
