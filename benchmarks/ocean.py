"""The sea surface in closed loop and on real input: python -m benchmarks.ocean [NAME ...]

Stores and maps go into workflows/.
"""

import sys
import tomllib

import numpy as np
import pandas as pd
import xarray as xr

import tilegeo
from benchmarks.real_data import DATA, ROOT, load
from tilegeo.field.surface import Surface
from tilegeo.formats.coastlines import is_sea
from tilegeo.simulation.truth import Truth

CURRENTS = ["current_east", "current_north"]


def real_topography():
    """The Mediterranean's, and where it is known."""
    (path,) = (DATA / "med_altimetry/gridded").glob("*20160515*.nc")
    grid = tilegeo.read_grid(path, "adt") - tilegeo.read_grid(path, "sla")
    surface = Surface(
        "topography", grid["longitude"].to_numpy(), grid["latitude"].to_numpy(), grid.to_numpy()
    )
    return surface.filled(), grid


def add_topography(folder, topography):
    table = pd.read_csv(folder / "altimetry.csv")
    table["value"] += topography.at(
        table["longitude"].to_numpy(), table["latitude"].to_numpy(), extended=True
    )
    table.to_csv(folder / "altimetry.csv", index=False)


def true_sea(topography, grid, result):
    """The surface that the altimeter saw and its currents, at the result's nodes where the `grid`
    is known.

    Centred differences on the grid would not do. They lack short waves that are in the data.
    """
    known = grid.interp(longitude=result["longitude"], latitude=result["latitude"])
    (east, north), step = np.meshgrid(result["longitude"], result["latitude"]), 1e-3
    factor = 9.8 / (2 * 7.292115e-5 * np.sin(np.radians(north)) * 111_195 * 2 * step)

    def rise(eastward, northward):
        ahead, behind = (
            topography.at(east + s * eastward, north + s * northward, extended=True)
            for s in (1, -1)
        )
        return known.copy(data=ahead - behind).where(known.notnull())

    currents = -factor * rise(0, step), factor * rise(step, 0) / np.cos(np.radians(north))
    return xr.Dataset(
        {"mean_dynamic_topography": known, **dict(zip(CURRENTS, currents, strict=True))}
    )


def sea_errors(result, truth):
    figures = {}
    for name in truth.data_vars:
        error = (result[name] - truth[name]).load()
        figures[f"{name}: sd"] = float(error.std())
        figures[f"{name}: correlation"] = float(xr.corr(result[name].load(), truth[name]))
        figures[f"{name}: error/sigma"] = float(
            np.sqrt(((error / result[f"{name}_sigma"]) ** 2).mean())
        )
    return figures


def closed_loop(
    folder, topography=None, bounds=(2, 11, 37, 43), observations=80_000, dense=True, **sections
):
    """Simulated altimetry with biases and tilts, satellite grids, and gravity.

    `dense` gravity is a 5′ grid good to 1 mGal; else it is land stations and ship lines good to 2
    and 5 mGal.
    """
    filled, grid = topography or real_topography()
    folder = folder / "input" / "sea"
    path = tilegeo.simulate(
        folder, bounds=bounds, spacing="7.5m", observations=observations, overwrite=True
    )
    add_topography(folder, filled)
    workflow = tomllib.loads(path.read_text()) | sections
    del workflow["terrain"]
    if dense:
        field, noise = np.random.default_rng(0).spawn(2)  # as `simulate` draws its truth
        east, north = (
            one.ravel()
            for one in np.meshgrid(
                *(np.arange(low - 1, high + 1, 1 / 12) for low, high in (bounds[:2], bounds[2:]))
            )
        )
        value = Truth.draw(720, field).evaluate(
            "gravity_anomaly", east, north, 0 * east, 1
        ) + noise.standard_normal(east.size)
        pd.DataFrame({"longitude": east, "latitude": north, "value": value}).to_csv(
            folder / "grid.csv", index=False
        )
        workflow["data"] = [
            data for data in workflow["data"] if data["quantity"] != "gravity_anomaly"
        ]
        workflow["data"].append({"path": "grid.csv", "quantity": "gravity_anomaly", "sigma": 1})
    for section, key in [
        (workflow["reference"], "model"),
        *((data, "path") for data in workflow["data"]),
    ]:
        section[key] = folder / section[key]
    workflow["output"] = {
        "path": folder / "result.zarr",
        "quantities": ["mean_dynamic_topography", *CURRENTS],
    }
    result = tilegeo.run(workflow, overwrite=True)
    truth = true_sea(filled, grid, result)
    tilegeo.plot_map(result, "mean_dynamic_topography", truth=truth).savefig(folder / "map.png")
    return sea_errors(result, truth)


def ship_lines(folder):
    return closed_loop(folder, observations=40_000, dense=False)


def combination(folder):
    """The geoid's error at sea.

    As in the paper, the topography is not modelled, except in the last row.
    """
    place, figures = folder / "input" / "combination", {}
    tilegeo.simulate(
        place, bounds=(2, 20, 35, 44), observations=30_000, track_bias=0.0, overwrite=True
    )
    truth = xr.load_dataset(place / "truth.nc")["height_anomaly"]
    sea = is_sea(*np.meshgrid(truth["longitude"], truth["latitude"]))
    steps = {
        "altimetry alone": 1,
        "with the topography left in": 1,
        "T and T_rr added": 3,
        "gravity added": 5,
    }
    for step, count in (steps | {"the topography modelled": 5}).items():
        if step == "with the topography left in":
            add_topography(place, real_topography()[0])
        workflow = load("combination", folder)
        if step not in steps:
            workflow["data"][0]["quantity"] = "sea_surface_height"
        workflow["data"] = workflow["data"][:count]
        error = (tilegeo.run(workflow, overwrite=True)["geoid"].to_numpy() - truth.to_numpy())[sea]
        figures |= {f"{step}: rms": np.sqrt(np.mean(error**2)), f"{step}: sd": error.std()}
    return figures


def estimators(_folder=None, tracks=500, sizes=(100, 400)):
    """The paper's simulation: a = 0.2, b = 0.001, C₀ = 0.02, T = 25, σ² = 0.0009."""
    random, tables = np.random.default_rng(0), {}
    for size in sizes:
        time = np.arange(1.0, size + 1)
        signals = random.multivariate_normal(
            0 * time, 0.02 * np.exp(-np.abs(time[:, None] - time) / 25), tracks, method="cholesky"
        )
        values = 0.2 + 0.001 * time + signals + random.normal(0, 0.03, signals.shape)
        for estimator in ("cov1", "cov2", "var1", "var2"):
            fits = [tilegeo.fit_track(time, one, estimator) for one in values]
            errors = np.array([fit.signal for fit in fits]) - signals
            tables[size, estimator] = {
                "a": np.mean([fit.bias for fit in fits]) - 0.2,
                "b": np.mean([fit.tilt for fit in fits]) - 0.001,
                "noise": np.mean([fit.noise_variance for fit in fits]) - 0.0009,
                "C0": np.mean([fit.signal_variance for fit in fits]) - 0.02,
                "T": np.mean([fit.correlation_length for fit in fits]) - 25,
                "error": np.sqrt(np.mean(errors**2)),
                "predicted": np.sqrt(np.mean([fit.signal_sigma**2 for fit in fits])),
            }
    return pd.DataFrame(tables).T


def held_out_tracks(folder):
    """Every fifth pass of the Mediterranean file is set aside.

    Returns the files of the others and of these.
    """
    data = load("mediterranean_tracks", folder)["data"][0]
    table = tilegeo.read_table(data["path"], data["columns"])
    track = tilegeo.split_passes(table["longitude"], table["latitude"], table["time"] * 86_400)
    (folder / "input").mkdir(exist_ok=True)
    paths = folder / "input" / "known.csv", folder / "input" / "left_out.csv"
    for path, rows in zip(paths, (track % 5 != 0, track % 5 == 0), strict=True):
        table.assign(track=track)[rows].to_csv(path, index=False)
    return paths


if __name__ == "__main__":
    cases = {one.__name__: one for one in (closed_loop, ship_lines, combination, estimators)}
    for case in sys.argv[1:] or cases:
        (ROOT / "workflows" / "input").mkdir(exist_ok=True)
        figures = cases[case](ROOT / "workflows")
        print(
            case,
            (pd.Series(figures) if isinstance(figures, dict) else figures).round(5).to_string(),
            sep="\n",
        )
