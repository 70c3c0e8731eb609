"""Real data on land. Every job removes EGM2008 to degree 2190, as a user would."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

import tilegeo
from benchmarks import airborne, stations
from benchmarks.real_data import DATA
from benchmarks.scoreboard.rivals import (
    EGM2008,
    ON_EGM2008,
    WITH_SATELLITES,
    egm2008,
    kriged_bouguer,
)
from benchmarks.scoreboard.scores import Score, data_set, predicted_at, score_of
from tilegeo.heights.correctors import after_datum_fit

AUVERGNE_DEM = {
    "dem": DATA / "auvergne/elevation.xyz",
    "columns": ["latitude", "longitude", "height"],
}
NEW_MEXICO_DEM = {"dem": DATA / "new_mexico/nmdtm"}
GLOBAL_DEM = {"dem": DATA / "global_10arcmin/earth-topography-10arcmin.nc"}
AREAS = {
    "parana": (stations.parana, GLOBAL_DEM, [(-53, -25.5), (-51, -24.5), (-50, -26)]),
    "new_mexico": (stations.new_mexico, NEW_MEXICO_DEM, [(-107, 32.75)]),
    "auvergne": (stations.auvergne, AUVERGNE_DEM, [(2.25, 45), (4, 46)]),
}
"""The stations, the best DEM at hand, and the south-western corners of the gaps of 1°."""


def _workflow(folder, table, bounds, dem=None, quantity="gravity_anomaly"):
    workflow = ON_EGM2008 | {
        "region": {"bounds": bounds},
        "data": [data_set(folder, table, quantity)],
    }
    return workflow | ({"terrain": dem} if dem else {})


def _at_benchmarks(found, **rivals):
    score = score_of(
        "benchmarks, less their mean", "cm", found, egm2008("height_anomaly", found), **rivals
    )
    yield score.about_the_mean()
    place = found["longitude"].to_numpy(), found["latitude"].to_numpy()
    yield score.changed(
        "benchmarks, after a datum fit", lambda error: after_datum_fit(error, *place)
    )


def auvergne_geoid(folder, reference=ON_EGM2008):
    marks = tilegeo.read_table(DATA / "auvergne/gnss.dat", ["latitude", "longitude", "value"])
    workflow = _workflow(
        folder, stations.auvergne_nodes().drop(columns="height"), (1, 5, 45, 47), AUVERGNE_DEM
    )
    workflow |= reference
    found = predicted_at(folder, workflow, benchmarks=("height_anomaly", marks))["benchmarks"]
    stokes = tilegeo.read_grid(
        DATA / "auvergne/model.xyz", columns=["latitude", "longitude", "value"]
    )
    place = {axis: xr.DataArray(found[axis].to_numpy()) for axis in ("longitude", "latitude")}
    yield from _at_benchmarks(found, Stokes_geoid=stokes.interp(place))


def parana_geoid(folder, reference=ON_EGM2008):
    names = ["latitude", "longitude", "h", "height"]
    marks = pd.read_csv(DATA / "parana/benchmarks.txt", sep=r"\s+", comment="%", names=names)
    marks["value"] = marks.pop("h") - marks["height"]
    table = pd.read_csv(DATA / "parana/stations.csv.gz")
    workflow = _workflow(folder, table, (-54.5, -48, -26.5, -22.5), quantity="gravity")
    workflow |= reference
    yield from _at_benchmarks(
        predicted_at(folder, workflow, benchmarks=("height_anomaly", marks))["benchmarks"]
    )


def new_mexico_geoid(folder, reference=ON_EGM2008):
    table, _, _ = stations.new_mexico()
    marks = tilegeo.read_table(DATA / "new_mexico/nmzeta.dat")[stations.COLUMNS]
    names = ["id", "latitude", "longitude", "height", "deflection_north", "deflection_east"]
    deflections = pd.read_csv(DATA / "new_mexico/nmdfv", sep=r"\s+", names=names)
    checks = {
        name: (name, deflections.assign(value=deflections[name])[stations.COLUMNS])
        for name in names[-2:]
    }
    workflow = _workflow(folder, table, (-107.9, -105.1, 31.6, 34.9), NEW_MEXICO_DEM)
    workflow |= reference
    found = predicted_at(folder, workflow, benchmarks=("height_anomaly", marks), **checks)
    yield from _at_benchmarks(found["benchmarks"])
    for name in checks:
        what = f"{name.split('_')[1]}ward deflections, less their mean"
        yield score_of(what, "″", found[name], egm2008(name, found[name])).about_the_mean()


def _left_out(folder, what, known, wanted, bounds, dem):
    wanted = wanted[stations.COLUMNS]
    workflow = _workflow(folder, known, bounds, dem)
    found = predicted_at(folder, workflow, left_out=("gravity_anomaly", wanted))["left_out"]
    return score_of(
        what,
        "mGal",
        found,
        egm2008("gravity_anomaly", wanted),
        kriging=kriged_bouguer(known, wanted),
    )


def left_out_stations(area, folder):
    """Without a DEM, as the kriging has none."""
    table, bounds, _ = AREAS[area][0]()
    known, wanted = stations.split(table, bounds, seed=0)
    score = _left_out(folder, "", known, wanted, bounds, None)
    yield score.where("single stations left out", ~wanted["in_hole"])
    yield score.where("stations in holes of 0.5°", wanted["in_hole"])


def gaps(area, folder):
    read, dem, corners = AREAS[area]
    table, bounds, _ = read()
    in_gap = np.any(
        [
            table["longitude"].between(west, west + 1) & table["latitude"].between(south, south + 1)
            for west, south in corners
        ],
        axis=0,
    )
    for name, own in (("without", None), ("with", dem)):
        (folder / name).mkdir(exist_ok=True)
        what = f"stations in gaps of 1°, {name} a DEM"
        yield _left_out(folder / name, what, table[~in_gap], table[in_gap], bounds, own)


def flight_line(folder):
    """Four flights along one line, as `tilegeo init` sets them up. The first is left out."""
    workflow = airborne.started(folder)
    (data,) = workflow["data"]
    table = tilegeo.read_table(airborne.LINES, variable=data["variable"])
    is_out = table["track"] == table["track"].iloc[0]
    known, wanted = table[~is_out], table[is_out][::20]
    workflow["data"] = [data | data_set(folder, known, data["quantity"], variable="value")]
    found = predicted_at(folder, workflow, line=("gravity_anomaly", wanted))["line"].dropna(
        subset="predicted"
    )
    nearest = known["value"].to_numpy()[
        cKDTree(stations.kilometres(known)).query(stations.kilometres(found))[1]
    ]
    yield score_of(
        "a flight left out",
        "mGal",
        found,
        egm2008("gravity_anomaly", found),
        nearest_sample=nearest,
    )


def norway_heights(folder):
    """A random fifth of the benchmarks gets its height from the others and EGM2008."""
    names = ["name", "latitude", "longitude", "orthometric_height", "ellipsoidal_height", "geoid"]
    path = DATA / "norway_gnss_levelling/gps_levelling_data.txt"
    table = pd.read_csv(path, sep=r"\s+", skiprows=1, names=names, encoding="latin-1")
    is_out = np.random.default_rng(0).permutation(len(table)) < len(table) // 5
    wanted = table[is_out]
    found = tilegeo.orthometric_heights(table[~is_out], wanted, geoid=EGM2008, kind="normal").points
    alone = table["geoid"] - egm2008(
        "height_anomaly", table.assign(height=table["orthometric_height"])
    )
    alone = alone[is_out] - alone[~is_out].mean()
    error = found["orthometric_height"] - wanted["orthometric_height"]
    yield Score("heights from GNSS", "cm", wanted, error, found["orthometric_height_sigma"], alone)


GEOIDS = {"auvergne": auvergne_geoid, "parana": parana_geoid, "new_mexico": new_mexico_geoid}
CASES = {
    **{f"{area}_geoid": one for area, one in GEOIDS.items()},
    **{
        f"{area}_two_models": partial(one, reference=WITH_SATELLITES)
        for area, one in GEOIDS.items()
    },
    **{f"{area}_stations": partial(left_out_stations, area) for area in AREAS},
    **{f"{area}_gaps": partial(gaps, area) for area in AREAS},
    **{one.__name__: one for one in (flight_line, norway_heights)},
}
