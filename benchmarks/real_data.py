"""Run the workflows on real input and check them: python -m benchmarks.real_data [NAME ...]"""

import os
import sys
import time
import tomllib
from pathlib import Path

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


if __name__ == "__main__":
    cases = {"auvergne": auvergne, "auvergne_terrain": auvergne_terrain}
    for case in sys.argv[1:] or cases:
        start = time.perf_counter()
        figures = cases[case](ROOT / "workflows")
        print(f"{case}, {time.perf_counter() - start:.0f} s")
        for label, value in figures.items():
            print(f"  {label}: {value:.4f}")
