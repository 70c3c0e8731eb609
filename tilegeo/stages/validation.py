"""How well the result agrees with its own data left out, and with independent points."""

import numpy as np
import pandas as pd

from tilegeo.collocation.screening import LeftOut
from tilegeo.heights.correctors import after_datum_fit
from tilegeo.stages.window import Window, read_window
from tilegeo.store.records import Record
from tilegeo.workflow.job import Job
from tilegeo.workflow.tiling import Cell

_PLACES = 40_000
"""Of each data set, in the whole region."""


def validation_of(job: Job, cell: Cell, window: Window, left_out: LeftOut) -> Record:
    """A cell's tables `validation` and `outliers`. Each row is reported by the one cell that is nearest to it."""
    assert window.observations is not None
    points = window.observations.points
    table = pd.DataFrame(
        {
            "data": [job.workflow.data[number].name for number in window.rows["data"]],
            "longitude": points.longitude,
            "latitude": points.latitude,
            "residual": left_out.residual,
            "sigma": left_out.sigma,
            "ratio": left_out.ratio,
        }
    )
    own = job.tiling.owns(cell, points.longitude, points.latitude)
    squares = (table[["residual", "sigma", "ratio"]] ** 2).assign(data=table["data"])[~left_out.is_outlier].dropna()
    groups = squares.groupby("data", sort=False)
    validation = np.sqrt(groups.mean()).rename(columns={"residual": "misfit", "sigma": "predicted_misfit"})
    # Lines shift when a file is edited elsewhere, so they are looked up when the store is written.
    outliers = table.assign(observation=table.index)[left_out.is_outlier & own]
    return {"validation": validation.assign(observations=groups.size()).reset_index(), "outliers": outliers}


def coverage_of(job: Job, cell: Cell, window: Window) -> pd.DataFrame:
    """A sample of the places of the cell's own observations, for maps."""
    if window.observations is None:
        return pd.DataFrame()
    points, names = window.observations.points, np.array([data.name for data in job.workflow.data])
    table = pd.DataFrame(
        {"data": names[window.rows["data"]], "longitude": points.longitude, "latitude": points.latitude}
    )
    own = table[job.tiling.owns(cell, points.longitude, points.latitude)].sample(frac=1, random_state=0)
    return own.groupby("data").head(int(np.clip(_PLACES / len(job.tiling.cells), 5, 3000))).sort_index()


def located(job: Job, cell: Cell, rows: int, outliers: pd.DataFrame, files: dict[str, list[str]]) -> pd.DataFrame:
    """The outliers with their file, line and observed value."""
    found = read_window(job, (cell, rows)).rows.iloc[outliers["observation"]].reset_index(drop=True)
    names = [files[data][number] for data, number in zip(outliers["data"], found["file"], strict=True)]
    return outliers.assign(file=names, line=found["line"], observed=found["observed"])


def check_statistics(quantity: str, table: pd.DataFrame) -> dict[str, float]:
    """Of observed less predicted values; for heights also after a four-parameter datum fit."""
    if "observed" not in table or len(table := table.dropna(subset=["observed", "predicted"])) < 2:
        return {}
    difference = (table["observed"] - table["predicted"]).to_numpy()
    statistics = {
        "count": len(table),
        "mean": difference.mean(),
        "sd": difference.std(ddof=1),
        "sd_of_reference": (table["observed"] - table["reference"]).std(),
        "predicted_error": np.sqrt(np.mean(table["predicted_sigma"] ** 2)),
    }
    if quantity in ("height_anomaly", "geoid") and len(table) >= 8:
        statistics["sd_after_datum_fit"] = after_datum_fit(difference, table["longitude"], table["latitude"]).std(
            ddof=1
        )
    return {name: value if name == "count" else float(value) for name, value in statistics.items()}


def described_check(name: str, unit: str, statistics: dict[str, float]) -> str:
    fitted = statistics.get("sd_after_datum_fit")
    after = "" if fitted is None else f" ({fitted:.3g} after a four-parameter datum fit)"
    return (
        f"{name}: observed − predicted at {statistics['count']:,} points has mean {statistics['mean']:.3g} and sd "
        f"{statistics['sd']:.3g} {unit}{after}; "
        f"the reference alone leaves {statistics['sd_of_reference']:.3g}."
    )
