"""Small workflows for tests of whole runs."""

import numpy as np
import pandas as pd

from tests import textbook
from tilegeo import Spectrum, read_icgem

VARIANCES = Spectrum.tscherning_rapp(max_degree=500).variances * (np.arange(501) > 180) * 0.3
HOSTILE = "=1+<img src=x onerror=alert(1)>$\\b$"
"""A track's name that a spreadsheet, a browser or matplotlib would take for code."""
QUICK = {"refine": False, "varying": False}
"""The [stations] of tests whose subject is not the numbers."""


def gravity(count=250, box=(9.5, 12.5, 39.5, 42.5), seed=0):
    """Simulated anomalies: a few smooth waves, which do not depend on where longitude 0 is."""
    table = textbook.scatter(np.random.default_rng(seed), "gravity_anomaly", count, box=box)
    east, north = table["longitude"] - box[0], table["latitude"] - box[2]
    return table.assign(
        value=20 * np.sin(4 * east) * np.cos(5 * north) + 9 * np.sin(3 * east + 6 * north),
        sigma=2.0,
    )


def gridded_gravity(step=0.125):
    """The axes of a grid, and a table of simulated anomalies on its nodes."""
    axes = {"latitude": np.arange(39.5, 42.51, step), "longitude": np.arange(9.5, 12.51, step)}
    table = pd.DataFrame(
        {
            name: one.ravel()
            for name, one in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)
        }
    )
    return axes, table.assign(
        quantity="gravity_anomaly",
        height=0.0,
        value=20 * np.sin(4 * table["longitude"]) * np.cos(5 * table["latitude"]),
    )


def model(folder):
    """A global model of degree 8 in the tide-free system, with the Earth's flattening and nothing
    else.
    """
    zonals = {0: 1.0, 2: -4.84165e-4, 4: 7.9e-7, 6: -1.7e-9, 8: 3.5e-12}
    header = (
        "earth_gravity_constant 3.986004415e14\nradius 6378136.3\nmax_degree 8\n"
        "tide_system tide_free\nend_of_head\n"
    )
    rows = [
        f"gfc {n} {m} {zonals.get(n, 0.0) * (m == 0)} 0.0\n" for n in range(9) for m in range(n + 1)
    ]
    (folder / "model.gfc").write_text(header + "".join(rows))
    return read_icgem(folder / "model.gfc")


def workflow(folder, table=None, bounds=(10, 12, 40, 42), **sections):
    """One data set in four cells, with all defaults."""
    folder.mkdir(exist_ok=True)
    (gravity() if table is None else table).drop(columns="quantity").to_csv(
        folder / "gravity.csv", index=False
    )
    return {
        "region": {"bounds": list(bounds), "spacing": 0.25, "cell": 1},
        "data": [{"path": str(folder / "gravity.csv"), "quantity": "gravity_anomaly"}],
        "output": {"path": str(folder / "result.zarr")},
    } | sections


def textbook_workflow(folder, table=None, bounds=(10, 12, 40, 42), **sections):
    """The same with `VARIANCES` as a fixed spectrum, for comparisons with the textbook."""
    covariance = {"fit": "fixed", "degree_variances": str(folder / "spectrum.txt")}
    job = workflow(folder, table, bounds, **{"covariance": covariance} | sections)
    np.savetxt(folder / "spectrum.txt", np.column_stack([np.arange(VARIANCES.size), VARIANCES]))
    return job
