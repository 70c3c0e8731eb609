"""The model in whole runs: it is stored, gives the result again, and rests on the data alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests import small
from tests import toy_earth as toy
from tests.model import simulated
from tilegeo.store.cells import Predictions, cells_folder
from tilegeo.store.result import open_table

HILLS = simulated.hills()
LONG, SHORT = (
    simulated.field(simulated.ANOMALY_VARIANCES * part, 1)
    for part in (simulated.DEGREE <= 700, simulated.DEGREE > 700)
)


def stations(count=1500):
    """Simulated, on hills, rougher in the east, with two agencies and some blunders."""
    table = simulated.scattered(count)
    random = np.random.default_rng(1)
    place = table["longitude"], table["latitude"]
    is_old = random.random(count) < 0.3
    signal = LONG(*place) + (1.2 + np.tanh((place[0] - 23) / 0.3)) * SHORT(*place)
    value = signal + 0.1 * (HILLS(*place) - 1000) + random.normal(4 * is_old, 1 + is_old)
    value[::200] += 90
    return table.assign(height=HILLS(*place), value=value, agency=np.where(is_old, "old", "new"))


def job_of(folder, *tables, cell=3):
    folder.mkdir(exist_ok=True)
    data = [
        toy.entry(folder, f"part{number}", table, "gravity_anomaly")
        for number, table in enumerate(tables)
    ]
    return {
        "region": {"bounds": [22.2, 23.8, -0.8, 0.8], "spacing": 0.1, "cell": cell},
        "data": data,
        "output": {"path": folder / "result.zarr"},
    }


def solved_residuals(store, quantity):
    folder = cells_folder(str(store))
    (name,) = folder.names()
    residual, _ = (folder / name).file("0", Predictions).load().whole[quantity]
    return residual, xr.open_zarr(store)[f"{quantity}_sigma"]


def test_collocation_gives_the_cells_result_again_from_the_stored_model(run, tmp_path):
    job = job_of(tmp_path, stations())
    job["covariance"] = {"terrain_errors": False}
    result = run(job, report=True)
    model = tilegeo.read_model(tmp_path / "result.zarr")
    assert set(model.terms) == {"waves", "short_waves", "fine", "gravity_level"}
    assert model.strength is not None and np.isfinite(model.short_waves.height_scale)
    assert model.groups["part0/old"].bias == pytest.approx(4, abs=1)
    assert "height_scale" in repr(model) and "part0/old" in repr(model)
    page = (tmp_path / "result.zarr/report.html").read_text(encoding="utf-8")
    assert "height scale" in page.replace("_", " ") and "strength of the short waves" in page

    solution = tilegeo.Collocation(model).fit(tilegeo.cell_observations(job))
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    expected = solved_residuals(tmp_path / "result.zarr", "height_anomaly")
    np.testing.assert_allclose(solution.predict("height_anomaly", *nodes), expected, atol=1e-5)
    with pytest.raises(tilegeo.InputError, match="no cell 'r9c9'"):
        tilegeo.read_model(tmp_path / "result.zarr", "r9c9")


def passes():
    """Simulated topography, with a bias on each pass."""
    table = tilegeo.ground_tracks("ers", (-43, -37, 31, 37), (23_376, 23_411), seconds=3)
    random = np.random.default_rng(0)
    number, names = pd.factorize(table["track"])
    sea = 0.4 + 0.1 * np.sin(table["longitude"]) * np.cos(1.5 * table["latitude"])
    errors = random.normal(0, 0.08, names.size)[number] + random.normal(0, 0.02, len(table))
    return table.assign(value=sea + errors).drop(columns="satellite")


def sea_job(folder, table):
    folder.mkdir(exist_ok=True)
    quantity = "absolute_dynamic_topography"
    return {
        "region": {"bounds": [-42, -38, 32, 36], "spacing": 0.25, "cell": 4},
        "data": [toy.entry(folder, "ers", table, quantity, parameters=["bias", "tilt"])],
        "output": {"path": folder / "result.zarr", "quantities": ["mean_dynamic_topography"]},
    }


def test_at_sea_the_model_gives_the_result_again_and_the_order_does_not_matter(run, tmp_path):
    job = sea_job(tmp_path, passes())
    result = run(job).load()
    model = tilegeo.read_model(job["output"]["path"])
    solution = tilegeo.Collocation(model).fit(tilegeo.cell_observations(job))
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    value, sigma = solution.predict("mean_dynamic_topography", *nodes)
    np.testing.assert_allclose(value, result["mean_dynamic_topography"], atol=1e-6)
    np.testing.assert_allclose(sigma, result["mean_dynamic_topography_sigma"], atol=1e-6)
    shuffled = run(sea_job(tmp_path / "shuffled", passes().sample(frac=1, random_state=0)))
    xr.testing.assert_allclose(shuffled, result, atol=1e-6)


def test_neither_the_order_of_the_rows_nor_their_split_into_data_sets_matters(run, tmp_path):
    table = stations()
    shuffled = table.sample(frac=1, random_state=0)
    expected = run(job_of(tmp_path, table, cell=0.8)).load()
    xr.testing.assert_allclose(
        run(job_of(tmp_path / "shuffled", shuffled, cell=0.8)), expected, atol=1e-6
    )
    split = run(job_of(tmp_path / "split", shuffled[:600], shuffled[600:], cell=0.8))
    xr.testing.assert_allclose(split, expected, atol=1e-6)
    assert "are taken as one set" in split.attrs["notes"]


def test_data_sets_that_differ_stay_apart(run, tmp_path):
    table = stations()
    parts = [own.drop(columns="agency") for _, own in table.groupby("agency")]
    run(job_of(tmp_path, *parts))
    surveys = open_table(str(tmp_path / "result.zarr"), "surveys")
    np.testing.assert_allclose(surveys["offset"], [0, 4], atol=1)


def test_a_common_level_stays_in_gravity_and_out_of_the_geoid(run, tmp_path):
    bounds = (19.5, 20.5, -0.5, 0.5)
    table = toy.scattered(bounds, 600)
    noise = np.random.default_rng(0).normal(0, 0.3, len(table))
    table["value"] = toy.long_waves(*table.T.values)[1] + noise + 5
    data = [toy.entry(tmp_path, "a", table, "gravity_anomaly", check=False)]
    job = toy.workflow(tmp_path, bounds, data, ["height_anomaly", "gravity_anomaly"])
    np.savetxt(tmp_path / "prior.txt", np.column_stack([np.arange(501), small.VARIANCES / 1e3]))
    result = run(job | {"covariance": {"degree_variances": tmp_path / "prior.txt"}})
    zeta, anomaly = toy.long_waves(*toy.nodes(result))
    assert toy.rms(result["gravity_anomaly"] - anomaly - 5) < 0.15
    assert toy.rms((result["height_anomaly"] - zeta) / result["height_anomaly_sigma"]) < 2


def test_a_sigma_that_is_stated_in_an_update_holds(run, tmp_path):
    job = job_of(tmp_path, stations(600).drop(columns="agency"))
    run(job)
    job["data"][0]["sigma"] = open_table(str(tmp_path / "result.zarr"), "surveys")["sigma"][0]
    run(job, update=True)
    assert tilegeo.read_model(tmp_path / "result.zarr").groups["part0/"].noise_factor == 1


def test_equal_sea_levels_of_two_dates_are_two_measurements(tmp_path):
    table = passes()
    job = sea_job(tmp_path, table)
    later = table.assign(time=table["time"] + 35)
    job["data"].append(toy.entry(tmp_path, "later", later, job["data"][0]["quantity"], sigma=0.02))
    job["data"][0]["sigma"] = 0.02
    time = tilegeo.cell_observations(job).points.time
    assert np.mean(time > table["time"].max()) == 0.5


def layout(kind, random):
    """Longitudes and latitudes within 2° of 11°E, 45°N."""
    if kind == "clusters":
        centres = random.uniform(-1, 1, (2, random.integers(2, 25)))
        spread = 10 ** random.uniform(-4, -1.5)
        places = random.choice(centres, 500, axis=1) + random.normal(0, spread, (2, 500))
    elif kind == "lines":
        ends = random.uniform(-1, 1, (2, 2, random.integers(1, 4), 1))
        places = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, 250)).reshape(2, -1)
    elif kind == "duplicates":
        places = random.choice(random.uniform(-1, 1, (2, random.integers(20, 200))), 400, axis=1)
    elif kind == "grid":
        places = np.reshape(np.meshgrid(*[np.linspace(-1, 1, random.integers(8, 25))] * 2), (2, -1))
    else:
        places = random.uniform(-1, 1, (2, random.integers(3, 60)))
    return 11 + places[0], 45 + places[1]


@pytest.mark.parametrize("noise", [0.0, 0.02, 1.0])
@pytest.mark.parametrize("kind", ["clusters", "lines", "duplicates", "grid", "few"])
def test_odd_but_sound_layouts_run_with_all_defaults(tmp_path, kind, noise):
    random = np.random.default_rng([len(kind), int(100 * noise)])
    east, north = layout(kind, random)
    value = LONG(east, north) + random.normal(0, noise, east.size)
    table = pd.DataFrame({"longitude": east, "latitude": north, "value": value})
    job = job_of(tmp_path, table) | {"region": {"bounds": [10, 12, 44, 46], "spacing": 0.25}}
    job["points"] = [toy.entry(tmp_path, "same", table, "gravity_anomaly")]
    result = tilegeo.run(job, report=False)
    assert (
        np.isfinite(result["height_anomaly"]).all() and (result["height_anomaly_sigma"] > 0).all()
    )
    predicted = open_table(str(tmp_path / "result.zarr"), "points/same")["predicted"]
    assert np.nanstd(predicted - LONG(east, north)) < max(0.5 * value.std(), 1.2 * noise)


@pytest.mark.parametrize("name", ["not_finite", "singular"])
def test_precise_stations_in_clusters_run(data, run, tmp_path, name):
    job = {
        "region": {"bounds": [10, 12, 44, 46], "spacing": "10m"},
        "reference": {"model": data / "ggm/EGM2008_to360.gfc.gz"},
        "data": [
            {
                "path": data.parent / f"cases/clustered_stations/{name}.csv",
                "quantity": "gravity_anomaly",
            }
        ],
        "output": {"path": tmp_path / "result.zarr"},
    }
    assert np.isfinite(run(job)["height_anomaly_sigma"]).all()


def test_grid_does_not_overrule_the_measurements(run, tmp_path):
    """The simulated grid lacks the short waves, has an error of its own, and is 9 mGal too high."""
    table = simulated.scattered(400)
    truth = LONG(table["longitude"], table["latitude"]) + SHORT(
        table["longitude"], table["latitude"]
    )
    table["value"] = truth + np.random.default_rng(3).normal(0, 0.5, len(table))
    east, north = (
        one.ravel() for one in np.meshgrid(np.linspace(22, 24, 41), np.linspace(-1, 1, 41))
    )
    error = simulated.field(4e-3 * (np.abs(simulated.DEGREE - 1000) < 500), 7)
    nodes = {
        "longitude": east,
        "latitude": north,
        "value": LONG(east, north) + error(east, north) + 9,
    }
    wanted = table[200:].query("22.2 < longitude < 23.8 and -0.8 < latitude < 0.8")
    job = job_of(tmp_path, table[:200], pd.DataFrame(nodes))
    job["points"] = [toy.entry(tmp_path, "wanted", wanted, "gravity_anomaly")]
    assert "part1: these are the nodes of a grid" in run(job).attrs["notes"]

    groups = tilegeo.read_model(tmp_path / "result.zarr").groups
    assert groups["part0/"].bias == 0
    assert groups["part1/"].bias == pytest.approx(9, abs=2)
    true_sigma = np.std(SHORT(east, north) - error(east, north))
    assert groups["part1/"].correlated_sigma == pytest.approx(true_sigma, rel=0.25)
    found = open_table(str(tmp_path / "result.zarr"), "points/wanted")
    ratio = (found["predicted"] - found["observed"]) / found["misfit_sigma"]
    assert 0.7 < np.sqrt(np.mean(ratio**2)) < 1.3
