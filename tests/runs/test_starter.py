"""From a user's files to a workflow whose inputs are checked."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests.cli.test_commands import command
from tilegeo import InputError


def test_init_writes_a_workflow_that_runs(tmp_path, run):
    folder = tilegeo.simulate(
        tmp_path / "loop", bounds=(8, 11, 39, 41), observations=1500, max_degree=360
    ).parent
    pd.read_csv(folder / "ship_gravity.csv")[["latitude", "longitude", "value"]].to_csv(
        folder / "cruise.txt", sep=" ", header=False, index=False
    )
    files = ["reference.gfc", "terrain.nc", "land_gravity.csv", "cruise.txt", "potential.csv"]
    done = command("init", *files, "--out", "mine.toml", cwd=folder)
    assert "the columns are guessed" in done.stdout, done.stderr
    workflow = tomllib.loads((folder / "mine.toml").read_text())
    assert [data["quantity"] for data in workflow["data"]] == [
        "gravity_anomaly",
        "gravity_anomaly",
        "potential",
    ]
    assert workflow["data"][1]["columns"] == ["latitude", "longitude", "value"]
    assert np.isfinite(run(folder / "mine.toml")["geoid"]).all()
    assert "--overwrite" in command("init", *files, "--out", "mine.toml", cwd=folder).stderr


def test_values_in_another_unit_are_refused(tmp_path):
    path = tilegeo.simulate(tmp_path, bounds=(8, 10, 39, 41), observations=300, max_degree=200)
    table = pd.read_csv(tmp_path / "land_gravity.csv")
    table.assign(value=table["value"] * 1e-5).to_csv(tmp_path / "land_gravity.csv", index=False)
    with pytest.raises(InputError, match=r"land_gravity\.csv: .*unit of the values were m/s²"):
        tilegeo.plan(path)


def test_init_takes_the_system_of_a_projected_table(tmp_path):
    east, north = np.random.default_rng(0).uniform((450e3, 4.95e6), (550e3, 5.05e6), (50, 2)).T
    pd.DataFrame({"easting": east, "northing": north, "faa": 1.5}).to_csv(
        path := tmp_path / "utm.csv", index=False
    )
    with pytest.raises(InputError, match="--crs"):
        tilegeo.starter_workflow([path])
    workflow = tomllib.loads(tilegeo.starter_workflow([path], crs="EPSG:32633"))
    assert workflow["region"]["bounds"] == pytest.approx([14.4, 15.6, 44.7, 45.6], abs=0.15)
    assert tilegeo.plan(workflow).cells["observations"].sum() == 50


def test_init_takes_u_and_v_for_the_two_components_of_a_current(tmp_path):
    values = np.random.default_rng(0).uniform((-41, 34, 0, 0), (-40, 35, 1, 1), (50, 4)).T
    columns = {
        name: ("row", own) for name, own in zip(["lon", "lat", "vd", "ud"], values, strict=True)
    }
    xr.Dataset(columns).to_netcdf(tmp_path / "buoys.nc")
    data = tomllib.loads(tilegeo.starter_workflow([tmp_path / "buoys.nc"], tmp_path))["data"]
    assert {one["quantity"]: one["variable"] for one in data} == {
        "current_east": "ud",
        "current_north": "vd",
    }
