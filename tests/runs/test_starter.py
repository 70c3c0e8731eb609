"""From a user's files to a workflow whose inputs are checked."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests import toy_earth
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


def test_init_holds_every_station_and_takes_geoids_and_benchmarks_for_checks(tmp_path):
    table = toy_earth.scattered((10.02, 11.47, -34.83, -33.51), 400, margin=0)
    gravity = toy_earth.waves(table["longitude"], table["latitude"], 8.0, np.arange(300, 3000, 200))
    table.assign(faa=gravity[1], height=0.0).to_csv(tmp_path / "stations.csv", index=False)
    table[:20].assign(h=130.0, H=100.0).to_csv(tmp_path / "marks.csv", index=False)
    axes = {"latitude": np.linspace(-35, -33, 90), "longitude": np.linspace(10, 12, 90)}
    official = xr.Dataset({"geoid": (list(axes), np.full((90, 90), 30.0), {"units": "m"})}, axes)
    tilegeo.export(official, tmp_path / "official.isg")
    workflow = tomllib.loads(tilegeo.starter_workflow(sorted(tmp_path.iterdir()), tmp_path))
    assert [one["name"] for one in workflow["data"]] == ["stations"]
    assert [one["name"] for one in workflow["points"]] == ["marks", "official"]
    west, east, south, north = workflow["region"]["bounds"]
    assert table["longitude"].between(west, east).all()
    assert table["latitude"].between(south, north).all()


def test_rougher_field_gets_a_finer_grid_whose_loss_is_as_stated(tmp_path):
    table = toy_earth.scattered((10, 14, -2, 2), 3000, margin=0)
    degrees = np.geomspace(100, 5000, 60)
    found = []
    for size in (0.3, 6.0):

        def field(east, north, size=size):
            return toy_earth.waves(east, north, size * (degrees / 500) ** -0.3, degrees)

        heights, gravity = field(table["longitude"], table["latitude"])
        table.assign(faa=gravity, height=0.0).to_csv(tmp_path / "stations.csv", index=False)
        text = tilegeo.starter_workflow([tmp_path / "stations.csv"])
        step = int(tomllib.loads(text)["region"]["spacing"][:-1]) / 60
        axes = {"latitude": np.arange(-2, 2.2, step), "longitude": np.arange(10, 14.2, step)}
        grid = xr.DataArray(field(*np.meshgrid(axes["longitude"], axes["latitude"]))[0], axes)
        found.append((step, 100 * toy_earth.rms(grid.interp(table.to_xarray()) - heights)))
    (smooth, _), (rough, loss) = found
    assert rough < smooth
    assert loss < 0.5
    assert float(re.search(r"lose about (\S+) cm", text)[1]) == pytest.approx(loss, rel=0.6)
