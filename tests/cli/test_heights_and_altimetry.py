"""The commands that need no workflow."""

import json

import numpy as np
import pandas as pd
import pytest

import tilegeo
from tests.cli.test_commands import command
from tests.heights import mountains
from tests.heights.test_heights import benchmarks_and_geoid


def test_heights_command(tmp_path):
    table, geoid = benchmarks_and_geoid(40)
    table[:30].to_csv(tmp_path / "benchmarks.csv", index=False, sep=";", decimal=",")
    table[30:].drop(columns="H").to_csv(tmp_path / "points.csv", index=False)
    geoid.to_dataset(name="geoid").to_netcdf(tmp_path / "geoid.nc")
    options = [
        "--points",
        "points.csv",
        "--geoid",
        "geoid.nc",
        "--out",
        "out.csv",
        "--grid",
        "hybrid.gtx",
    ]
    done = command("heights", "benchmarks.csv", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["name"].tolist() == table["name"][30:].tolist()
    np.testing.assert_array_less(
        np.abs(found["orthometric_height"] - table["H"][30:].to_numpy()),
        4 * found["orthometric_height_sigma"],
    )
    hybrid = tilegeo.read_grid(tmp_path / "hybrid.gtx").interp(
        longitude=found["longitude"][0], latitude=found["latitude"][0]
    )
    assert hybrid == pytest.approx(
        found["ellipsoidal_height"][0] - found["orthometric_height"][0], abs=0.005
    )


def test_grid_from_a_model_needs_a_dem_in_mountains(tmp_path):
    mountains.stations("helmert").to_csv(tmp_path / "marks.csv", index=False)
    mountains.write_model(tmp_path / "model.gfc")
    mountains.on_nodes()[["surface_height"]].rename(surface_height="height").to_netcdf(
        tmp_path / "dem.nc"
    )
    options = [
        "heights",
        "marks.csv",
        "--geoid",
        "model.gfc",
        "--kind",
        "helmert",
        "--grid",
        "hybrid.nc",
    ]
    refused = command(*options, cwd=tmp_path)
    assert refused.returncode != 0
    assert "--dem" in refused.stderr
    done = command(*options, "--dem", "dem.nc", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    grid = tilegeo.read_grid(tmp_path / "hybrid.nc", "geoid")
    true = mountains.exact(*np.meshgrid(grid["longitude"], grid["latitude"]))
    np.testing.assert_allclose(grid, true["h"] - true["helmert"], atol=0.003)


def test_resolution_and_tracks_commands(tmp_path):
    done = command(
        "resolution", "--mission", "geosat", "--span", 6, "--days", 30, "--latitude", 30, "--json"
    )
    assert json.loads(done.stdout)["mean"] == pytest.approx(0.028, rel=0.08)
    table = tilegeo.ground_tracks("topex", (-50, -40, 25, 35)).drop(columns=["track", "satellite"])
    table.assign(value=np.random.default_rng(0).normal(0.4, 0.03, len(table))).to_csv(
        tmp_path / "tracks.csv", index=False
    )
    done = command("tracks", "tracks.csv", "--json", "--plot", "tracks.png", cwd=tmp_path)
    assert pd.DataFrame(json.loads(done.stdout))["bias"].median() == pytest.approx(0.4, abs=0.01)
    assert (tmp_path / "tracks.png").stat().st_size > 20_000
