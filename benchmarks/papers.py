"""Error ensembles, the gradient tensor and a guessed spectrum: python -m benchmarks.papers [NAME
...]
"""

import os
import sys
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr

import tilegeo
from benchmarks.real_data import DATA
from tilegeo.covariance.prior import guessed_from

DISTANCES = (10, 50, 200)
"""In km."""


def difference_squares(error, cell):
    """Mean squares of north-south differences in grids (members, latitude, longitude): all, and
    across cell borders.
    """
    latitude, error = error["latitude"].to_numpy(), error.transpose("latitude", ...).to_numpy()
    row, figures = np.floor((latitude[-1] - latitude) / cell - 1e-6).clip(0), {}
    for distance in DISTANCES:
        step = round(distance / 111.2 / (latitude[1] - latitude[0]))
        squares = (error[step:] - error[:-step]) ** 2
        figures[distance, "all"] = squares.mean()
        figures[distance, "across borders"] = squares[row[step:] != row[:-step]].mean()
    return pd.Series(figures)


def ensemble(seeds=(0, 1, 2)):
    """The demo's simulation on a grid of 10 km, with fitted spectra.

    The rms of differences is in cm.
    """
    squares, seconds = {"true": [], "ensemble": []}, {}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            path = tilegeo.simulate(
                ".",
                bounds=(2, 11, 37, 46),
                spacing=0.09,
                observations=10_000,
                seed=seed,
                overwrite=True,
            )
            workflow = tomllib.loads(path.read_text())
            for members in (0, 20) if seed == seeds[-1] else (20,):
                workflow["output"] |= {
                    "ensemble": members,
                    "seed": seed,
                    "quantities": ["height_anomaly"],
                }
                start = sum(os.times()[:4])
                result = tilegeo.run(workflow, overwrite=True, report=False).load()
                seconds[members] = sum(os.times()[:4]) - start
            error = (
                result["height_anomaly"] - xr.load_dataset("truth.nc")["height_anomaly"].to_numpy()
            )
        squares["true"].append(difference_squares(error, cell=3))
        squares["ensemble"].append(difference_squares(result["height_anomaly_ensemble"], cell=3))
    print(
        f"{seconds[0]:.0f} s of processor time without an ensemble, "
        f"and {seconds[20]:.0f} s with 20 members"
    )
    table = pd.DataFrame(
        {name: 100 * np.sqrt(sum(own) / len(own)) for name, own in squares.items()}
    )
    return table.assign(ratio=table["true"] / table["ensemble"])


def canobie_tables(every, window=np.s_[130:250, 90:210]):
    """The real grids as tables of tilegeo's quantities, at every so many of their nodes of 200 m.

    The survey's axes are north, east and down, so each element with one vertical derivative changes
    its sign.
    """
    signs = {
        "ee": ("GEE", 1),
        "nn": ("GNN", 1),
        "en": ("GNE", 1),
        "er": ("GED", -1),
        "nr": ("GND", -1),
        "rr": ("GDD", 1),
    }
    tables = {}
    for axes, (name, sign) in signs.items():
        with rasterio.open(DATA / f"australia/canobie/FSF_{name}_2p67_final.ERS") as grid:
            values, (rows, columns) = (
                grid.read(1, masked=True).filled(np.nan),
                np.indices(grid.shape),
            )
            x, y = np.reshape(grid.xy(rows.ravel(), columns.ravel()), (2, *grid.shape))
        longitude, latitude = pyproj.Transformer.from_crs(7854, 4326, always_xy=True).transform(
            x, y
        )
        own = {"longitude": longitude, "latitude": latitude, "value": sign * values}
        tables[axes] = pd.DataFrame(
            {key: one[window][::every, ::every].ravel() for key, one in own.items()}
        ).dropna()
    return tables


def canobie(folder=None, given=("er", "nr"), every=3, run=tilegeo.run, **options):
    """Some components predict T_rr, which is not given, with all defaults."""
    with tempfile.TemporaryDirectory() as name:
        folder, tables = Path(folder or name), canobie_tables(every, **options)
        for axes, table in tables.items():
            table.to_csv(folder / f"{axes}.csv", index=False)
        entries = {
            axes: {"path": folder / f"{axes}.csv", "quantity": f"potential_{axes}", "height": 0.0}
            for axes in tables
        }
        low, high = tables["rr"].min().round(2), tables["rr"].max().round(2)
        workflow = {
            "region": {
                "bounds": [low["longitude"], high["longitude"], low["latitude"], high["latitude"]]
            },
            "data": [entries[axes] for axes in given],
            "points": [entries["rr"]],
            "output": {"path": folder / "result.zarr", "quantities": ["potential_rr"]},
        }
        run(workflow, report=False)
        points = (
            xr.open_zarr(folder / "result.zarr", group="points/rr")
            .to_dataframe()
            .dropna(subset="predicted")
        )
    error = points["observed"] - points["predicted"]
    return pd.Series(
        {
            "correlation": points["observed"].corr(points["predicted"]),
            "sd": points["observed"].std(),
            "error sd": error.std(),
        }
    )


def gradients():
    choices = (("ee", "nn", "en"), ("er", "nr"))
    return pd.DataFrame({" ".join(given): canobie(given=given) for given in choices}).T


def guessed(methods=("simplex", "regularised")):
    """De Gaetani and others: EGM2008's degrees 1501 to 2190 at 24,328 points in 5-14°E, 40-49°N.

    The misfits are rms over the largest empirical value. The fit is not given the cross-covariance.
    """
    model, random = tilegeo.read_icgem(DATA / "ggm/EGM2008_to2190.gfc.gz"), np.random.default_rng(0)
    place = random.uniform(5, 14, 24_328), random.uniform(40, 49, 24_328), 0.0
    whole, removed = (
        tilegeo.ReferenceField(one).at(*place) for one in (model, model.truncated(1500))
    )
    sigmas = {"gravity_anomaly": 0.1, "geoid": 0.001}
    parts = [
        tilegeo.Observations.of(name, *place, value=whole(name) - removed(name), sigma=sigmas[name])
        for name in sigmas
    ]
    data, figures = tilegeo.Observations.concatenate(parts), {}
    for method in methods:
        for guess, prior in (("model", guessed_from(model, 1500)), ("rule", None)):
            fitted = tilegeo.fit_spectrum(
                data, method=method, removed_degree=1500, prior=prior, cross_covariances=False
            )
            table = tilegeo.covariance_table(data, fitted)
            figures[method, guess] = {
                f"{first} × {second}": np.sqrt(np.mean((own["modelled"] - own["empirical"]) ** 2))
                / own["empirical"].max()
                for (first, second), own in table.groupby(["first", "second"])
            } | {
                "share outside the band": 1
                - fitted.variances[1501:2191].sum() / fitted.variances.sum()
            }
    print(f"Residuals: {parts[0].value.std():.1f} mGal and {parts[1].value.std():.3f} m")
    return pd.DataFrame(figures).T


if __name__ == "__main__":
    cases = {one.__name__: one for one in (ensemble, gradients, guessed)}
    for case in sys.argv[1:] or cases:
        print(case, cases[case]().round(3).to_string(), sep="\n", flush=True)
