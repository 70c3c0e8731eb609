"""A result does not depend on where the cells were cut. All data are simulated."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests import small, textbook
from tests.toy_earth import entry, rms, waves
from tilegeo import Spectrum

BOUNDS = (10, 16, 40, 42)
DEGREE = np.arange(401)
VARIANCES = (
    Spectrum.tscherning_rapp(max_degree=400).variances * 0.05 * (DEGREE / 70).clip(0, 1) ** 8
)
"""As a combined model leaves them: largest in waves that are wider than a window."""


@pytest.fixture(scope="module")
def stations():
    random = np.random.default_rng(0)
    table = textbook.scatter(random, "gravity_anomaly", 900, box=(9, 17, 39.3, 42.7), sigma=1.0)
    root = np.linalg.cholesky(textbook.covariance(VARIANCES, table, table) + np.eye(len(table)))
    return table.assign(value=root @ random.normal(size=len(table)))


def workflow_of(folder, table, **covariance):
    workflow = small.workflow(folder, table, BOUNDS)
    np.savetxt(folder / "spectrum.txt", np.column_stack([DEGREE, VARIANCES]))
    workflow["covariance"] = {"degree_variances": folder / "spectrum.txt", **covariance}
    workflow["region"] |= {"cell": 2, "spacing": 0.5}
    workflow["output"]["quantities"] = ["height_anomaly"]
    return workflow


def cells_of(folder):
    return xr.open_zarr(folder / "result.zarr", group="cells").load()


def test_cells_give_the_textbooks_untiled_geoid_which_their_windows_miss(run, stations, tmp_path):
    found = run(workflow_of(tmp_path, stations, fit="fixed")).to_dataframe().reset_index()
    nodes = found.assign(quantity="height_anomaly", height=0.0)

    def solution(data):
        value, sigma, *_ = textbook.collocate(VARIANCES, data, np.empty((len(data), 0)), nodes)
        return value, sigma

    untiled, sigma = solution(stations)
    missed = (found["height_anomaly"] - untiled) / sigma
    assert rms(missed) < 0.1
    np.testing.assert_allclose(found["height_anomaly_sigma"], sigma, rtol=0.05)
    window_alone, _ = solution(stations.query("10.6 < longitude < 15.4"))
    in_cell = nodes["longitude"].between(12, 14)
    assert rms(missed[in_cell]) < rms(((window_alone - untiled) / sigma)[in_cell]) / 2


def test_with_the_defaults_moved_cells_give_the_same_geoid_and_sigma(run, stations, tmp_path):
    usual = run(workflow_of(tmp_path / "usual", stations)).load()
    workflow = workflow_of(tmp_path / "moved", stations)
    workflow["region"]["bounds"] = [9, 16, 40, 43]
    moved = run(workflow).sel(longitude=usual["longitude"], latitude=usual["latitude"])
    sigma = usual["height_anomaly_sigma"]
    change = (moved["height_anomaly"] - usual["height_anomaly"]) / sigma
    assert rms(change) < 0.1
    assert abs(change).max() < 0.3
    np.testing.assert_allclose(moved["height_anomaly_sigma"], sigma, rtol=0.1)


def test_a_cell_without_data_takes_its_neighbours_spectrum_and_calibration(run, tmp_path):
    """The west is noisier than it says, and the empty cell lies next to it."""
    random = np.random.default_rng(0)
    table = small.gravity(900, box=(12.7, 18, 40, 41)).assign(sigma=1.0)
    table["value"] += random.normal(0, 3, 900) * (table["longitude"] < 14.5)
    table["value"] *= np.where(table["longitude"] < 15.5, 1.0, 0.2)
    workflow = small.workflow(tmp_path, table, (11, 18, 40, 41), stations=small.QUICK)
    run(workflow)
    cells = cells_of(tmp_path)
    assert cells["no_data"].to_numpy().tolist() == [True] + 6 * [False]
    variance = cells["degree_variance"].sel(degree=slice(300, 600)).sum("degree").to_numpy()
    assert variance[0] == pytest.approx(variance[1], rel=0.5)
    assert variance[0] > 3 * variance[-1]
    assert cells["calibration"][0] > 1.1
    # Neighbours agree where they meet.
    first, second = (tilegeo.read_model(tmp_path / "result.zarr", one) for one in ("r1c3", "r1c4"))
    border = np.full(3, 14.0), np.array([40.0, 40.5, 41.0])
    np.testing.assert_allclose(first.calibration.at(*border), second.calibration.at(*border), 0.01)


@pytest.mark.parametrize(("change", "is_solved_again"), [(0.2, False), (30.0, True)])
def test_an_update_reaches_a_cell_if_its_far_zone_changes_enough(
    run, stations, tmp_path, change, is_solved_again
):
    run(workflow_of(tmp_path, stations, fit="fixed"))
    before = cells_of(tmp_path)["solved_at"].to_numpy()
    is_changed = stations["longitude"].between(14, 14.5) & (stations["latitude"] > 41.5)
    changed = stations.assign(value=stations["value"] + change * is_changed)
    run(workflow_of(tmp_path, changed, fit="fixed"), update=True)
    after = cells_of(tmp_path)["solved_at"].to_numpy()
    assert (after != before).tolist() == [is_solved_again, True, True]


def test_a_blunder_stays_out_of_the_far_zones(run, stations, tmp_path):
    sound = run(workflow_of(tmp_path / "sound", stations, fit="fixed")).load()
    blunder = stations.query("14 < longitude < 14.3")[:1].assign(latitude=41.0, value=500.0)
    found = run(workflow_of(tmp_path / "blunder", pd.concat([stations, blunder]), fit="fixed"))
    change = (found["height_anomaly"] - sound["height_anomaly"]) / sound["height_anomaly_sigma"]
    assert abs(change.sel(longitude=slice(10, 11.5))).max() < 0.1


def test_beside_sparse_gravity_the_sigmas_of_altimetry_follow_the_field_and_not_the_cells(
    run, tmp_path
):
    """The field is five times as rough in the east. Only the west has a cruise."""
    random = np.random.default_rng(0)
    box = (-43, -35, -2, 2)
    field = partial(waves, amplitudes=np.full(40, 4.0), degrees=np.geomspace(250, 1200, 40))

    def geoid(longitude, latitude):
        size = np.interp(longitude, [-40, -38], [0.2, 1.0])
        return size * field(longitude, latitude)[0]

    tracks = tilegeo.ground_tracks("saral", box)[["longitude", "latitude"]]
    tracks["value"] = geoid(*tracks.T.to_numpy()) + random.normal(0, 0.02, len(tracks))
    ship = pd.DataFrame({"longitude": np.linspace(-42.9, -41, 250), "latitude": 0.2})
    ship["value"] = 0.2 * field(*ship.T.to_numpy())[1] + random.normal(0, 1, len(ship))
    data = [
        entry(tmp_path, "tracks", tracks, "geoid", sigma=0.02),
        entry(tmp_path, "ship", ship, "gravity_anomaly", sigma=1.0),
    ]

    def result(side):
        region = {"bounds": [-42, -36, -1, 1], "cell": side, "spacing": 0.125}
        output = {"path": tmp_path / f"{side}.zarr", "quantities": ["geoid"]}
        return run({"region": region, "data": data, "output": output}).load()

    usual, moved = result(2), result(3)
    sigma = usual["geoid_sigma"]
    assert rms(np.log(moved["geoid_sigma"] / sigma)) < 0.1
    east, north = np.meshgrid(usual["longitude"], usual["latitude"])
    ratio = (usual["geoid"] - geoid(east.ravel(), north.ravel()).reshape(east.shape)) / sigma
    for side in (slice(-42, -40), slice(-38, -36)):
        assert 0.5 < rms(ratio.sel(longitude=side)) < 1.4

    def strength(column, longitude):
        field = tilegeo.read_model(tmp_path / "2.zarr", f"r1c{column}").strength
        return field.at(np.full(9, float(longitude)), np.linspace(-1, 1, 9))

    for column, border in enumerate([-40, -38], 1):
        np.testing.assert_allclose(strength(column, border), strength(column + 1, border), 0.002)


def test_neighbours_share_one_strength_of_the_sea_which_follows_its_eddies(run, tmp_path):
    """They are three times as high in the east."""
    table = tilegeo.ground_tracks("jason+saral+gfo", (-45, -35, 33, 37), (23_376, 23_386))
    table = table[["longitude", "latitude", "time"]]
    east, north, _ = table.T.to_numpy()
    eddies = np.interp(east, [-41, -39], [0.03, 0.09]) * np.sin(5 * east) * np.cos(6 * north)
    table["value"] = eddies + np.random.default_rng(0).normal(0, 0.01, len(table))
    workflow = {
        "region": {"bounds": [-44, -36, 34, 36], "cell": 2, "spacing": 0.25},
        "data": [entry(tmp_path, "tracks", table, "sea_level_anomaly")],
        "output": {
            "path": tmp_path / "result.zarr",
            "quantities": ["sea_level_anomaly"],
            "dates": ["2014-01-06"],
        },
    }
    run(workflow)

    def strength(column, longitude):
        size = tilegeo.read_model(tmp_path / "result.zarr", f"r1c{column}").sea.size
        return size.at(np.full(9, float(longitude)), np.linspace(34, 36, 9))

    for column, border in enumerate([-42, -40, -38], 1):
        np.testing.assert_allclose(strength(column, border), strength(column + 1, border), 0.002)
    assert strength(4, -37).min() > 1.5 * strength(1, -43).max()
