"""How well a cell agrees with its own data left out, and where those data lie."""

import numpy as np
import pandas as pd

from tilegeo.collocation.screening import LeftOut
from tilegeo.stages.common.window import Window
from tilegeo.workflow.job import Job

_PLACES = 40_000
"""Of each data set, in the whole region."""


def validation_of(job: Job, window: Window, left_out: LeftOut) -> dict[str, pd.DataFrame]:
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
    own = job.tiling.owns(window.cell, points.longitude, points.latitude)
    squares = (table[["residual", "sigma", "ratio"]] ** 2).assign(data=table["data"])[~left_out.is_outlier].dropna()
    groups = squares.groupby("data", sort=False)
    validation = np.sqrt(groups.mean()).rename(columns={"residual": "misfit", "sigma": "predicted_misfit"})
    # Lines shift when a file is edited elsewhere, so they are looked up when the store is written.
    outliers = table.assign(observation=table.index)[left_out.is_outlier & own]
    return {"validation": validation.assign(observations=groups.size()).reset_index(), "outliers": outliers}


def coverage_of(job: Job, window: Window) -> pd.DataFrame:
    """A sample of the places of the cell's own observations, for maps."""
    if window.observations is None:
        return pd.DataFrame()
    points, names = window.observations.points, np.array([data.name for data in job.workflow.data])
    table = pd.DataFrame(
        {"data": names[window.rows["data"]], "longitude": points.longitude, "latitude": points.latitude}
    )
    own = table[job.tiling.owns(window.cell, points.longitude, points.latitude)].sample(frac=1, random_state=0)
    return own.groupby("data").head(int(np.clip(_PLACES / len(job.tiling.cells), 5, 3000))).sort_index()
