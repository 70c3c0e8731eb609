"""Run the workflows on real input and check them: python -m benchmarks.real_data [NAME ...]"""

import os
import sys
import time
import tomllib
from pathlib import Path

import boule
import numpy as np
import xarray as xr

import tilegeo

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TILEGEO_DATA", ROOT.parent / "shared" / "data")).resolve()


def load(name, folder):
    """A workflow of workflows/ that reads `DATA` and writes into `folder`."""
    text = (ROOT / "workflows" / f"{name}.toml").read_text()
    text = text.replace("../../shared/data", DATA.as_posix()).replace('"input/', f'"{folder.as_posix()}/input/')
    workflow = tomllib.loads(text)
    workflow["output"]["path"] = folder / workflow["output"]["path"]
    return workflow


def checks(workflow, name="benchmarks"):
    """The statistics of observed less predicted values."""
    statistics = xr.open_zarr(workflow["output"]["path"], group=f"points/{name}").attrs
    return {key: value for key, value in statistics.items() if key != "quantity"}


def auvergne(folder, name="auvergne", **sections):
    workflow = load(name, folder) | sections
    tilegeo.run(workflow, overwrite=True)
    return checks(workflow)


def auvergne_terrain(folder, **sections):
    return auvergne(folder, "auvergne_terrain", **sections)


def global_grid(name, longitude, latitude):
    (path,) = (DATA / "global_10arcmin").glob(f"*{name}*.nc")
    with xr.open_dataset(path) as dataset:
        return dataset[name].sel(longitude=longitude, latitude=latitude, method="nearest").load()


def mediterranean(folder, bounds=None):
    workflow = load("mediterranean_real", folder)
    west, east, south, north = workflow["region"]["bounds"] = bounds or workflow["region"]["bounds"]
    nodes = (np.arange(6 * low - 6, 6 * high + 7) / 6 for low, high in ((west, east), (south, north)))
    table = global_grid("gravity", *nodes).astype(float).to_dataframe().reset_index()
    normal = boule.WGS84.normal_gravity((None, table["latitude"].to_numpy(), 10_000.0))
    (folder / "input").mkdir(exist_ok=True)
    table = table[["longitude", "latitude"]].assign(value=table["gravity"] - normal)
    table.to_csv(folder / "input" / "disturbances.csv", index=False)
    result = tilegeo.run(workflow, overwrite=True)
    axes = result["longitude"].to_numpy(), result["latitude"].to_numpy()
    geoid, sea = global_grid("geoid", *axes).to_numpy(), global_grid("topography", *axes).to_numpy() < 0
    model = tilegeo.ReferenceField(tilegeo.read_icgem(workflow["reference"]["model"]), "WGS84")
    difference = (result["geoid"].to_numpy() - geoid)[sea]
    return {
        "model alone, sd at sea (m)": (model.evaluate("geoid", *np.meshgrid(*axes)) - geoid)[sea].std(),
        "sd at sea (m)": difference.std(),
        "mean at sea (m)": difference.mean(),
        "predicted sigma (m)": result["geoid_sigma"].to_numpy()[sea].mean(),
    }


if __name__ == "__main__":
    cases = {"auvergne": auvergne, "auvergne_terrain": auvergne_terrain, "mediterranean": mediterranean}
    for case in sys.argv[1:] or cases:
        start = time.perf_counter()
        figures = cases[case](ROOT / "workflows")
        print(f"{case}, {time.perf_counter() - start:.0f} s")
        for label, value in figures.items():
            print(f"  {label}: {value:.4f}")
