"""The covariance of the data less their white noise: the signal, and errors that are correlated."""

from dataclasses import dataclass

import numpy as np

from tilegeo.arrays import Floats, Selection, kernel
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.field.observations import Observations


def coloured_covariance(covariance: Covariance, observations: Observations) -> Matrix:
    points = observations.points
    signal = covariance.between(points, points, observations.sigma)
    return _WithErrors(signal, CorrelatedErrors(observations)) if observations.correlated_sigma.any() else signal


class CorrelatedErrors(Matrix):
    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        along = observations.track, observations.correlated_sigma, observations.correlation_chord
        self._packed = np.array([*observations.points.vectors, *along])

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        zeros = np.zeros((self._packed[0, rows].size, self._packed[0, columns].size))
        return np.positive(self.added_to(zeros, rows, columns), out=out)

    def added_to(self, out: Floats, rows: Selection, columns: Selection) -> Floats:
        _add_along_track(self._packed[:, rows].copy(), self._packed[:, columns].copy(), out)
        first, second = self._observations.error_row[rows], self._observations.error_row[columns]
        down, across = np.flatnonzero(first >= 0), np.flatnonzero(second >= 0)
        if down.size and across.size:
            out[np.ix_(down, across)] += self._observations.error_matrix[np.ix_(first[down], second[across])]
        return out


@dataclass(frozen=True, eq=False)
class _WithErrors(Matrix):
    signal: Matrix
    errors: CorrelatedErrors

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        return self.errors.added_to(self.signal.block(rows, columns, out), rows, columns)


@kernel
def _add_along_track(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in range(rows.shape[1]):
        if rows[5, i] > 0:
            for j in range(columns.shape[1]):
                if rows[3, i] == columns[3, j]:
                    chord2 = (rows[0, i] - columns[0, j]) ** 2 + (rows[1, i] - columns[1, j]) ** 2
                    chord2 += (rows[2, i] - columns[2, j]) ** 2
                    out[i, j] += rows[4, i] * columns[4, j] * np.exp(-np.sqrt(chord2) / rows[5, i])
