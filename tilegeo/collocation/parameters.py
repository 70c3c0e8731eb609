"""The design matrix of the tracks' biases and tilts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array

from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Floats, Integers, kernel

_SHORTEST_TILT = 1e-5
"""In units of the tilt's length: a track shorter than a metre has no direction."""


class _Parameter(NamedTuple):
    """The bias or the tilt of one track: a column of the design matrix."""

    track: int
    kind: str
    rows: Integers
    coefficients: Floats
    prior_sigma: float


@dataclass(frozen=True, eq=False)
class Design:
    """A of y = Ax + s + v."""

    matrix: csr_array
    prior_weight: Floats
    """1/variance of each parameter, or 0 if it is free."""
    columns: pd.DataFrame
    """The meaning of each column."""

    @classmethod
    def of(cls, observations: Observations) -> "Design":
        parameters = []
        for index in observations.tracks():
            first = index[0]
            track = int(observations.track[first])
            bias_sigma = observations.bias_sigma[first]
            tilt_sigma = observations.tilt_sigma[first]
            if bias_sigma > 0:
                parameters.append(_Parameter(track, "bias", index, np.ones(index.size), bias_sigma))
            if tilt_sigma > 0:
                along = observations.along_track(index)
                if np.ptp(along) > _SHORTEST_TILT:
                    parameters.append(_Parameter(track, "tilt", index, along, tilt_sigma))
        rows = np.concatenate([np.empty(0, int), *(one.rows for one in parameters)])
        values = np.concatenate([np.empty(0), *(one.coefficients for one in parameters)])
        starts = np.cumsum([0, *(one.rows.size for one in parameters)])
        shape = len(observations), len(parameters)
        matrix = csc_array((values, rows, starts), shape=shape).tocsr()
        prior_weight = np.array([one.prior_sigma**-2.0 for one in parameters])
        meaning = [(one.track, one.kind, one.rows.size) for one in parameters]
        columns = pd.DataFrame(meaning, columns=["track", "parameter", "observations"])
        return cls(matrix, prior_weight, columns)

    def at(self, rows: Integers) -> tuple[Integers, Floats]:
        """The columns that are not zero in some rows, and the matrix there."""
        own = self.matrix[rows]
        columns = np.unique(own.indices)
        return columns, own[:, columns].toarray()

    def add_effect(self, parameters: Floats, values: Floats) -> None:
        """values += A parameters, for columns of both."""
        _add_product(self.matrix.indptr, self.matrix.indices, self.matrix.data, parameters, values)

    def table(self, estimate: Floats, covariance: Floats) -> pd.DataFrame:
        """One row per parameter, with its estimate and sigma."""
        return self.columns.assign(estimate=estimate, sigma=np.sqrt(np.diag(covariance)))


@kernel
def _add_product(
    starts: Integers, columns: Integers, entries: Floats, right: Floats, total: Floats
) -> None:
    for row in range(total.shape[0]):
        for at in range(starts[row], starts[row + 1]):
            for j in range(total.shape[1]):
                total[row, j] += entries[at] * right[columns[at], j]
