"""Jobs at sea with all defaults, against fields that are known in closed form, and real stations on
the sea floor.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.scoreboard.marine_gravity import sea_floor_stations
from tests import toy_earth as toy
from tests.toy_earth import rms

ATLANTIC, GULF_OF_GUINEA = (-31, -29, 59.5, 60.5), (-0.5, 0.5, -2.5, -1.5)
DEGREES = np.geomspace(400, 1500, 12)


def topography(longitude, latitude):
    return 0.4 + 0.05 * (longitude + 30) - 0.08 * (latitude - 60)


def test_sea_surface_heights_hold_a_topography_and_the_permanent_tide(run, tmp_path):
    ships, tracks = toy.scattered(ATLANTIC, 600), toy.scattered(ATLANTIC, 500, seed=1)
    noise = np.random.default_rng(0).standard_normal(600)
    ships["value"] = toy.long_waves(*ships.T.values)[1] + 0.5 * noise
    # Ekman (1989): the mean geoid lies (1 + k)(9.9 − 29.6 sin²φ) cm above the tide-free one.
    tide = 1.3 * (0.099 - 0.296 * np.sin(np.radians(tracks["latitude"])) ** 2)
    tracks["value"] = (
        toy.long_waves(*tracks.T.values)[0]
        + topography(*tracks.T.values)
        + tide
        + 0.02 * noise[:500]
    )
    data = [
        toy.entry(tmp_path, "g", ships, "gravity_anomaly"),
        toy.entry(tmp_path, "h", tracks, "sea_surface_height"),
    ]
    job = toy.workflow(tmp_path, ATLANTIC, data, ["geoid"])
    result = run(job)
    assert rms(result["geoid"] - toy.long_waves(*toy.nodes(result))[0]) < 0.01
    assert "taken as mean-tide" in result.attrs["notes"]

    job["output"]["quantities"] = ["mean_dynamic_topography"]
    result = run(job, overwrite=True)
    # The tide is 0.16 m.
    assert rms(result["mean_dynamic_topography"] - topography(*toy.nodes(result))) < 0.015


@pytest.mark.parametrize("draught", [0.0, 2.0])
def test_the_sea_floor_fills_the_gaps_between_ships(run, tmp_path, draught):
    depth, contrast = 2000.0, 2 * np.pi * toy.G * (2670 - 1030) * 1e5
    faded = 3.0 * np.exp(-DEGREES * depth / toy.R)

    def anomaly(longitude, latitude):
        return (
            toy.long_waves(longitude, latitude)[1]
            + toy.waves(longitude, latitude, faded, DEGREES)[1]
        )

    terrain = toy.dem(
        tmp_path,
        GULF_OF_GUINEA,
        lambda *place: toy.waves(*place, 3.0, DEGREES)[1] / contrast - depth,
    )
    ships = toy.scattered(GULF_OF_GUINEA, 120)
    data = [
        toy.entry(
            tmp_path,
            "ships",
            ships.assign(height=-draught, value=anomaly(*ships.T.values)),
            "gravity_anomaly",
        )
    ]
    result = run(toy.workflow(tmp_path, GULF_OF_GUINEA, data, ["gravity_anomaly"], terrain=terrain))
    # The ships alone leave 5 mGal.
    assert rms(result["gravity_anomaly"] - anomaly(*toy.nodes(result))) < 0.3


def test_gravity_on_the_sea_floor_gets_the_free_water_correction(run, tmp_path):
    table = toy.scattered(GULF_OF_GUINEA, 400)
    depth = 100 + 80 * np.sin(3 * table["longitude"]) * np.cos(4 * table["latitude"])
    # Going down through water, gravity grows by the free-air gradient less 4πGρ: 0.2222 mGal for
    # each metre.
    at_surface = toy.observed_gravity(
        table["latitude"], 0 * depth, toy.long_waves(*table.T.values)[1]
    )
    data = [
        toy.entry(
            tmp_path,
            "floor",
            table.assign(height=-depth, value=at_surface + 0.2222 * depth),
            "gravity",
        )
    ]
    result = run(toy.workflow(tmp_path, GULF_OF_GUINEA, data, ["gravity_anomaly"]))
    assert rms(result["gravity_anomaly"] - toy.long_waves(*toy.nodes(result))[1]) < 0.1
    assert not result["surface_height"].any()


@pytest.mark.parametrize("dem", [None, "dem_mask/etopo2_west_mediterranean.nc"])
def test_real_sea_floor_stations_give_their_authors_anomalies(run, tmp_path, data, dem):
    table = sea_floor_stations()
    authors = pd.DataFrame(
        {"longitude": table["longitude"], "latitude": table["latitude"], "value": table["anomaly"]}
    )
    job = {
        "region": {"bounds": (15.75, 17, 41, 42)},
        "reference": {"model": data / "ggm/EGM2008_to360.gfc.gz"},
        "data": [
            toy.entry(
                tmp_path, "floor", table.drop(columns="anomaly"), "gravity", sigma=0.1, check=False
            )
        ],
        "points": [toy.entry(tmp_path, "authors", authors.assign(height=0.0), "gravity_anomaly")],
        "output": {"path": tmp_path / "result.zarr"},
    }
    run(job | ({"terrain": {"dem": data / dem}} if dem else {}))
    assert xr.open_zarr(tmp_path / "result.zarr", group="points/authors").attrs["sd"] < 0.5
