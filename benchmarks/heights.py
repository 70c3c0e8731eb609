"""Orthometric heights on real benchmarks, and the spectral solver's speed: python -m
benchmarks.heights [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import tilegeo
from benchmarks import land, real_data, windows
from benchmarks.measuring import measured
from benchmarks.real_data import DATA


def norway(seed=0):
    """A random fifth of the benchmarks is predicted from the others and EGM2008. Norway's heights
    are normal ones.
    """
    table = pd.read_csv(
        DATA / "norway_gnss_levelling/gps_levelling_data.txt",
        sep=r"\s+",
        skiprows=1,
        header=None,
        encoding="latin-1",
    )
    table.columns = [
        "name",
        "latitude",
        "longitude",
        "orthometric_height",
        "ellipsoidal_height",
        "geoid",
    ]
    aside = np.random.default_rng(seed).permutation(len(table)) < len(table) // 5
    model = DATA / "ggm/EGM2008_to360.gfc.gz"
    found = tilegeo.orthometric_heights(
        table[~aside], table[aside], geoid=model, kind="normal"
    ).points
    error = found["orthometric_height"] - table["orthometric_height"][aside]
    return {
        "rms": np.sqrt(np.mean(error**2)),
        "error/sigma": np.sqrt(np.mean((error / found["orthometric_height_sigma"]) ** 2)),
    }


def schemes():
    """Each fifth of the benchmarks is predicted by a whole fit to the others: rms in metres, and
    rms error/sigma.
    """
    auvergne = tilegeo.read_table(DATA / "auvergne/gnss.dat", ["latitude", "longitude", "value"])
    dem = tilegeo.read_dem(DATA / "auvergne/elevation.xyz", ["latitude", "longitude", "height"])
    auvergne["height"] = dem.at(auvergne["longitude"].to_numpy(), auvergne["latitude"].to_numpy())
    gravity = tilegeo.read_table(DATA / "auvergne/anomaly.xyz", ["latitude", "longitude", "value"])
    gravity = gravity.query("44.7 < latitude < 47.3 and 1.2 < longitude < 4.8")
    gravity["height"] = dem.at(gravity["longitude"].to_numpy(), gravity["latitude"].to_numpy())
    gravity = (
        gravity.groupby([gravity["longitude"] // 0.08, gravity["latitude"] // 0.06])
        .mean()
        .reset_index(drop=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        ours = xr.open_zarr(
            land.run_on(Path(folder), land.stations(), spacing="1m")["output"]["path"]
        ).load()
    stokes = tilegeo.read_grid(
        DATA / "auvergne/model.xyz", columns=["latitude", "longitude", "value"]
    )
    areas = {
        "Auvergne": (auvergne, stokes, "EGM2008_to360", gravity),
        "New Mexico": (
            tilegeo.read_table(land.FOLDER / "nmzeta.dat"),
            ours,
            "EGM96",
            land.stations(),
        ),
    }
    figures = {}
    for area, (table, geoid, model, anomalies) in areas.items():
        table = table[["longitude", "latitude"]].assign(
            h=table["height"] + table["value"], H=table["height"]
        )
        options = {
            "hybrid": {"geoid": geoid},
            "spectral": {"geoid": geoid},
            "polynomial": {},
            "integrated": {
                "geoid": DATA / f"ggm/{model}.gfc.gz",
                "gravity": anomalies.assign(sigma=3.0),
                "kind": "normal",
            },
        }
        for method, own in options.items():
            folds = (np.arange(len(table)) % 5 == fold for fold in range(5))
            fits = [
                tilegeo.orthometric_heights(table[~aside], table[aside], method=method, **own)
                for aside in folds
            ]
            found = pd.concat([one.points for one in fits])
            error = found["orthometric_height"] - table["H"]
            ratio = error / found["orthometric_height_sigma"]
            figures[area, method] = {
                "rms": np.sqrt(np.mean(error**2)),
                "error/sigma": np.sqrt(np.mean(ratio**2)),
            }
    return pd.DataFrame(figures).T


def published():
    """In metres: PROJ gives each Auvergne benchmark its height, from an exported grid that was
    fitted to the others.
    """
    table = tilegeo.read_table(DATA / "auvergne/gnss.dat", ["latitude", "longitude", "value"])
    # The file has h − H alone, so any H will do.
    table = table[["longitude", "latitude"]].assign(h=500 + table["value"], H=500.0)
    with tempfile.TemporaryDirectory() as folder:
        store = tilegeo.run(real_data.load("auvergne_terrain", Path(folder)), report=False).load()
        misfits = []
        for line, mark in table.iterrows():
            others = tilegeo.orthometric_heights(table.drop(line), geoid=store, kind="normal")
            tilegeo.export(others.grid(), path := Path(folder) / f"{line}.tif")
            shift = pyproj.Transformer.from_pipeline(
                f"+proj=vgridshift +grids={path} +multiplier=-1"
            )
            misfits.append(
                shift.transform(mark["longitude"], mark["latitude"], mark["h"])[2] - mark["H"]
            )
        checks = xr.open_zarr(
            Path(folder) / "auvergne_terrain.zarr", group="points/benchmarks"
        ).attrs
    stated = tilegeo.orthometric_heights(table, geoid=store, kind="normal").statistics["rms"]
    figures = {
        "rms through PROJ": np.sqrt(np.mean(np.square(misfits))),
        "stated leave-one-out rms": stated,
    }
    return pd.Series(
        figures | {name: checks[name] for name in ("sd", "sd_after_datum_fit", "predicted_error")}
    )


def gridded(nodes, satellites=False):
    """Simulated anomalies and geoid heights on the same nodes of a window of 5°."""
    random, axis = np.random.default_rng(0), np.linspace(0, windows.SIDE, nodes)
    place = [one.ravel() for one in np.meshgrid(windows.WEST + axis, windows.SOUTH + axis)]
    parts = [
        windows.observed(windows.SPECTRUM, random, name, *place, 0, sigma)
        for name, sigma in (("gravity_anomaly", 3), ("geoid", 0.05))
    ]
    if satellites:
        place = [
            one.ravel() for one in np.meshgrid(np.arange(8, 17.1, 0.5), np.arange(36, 45.1, 0.5))
        ]
        parts[1:] = [
            windows.observed(windows.SPECTRUM, random, name, *place, 250e3, sigma)
            for name, sigma in (("potential", 0.02), ("potential_rr", 0.001))
        ]
    return tilegeo.Observations.concatenate(parts)


def spectral():
    """Two inputs of 10,000 nodes each, to the 10,000 nodes of the inner cell, with errors."""
    data, place, found = gridded(100), windows.grid(100), {}
    # Compile.
    tilegeo.Collocation(windows.SPECTRUM, solver="spectral").fit(gridded(20)).predict(
        "geoid", *place
    )
    for solver in ("spectral", "dense"):
        with measured() as run:
            found[solver] = (
                tilegeo.Collocation(windows.SPECTRUM, solver=solver)
                .fit(data)
                .predict("geoid", *place)
            )
        found[solver] += (run,)
    (value, sigma, quick), (exact, exact_sigma, slow) = found.values()
    return pd.Series(
        {
            "spectral (s)": quick.seconds,
            "times faster than dense": slow.seconds / quick.seconds,
            "largest difference in sigmas": np.abs((value - exact) / exact_sigma).max(),
            "largest departure of sigma": np.abs(sigma / exact_sigma - 1).max(),
        }
    )


if __name__ == "__main__":
    cases = {one.__name__: one for one in (schemes, published, spectral)}
    for case in sys.argv[1:] or cases:
        print(case, cases[case]().round(4).to_string(), sep="\n", flush=True)
