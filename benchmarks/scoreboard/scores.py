"""A row of the scoreboard: our errors, the rivals' errors at the same places, and who has won."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

import tilegeo
from benchmarks.stations import rms
from tilegeo.checks.rivals import outcome

HEADER = (
    "| Case | What is compared | tilegeo | EGM2008 | Other rival | Outcome | Error/sigma |\n"
    "|---|---|---|---|---|---|---|"
)
SCALES = {"cm": 100.0, "cm/s": 100.0, "mGal": 1.0, "″": 1.0}


@dataclass(frozen=True)
class Score:
    what: str
    unit: str
    places: pd.DataFrame
    """Has the longitude and latitude of each error."""
    error: np.ndarray
    sigma: np.ndarray
    egm2008: np.ndarray | None
    """The errors of that model alone, to degree 2190. None where it says nothing, or is the truth
    itself.
    """
    rivals: dict[str, np.ndarray] = field(default_factory=dict)

    def changed(self, what, change):
        """With all errors put through a function, such as one that takes their mean off."""
        return replace(
            self,
            what=what,
            error=change(self.error),
            egm2008=None if self.egm2008 is None else change(self.egm2008),
            rivals={name: change(error) for name, error in self.rivals.items()},
        )

    def where(self, what, is_chosen):
        is_chosen = np.asarray(is_chosen)
        chosen = self.changed(what, lambda error: np.asarray(error)[is_chosen])
        return replace(
            chosen, places=self.places[is_chosen], sigma=np.asarray(self.sigma)[is_chosen]
        )

    def about_the_mean(self):
        return self.changed(self.what, lambda error: error - np.mean(error))

    @property
    def outcome(self):
        """Against the strongest rival."""
        rivals = [one for one in (self.egm2008, *self.rivals.values()) if one is not None]
        if not rivals:
            return ""
        assert np.isfinite([self.error, *rivals]).all(), f"{self.what}: some errors are missing"
        found = outcome(self.error, min(rivals, key=rms), self.places)
        return {"better": "win", "worse": "**loss**"}.get(found, found)

    def row(self, case):
        def shown(error):
            return "" if error is None else f"{SCALES[self.unit] * rms(error):.2f}"

        rivals = "; ".join(f"{shown(error)} {name}" for name, error in self.rivals.items())
        ratio = rms(np.asarray(self.error) / np.asarray(self.sigma))
        cells = (
            f"`{case}`",
            f"{self.what} ({self.unit})",
            shown(self.error),
            shown(self.egm2008),
            rivals,
        )
        return f"| {' | '.join(cells)} | {self.outcome} | {ratio:.2f} |"


def predicted_at(folder, workflow, **checks):
    """Run a workflow with check points, each given as a quantity and a table.

    Returns their groups, by name.
    """
    points = []
    for name, (quantity, table) in checks.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        points.append({"name": name, "path": folder / f"{name}.csv", "quantity": quantity})
    store = folder / "result.zarr"
    output = workflow.get("output", {}) | {"path": store}
    tilegeo.run(workflow | {"points": points, "output": output}, overwrite=True)
    return {name: xr.open_zarr(store, group=f"points/{name}").to_dataframe() for name in checks}


def score_of(what, unit, found, egm2008, **rivals):
    """From a group of check points, and the values that the rivals give there."""
    observed = found["observed"].to_numpy()
    return Score(
        what,
        unit,
        found,
        found["predicted"].to_numpy() - observed,
        found["misfit_sigma"].to_numpy(),
        None if egm2008 is None else np.asarray(egm2008) - observed,
        {name.replace("_", " "): np.asarray(values) - observed for name, values in rivals.items()},
    )


def data_set(folder, table, quantity, name="known", **keys):
    """A [[data]] entry for a table."""
    table.to_csv(folder / f"{name}.csv", index=False)
    return {"path": folder / f"{name}.csv", "quantity": quantity, **keys}
