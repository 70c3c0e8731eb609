"""Real land data in New Mexico, and the three fits: python -m benchmarks.land [NAME ...]

`peers` needs the extra of that name: pip install '.[peers]'.
"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tilegeo
from benchmarks.real_data import DATA, auvergne_terrain, checks, load

FOLDER = DATA / "new_mexico"


def stations():
    return tilegeo.read_table(FOLDER / "nmfa").reset_index(drop=True)


def reduced(table):
    """The anomalies less EGM96 and the residual terrain."""
    place = table[["longitude", "latitude", "height"]].to_numpy().T
    model = tilegeo.ReferenceField(tilegeo.read_icgem(DATA / "ggm/EGM96.gfc.gz"))
    terrain = tilegeo.ResidualTerrain(tilegeo.read_dem(FOLDER / "nmdtm"), 360)
    return (
        table["value"]
        - model.evaluate("gravity_anomaly", *place)
        - terrain.evaluate("gravity_anomaly", *place)
    )


def reduction(_folder=None):
    theirs = tilegeo.read_table(FOLDER / "gravsoft_outputs/nmfa-egm96-tc0.dat")
    place = theirs[["longitude", "latitude", "height"]].to_numpy().T
    ours = tilegeo.covariance_table(
        tilegeo.Observations.of("gravity_anomaly", *place, value=theirs["value"], sigma=0.1)
    )
    table = pd.read_csv(
        FOLDER / "gravsoft_outputs/covtable_nmfa.txt", sep=r"\s+", header=None
    ).iloc[:20]
    difference = np.interp(table[0], ours["distance"], ours["empirical"]) - table[1]
    return {
        "residuals, sd (mGal)": reduced(stations()).std(),
        "GRAVSOFT's, sd (mGal)": theirs["value"].std(),
        "covariance less GRAVSOFT's to 0.63°, rms over the variance": np.sqrt(
            np.mean(difference**2)
        )
        / table[1][0],
    }


def run_on(folder, table, left_out=None, spacing=0.1, **sections):
    workflow = load("new_mexico", folder) | sections
    table.to_csv(folder / "known.csv", index=False)
    workflow["data"][0]["path"] = folder / "known.csv"
    workflow["region"]["spacing"] = spacing
    if left_out is not None:
        left_out.to_csv(folder / "left_out.csv", index=False)
        workflow["points"].append({"path": folder / "left_out.csv", "quantity": "gravity_anomaly"})
    tilegeo.run(workflow, overwrite=True)
    return workflow


def split():
    table = stations()
    aside = np.random.default_rng(0).random(len(table)) < 0.2
    return table[~aside], table[aside]


def left_out(folder, fit="regularised"):
    """A random fifth of the stations."""
    workflow = run_on(folder, *split(), covariance={"fit": fit})
    points, cells = (
        xr.open_zarr(workflow["output"]["path"], group=name).load()
        for name in ("points/left_out", "cells")
    )
    error = (points["predicted"] - points["observed"]).to_numpy()
    return {
        "rms (mGal)": np.sqrt(np.mean(error**2)),
        "error/sigma": points.attrs["error_over_sigma"],
        "covariance misfit": float(cells["misfit"].mean()),
        **{f"{name}, sd": checks(workflow, name)["sd"] for name in ("xi", "eta", "benchmarks")},
    }


def fits(folder):
    figures = {}
    for fit in ("regularised", "simplex", "tscherning-rapp"):
        figures |= {f"{fit}: {name}": value for name, value in left_out(folder, fit).items()}
        figures[f"{fit}: Auvergne"] = auvergne_terrain(folder, covariance={"fit": fit})[
            "sd_after_datum_fit"
        ]
    return figures


def peers(_folder):
    """Each at its best setting, chosen on the left-out stations themselves; on the anomalies, and
    on our residuals.
    """
    from harmonica import EquivalentSources
    from pykrige import OrdinaryKriging

    tables, figures = split(), {}
    known, wanted = ((t["longitude"] * 93e3, t["latitude"] * 111e3, t["height"]) for t in tables)
    for name, (values, truth) in {
        "anomalies": [t["value"] for t in tables],
        "residuals": map(reduced, tables),
    }.items():
        sources = [
            EquivalentSources(damping=damping, depth=depth).fit(known, values).predict(wanted)
            for damping, depth in product((1e-3, 0.1, 1, 10), (3e3, 6e3, 12e3))
        ]
        kriged = [
            OrdinaryKriging(*known[:2], values, model, nlags=40, weight=True).execute(
                "points", *wanted[:2]
            )[0]
            for model in ("exponential", "spherical", "power")
        ]
        for peer, trials in (("harmonica", sources), ("PyKrige", kriged)):
            figures[f"{peer} on {name}, rms (mGal)"] = min(
                np.sqrt(np.mean((one - truth.to_numpy()) ** 2)) for one in trials
            )
    return figures


def gross_errors(folder):
    """1% of the stations get an error of 20 to 100 mGal, of either sign."""
    table, random = stations(), np.random.default_rng(1)
    planted = random.permutation(len(table))[: len(table) // 100]
    table.loc[planted, "value"] += random.uniform(20, 100, planted.size) * random.choice(
        [-1, 1], planted.size
    )
    workflow = run_on(folder, table)
    flagged = xr.open_zarr(workflow["output"]["path"], group="outliers")["line"].to_numpy() - 2
    found = np.isin(planted, flagged).sum()
    return {
        "found": found / planted.size,
        "good rows flagged": (flagged.size - found) / (len(table) - planted.size),
    }


if __name__ == "__main__":
    cases = {one.__name__: one for one in (reduction, fits, peers, gross_errors)} | {
        "left_out": left_out
    }
    for case in sys.argv[1:] or list(cases)[:-1]:
        with tempfile.TemporaryDirectory() as name:
            print(
                case,
                *(f"  {label}: {value:.4f}" for label, value in cases[case](Path(name)).items()),
                sep="\n",
            )
