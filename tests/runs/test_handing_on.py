"""From a user's files to a workflow, and from a store to other programs and a page."""

import json
import re
import shutil
import subprocess
import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pyisg
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from tests import small
from tests.cli.test_commands import command
from tests.heights.test_heights import benchmarks_and_geoid
from tests.processes import BIN
from tilegeo import InputError, StoreError

HOSTILE = "=1+<img src=x onerror=alert(1)>$\\b$"


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("handing"), small.gravity(700)
    table.loc[table.query("10.4 < longitude < 11.6 and 40.4 < latitude < 41.6").index[0], "value"] += 80
    workflow = small.workflow(folder, table.assign(track=np.where(table.index % 2, HOSTILE, "b")), covariance={})
    workflow["data"][0]["parameters"] = ["bias"]
    workflow["points"] = [{"name": "check", "path": folder / "gravity.csv", "quantity": "gravity_anomaly"}]
    workflow["output"]["quantities"] = ["gravity_anomaly", "geoid", "deflection_east"]
    tilegeo.run(workflow, scheduler=client)
    return folder / "result.zarr"


@pytest.mark.parametrize("name", ["geoid.tif", "geoid.gtx"])
def test_proj_applies_our_grid(store, tmp_path, name):
    tilegeo.export(store, path := tmp_path / name)
    shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={path} +multiplier=-1")
    geoid = xr.open_zarr(store)["geoid"].load()
    for east, north in ((10.25, 41.5), (11.9, 40.1)):
        assert shift.transform(east, north, 100)[2] == pytest.approx(
            100 - geoid.interp(longitude=east, latitude=north).item(), abs=1e-5
        )


def test_pyisg_reads_our_isg(store, tmp_path):
    tilegeo.export(store, path := tmp_path / "geoid.isg")
    found = pyisg.loads(path.read_text())
    np.testing.assert_allclose(found["data"], xr.open_zarr(store)["geoid"][::-1], atol=6e-5)
    assert (found["header"]["lat_min"], found["header"]["lon_max"]) == (39.875, 12.125)


def test_cf_checker_passes_our_netcdf(store, tmp_path):
    assert command("export", store, tmp_path / "all.nc").returncode == 0
    checked = subprocess.run(
        [BIN / "compliance-checker", "--test=cf:1.11", tmp_path / "all.nc"], capture_output=True, text=True
    )
    assert "All tests passed" in checked.stdout, checked.stdout
    with pytest.raises(StoreError, match="--overwrite"):
        tilegeo.export(store, tmp_path / "all.nc")


@given(
    st.sampled_from(["nc", "tif", "gtx", "isg", "gri", "csv"]),
    st.integers(-180, 175),
    st.integers(2, 7),
    st.integers(2, 7),
    st.sampled_from([1 / 60, 0.25, 2.0]),
)
def test_each_format_reads_back_what_it_wrote(tmp_path_factory, ending, west, rows, columns, step):
    values = np.random.default_rng(rows).uniform(-80, 80, (rows, columns))
    values[0, -1] = np.nan
    axes = {"latitude": -3 + step * np.arange(rows), "longitude": west + step * np.arange(columns)}
    path = tmp_path_factory.mktemp("formats") / f"grid.{ending}"
    tilegeo.export(xr.Dataset({"geoid": (list(axes), values, {"units": "m"})}, axes), path)
    grid = tilegeo.read_grid(path)
    np.testing.assert_allclose(grid, values, atol=6e-5)
    np.testing.assert_allclose((grid["longitude"] - axes["longitude"] + 1) % 360, 1, atol=1e-6)
    np.testing.assert_allclose(grid["latitude"], axes["latitude"], atol=1e-6)
    assert tilegeo.read_table(path)["value"].sum() == pytest.approx(np.nansum(values), abs=1e-2)


@pytest.mark.parametrize("kind", ["parquet", "nc", "zarr"])
def test_binary_tables_equal_text(tmp_path, kind):
    table = small.gravity(30).drop(columns="quantity").rename(columns={"longitude": "LON", "value": "FAA"})
    table.to_csv(tmp_path / "table.csv", index=False)
    path = tmp_path / f"table.{kind}"
    {
        "parquet": table.to_parquet,
        "nc": table.to_xarray().to_netcdf,
        "zarr": lambda to: table.to_xarray().to_zarr(to, zarr_format=2),
    }[kind](path)
    found, text = tilegeo.read_table(path), tilegeo.read_table(tmp_path / "table.csv")
    np.testing.assert_allclose(found[text.columns], text)


def test_oversized_input_is_refused_before_it_is_read(tmp_path):
    (tmp_path / "huge.gri").write_text("-90 90 0 360 0.0001 0.0001\n1 2 3\n")
    (tmp_path / "line.csv").write_text("longitude,latitude,value\n" + "1," * 100_000)
    for name, message in (("huge.gri", "the limit is"), ("line.csv", "line 2: over 100,000 characters")):
        with pytest.raises(InputError, match=message):
            tilegeo.read_table(tmp_path / name)


def test_users_text_stays_text_in_csv(store, tmp_path):
    tilegeo.export(store, tmp_path / "tracks.csv", table="parameters")
    assert set(pd.read_csv(tmp_path / "tracks.csv")["track"]) == {f"'{HOSTILE}", "b"}


def test_report_in_a_browser(store, tmp_path):
    if (
        browser := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    ) is None:
        pytest.skip("no Chromium is installed")
    # A frame around the page counts what the browser made of it; the page itself may run no script.
    probe = """<iframe src="report.html" width="1200" onload="const page = this.contentDocument;
        page.querySelectorAll('details').forEach(one => one.open = true);
        document.title = JSON.stringify([[...page.images].map(one => one.naturalWidth > 500),
        [...page.querySelectorAll('svg .line')].filter(one => one.getBBox().width > 100).length,
        page.querySelectorAll('[onerror]').length, page.body.innerText.includes('=1+' + String.fromCharCode(60) +
        'img')])"></iframe>"""
    (tmp_path / "probe.html").write_text(probe)
    shutil.copy(store / "report.html", tmp_path)
    quiet = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    options = [
        *quiet.split(),
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    page = subprocess.run(
        [browser, *options, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert json.loads(re.search("<title>(.*)</title>", page)[1]) == [[True] * 4, 8, 0, True]


def test_report_is_self_contained_and_its_plots_are_in_python(store):
    page = (store / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "<img src=x" not in page
    assert "gravity.csv" in page.partition('id="outliers"')[2].partition("<h2")[0]
    assert len(tilegeo.plot_cell(store, "r1c1").axes) == 2
    assert len(tilegeo.plot_coverage(store).axes[0].lines[0].get_xdata()) == 700


def test_init_writes_a_workflow_that_runs(tmp_path, run):
    folder = tilegeo.simulate(tmp_path / "loop", bounds=(8, 11, 39, 41), observations=1500, max_degree=360).parent
    pd.read_csv(folder / "ship_gravity.csv")[["latitude", "longitude", "value"]].to_csv(
        folder / "cruise.txt", sep=" ", header=False, index=False
    )
    files = ["reference.gfc", "terrain.nc", "land_gravity.csv", "cruise.txt", "potential.csv"]
    done = command("init", *files, "--out", "mine.toml", cwd=folder)
    assert "the columns are guessed" in done.stdout, done.stderr
    workflow = tomllib.loads((folder / "mine.toml").read_text())
    assert [data["quantity"] for data in workflow["data"]] == ["gravity_anomaly", "gravity_anomaly", "potential"]
    assert workflow["data"][1]["columns"] == ["latitude", "longitude", "value"]
    assert np.isfinite(run(folder / "mine.toml")["geoid"]).all()
    assert "--overwrite" in command("init", *files, "--out", "mine.toml", cwd=folder).stderr


def test_values_in_another_unit_are_refused(tmp_path):
    path = tilegeo.simulate(tmp_path, bounds=(8, 10, 39, 41), observations=300, max_degree=200)
    table = pd.read_csv(tmp_path / "land_gravity.csv")
    table.assign(value=table["value"] * 1e-5).to_csv(tmp_path / "land_gravity.csv", index=False)
    with pytest.raises(InputError, match=r"land_gravity\.csv, line 2.*Convert them to mGal"):
        tilegeo.plan(path)


def test_heights_command(tmp_path):
    table, geoid = benchmarks_and_geoid(40)
    table[:30].to_csv(tmp_path / "benchmarks.csv", index=False, sep=";", decimal=",")
    table[30:].drop(columns="H").to_csv(tmp_path / "points.csv", index=False)
    geoid.to_dataset(name="geoid").to_netcdf(tmp_path / "geoid.nc")
    options = ["--points", "points.csv", "--geoid", "geoid.nc", "--out", "out.csv", "--grid", "hybrid.gtx"]
    done = command("heights", "benchmarks.csv", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["name"].tolist() == table["name"][30:].tolist()
    np.testing.assert_array_less(
        np.abs(found["orthometric_height"] - table["H"][30:].to_numpy()), 4 * found["orthometric_height_sigma"]
    )
    hybrid = tilegeo.read_grid(tmp_path / "hybrid.gtx").interp(
        longitude=found["longitude"][0], latitude=found["latitude"][0]
    )
    assert hybrid == pytest.approx(found["ellipsoidal_height"][0] - found["orthometric_height"][0], abs=0.005)


def test_resolution_and_tracks_commands(tmp_path):
    done = command("resolution", "--mission", "geosat", "--span", 6, "--days", 30, "--latitude", 30, "--json")
    assert json.loads(done.stdout)["mean"] == pytest.approx(0.028, rel=0.08)
    table = tilegeo.ground_tracks("topex", (-50, -40, 25, 35)).drop(columns=["track", "satellite"])
    table.assign(value=np.random.default_rng(0).normal(0.4, 0.03, len(table))).to_csv(
        tmp_path / "tracks.csv", index=False
    )
    done = command("tracks", "tracks.csv", "--json", "--plot", "tracks.png", cwd=tmp_path)
    assert pd.DataFrame(json.loads(done.stdout))["bias"].median() == pytest.approx(0.4, abs=0.01)
    assert (tmp_path / "tracks.png").stat().st_size > 20_000


def test_export_of_one_date(tmp_path):
    axes = {"time": pd.to_datetime(["2014-01-01", "2014-01-02"]), "latitude": [0.0, 1], "longitude": [5.0, 6]}
    cube = xr.Dataset({"sea_level_anomaly": (list(axes), np.arange(8.0).reshape(2, 2, 2), {"units": "m"})}, axes)
    with pytest.raises(InputError, match="--date"):
        tilegeo.export(cube, tmp_path / "level.tif")
    tilegeo.export(cube, tmp_path / "level.tif", day=date(2014, 1, 2))
    assert tilegeo.read_grid(tmp_path / "level.tif").to_numpy().tolist() == [[4, 5], [6, 7]]
