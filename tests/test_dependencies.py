"""A small job that calls on every dependency.

`make test-lowest` runs it with each at its declared floor.
"""

import urllib.request

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster

import tilegeo
from tests.cli.test_commands import command


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A simulation with a model, terrain and tracks, after its run."""
    folder = tmp_path_factory.mktemp("dependencies") / "job"
    workflow = tilegeo.simulate(
        folder, bounds=(8, 11, 39, 41), cell=1.5, observations=800, max_degree=360
    )
    ship = pd.read_csv(folder / "ship_gravity.csv")
    ship.to_parquet(folder / "ship_gravity.parquet")
    workflow.write_text(workflow.read_text().replace("ship_gravity.csv", "ship_gravity.parquet"))
    done = command("run", workflow, "--workers", 1)
    assert done.returncode == 0, done.stderr
    return folder


def test_job_finds_the_truth_and_writes_its_report(folder):
    result = xr.open_zarr(folder / "result.zarr")
    truth = xr.load_dataset(folder / "truth.nc")
    assert abs(result["height_anomaly"] - truth["height_anomaly"]).mean() < 0.1
    page = (folder / "result.zarr" / "report.html").read_text(encoding="utf-8")
    assert "data:image" in page
    assert "nothing that needs your attention" in page


@pytest.mark.parametrize("name", ["grid.nc", "grid.tif"])
def test_exported_grid_reads_back(folder, name):
    tilegeo.export(folder / "result.zarr", folder / name, quantity="height_anomaly")
    expected = xr.open_zarr(folder / "result.zarr")["height_anomaly"]
    np.testing.assert_allclose(
        tilegeo.read_grid(folder / name, variable="height_anomaly"), expected, atol=1e-4
    )


def test_command_line_helps_refuses_and_deploys(folder):
    assert "--overwrite" in command("run", "--help").stdout
    assert "Missing argument" in command("run").stderr
    assert (
        "kind: Job"
        in command("deploy", "kubernetes", folder / "workflow.toml", "--image", "tilegeo:1").stdout
    )


def test_dashboard_is_served():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **loopback) as cluster,
        urllib.request.urlopen(cluster.dashboard_link) as page,
    ):
        assert b"Bokeh.embed" in page.read()
