"""An altimeter's slopes along its track as data."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import tilegeo
from tests.toy_earth import rms
from tilegeo import InputError

BOUNDS = (-42, -40, 34, 36)
SLOPE = "along_track_slope (microradian)"


def geoid(east, north):
    return 0.3 * np.sin(4 * east + north) * np.cos(5 * north)


def slopes(noise=0.02):
    """Differences of simulated heights, whose passes have orbit errors of metres, and gaps."""
    random = np.random.default_rng(0)
    table = tilegeo.ground_tracks("saral+gfo", (-43, -39, 33, 37), (23_376, 23_411))
    flight = (table["time"].diff().abs() > 1e-3).cumsum()
    value = geoid(table["longitude"], table["latitude"]) + random.normal(0, noise, len(table))
    value += random.normal(0, 3, flight.max() + 1)[flight]
    first, second = table[:-1], table[1:]
    ends = [one[axis].to_numpy() for one in (first, second) for axis in ("longitude", "latitude")]
    middles = table[["longitude", "latitude", "time"]].rolling(2).mean()[1:]
    middles[SLOPE] = 1e6 * np.diff(value) / Geod(ellps="WGS84").inv(*ends)[2]
    return middles[(np.diff(flight) == 0) & (random.random(len(middles)) > 0.01)]


def job(folder, table, **keys):
    table.to_csv(folder / "a.csv", index=False)
    return {
        "region": {"bounds": BOUNDS, "spacing": 0.125},
        "data": [{"path": folder / "a.csv", "quantity": "sea_surface_slope"} | keys],
        "output": {"path": folder / "sea.zarr", "quantities": ["deflection_north"]},
    }


def test_slopes_give_the_field_whatever_the_orbits_err_by(run, tmp_path):
    result = run(job(tmp_path, slopes()))
    east, north = result["longitude"], result["latitude"]
    truth = (geoid(east, north) - geoid(east, north + 1e-4)) / 11.1 * 206_265
    error = result["deflection_north"] - truth
    assert rms(error) < 0.15 * rms(truth)
    assert rms(error / result["deflection_north_sigma"]) < 1.3


def test_the_heights_between_slopes_are_exact_but_for_a_constant(tmp_path):
    workflow = job(tmp_path, slopes(noise=0), sigma=1.0)
    heights = tilegeo.cell_observations(workflow)
    left = pd.Series(heights.value - geoid(heights.points.longitude, heights.points.latitude))
    assert left.groupby(heights.track).agg(np.ptp).max() < 1e-3
    # One arc second over 6.3 km, and shared by two heights.
    assert np.median(heights.sigma) == pytest.approx(0.0305 / np.sqrt(2), rel=0.08)


def test_init_knows_slopes_and_their_unit_is_never_guessed(tmp_path):
    job(tmp_path, slopes())
    (data,) = tomllib.loads(tilegeo.starter_workflow([tmp_path / "a.csv"], tmp_path))["data"]
    assert data["quantity"] == "sea_surface_slope"
    with pytest.raises(InputError, match="Name their unit in the header"):
        tilegeo.plan(job(tmp_path, slopes().rename(columns={SLOPE: "slope"})))
    with pytest.raises(InputError, match="order in which they were measured"):
        tilegeo.plan(job(tmp_path, slopes().sample(frac=1, random_state=0)))
