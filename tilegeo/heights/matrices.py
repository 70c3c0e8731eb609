"""Full covariance matrices of the errors of h, H and N (Fotiou and others, equation 6)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike, fspath

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tilegeo.errors import InputError
from tilegeo.field.observations import split_white
from tilegeo.formats.matrices import read_matrix
from tilegeo.numerics.arrays import Floats, Integers

MatrixLike = ArrayLike | str | PathLike[str]
KINDS = ("ellipsoidal_height", "orthometric_height", "geoid")


@dataclass(frozen=True, eq=False)
class HeightErrors:
    """The errors of each kind of height.

    The stations are the benchmarks and then the points. A matrix may cover only the benchmarks.
    """

    variances: dict[str, Floats] = field(default_factory=dict)
    """NaN beyond the matrix."""
    shared: dict[str, Floats] = field(default_factory=dict)
    """What is left of each matrix beside a white part, which the solvers need."""

    @classmethod
    def read(
        cls, given: Mapping[str, MatrixLike] | None, is_used: np.ndarray, points: int
    ) -> "HeightErrors":
        """`is_used` has a flag for each row of the benchmarks' table."""
        errors = cls()
        for kind, source in (given or {}).items():
            if kind not in KINDS:
                raise InputError(
                    f"{kind!r} has no error covariance. Use one of: {', '.join(KINDS)}."
                )
            if isinstance(source, str | PathLike):
                where = fspath(source)
                matrix = read_matrix(where)
            else:
                where = f"The error covariance of {kind}"
                matrix = np.atleast_2d(np.asarray(source, float))
            sizes = [is_used.size]
            needed = f"one for each of the {is_used.size:,} benchmarks"
            if kind != "orthometric_height":
                sizes.append(is_used.size + points)
                needed += f", and may have one for each of the {points:,} points"
            if len(matrix) not in sizes:
                raise InputError(f"{where} has {len(matrix):,} rows. It needs {needed}.")
            try:
                _, shared = split_white(matrix, len(matrix))
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            kept = np.flatnonzero(np.append(is_used, np.ones(len(matrix) - is_used.size, bool)))
            errors.shared[kind] = shared[np.ix_(kept, kept)]
            beyond = np.full(is_used.size + points - len(matrix), np.nan)
            errors.variances[kind] = np.append(np.diag(matrix)[kept], beyond)
        return errors

    def in_tables(
        self, known: pd.DataFrame, wanted: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables with the matrices' sigmas in the place of any that they state."""
        for kind, variances in self.variances.items():
            of_known, of_wanted = np.split(np.sqrt(variances), [len(known)])
            known = known.assign(**{f"{kind}_sigma": of_known})
            if np.isfinite(of_wanted).any():
                wanted = wanted.assign(**{f"{kind}_sigma": of_wanted})
        return known, wanted

    def block(self, kind: str, rows: Integers, columns: Integers) -> Floats:
        """The shared part between some stations."""
        found = np.zeros((rows.size, columns.size))
        matrix = self.shared.get(kind, np.empty((0, 0)))
        down = rows < len(matrix)
        across = columns < len(matrix)
        found[np.ix_(down, across)] = matrix[np.ix_(rows[down], columns[across])]
        return found

    def combined(self, factors: Floats, rows: Integers, columns: Integers) -> Floats | float:
        """The shared part of h − H − N, with a factor on each of `KINDS`."""
        total: Floats | float = 0.0
        for kind, factor in zip(KINDS, factors, strict=True):
            if kind in self.shared:
                total = total + factor * self.block(kind, rows, columns)
        return total


def white_sigma(variance: Floats, shared: Floats | float) -> Floats:
    """The positive sigma that the diagonal of a square `shared` part leaves of the `variance`."""
    of_shared = np.diag(shared) if isinstance(shared, np.ndarray) else 0.0
    return np.sqrt(np.maximum(variance - of_shared, 1e-4 * variance))
