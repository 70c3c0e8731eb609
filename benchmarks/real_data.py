"""Run the workflows on real input and check them: python -m benchmarks.real_data [NAME ...]"""

import os
import sys
import time
import tomllib
from pathlib import Path

import xarray as xr

import tilegeo
from tilegeo.heights.correctors import after_datum_fit

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TILEGEO_DATA", ROOT.parent / "shared" / "data")).resolve()


def load(name, folder):
    """A workflow of workflows/ that reads `DATA` and writes into `folder`."""
    text = (ROOT / "workflows" / f"{name}.toml").read_text()
    text = text.replace("../../shared/data", DATA.as_posix()).replace(
        '"input/', f'"{folder.as_posix()}/input/'
    )
    workflow = tomllib.loads(text)
    workflow["output"]["path"] = folder / workflow["output"]["path"]
    return workflow


def checks(workflow, name="benchmarks"):
    """The statistics of observed less predicted values."""
    statistics = xr.open_zarr(workflow["output"]["path"], group=f"points/{name}").attrs
    return {key: value for key, value in statistics.items() if key != "quantity"}


def against_official(result, workflow):
    """France's RAF20, which is fitted to many more benchmarks: at ours, and against the result.

    After a datum fit.
    """
    official = tilegeo.read_grid(DATA / "geoid_grids/fr_ign_RAF20.tif")
    marks = xr.open_zarr(workflow["output"]["path"], group="points/benchmarks").load()
    nodes = (
        result["height_anomaly"]
        .sel(longitude=slice(1.6, 4.4))
        .stack(node=["latitude", "longitude"])
    )
    figures = {}
    for name, values in (
        ("RAF20 at the benchmarks", marks["observed"]),
        ("RAF20 less the grid", nodes),
    ):
        place = {axis: xr.DataArray(values[axis].to_numpy()) for axis in ("longitude", "latitude")}
        misfit = official.interp(place).to_numpy() - values.to_numpy()
        figures[name] = after_datum_fit(misfit, *(one.to_numpy() for one in place.values())).std(
            ddof=4
        )
    return figures


def auvergne(folder, name="auvergne", **sections):
    workflow = load(name, folder) | sections
    return against_official(tilegeo.run(workflow, overwrite=True), workflow) | checks(workflow)


def auvergne_terrain(folder, **sections):
    return auvergne(folder, "auvergne_terrain", **sections)


if __name__ == "__main__":
    cases = {"auvergne": auvergne, "auvergne_terrain": auvergne_terrain}
    for case in sys.argv[1:] or cases:
        start = time.perf_counter()
        figures = cases[case](ROOT / "workflows")
        print(f"{case}, {time.perf_counter() - start:.0f} s")
        for label, value in figures.items():
            print(f"  {label}: {value:.4f}")
