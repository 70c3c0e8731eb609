"""Normal points: the heights of hundreds of passes as one mean sea surface in small blocks.

Within a block, each height is of another pass, with another orbit error and another eddy. A plain
mean would make noise of these. So they are first found by least squares and taken off:

    height = surface + eddies of its pass + orbit error of its pass + noise

All three are bilinear between the nodes of a lattice. The surface is free, and the others are
random with a mean of zero, so what all passes have in common stays in the surface.
"""

from collections.abc import Callable
from operator import matmul
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.linalg import LinearOperator, cg, splu

from tilegeo.errors import SolverError
from tilegeo.field.points import principal_axes, random_rank, unit_vectors
from tilegeo.model.means import block_of
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.robust import GROSS, robust_sigma
from tilegeo.numerics.threads import reproducible
from tilegeo.reduction.means import block_means
from tilegeo.workflow.entries import Data
from tilegeo.workflow.schema import Workflow

BLOCK = 0.05
"""In degrees of arc. Altimetry resolves no wave under 12 km, which is two such blocks."""
_EDDY = 0.5
_ORBIT = 10.0
"""In degrees, between the nodes of a pass. The second gives little but a bias and a tilt."""
_FIRST_SIGMAS = (0.1, 0.3)
"""In metres, of those nodes. Each round then estimates them."""
_LEAST_SIGMA = 1e-3
_FREE = 100.0
"""In metres, the prior of the surface. It only holds the nodes that the heights hardly touch."""
_ROUNDS = 3
"""A spike drags its neighbours out with it. The second round takes them back for the third."""
_TOLERANCE = 1e-4
"""Of the iteration, which then leaves well under a millimetre."""
_EDDY_DAYS = 20.0
"""Passes within so many days see the same eddies."""
_EDDY_LENGTH = 50.0
"""In km, of the correlation of what the eddies leave in the means."""
_Solver = Callable[[Floats], Floats]


def as_normal_points(workflow: Workflow, data: Data) -> Data:
    """The entry that describes the normal points of a data set. They are one track.

    Their passes' biases average to zero, so they hold the sea's level. If other altimetry does
    that already, they keep one bias.
    """
    like = [one for one in workflow.altimetry if one.signal == data.signal]
    holder = min(like, key=lambda one: "bias" in one.parameters)
    has_bias = "bias" in data.parameters and holder != data
    return data.model_copy(
        update={
            "parameters": ["bias"] if has_bias else [],
            "bias_sigma": data.bias_sigma if has_bias else None,
            "tilt_sigma": None,
            "correlated_sigma": None,
            "correlation_length": _EDDY_LENGTH,
        }
    )


def normal_points(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """One row for each block, on the track `name`. The first counts the `spikes` that are left out.

    The table has residual heights with their `sigma` and `track`. The means keep the eddies'
    variance over the number of independent looks, and the orbits' over the number of passes. That
    is their `correlated_sigma`.
    """
    with reproducible():
        eddies, orbits, is_sound, spent = _errors_of_passes(table)
    rows = table.assign(
        value=table["value"] - eddies - orbits, sigma=table["sigma"] / np.sqrt(1 - spent)
    )
    longitude, latitude = table[["around", "latitude"]].to_numpy().T
    near = block_of(longitude, latitude, _EDDY)
    look = table["time"] // _EDDY_DAYS if "time" in table else table["track"]
    looks = look.groupby(near).transform("nunique").to_numpy()
    passes = table["track"].nunique()
    rows["correlated_sigma"] = np.sqrt(np.mean(eddies**2) / looks + np.mean(orbits**2) / passes)
    rows = rows.drop(columns=["time", "nadir_offset"], errors="ignore").assign(track=name, label="")
    blocks = block_of(longitude[is_sound], latitude[is_sound], BLOCK)
    means = block_means(rows[is_sound], BLOCK, as_points=False, blocks_of_arc=blocks)
    return means.assign(spikes=np.count_nonzero(~is_sound) * (np.arange(len(means)) == 0))


class _Found(NamedTuple):
    eddies: Floats
    orbits: Floats
    """In each height, in metres."""
    is_sound: Flags
    """Whether it is no spike."""
    spent: float
    """The share of the heights' weight that goes into those two, and is lost to the surface."""


def _errors_of_passes(table: pd.DataFrame) -> _Found:
    longitude, latitude = table[["longitude", "latitude"]].to_numpy().T
    vectors = unit_vectors(longitude, latitude)
    place = np.degrees(principal_axes(vectors)[:2] @ vectors)
    track, _ = pd.factorize(table["track"])
    value, sigma = table[["value", "sigma"]].to_numpy().T
    surface = _bilinear(place / BLOCK, np.zeros_like(track))
    of_passes = [_bilinear(place / side, track) for side in (_EDDY, _ORBIT)]
    passes = hstack(of_passes, format="csr")
    sizes = [one.shape[1] for one in of_passes]
    # A field between nodes has less variance than they have.
    gains = np.sqrt([np.mean(one.power(2).sum(axis=1)) for one in of_passes])

    spreads = np.array(_FIRST_SIGMAS)
    is_sound = np.ones(value.size, bool)
    for _ in range(_ROUNDS):
        weight = is_sound / sigma**2
        solve = _solver(passes, weight, np.repeat(spreads, sizes))
        mean, nodes = _adjusted(surface, passes, solve, weight, value)
        eddies, orbits = map(matmul, of_passes, np.split(nodes, sizes[:1]))
        spreads = (robust_sigma(np.array([eddies, orbits]), axis=1) / gains).clip(_LEAST_SIGMA)
        ratio = (value - surface @ mean - eddies - orbits) / sigma
        is_sound = np.abs(ratio) <= GROSS * max(1.0, float(robust_sigma(ratio)))
    # Random signs estimate the trace of the fit (Hutchinson 1989).
    probe = passes.T @ (np.sqrt(weight) * np.where(random_rank(longitude, latitude) % 2, 1, -1))
    return _Found(eddies, orbits, is_sound, float(probe @ solve(probe)) / value.size)


def _bilinear(place: Floats, lattice: np.ndarray) -> csr_array:
    """The weights of the four nodes (columns) around each place, in its own `lattice`."""
    low = np.floor(place)
    share = place - low
    column, row = (low - low.min(axis=1, keepdims=True)).astype(np.int64)
    width, height = column.max() + 2, row.max() + 2
    corner = (lattice * height + row) * width + column
    nodes, used = pd.factorize((corner[:, None] + [0, 1, width, width + 1]).ravel())
    across, up = np.stack([1 - share, share], axis=-1)
    weights = (up[:, :, None] * across[:, None, :]).ravel()
    return csr_array((weights, nodes, 4 * np.arange(corner.size + 1)), (corner.size, used.size))


def _adjusted(
    surface: csr_array, passes: csr_array, of_passes: _Solver, weight: Floats, value: Floats
) -> tuple[Floats, Floats]:
    """The nodes of the surface and of the passes, given the designs A and B of both.

    The passes share no node, so they are eliminated exactly. With the weights P, and the prior
    variances S of their nodes, that leaves Q = P − P B (BᵀP B + S⁻¹)⁻¹ BᵀP. Conjugate gradients
    then solve AᵀQ A x = AᵀQ y, from the surface that plain means give.
    """
    of_surface = _solver(surface, weight, np.full(surface.shape[1], _FREE))

    def errors(left: Floats) -> Floats:
        return of_passes(passes.T @ (weight * left))

    def reduced(left: Floats) -> Floats:
        return surface.T @ (weight * (left - passes @ errors(left)))

    plain = of_surface(surface.T @ (weight * value))
    shape = plain.size, plain.size
    normal = LinearOperator(shape, lambda x: reduced(surface @ x) + x / _FREE**2, dtype=float)
    right = reduced(value - surface @ plain)
    guess = LinearOperator(shape, of_surface, dtype=float)
    change, has_stalled = cg(normal, right, rtol=_TOLERANCE, M=guess)
    if has_stalled:
        raise SolverError(
            "The passes cannot be adjusted to normal points. "
            "Check their sigmas, or set `normal_points = false`."
        )
    mean = plain + change
    return mean, errors(value - surface @ mean)


def _solver(design: csr_array, weight: Floats, spread: Floats) -> _Solver:
    """Of the normal equations of nodes whose priors have this `spread`."""
    normal = (design.T @ diags_array(weight) @ design + diags_array(spread**-2)).tocsc()
    # The matrix is positive definite, so it needs no pivots, which would fill it.
    return splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
