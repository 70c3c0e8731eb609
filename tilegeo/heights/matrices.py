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
    """By kind. The stations are the benchmarks and then the points, of which a matrix may cover
    only the first.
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
            is_file = isinstance(source, str | PathLike)
            matrix = (
                read_matrix(fspath(source)) if is_file else np.atleast_2d(np.asarray(source, float))
            )  # type: ignore[arg-type]
            where = fspath(source) if is_file else f"The error covariance of {kind}"  # type: ignore[arg-type]
            if len(matrix) not in (
                is_used.size,
                is_used.size + points * (kind != "orthometric_height"),
            ):
                further = f", and may have one for each of the {points:,} points" * (
                    kind != "orthometric_height"
                )
                needed = f"one for each of the {is_used.size:,} benchmarks{further}"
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
        """With the matrices' sigmas in the place of any that the tables state."""
        for kind, variances in self.variances.items():
            of_known, of_wanted = np.split(np.sqrt(variances), [len(known)])
            known = known.assign(**{f"{kind}_sigma": of_known})
            wanted = (
                wanted.assign(**{f"{kind}_sigma": of_wanted})
                if np.isfinite(of_wanted).any()
                else wanted
            )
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
        """That of h − H − N, with a factor on each of `KINDS`."""
        kinds = zip(KINDS, factors, strict=True)
        return sum(
            (
                factor * self.block(kind, rows, columns)
                for kind, factor in kinds
                if kind in self.shared
            ),
            0.0,
        )


def white_sigma(variance: Floats, shared: Floats | float) -> Floats:
    """What is left of the `variance` beside the diagonal of a square `shared` part, as a sigma
    above 0.
    """
    return np.sqrt(
        np.maximum(
            variance - (np.diag(shared) if isinstance(shared, np.ndarray) else 0.0), 1e-4 * variance
        )
    )
