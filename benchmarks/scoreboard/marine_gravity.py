"""Real gravity at sea."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import griddata

import tilegeo
from benchmarks.real_data import DATA
from benchmarks.scoreboard.rivals import (
    EGM2008,
    ON_EGM2008,
    egm2008,
    kriged_residuals,
)
from benchmarks.scoreboard.scores import data_set, predicted_at, score_of

PLACE = ["longitude", "latitude"]
STRETCHES = [(-34, -31, -17, -8), (-32, -26, -23, -17), (-28, -25, -29, -23)]
"""Regions that hold the whole of the ship's line in the South Atlantic."""


def sea_floor_stations():
    """Observed gravity as `value`, and the authors' free-air anomaly at sea level as `anomaly`."""
    table = pd.read_csv(DATA / "manfredonia/grav_OGS60_anomaly.csv")
    names = {
        "xg": "longitude",
        "yg": "latitude",
        "hnew": "height",
        "gobs": "value",
        "fa": "anomaly",
    }
    return table[list(names)].rename(columns=names)


def sea_floor(folder):
    """The stations are in the Potsdam datum.

    Every second is left out, and all are judged by the authors' anomalies.
    """
    table = sea_floor_stations()
    known, authors = table[::2], table[PLACE].assign(height=0.0, value=table["anomaly"])
    data = data_set(folder, known.drop(columns="anomaly"), "gravity", corrections=["potsdam"])
    workflow = ON_EGM2008 | {"region": {"bounds": (15.75, 17, 41, 42)}, "data": [data]}
    found = predicted_at(folder, workflow, authors=("gravity_anomaly", authors))["authors"]
    grid = np.loadtxt(DATA / "manfredonia/grav_ss.txt")
    sandwell = griddata(grid[:, :2], grid[:, 2], authors[PLACE], "nearest")
    score = score_of("", "mGal", found, egm2008("gravity_anomaly", authors), Sandwell=sandwell)
    yield score.where("stations left out, less their mean", table.index % 2 == 1).about_the_mean()


def sea_floor_and_grid(folder, draws=3):
    """The authors' anomalies and Sandwell's grid. In each draw, 75 stations are left out."""
    table = sea_floor_stations()
    table = table[PLACE].assign(height=0.0, value=table["anomaly"])
    grid = np.loadtxt(DATA / "manfredonia/grav_ss.txt")[:, :3]
    grid = pd.DataFrame(grid, columns=[*PLACE, "value"])
    found = {1: [], 2: []}
    for seed in range(draws):
        is_out = np.random.default_rng(10 + seed).permutation(len(table)) < 75
        data = [
            data_set(folder, table[~is_out], "gravity_anomaly"),
            data_set(folder, grid, "gravity_anomaly", "grid"),
        ]
        for count, tables in found.items():
            workflow = ON_EGM2008 | {
                "region": {"bounds": (15.75, 17, 41, 42)},
                "data": data[:count],
            }
            wanted = ("gravity_anomaly", table[is_out])
            tables.append(predicted_at(folder, workflow, out=wanted)["out"])
    alone, both = (pd.concat(tables, ignore_index=True) for tables in found.values())
    yield score_of(
        "stations left out",
        "mGal",
        both,
        egm2008("gravity_anomaly", both),
        stations_alone=alone["predicted"],
        Sandwell=griddata(grid[PLACE], grid["value"], both[PLACE], "nearest"),
    )


def saral_workflow():
    """As `tilegeo init` writes it for the whole archive."""
    files = [DATA / "south_atlantic/openadb_saral_SSH.tar.xz", EGM2008]
    return tomllib.loads(tilegeo.starter_workflow(files, Path.cwd()))


def ship_from_saral(folder):
    for bounds in STRETCHES:
        score = _ship(folder, saral_workflow(), bounds)
        yield replace(score, what=f"a ship at {-bounds[2]}-{-bounds[3]}°S, less its mean")


def seamount(folder):
    """The same on a satellite-only model, which lacks the seamount at 20.5°S."""
    workflow = saral_workflow() | {"reference": {"model": DATA / "ggm/EIGEN-6S.gfc"}}
    floor = {"terrain": {"dem": DATA / "global_10arcmin/earth-topography-10arcmin.nc"}}
    for more, words in (({}, ""), (floor, ", with a DEM")):
        score = _ship(folder, workflow | more)
        is_on = abs(score.places["latitude"] + 20.5) < 0.5
        yield score.where(f"the ship within 0.5° of the seamount{words}", is_on)
        yield score.where(f"the ship elsewhere{words}", ~is_on)


def _ship(folder, workflow, bounds=STRETCHES[1]):
    """The region is cut to a stretch of the ship's line."""
    workflow["region"]["bounds"] = bounds
    ship, satellite = (
        pd.DataFrame(np.loadtxt(DATA / f"south_atlantic/{name}_03.txt"), columns=[*PLACE, "value"])
        for name in ("ship", "sat")
    )
    ship = ship[
        ship["latitude"].between(*bounds[2:]) & (ship["longitude"] - 360).between(*bounds[:2])
    ]
    found = predicted_at(folder, workflow, ship=("gravity_anomaly", ship))["ship"]
    satellite = satellite.sort_values("latitude")
    sandwell = np.interp(ship["latitude"], satellite["latitude"], satellite["value"])
    what = "a ship's gravity, less its mean"
    return score_of(
        what, "mGal", found, egm2008("gravity_anomaly", ship), Sandwell=sandwell
    ).about_the_mean()


def cruise(folder):
    """Off Newfoundland, every fifth stretch of three hours is left out."""
    table = pd.read_csv(DATA / "ship_gravity/ew0007.csv").dropna(subset="FREEAIR")
    table = pd.DataFrame(
        {"longitude": table["LON"], "latitude": table["LAT"], "value": table["FREEAIR"]}
    )
    bounds = (-47, -42, 43.5, 47.5)
    is_out = np.arange(len(table)) // 180 % 5 == 0
    is_inside = table["longitude"].between(*bounds[:2]) & table["latitude"].between(*bounds[2:])
    known, wanted = table[~is_out], table[is_out & is_inside][::5]
    workflow = ON_EGM2008 | {
        "region": {"bounds": bounds},
        "data": [data_set(folder, known, "gravity_anomaly")],
    }
    found = predicted_at(folder, workflow, left_out=("gravity_anomaly", wanted))["left_out"]
    kriging = kriged_residuals(known[::5], wanted)
    what = "stretches left out, less their mean"
    yield score_of(
        what, "mGal", found, egm2008("gravity_anomaly", wanted), kriging=kriging
    ).about_the_mean()


CASES = {
    one.__name__: one for one in (sea_floor, sea_floor_and_grid, ship_from_saral, seamount, cruise)
}
