"""Survey the whole Earth in simulation, run workflows/earth.toml and check it against the truth:

    python -m benchmarks.earth [WEST EAST SOUTH NORTH]

The input, the store and a map of the errors stay in workflows/input/earth.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import tilegeo
from benchmarks import replay
from benchmarks.real_data import DATA, ROOT, load
from tilegeo.cli import display

FOLDER = ROOT / "workflows" / "input" / "earth"
BAND = 15
"""In degrees of latitude."""


def simulate():
    tilegeo.simulate(
        FOLDER,
        bounds=(-180, 180, -90, 90),
        spacing="10m",
        observations=3_000_000,
        truth=DATA / "ggm/EGM2008_to2190.gfc.gz",
        reference=DATA / "ggm/EIGEN-6S.gfc",
        overwrite=True,
    )


def errors(result, truth):
    """In each band of latitude, with the nodes weighted by their area."""
    error = result["geoid"] - truth
    squares = {
        "model alone (cm)": (100 * (result["geoid_reference"] - truth)) ** 2,
        "tilegeo (cm)": (100 * error) ** 2,
        "error/sigma": (error / result["geoid_sigma"]) ** 2,
    }
    table = pd.DataFrame({name: one.mean("longitude").to_series() for name, one in squares.items()})
    weight = np.cos(np.radians(table.index.to_series()))
    south = np.minimum(table.index // BAND * BAND, 90 - BAND).astype(int)
    sums = table.mul(weight, axis=0).groupby(south).sum()
    return np.sqrt(sums.div(weight.groupby(south).sum(), axis=0))[::-1]


def draw(result, truth, path):
    error, sigma = result["geoid"] - truth, result["geoid_sigma"]
    panels = {
        "Geoid less the model (m)": (result["geoid"] - result["geoid_reference"], -0.6, 0.6),
        "Its predicted error (m)": (sigma, 0, 0.25),
        "True error over the predicted one": (error / sigma, -4, 4),
    }
    figure = Figure(figsize=(16, 21), layout="compressed")
    for axes, (title, (grid, low, high)) in zip(figure.subplots(3), panels.items(), strict=True):
        colours = "RdBu_r" if low else "magma_r"
        grid.rename("").drop_attrs().plot.imshow(ax=axes, vmin=low, vmax=high, cmap=colours)
        axes.set_title(title)
    figure.savefig(path, dpi=110)


def main(*bounds):
    if not (FOLDER / "truth.nc").exists():
        simulate()
    workflow = load("earth", ROOT / "workflows")
    workflow["output"]["path"] = FOLDER / "result.zarr"
    if bounds:
        workflow["region"]["bounds"] = [*map(float, bounds)]
    with replay.recorded() as run, display.progress() as progress:
        result = tilegeo.run(workflow, overwrite=True, progress=progress)
    replay.save(run, FOLDER / "tasks.json")
    replay.show(run)
    result = result.load()
    truth = xr.load_dataset(FOLDER / "truth.nc")["geoid"].reindex_like(result, method="nearest")
    print(errors(result, truth).round(2).to_string())
    for pole in sorted({-90, 90} & {*result["latitude"].to_numpy()}):
        spread = np.ptp(result["geoid"].sel(latitude=pole).to_numpy())
        print(f"The values at latitude {pole} lie within {1e3 * spread:.3f} mm")
    draw(result, truth, FOLDER / "errors.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
