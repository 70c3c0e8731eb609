"""Normal points: the heights of hundreds of passes as one mean sea surface in small blocks.

Within a block, each height is of another pass, with another orbit error and another eddy. A plain
mean would make noise of these. So they are first found by least squares and taken off:

    height = surface + eddies of its pass + orbit error of its pass + noise

All three are bilinear between the nodes of a lattice. The surface is free, and the others are
random with a mean of zero, so what all passes have in common stays in the surface.
"""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, hstack, vstack
from scipy.sparse.linalg import lsqr

from tilegeo.field.points import principal_axes, unit_vectors
from tilegeo.model.means import block_of
from tilegeo.numerics.arrays import Flags, Floats
from tilegeo.numerics.robust import GROSS, robust_sigma
from tilegeo.reduction.means import block_means
from tilegeo.workflow.entries import Data
from tilegeo.workflow.schema import Workflow

BLOCK = 0.05
"""In degrees of arc. Altimetry resolves no wave under 12 km, which is two such blocks."""
_EDDY = 0.5
_ORBIT = 10.0
"""In degrees, between the nodes of a pass. The second gives it little more than a bias and a tilt."""
_FIRST_SIGMAS = (0.1, 0.3)
"""In metres, of those nodes. Each round then estimates them."""
_LEAST_SIGMA = 1e-3
_ROUNDS = 3
"""A spike drags its neighbours out with it. The second round takes them back for the third."""
_TOLERANCE = 1e-5
"""Of the iteration, which then leaves well under a millimetre."""
_EDDY_DAYS = 20.0
"""Passes within so many days see the same eddies."""
_EDDY_LENGTH = 50.0
"""In km, of the correlation of what the eddies leave in the means."""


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
    eddies, orbits, is_sound = _errors_of_passes(table)
    rows = table.assign(value=table["value"] - eddies - orbits)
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


def _errors_of_passes(table: pd.DataFrame) -> tuple[Floats, Floats, Flags]:
    """The eddies and the orbit error in each height, and whether that height is no spike."""
    vectors = unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    place = np.degrees(principal_axes(vectors)[:2] @ vectors)
    track, _ = pd.factorize(table["track"])
    value, sigma = table[["value", "sigma"]].to_numpy().T
    surface = _bilinear(place / BLOCK, np.zeros_like(track))
    of_passes = [_bilinear(place / side, track) for side in (_EDDY, _ORBIT)]
    design = hstack([surface, *of_passes], format="csr")
    sizes = [one.shape[1] for one in (surface, *of_passes)]
    # A field between nodes has less variance than they have.
    gains = np.sqrt([np.mean(one.power(2).sum(axis=1)) for one in of_passes])

    spreads = np.array(_FIRST_SIGMAS)
    is_sound = np.ones(value.size, bool)
    nodes = np.zeros(sum(sizes))
    for _ in range(_ROUNDS):
        weight = is_sound / sigma
        priors = diags_array(np.repeat([0.0, *1 / spreads], sizes))
        equations = vstack([diags_array(weight) @ design, priors], format="csr")
        nodes = _least_squares(equations, np.append(weight * value, 0 * nodes), nodes)
        _, *parts = np.split(nodes, np.cumsum(sizes)[:-1])
        eddies, orbits = (one @ own for one, own in zip(of_passes, parts, strict=True))
        spreads = (robust_sigma(np.array([eddies, orbits]), axis=1) / gains).clip(_LEAST_SIGMA)
        ratio = (value - design @ nodes) / sigma
        is_sound = np.abs(ratio) <= GROSS * max(1.0, float(robust_sigma(ratio)))
    return eddies, orbits, is_sound


def _bilinear(place: Floats, lattice: np.ndarray) -> csr_array:
    """The weights of the four nodes (columns) around each place. Each `lattice` has its own nodes."""
    low = np.floor(place)
    share = place - low
    column, row = (low - low.min(axis=1, keepdims=True)).astype(np.int64)
    width, height = column.max() + 2, row.max() + 2
    corner = (lattice * height + row) * width + column
    nodes, used = pd.factorize((corner[:, None] + [0, 1, width, width + 1]).ravel())
    across, up = np.stack([1 - share, share], axis=-1)
    weights = (up[:, :, None] * across[:, None, :]).ravel()
    return csr_array((weights, nodes, 4 * np.arange(corner.size + 1)), (corner.size, used.size))


def _least_squares(equations: csr_array, right: Floats, start: Floats) -> Floats:
    """By LSQR, on columns of unit length. A node that no height touches stays at 0."""
    length = np.sqrt(equations.power(2).sum(axis=0))
    scale = np.divide(1, length, out=np.zeros(length.size), where=length > 0)
    scaled = equations @ diags_array(scale)
    return scale * lsqr(scaled, right, atol=_TOLERANCE, btol=0, x0=start * length)[0]
