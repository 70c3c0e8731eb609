"""The covariance of the data less their white noise: the signal, and errors that are correlated."""

import numpy as np

from tilegeo.covariance.model import AddedMatrix, Covariance, Matrix
from tilegeo.covariance.sums import SumOfMatrices
from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Floats, Selection, kernel, row_of, taken
from tilegeo.numerics.elementary import decay


def coloured_covariance(covariance: Covariance, observations: Observations) -> Matrix:
    points = observations.points
    signal = covariance.between(points, points, observations.sigma)
    if not observations.correlated_sigma.any():
        return signal
    return SumOfMatrices([signal, CorrelatedErrors(observations)])


class CorrelatedErrors(AddedMatrix):
    """σ_i σ_j exp(−distance/length) within each track, and the observations' error matrix.

    For a smooth error, the exponent is squared.
    """

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        along = observations.track, observations.correlated_sigma, observations.correlation_chord
        self._packed = np.array([*observations.points.vectors, *along, observations.is_smooth])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._observations), len(self._observations)

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        _add_along_track(taken(self._packed, rows), taken(self._packed, columns), out)
        if not self._observations.error_matrix.size:
            return out
        first = self._observations.error_row[rows]
        second = self._observations.error_row[columns]
        down = np.flatnonzero(first >= 0)
        across = np.flatnonzero(second >= 0)
        if down.size and across.size:
            out[np.ix_(down, across)] += self._observations.error_matrix[
                np.ix_(first[down], second[across])
            ]
        return out


@kernel
def _add_along_track(rows: Floats, columns: Floats, out: Floats) -> None:
    x = columns[0]
    y = columns[1]
    z = columns[2]
    track = columns[3]
    sigma = columns[4]
    ratio = np.empty(x.size, np.float32)
    for i in range(rows.shape[1]):
        own_x, own_y, own_z, own_track, own_sigma, length, is_smooth = rows[:, i]
        if not length > 0:
            continue
        per_square = 1 / length**2
        own_out = row_of(out, i)
        on_track = 0
        for j in range(x.size):
            ratio[j] = (
                (own_x - x[j]) ** 2 + (own_y - y[j]) ** 2 + (own_z - z[j]) ** 2
            ) * per_square
            on_track += own_track == track[j]
        if not on_track:
            continue
        for j in range(x.size):
            ratio[j] = decay(ratio[j] if is_smooth else np.sqrt(ratio[j]))
        for j in range(x.size):
            own_out[j] += (own_track == track[j]) * own_sigma * sigma[j] * ratio[j]
