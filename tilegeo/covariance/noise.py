"""The covariance of the data less their white noise: the signal, and errors that are correlated."""

from dataclasses import dataclass

import numpy as np

from tilegeo.arrays import Floats, Selection, kernel
from tilegeo.covariance.model import Covariance, Matrix
from tilegeo.field.observations import Observations


def coloured_covariance(covariance: Covariance, observations: Observations) -> Matrix:
    points = observations.points
    signal = covariance.between(points, points, observations.sigma)
    if not observations.correlated_sigma.any():
        return signal
    packed = [*points.vectors, observations.track, observations.correlated_sigma, observations.correlation_chord]
    return _WithErrors(signal, observations, np.array(packed))


@dataclass(frozen=True, eq=False)
class _WithErrors(Matrix):
    signal: Matrix
    observations: Observations
    packed: Floats

    def block(self, rows: Selection, columns: Selection, out: Floats | None = None) -> Floats:
        out = self.signal.block(rows, columns, out)
        _add_along_track(self.packed[:, rows].copy(), self.packed[:, columns].copy(), out)
        first, second = self.observations.error_row[rows], self.observations.error_row[columns]
        down, across = np.flatnonzero(first >= 0), np.flatnonzero(second >= 0)
        if down.size and across.size:
            out[np.ix_(down, across)] += self.observations.error_matrix[np.ix_(first[down], second[across])]
        return out


@kernel
def _add_along_track(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in range(rows.shape[1]):
        if rows[5, i] > 0:
            for j in range(columns.shape[1]):
                if rows[3, i] == columns[3, j]:
                    chord2 = (rows[0, i] - columns[0, j]) ** 2 + (rows[1, i] - columns[1, j]) ** 2
                    chord2 += (rows[2, i] - columns[2, j]) ** 2
                    out[i, j] += rows[4, i] * columns[4, j] * np.exp(-np.sqrt(chord2) / rows[5, i])
