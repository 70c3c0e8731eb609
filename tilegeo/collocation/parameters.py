"""The design matrix of the tracks' biases and tilts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array

from tilegeo.field.observations import Observations
from tilegeo.numerics.arrays import Floats, Integers, kernel

_SHORTEST_TILT = 1e-5
"""In units of the tilt's length: a track shorter than a metre has no direction."""


@dataclass(frozen=True, eq=False)
class Design:
    """A of y = Ax + s + v, with the prior weight (1/variance, 0 if free) and the meaning of each
    column.
    """

    matrix: csr_array
    prior_weight: Floats
    columns: pd.DataFrame

    @classmethod
    def of(cls, observations: Observations) -> "Design":
        entries = []
        for index in observations.tracks():
            first = index[0]
            if observations.bias_sigma[first] > 0:
                entries.append(("bias", index, np.ones(index.size), observations.bias_sigma[first]))
            if (
                observations.tilt_sigma[first] > 0
                and np.ptp(along := observations.along_track(index)) > _SHORTEST_TILT
            ):
                entries.append(("tilt", index, along, observations.tilt_sigma[first]))
        rows = np.concatenate([np.empty(0, int), *(index for _, index, _, _ in entries)])
        values = np.concatenate([np.empty(0), *(column for _, _, column, _ in entries)])
        starts = np.cumsum([0, *(index.size for _, index, _, _ in entries)])
        matrix = csc_array((values, rows, starts), shape=(len(observations), len(entries))).tocsr()
        meaning = [
            (int(observations.track[index[0]]), kind, index.size) for kind, index, _, _ in entries
        ]
        return cls(
            matrix,
            np.array([prior**-2.0 for *_, prior in entries]),
            pd.DataFrame(meaning, columns=["track", "parameter", "observations"]),
        )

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
