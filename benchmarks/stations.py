"""Real stations, left out, beside two krigings: python -m benchmarks.stations [CASE[:SEED] ...]

Left out are all stations whose longitude and latitude modulo 1.5° are both under 0.5° (the holes),
and a random fifth of the rest. All cases use the same defaults.
"""

import sys
import tempfile
import time
from pathlib import Path

import boule
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

import tilegeo
from benchmarks.real_data import DATA
from tilegeo.checks.rivals import rms
from tilegeo.field.points import unit_vectors

BOUGUER = 0.1119
"""In mGal/m."""
COLUMNS = ["longitude", "latitude", "height", "value"]


def parana(surveys=False):
    table = pd.read_csv(DATA / "parana/stations.csv.gz").drop_duplicates(["LAT", "LONG"])
    table = table.rename(
        columns={"LAT": "latitude", "LONG": "longitude", "h": "height", "layer": "survey"}
    )
    normal = boule.GRS80.normal_gravity(
        (None, table["latitude"].to_numpy(), table["height"].to_numpy())
    )
    table = table.assign(value=table["g"] - normal)[COLUMNS + ["survey"] * surveys]
    return table, (-54, -48, -26, -23), {"reference": {"model": DATA / "ggm/EGM2008_to360.gfc.gz"}}


def new_mexico(dem=False):
    table = pd.read_csv(
        DATA / "new_mexico/nmfa",
        sep=r"\s+",
        names=["id", "latitude", "longitude", "height", "value"],
    )
    sections = {"reference": {"model": DATA / "ggm/EGM96.gfc.gz"}}
    if dem:
        sections["terrain"] = {"dem": DATA / "new_mexico/nmdtm"}
    return (
        table.drop_duplicates(["latitude", "longitude"])[COLUMNS],
        (-107.75, -105.25, 31.75, 34.75),
        sections,
    )


def auvergne_nodes():
    """All 60,000 nodes of the grid, with their heights."""
    anomaly, height = (
        pd.read_csv(
            DATA / "auvergne" / file, sep=r"\s+", names=["latitude", "longitude", name]
        ).round(4)
        for file, name in (("anomaly.xyz", "value"), ("elevation.xyz", "height"))
    )
    return anomaly.merge(height)[COLUMNS]


def auvergne():
    table = auvergne_nodes().sample(frac=1 / 8, random_state=1)
    return (
        table,
        (0.5, 5.5, 44.5, 47.5),
        {"reference": {"model": DATA / "ggm/EGM2008_to360.gfc.gz"}},
    )


CASES = {
    "parana": parana,
    "parana_surveys": lambda: parana(surveys=True),
    "new_mexico": new_mexico,
    "new_mexico_dem": lambda: new_mexico(dem=True),
    "auvergne": auvergne,
}


def split(table, bounds, seed, share=0.2):
    """The known stations, and those left out within the region."""
    in_hole = (table["longitude"] % 1.5 < 0.5) & (table["latitude"] % 1.5 < 0.5)
    is_known = ~in_hole & (np.random.default_rng(seed).random(len(table)) >= share)
    inside = table["longitude"].between(*bounds[:2]) & table["latitude"].between(*bounds[2:])
    return table[is_known], table.assign(in_hole=in_hole)[~is_known & inside].reset_index(drop=True)


def kilometres(table):
    return 6371 * unit_vectors(table["longitude"].to_numpy(), table["latitude"].to_numpy()).T


def kriged(known, wanted, slope, count=60):
    """Ordinary kriging, exponential with 100 km and a nugget of 0.003, after `slope` times the
    height is taken out.
    """
    distance, nearest = cKDTree(kilometres(known)).query(kilometres(wanted), count)
    places, values = kilometres(known), (known["value"] - slope * known["height"]).to_numpy()
    matrix, found = np.ones((count + 1, count + 1)), np.empty(len(wanted))
    matrix[-1, -1] = 0
    for row, index in enumerate(nearest):
        between = np.linalg.norm(places[index, None] - places[index], axis=2)
        matrix[:-1, :-1] = np.exp(-between / 100) + 0.003 * np.eye(count)
        found[row] = (
            np.linalg.solve(matrix, np.append(np.exp(-distance[row] / 100), 1))[:-1] @ values[index]
        )
    return found + slope * wanted["height"]


def left_out(folder, table, bounds, sections, seed=0, run=tilegeo.run):
    """The figures of one case."""
    known, wanted = split(table, bounds, seed)
    known.to_csv(folder / "known.csv", index=False)
    wanted[COLUMNS].to_csv(folder / "left_out.csv", index=False)
    workflow = sections | {
        "region": {"bounds": bounds},
        "data": [{"path": folder / "known.csv", "quantity": "gravity_anomaly"}],
        "points": [{"path": folder / "left_out.csv", "quantity": "gravity_anomaly"}],
        "output": {
            "path": folder / "result.zarr",
            "quantities": ["height_anomaly", "gravity_anomaly"],
        },
    }
    run(workflow, overwrite=True, report=False)
    points = xr.open_zarr(folder / "result.zarr", group="points/left_out").to_dataframe()
    errors = {
        "tilegeo": wanted["value"] - points["predicted"],
        "bouguer": wanted["value"] - kriged(known, wanted, BOUGUER),
        "kriging": wanted["value"] - kriged(known, wanted, 0.0),
    }
    in_hole, ratio = wanted["in_hole"], errors["tilegeo"] / points["misfit_sigma"]
    figures = {f"{name} single": rms(error[~in_hole]) for name, error in errors.items()}
    figures |= {f"{name} holes": rms(error[in_hole]) for name, error in errors.items()}
    nearest = cKDTree(kilometres(known)).query(kilometres(wanted[~in_hole]), 12)[1]
    thirds = pd.qcut(known["height"].to_numpy()[nearest].std(axis=1), 3, ["flat", "hilly", "rough"])
    figures |= {
        f"ratio {name}": rms(own) for name, own in ratio[~in_hole].groupby(thirds, observed=True)
    }
    return figures | {
        "ratio holes": rms(ratio[in_hole]),
        "% beyond 3": 100 * (ratio.abs() > 3).mean(),
    }


if __name__ == "__main__":
    rows = {}
    for case in sys.argv[1:] or [f"{name}:{seed}" for name in CASES for seed in range(3)]:
        name, _, seed = case.partition(":")
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            rows[case] = left_out(Path(folder), *CASES[name](), seed=int(seed or 0))
            rows[case]["seconds"] = time.perf_counter() - start
    print(pd.DataFrame(rows).T.round(2).to_string())
