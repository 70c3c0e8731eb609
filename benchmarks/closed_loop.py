"""The tiled run with fitted spectra against one untiled solution that knows the true spectrum.

python -m benchmarks.closed_loop FOLDER [SEED ...] also draws the error's gradient into
FOLDER/seams.png. For `tiled_less_untiled`, the cells know the true spectrum too.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import tilegeo


def with_true_spectrum(folder, cell):
    workflow = tomllib.loads((folder / "workflow.toml").read_text())
    workflow["region"]["cell"] = cell
    workflow["covariance"] = {
        "fit": "fixed",
        "degree_variances": folder / "true_degree_variances.txt",
    }
    workflow["solver"] = {"method": "dense"}
    sections = [(workflow["reference"], "model"), (workflow["terrain"], "dem")]
    for section, key in sections + [(data, "path") for data in workflow["data"]]:
        section[key] = folder / section[key]
    workflow["output"]["path"] = folder / f"true_{cell}.zarr"
    return tilegeo.run(workflow, overwrite=True)


def steepness(error):
    return np.hypot(*np.gradient(error))


def seam_ratio(error, result, cell):
    """The rms steepness of an error on the cells' inner borders over that elsewhere."""
    east = (result["longitude"] - result["longitude"][0]).to_numpy()
    south = (result["latitude"][-1] - result["latitude"]).to_numpy()
    column, row = (
        np.isclose((axis + 1e-6) % cell, 0, atol=1e-4) & (axis > 0) & (axis < axis.max())
        for axis in (east, south)
    )
    border, slope = row[:, None] | column, steepness(error)
    return np.sqrt(np.mean(slope[border] ** 2) / np.mean(slope[~border] ** 2))


def measure(folder, **simulation):
    path = tilegeo.simulate(folder, overwrite=True, **simulation)
    # The simulated sea is at rest, and both solutions are told so.
    path.write_text(
        path.read_text().replace('"sea_surface_height"', '"geoid"\ntide_system = "mean_tide"')
    )
    result = tilegeo.run(path, overwrite=True)
    truth, best = xr.load_dataset(folder / "truth.nc"), with_true_spectrum(folder, cell=360)
    table = tilegeo.compare_with_truth(result, truth)
    table["over_untiled"] = (
        table["true_error"] / tilegeo.compare_with_truth(best, truth)["true_error"]
    )
    tiled = with_true_spectrum(folder, simulation.get("cell", 3))
    for name in table.index:
        table.loc[name, "tiled_less_untiled"] = float(np.sqrt(((tiled - best)[name] ** 2).mean()))
        ratios = [
            seam_ratio(
                one[name].to_numpy() - truth[name].to_numpy(), result, simulation.get("cell", 3)
            )
            for one in (result, best)
        ]
        table.loc[name, "seam"] = ratios[0] / ratios[1]
    return table, result, best, truth


def draw_seams(result, best, truth, path):
    figure = Figure(figsize=(14, 4.5), layout="constrained")
    tiled, whole, true = (one["height_anomaly"].to_numpy() for one in (result, best, truth))
    panels = {
        "tiled − truth": tiled - true,
        "untiled − truth": whole - true,
        "tiled − untiled": tiled - whole,
    }
    for axes, (title, error) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.pcolormesh(result["longitude"], result["latitude"], steepness(error)))
        axes.set_title(f"Gradient of {title} (m per node)")
    figure.savefig(path)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    for seed in map(int, sys.argv[2:] or [0]):
        table, *grids = measure(folder, seed=seed)
        print(f"seed {seed}\n{table.round(4).to_string()}", flush=True)
    draw_seams(*grids, folder / "seams.png")
