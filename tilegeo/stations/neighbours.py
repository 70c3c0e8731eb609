"""Small sets of stations: one that is to be predicted, last, and before it the neighbours that
predict it.
"""

import numpy as np
from scipy.spatial import cKDTree

from tilegeo.field.ellipsoid import EARTH_RADIUS
from tilegeo.numerics.arrays import Floats, Integers, indices_by_label, kernel
from tilegeo.numerics.threads import allowed_threads

_CLOSEST = 4
"""So many neighbours carry most of a prediction."""
_KRIGED_FROM = 12
"""Under a linear variogram, the nearest ring of stations hides those behind it."""
_KRIGING_NUGGET = 200.0 / EARTH_RADIUS
"""As the distance at which the variogram has the same size.

It keeps close pairs from dominating.
"""


def with_nearest(vectors: Floats, count: int) -> Integers:
    """For each station, a row of its `count` nearest others and then itself.

    `vectors` has the shape (3, n).
    """
    itself = np.arange(vectors.shape[1])[:, None]
    nearest = cKDTree(vectors.T).query(vectors.T, count + 1, workers=allowed_threads())[1]
    # Where stations share a place, the first that is found need not be the station itself.
    others = np.take_along_axis(
        nearest, np.argsort(nearest == itself, axis=1, kind="stable"), axis=1
    )[:, :count]
    return np.hstack([others, itself])


def at_all_scales(vectors: Floats, labels: Integers, count: int, per_scale: int) -> Integers:
    """Rows that predict stations from ever sparser samples of the others, so that gaps of all
    widths occur.

    The stations are shuffled, and the later half is predicted from the earlier half, which is then
    halved in turn. Taken together these are the terms of Vecchia's (1988) likelihood. Of each half,
    about `per_scale` stations are taken at random. As many again are shared evenly among the
    `labels`, so that a small survey has its say. These are taken first where their neighbours have
    other labels, since only there can surveys be compared.
    """
    order = np.random.default_rng(0).permutation(labels.size)
    rows = []
    while (half := order.size // 2) >= count:
        earlier = order[:half]
        later = order[half:]
        tree = cKDTree(vectors[:, earlier].T)
        threads = allowed_threads()
        chosen = np.arange(min(per_scale, later.size))
        kinds = indices_by_label(labels[later])
        if len(kinds) > 1:
            closest = earlier[tree.query(vectors[:, later].T, _CLOSEST, workers=threads)[1]]
            is_apart = (labels[closest] == labels[later, None]).all(axis=1)
            firsts = [
                own[np.argsort(is_apart[own], kind="stable")][: per_scale // len(kinds) + 1]
                for own in kinds
            ]
            chosen = np.union1d(chosen, np.concatenate(firsts))
        nearest = earlier[tree.query(vectors[:, later[chosen]].T, count, workers=threads)[1]]
        rows.append(np.column_stack([nearest, later[chosen]]))
        order = earlier
    return np.vstack(rows)


def thinned(longitude: Floats, latitude: Floats, side: float) -> Integers:
    """The first station in each block of `side` degrees. The blocks are the same in every cell."""
    blocks = np.floor(longitude % 360 / side) + 1j * np.floor(latitude / side)
    return np.sort(np.unique(blocks, return_index=True)[1])


@kernel
def _chords_within(vectors: Floats, rows: Integers) -> Floats:
    """The distances on the unit sphere between the stations of each row, in the shape (rows, size,
    size).
    """
    count, size = rows.shape
    chords = np.empty((count, size, size))
    (x, y, z) = np.empty((3, size))
    for row in range(count):
        for i in range(size):
            x[i], y[i], z[i] = vectors[:, rows[row, i]]
        for i in range(size):
            for j in range(size):
                chords[row, i, j] = np.sqrt(
                    (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + (z[i] - z[j]) ** 2
                )
    return chords


def kriging_residuals(vectors: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each station's `values` (columns) less those kriged from its neighbours, under a linear
    variogram.

    Also returns each residual's variance, for a variogram that rises by 1 over a metre. This needs
    no fit.
    """
    rows = with_nearest(vectors, _KRIGED_FROM)
    variogram = _chords_within(vectors, rows) + _KRIGING_NUGGET * (1 - np.eye(_KRIGED_FROM + 1))
    wanted = variogram[:, :, -1].copy()
    # The last row and column now ask that the weights add up to 1.
    wanted[:, -1] = variogram[:, -1, :] = variogram[:, :, -1] = 1.0
    variogram[:, -1, -1] = 0.0
    solution = np.linalg.solve(variogram, wanted[:, :, None])[:, :, 0]
    kriged = np.einsum("ij,ijk->ik", solution[:, :-1], values[rows[:, :-1]])
    return values - kriged, EARTH_RADIUS * (solution * wanted).sum(axis=1)
