"""Simulate the input of workflows/million.toml, run it and check it: python -m benchmarks.million"""

import os

import xarray as xr

import tilegeo
from benchmarks.measuring import measured
from benchmarks.real_data import ROOT
from tilegeo.cli import display

if __name__ == "__main__":
    folder = ROOT / "workflows" / "input" / "million"
    if not (folder / "truth.nc").exists():
        size = {"spacing": "1m", "observations": 1_000_000, "max_degree": 2160}
        tilegeo.simulate(folder, bounds=(-6, 37, 30, 46), overwrite=True, **size)
    with measured() as run, display.progress() as progress:
        result = tilegeo.run(ROOT / "workflows" / "million.toml", overwrite=True, progress=progress)
    cells = xr.open_zarr(result.encoding["source"], group="cells").drop_dims(["data", "degree"]).to_dataframe()
    print(f"{run.seconds / 60:.1f} min, {run.memory / 1e9:.1f} GB at the peak, solvers {set(cells['solver'])}")
    print(f"{sum(os.times()[2:4]) / 60:.1f} min of processor time in the workers")
    print(cells.filter(regex="observations|iterations|rank|seconds").describe().round(1).to_string())
    print(tilegeo.compare_with_truth(result, xr.load_dataset(folder / "truth.nc")))
