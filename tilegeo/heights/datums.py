"""Benchmarks in several height datums, each of which differs from the main one by an offset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tilegeo.errors import InputError, listed
from tilegeo.formats.benchmarks import DATUM
from tilegeo.heights.marks import refuse
from tilegeo.numerics.arrays import Floats


@dataclass(frozen=True)
class Datums:
    main: str | None = None
    """The datum of the grid, and of the points that name none."""
    others: tuple[str, ...] = ()

    @classmethod
    def among(cls, benchmarks: pd.DataFrame, main: str | None) -> "Datums":
        """By default, the main datum is the one with the most benchmarks."""
        labels = benchmarks.get(DATUM, pd.Series(dtype=str))
        counts = labels.value_counts().sort_index()
        names = [str(name) for name in counts.sort_values(ascending=False, kind="stable").index]
        if main is not None and main not in names:
            held = f"They have: {listed(names)}." if names else f"Add a column {DATUM}."
            raise InputError(f"No benchmark is in the height datum {main!r}. {held}")
        if len(names) > 1:
            refuse(benchmarks, labels.isna(), f"the {DATUM} is missing")
        main = main or next(iter(names), None)
        return cls(main, tuple(name for name in names if name != main))

    def design(self, table: pd.DataFrame) -> Floats:
        """One column for each of the other datums, with 1 in the rows that belong to it."""
        if DATUM not in table or self.main is None:
            return np.zeros((len(table), len(self.others)))
        labels = table[DATUM].map(str).where(table[DATUM].notna(), self.main)
        is_unknown = ~labels.isin([self.main, *self.others])
        refuse(table, is_unknown, f"no benchmark is in its {DATUM}", "Add one.")
        belongs = labels.to_numpy(str)[:, None] == np.array(self.others, str)
        return belongs.astype(float)
