"""Real flight lines in Victoria (Geoscience Australia), each left out in turn: python -m benchmarks.airborne"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

import tilegeo
from benchmarks.real_data import DATA
from tilegeo.cluster.connection import local_cluster
from tilegeo.field.points import unit_vectors

LINES = DATA / "australia" / "airborne_east_victoria.xyz.gz"


def started(folder, model="EGM2008_to2190.gfc.gz"):
    """The workflow as `tilegeo init` writes it."""
    workflow = tomllib.loads(tilegeo.starter_workflow([LINES, DATA / "ggm" / model], Path.cwd()))
    workflow["output"]["path"] = folder / "result.zarr"
    return workflow


def left_out(folder, workflow, table, line, cluster):
    """The misfits of one line, beside those of the model alone and of the nearest sample of the other lines."""
    is_out, (data,) = table["track"] == line, workflow["data"]
    used, checked = table[~is_out], table[is_out][::20]
    used.to_csv(folder / "used.csv", index=False)
    checked.to_csv(folder / "checked.csv", index=False)
    workflow = workflow | {
        "data": [data | {"path": folder / "used.csv", "variable": "value"}],
        "points": [{"name": "line", "path": folder / "checked.csv", "quantity": "gravity_anomaly"}],
    }
    tilegeo.run(workflow, scheduler=cluster, overwrite=True, report=False)
    found = xr.open_zarr(folder / "result.zarr", group="points/line").to_dataframe()
    places = [unit_vectors(one["longitude"].to_numpy(), one["latitude"].to_numpy()).T for one in (used, checked)]
    distance, nearest = cKDTree(places[0]).query(places[1])
    misfit = found["observed"] - found["predicted"]
    figures = {
        "tilegeo": misfit,
        "error/sigma": misfit / found["misfit_sigma"],
        "model alone": found["observed"] - found["reference"],
        "nearest sample": checked["value"].to_numpy() - used["value"].to_numpy()[nearest],
    }
    rms = {name: np.sqrt(np.nanmean(np.asarray(values) ** 2)) for name, values in figures.items()}
    return {"km to the others": 6371 * np.median(distance), "share checked": misfit.notna().mean(), **rms}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, local_cluster(2) as cluster:
        workflow = started(Path(name))
        table = tilegeo.read_table(LINES, variable=workflow["data"][0]["variable"])
        rows = {line: left_out(Path(name), workflow, table, line, cluster) for line in table["track"].unique()}
    print(pd.DataFrame(rows).T.round(2).to_string())
