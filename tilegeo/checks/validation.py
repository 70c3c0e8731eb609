"""What a validation has found: the misfits of rows that were left out, and how they compare."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from tilegeo.checks.rivals import BESIDE, outcome, rms
from tilegeo.showing import as_html, as_text

_PLACE = ["longitude", "latitude"]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `validate`. Its `summary` is a table, and its `verdicts` are sentences."""

    points: pd.DataFrame
    """One row for each workflow and each observation that was left out.

    The `misfit` is `observed` less `predicted`, and `misfit_of_reference` the same for the model
    alone. Where tracks have a bias, both have lost the mean of each track.
    """
    units: dict[str, str]
    left_out: dict[str, str]
    """What was left out; like the `units`, by the name of each data set."""
    notes: list[str] = field(default_factory=list)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each data set and workflow: the misfits, the model's, and misfit over sigma."""
        rows = [
            {
                "data": data,
                "workflow": workflow,
                "left_out": self.left_out[str(data)],
                "count": len(own),
                "unit": self.units[str(data)],
                "mean": own["misfit"].mean(),
                "rms": rms(own["misfit"]),
                "sd": own["misfit"].std(),
                "sd_of_reference": own["misfit_of_reference"].std(),
                "error_over_sigma": rms(own["misfit"] / own["misfit_sigma"]),
            }
            for (data, workflow), own in self.points.groupby(["data", "workflow"], sort=False)
        ]
        return pd.DataFrame(rows)

    @cached_property
    def verdicts(self) -> list[str]:
        """The first workflow against the reference alone, and each other against the first."""
        found = []
        for data, rows in self.points.groupby("data", sort=False):
            (name, first), *others = rows.groupby("workflow", sort=False)
            ours = first["misfit"] - first["misfit"].mean()
            model = first["misfit_of_reference"] - first["misfit_of_reference"].mean()
            sides = f"{name} {BESIDE[outcome(ours, model, first)]} its reference model alone"
            found.append(f"{data}: {sides}, {self._beside(str(data), 'sd', ours, model)}.")
            for other, own in others:
                both = _numbered(own).merge(_numbered(first), on=[*_PLACE, "visit"])
                if len(both):
                    misfits = both["misfit_x"], both["misfit_y"]
                    sides = f"{other} {BESIDE[outcome(*misfits, both)]} {name}"
                    found.append(f"{data}: {sides}, {self._beside(str(data), 'rms', *misfits)}.")
        return found

    def _beside(self, data: str, what: str, ours: pd.Series, theirs: pd.Series) -> str:
        return f"with an {what} of {rms(ours):.3g} against {rms(theirs):.3g} {self.units[data]}"

    def __repr__(self) -> str:
        return as_text(self.summary, *self.verdicts)

    def _repr_html_(self) -> str:
        return as_html(self.summary, *self.verdicts)


def _numbered(rows: pd.DataFrame) -> pd.DataFrame:
    """Two workflows may read different files, so rows are paired by their place."""
    return rows.assign(visit=rows.groupby(_PLACE).cumcount())
