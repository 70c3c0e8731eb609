"""Survey the real Earth in simulation, run workflows/mediterranean.toml and check it against the
truth:

    python -m benchmarks.mediterranean [AREA [VARIANT ...]]

A smaller area has the same density of data. Its input and its stores stay in workflows/input/AREA.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter, uniform_filter

import tilegeo
from benchmarks import replay
from benchmarks.real_data import DATA, ROOT, load
from tilegeo.cli import display
from tilegeo.formats.coastlines import is_sea
from tilegeo.report.grids import box_of, colour_limits
from tilegeo.report.maps import frame

INPUT = ROOT / "workflows" / "input"
AREAS = {
    "mediterranean": (-6, 37, 30, 46),
    "crete": (21, 27, 33, 39),
    "liguria": (5, 11, 40, 46),
    "ionian": (17, 18.5, 34.5, 36),
}
PER_SQUARE_DEGREE = 1_000_000 / (45 * 18)
COAST = 10
"""In nodes of 1′, on either side of the shore."""


def without_terrain(workflow):
    workflow["terrain"]["reduction"] = "none"
    workflow["stations"] = {"heights": False}


def cruises_by_cell(workflow):
    next(data for data in workflow["data"] if "ship" in data["path"])["regional"] = False


def tenfold(workflow):
    """Both altimeters fly ten times as long. The field, the eddies and all other data stay."""
    for data in workflow["data"]:
        if "altimetry" in data["path"]:
            folder, name = Path(data["path"]).parent / "tenfold", Path(data["path"]).name
            if not (folder / "truth.nc").exists():
                simulate(folder, workflow["region"]["bounds"], workflow["terrain"]["dem"], 10)
            data["path"] = str(folder / name)


def tenfold_as_it_is(workflow):
    tenfold(workflow)
    next(data for data in workflow["data"] if "geodetic" in data["path"])["normal_points"] = False


VARIANTS = {
    "defaults": lambda _: None,
    "without_terrain": without_terrain,
    "cruises_by_cell": cruises_by_cell,
    "tenfold": tenfold,
    "tenfold_as_it_is": tenfold_as_it_is,
}


def simulate(folder, bounds, dems, altimeter_factor=1):
    (path,) = (DATA / "med_altimetry/gridded").glob("*20160515*.nc")
    folder.parent.mkdir(exist_ok=True)
    topography = tilegeo.read_grid(path, "adt") - tilegeo.read_grid(path, "sla")
    topography.drop_attrs().to_dataset(name="mdt").to_netcdf(folder.parent / "topography.nc")
    west, east, south, north = bounds
    tilegeo.simulate(
        folder,
        bounds=bounds,
        spacing="1m",
        observations=round(PER_SQUARE_DEGREE * (east - west + 2) * (north - south + 2)),
        truth=DATA / "ggm/EGM2008_to2190.gfc.gz",
        reference=DATA / "ggm/EIGEN-6S.gfc",
        dem=dems,
        topography=folder.parent / "topography.nc",
        altimeter_factor=altimeter_factor,
        overwrite=True,
    )


def surveyed(area):
    """The workflow of that area, whose input is simulated unless it is there."""
    workflow = load("mediterranean", ROOT / "workflows")
    if not (INPUT / area / "truth.nc").exists():
        simulate(INPUT / area, AREAS[area], workflow["terrain"]["dem"])
    workflow["region"]["bounds"] = AREAS[area]
    for data in workflow["data"]:
        data["path"] = data["path"].replace("input/mediterranean", f"input/{area}")
    workflow["data"] = [data for data in workflow["data"] if Path(data["path"]).exists()]
    return workflow


def zones(truth):
    """Open sea, coast and land; and thirds by how much true gravity varies within some 25 km."""
    sea = is_sea(*np.meshgrid(truth["longitude"], truth["latitude"]))
    share = uniform_filter(sea.astype(float), 2 * COAST + 1)
    found = {
        "open sea": share > 0.999,
        "coast": (share <= 0.999) & (share >= 0.001),
        "land": share < 0.001,
    }
    gravity = truth["gravity_anomaly"].to_numpy()
    roughness = gaussian_filter((gravity - gaussian_filter(gravity, 7)) ** 2, 15)
    third = np.searchsorted(np.quantile(roughness, [1 / 3, 2 / 3]), roughness)
    return (
        {"all": sea | ~sea}
        | found
        | {name: third == at for at, name in enumerate(["smooth", "middle", "rough"])}
    )


def errors(result, truth):
    rows, by_zone = {}, zones(truth)
    for name in truth.data_vars:
        error, sigma = (
            result[name].to_numpy() - truth[name].to_numpy(),
            result[f"{name}_sigma"].to_numpy(),
        )
        for zone, inside in by_zone.items():
            if (known := inside & np.isfinite(error)).any():
                own, ratio = error[known], (error / sigma)[known]
                rows[name, zone] = {
                    "rms": np.sqrt(np.mean(own**2)),
                    "mean": own.mean(),
                    "error/sigma": np.sqrt(np.mean(ratio**2)),
                    "correlation": np.corrcoef(
                        result[name].to_numpy()[known], truth[name].to_numpy()[known]
                    )[0, 1],
                }
    return pd.DataFrame(rows).T


def cruise_errors(store, folder):
    found = (
        xr.open_zarr(store, group="cruises")
        .to_dataframe()
        .astype({"cruise": int})
        .set_index("cruise")
    )
    true = pd.read_csv(folder / "true_cruises.csv", index_col="cruise").loc[found.index]
    error = found[["bias", "drift"]] - true
    return pd.DataFrame(
        {
            "true rms": np.sqrt((true**2).mean()),
            "error rms": np.sqrt((error**2).mean()),
            "largest": error.abs().max(),
            "error/sigma": np.sqrt(
                ((error / found[["bias_sigma", "drift_sigma"]].to_numpy()) ** 2).mean()
            ),
        }
    )


def draw(result, path):
    """The README's map."""
    box, figure = box_of(result), Figure(figsize=(10, 9), layout="compressed")
    panels = (
        ("geoid", "Geoid (m)", 1, "viridis"),
        ("geoid_sigma", "Its predicted error (cm)", 100, "magma_r"),
    )
    for axes, (name, title, factor, colours) in zip(figure.subplots(2), panels, strict=True):
        values = factor * result[name].to_numpy()
        low, high = colour_limits(values)
        figure.colorbar(
            axes.imshow(values, colours, vmin=low, vmax=high, extent=box, origin="lower"),
            extend="both",
        )
        frame(axes, box)
        axes.set_title(title)
    figure.savefig(path, dpi=85, bbox_inches="tight")


def main(area="mediterranean", *variants):
    folder = INPUT / area
    for variant in variants or ["defaults"]:
        workflow = surveyed(area)
        workflow["output"]["path"] = store = folder / f"{variant}.zarr"
        VARIANTS[variant](workflow)
        with replay.recorded() as run, display.progress() as progress:
            result = tilegeo.run(workflow, overwrite=True, progress=progress)
        print(variant)
        replay.save(run, folder / f"{variant}.json")
        replay.show(run)
        cells = xr.open_zarr(store, group="cells").drop_dims(["data", "degree"]).to_dataframe()
        print(
            cells.filter(regex="observations|iterations|calibration|seconds")
            .describe()
            .round(2)
            .to_string()
        )
        print(errors(result, xr.load_dataset(folder / "truth.nc")).round(4).to_string())
        draw(result, folder / f"{variant}.jpg")
        if variant != "cruises_by_cell":
            print(cruise_errors(store, folder).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
