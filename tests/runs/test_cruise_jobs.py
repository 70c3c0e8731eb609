"""Ship and airborne surveys, through whole runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import tilegeo
from benchmarks import airborne
from tests import small, textbook
from tilegeo.simulation.surveys import cruises

BOX = (16.0, 20.0, 33.5, 36.5)


@pytest.fixture(scope="module")
def sailed():
    """Twelve simulated cruises in the Ionian Sea, over a field that is drawn from the textbook's
    covariance.
    """
    random = np.random.default_rng(0)
    table = (
        cruises(BOX, 4500, random)[::3]
        .assign(quantity="gravity_anomaly", height=0.0)
        .reset_index(drop=True)
    )
    signal = np.linalg.cholesky(
        textbook.covariance(small.VARIANCES, table, table) + np.eye(len(table))
    )
    true = pd.DataFrame(
        {"bias": random.normal(0, 5, 12), "drift": random.normal(0, 3, 12)}, range(1, 13)
    )
    time, own = table.groupby("track")["time"], true.loc[table["track"]].to_numpy()
    share = (table["time"] - time.transform("mean")) / time.transform(np.ptp)
    return table.assign(
        value=signal @ random.normal(size=len(table)) + own[:, 0] + own[:, 1] * share, sigma=1
    ), true


def workflow_of(folder, table, **keys):
    workflow = small.workflow(folder, table, bounds=(16.5, 19.5, 34, 36))
    workflow["data"][0] |= {"parameters": ["bias", "tilt"], "margin": 0.4, **keys}
    workflow["region"]["cell"], workflow["output"]["quantities"] = 1.5, ["gravity_anomaly"]
    return workflow


def table_of(folder, name):
    return xr.open_zarr(folder / "result.zarr", group=name).to_dataframe()


def test_each_cruise_gets_one_bias_and_drift_and_its_crossovers_are_reported(run, sailed, tmp_path):
    table, true = sailed
    # With their times, rows may come in any order.
    result = run(
        workflow_of(tmp_path, table.sample(frac=1, random_state=0), margin=0.5), report=True
    )
    found = table_of(tmp_path, "cruises").astype({"cruise": int}).set_index("cruise").sort_index()
    error = found[["bias", "drift"]] - true
    assert error["bias"].std() < 0.3
    # No altimetry holds their common level.
    assert abs(error["bias"].mean()) < 2 * found["bias_sigma"].mean()
    assert np.sqrt(np.mean((error["drift"] / found["drift_sigma"]) ** 2)) < 1.5
    assert found["observations"].tolist() == table.groupby("track").size().tolist()
    assert found["crossovers"].min() > 5
    assert found["rms_before"].median() > 4
    assert 0.9 < found["rms_after"].median() < 1.5  # two interpolated values with a noise of 1 mGal
    assert "At their crossovers they differed by" in result.attrs["notes"]
    assert "rms before" in (tmp_path / "result.zarr/report.html").read_text(encoding="utf-8")


def test_cells_agree_on_a_bias_and_find_it_alone_if_they_are_told_to(run, sailed, tmp_path):
    table, true = sailed
    time = table.groupby("track")["time"]
    drift = (
        true["drift"][table["track"]].to_numpy()
        * (table["time"] - time.transform("mean"))
        / time.transform(np.ptp)
    )
    for regional in (True, False):
        folder = tmp_path / str(regional)
        run(
            workflow_of(
                folder,
                table.assign(value=table["value"] - drift),
                parameters=["bias"],
                regional=regional,
            )
            | {"stations": small.QUICK}
        )
        found = table_of(folder, "parameters").groupby("track")
        assert found["estimate"].std().mean() < found["sigma"].mean().mean() / 2
        assert len(table_of(folder, "cruises")) == 12 * regional


def test_filtered_lines_are_compared_with_a_filtered_terrain(run, tmp_path):
    """Ridges 3 km apart give tens of mGal at this height, and none passes a filter of 12 km."""
    longitude, latitude = np.arange(9.7, 10.9, 1 / 400), np.arange(44.8, 45.5, 1 / 100)
    ridges = 500 + 300 * np.sin(2 * np.pi * longitude * 26) + 0 * latitude[:, None]
    axes = {"latitude": latitude, "longitude": longitude}
    xr.Dataset({"height": (tuple(axes), ridges)}, axes).to_netcdf(tmp_path / "dem.nc")
    east, north = (
        one.ravel() for one in np.meshgrid(np.arange(9.9, 10.7, 0.002), [45.1, 45.15, 45.2])
    )
    table = pd.DataFrame(
        {"longitude": east, "latitude": north, "height": 1000.0, "track": north, "value": 0.0}
    )
    terrain = {"dem": tmp_path / "dem.nc", "reduction": "rtm", "degree": 360}
    misfit = {}
    for keys in ({}, {"filter_length": 12}):
        workflow = small.textbook_workflow(
            tmp_path, table.assign(quantity="", sigma=1), (10, 10.5, 45, 45.25), terrain=terrain
        )
        workflow["data"][0] |= keys
        notes = run(workflow, overwrite=True).attrs["notes"]
        misfit[bool(keys)] = table_of(tmp_path, "validation")["misfit"].item()
    assert misfit[True] < 1.5 < 5 < misfit[False]
    assert "so 33 of 1,200 rows are used" in notes


def test_sigmas_allow_for_the_waves_that_a_filter_took(run, tmp_path):
    """Close lines of a simulated field in which the filter halves the waves of degree 400."""
    random = np.random.default_rng(0)
    east, north = np.meshgrid(np.linspace(9, 13, 41), np.linspace(40, 42, 11))
    table = pd.DataFrame({"longitude": east.ravel(), "latitude": north.ravel(), "height": 0.0})
    table = table.assign(quantity="gravity_anomaly", track=table["latitude"], sigma=1.0)
    axes, values = np.linalg.eigh(textbook.covariance(small.VARIANCES, table, table))[::-1]
    fields = (axes * np.sqrt(values.clip(0))) @ random.normal(size=len(table))
    step = 0.1 * 111.2 * np.cos(np.radians(41))
    filtered = gaussian_filter1d(fields.reshape(east.shape), 0.1874 * 100 / step, mode="nearest")
    lines = table.assign(value=filtered.ravel() + random.normal(size=len(table)))
    workflow = small.textbook_workflow(tmp_path, lines, (10, 12, 40, 42))
    workflow["region"] |= {"cell": 2, "spacing": 0.2}
    workflow["output"]["quantities"] = ["gravity_anomaly"]
    ratios = []
    for keys in ({}, {"filter_length": 100}):
        workflow["data"][0] |= keys
        found = run(workflow, overwrite=True)
        error = found["gravity_anomaly"].to_numpy() - fields.reshape(east.shape)[:, 10:31:2]
        ratios.append(np.sqrt(np.mean((error / found["gravity_anomaly_sigma"].to_numpy()) ** 2)))
    as_points, as_filtered = ratios
    # The cap is round and the filter is not, so a filter as long as the waves is only approximated.
    assert 0.7 < as_filtered < 2 < 4 < as_points


def test_real_flight_lines_go_through_init_and_run(run, data, tmp_path):
    workflow = airborne.started(tmp_path, model="EGM2008_to360.gfc.gz")
    keys = workflow["data"][0]
    assert (keys["variable"], keys["parameters"]) == ("FA56s_GEOID", ["bias"])
    assert 3 < keys["filter_length"] < 4
    assert run(workflow)["gravity_anomaly"].notnull().all()
    assert len(table_of(tmp_path, "cruises")) == 4


def test_geosoft_file_names_its_lines_and_marks_gaps(tmp_path):
    text = (
        "/ A survey\n/ LON LAT MSL-Z FAA\n/ === === ===== ===\nLine 10\n1.5 40 300 2.5\n"
        "/ turn\n1.6 40 310 *\n"
    )
    (path := tmp_path / "survey.xyz").write_text(text + "Tie 900.1\n1.5 41 320 -3\n")
    table = tilegeo.read_table(path)
    assert table.index.tolist() == [5, 7, 9]
    assert table["track"].tolist() == ["10", "10", "900.1"]
    np.testing.assert_array_equal(
        table[["height", "value"]], [[300, 2.5], [310, np.nan], [320, -3]]
    )
    path.write_text(text + "1.5 41 320\n")
    with pytest.raises(tilegeo.InputError, match="line 8: 3 fields where the table has 4"):
        tilegeo.read_table(path)
