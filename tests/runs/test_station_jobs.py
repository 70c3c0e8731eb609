"""Whole jobs on scattered gravity stations: simulated ones with a known truth, and real ones left
out.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from benchmarks import stations as real
from tests.model import simulated
from tilegeo.store.result import open_table

SIGNAL, HILLS = simulated.field(simulated.ANOMALY_VARIANCES / 4, 1), simulated.hills()
ALL_OFF = {
    "heights": False,
    "refine": False,
    "varying": False,
    "surveys": False,
    "correlated_sigma": 0,
}


def observed(count, seed, slope=0.1):
    table = simulated.scattered(count, seed)
    place = table["longitude"], table["latitude"]
    noise = np.random.default_rng(seed).normal(0, 1, count)
    return table.assign(
        height=HILLS(*place), value=SIGNAL(*place) + slope * (HILLS(*place) - 1000) + noise
    )


def workflow(folder, table, checks=None, **sections):
    folder.mkdir(exist_ok=True)
    table.to_csv(folder / "stations.csv", index=False)
    (observed(600, 9) if checks is None else checks).to_csv(folder / "checks.csv", index=False)
    return {
        "region": {"bounds": [22.2, 23.8, -0.8, 0.8], "spacing": 0.05, "cell": 1.6},
        "data": [{"path": folder / "stations.csv", "quantity": "gravity_anomaly"}],
        "points": [{"path": folder / "checks.csv", "quantity": "gravity_anomaly"}],
        "output": {"path": folder / "result.zarr", "quantities": ["gravity_anomaly"]},
    } | sections


def table_of(folder, name):
    return open_table(str(folder / "result.zarr"), name)


def checked(folder):
    return xr.open_zarr(folder / "result.zarr", group="points/checks").attrs


def test_without_a_dem_grids_lie_on_the_stations_ground_with_honest_errors_and_no_cell_borders(
    run, tmp_path
):
    job = workflow(tmp_path, observed(2500, 0))
    job["region"]["cell"] = 0.8
    result = run(job, report=True)
    assert "Add a DEM" in result.attrs["notes"]
    density = float(result.attrs["notes"].split("density of ")[1].split()[0].replace(",", ""))
    assert density == pytest.approx(2670 * 0.1 / 0.1119, rel=0.04)

    nodes = np.meshgrid(result["longitude"], result["latitude"])
    assert np.std(result["surface_height"] - HILLS(*nodes)) < 0.35 * np.std(HILLS(*nodes))
    error = result["gravity_anomaly"] - SIGNAL(*nodes) - 0.1 * (HILLS(*nodes) - 1000)
    assert 0.75 < real.rms(error / result["gravity_anomaly_sigma"]) < 1.25
    sigma = result["gravity_anomaly_sigma"].to_numpy()
    quarters = [
        part.mean() for half in np.array_split(sigma, 2) for part in np.array_split(half, 2, axis=1)
    ]
    assert max(quarters) < 1.2 * min(quarters)

    # A station's own height is known, so there the ground adds no error.
    assert checked(tmp_path)["sd"] < 0.4 * real.rms(error)
    assert 0.85 < checked(tmp_path)["error_over_sigma"] < 1.15
    assert "relief (m)" in (tmp_path / "result.zarr" / "report.html").read_text(encoding="utf-8")


def test_heights_change_nothing_where_gravity_does_not_follow_them_or_the_key_says_so(
    run, tmp_path
):
    level = observed(900, 0, slope=0.0)
    plain = run(workflow(tmp_path / "plain", level))
    xr.testing.assert_equal(
        plain, run(workflow(tmp_path / "told", level, stations={"heights": False}))
    )
    at_zero = run(workflow(tmp_path / "zero", observed(900, 0), stations={"heights": False}))
    assert not plain["surface_height"].any() and not at_zero["surface_height"].any()


def test_dem_that_covers_only_the_region_is_used_and_aircraft_stay_in_the_air(run, tmp_path):
    axes = {"latitude": np.linspace(-0.8, 0.8, 97), "longitude": np.linspace(22.2, 23.8, 97)}
    heights = HILLS(*np.meshgrid(axes["longitude"], axes["latitude"]))
    xr.Dataset({"z": (tuple(axes), heights)}, axes).to_netcdf(tmp_path / "dem.nc")
    job = workflow(tmp_path, observed(1500, 0), terrain={"dem": tmp_path / "dem.nc"})
    simulated.scattered(200, 3).assign(height=5000.0).to_csv(tmp_path / "flight.csv", index=False)
    job["points"].append({"path": tmp_path / "flight.csv", "quantity": "gravity_anomaly"})
    result = run(job)
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    assert real.rms(result["gravity_anomaly"] - SIGNAL(*nodes) - 0.1 * (HILLS(*nodes) - 1000)) < 2.0
    flight = table_of(tmp_path, "points/flight")["predicted"].dropna()
    # And not 400 mGal of a plate up to there.
    assert real.rms(flight) < 0.9 * real.rms(result["gravity_anomaly"])


def test_surveys_get_their_noise_and_offset_and_blunders_lose_their_weight(run, tmp_path):
    table, random = observed(3000, 0), np.random.default_rng(1)
    is_old = table["longitude"] + random.normal(0, 0.3, len(table)) > 23.5
    table["agency"] = np.where(is_old, "old", "new")
    table["value"] += is_old * random.normal(4, 3, len(table))
    planted = table.index[::150]
    table.loc[planted, "value"] += 70
    result = run(workflow(tmp_path, table))
    surveys = table_of(tmp_path, "surveys").set_index("survey")
    np.testing.assert_allclose(surveys.loc[["new", "old"], "offset"], [0, 4], atol=0.7)
    np.testing.assert_allclose(surveys.loc[["new", "old"], "sigma"], [1, np.hypot(1, 3)], rtol=0.25)
    assert "mGal in old" in result.attrs["notes"]
    outliers = table_of(tmp_path, "outliers").set_index("line")
    assert (outliers.loc[planted + 2, "weight"] < 0.02).all()

    ours = checked(tmp_path)
    run(
        workflow(
            tmp_path, table, stations=ALL_OFF | {"heights": True}, screening={"downweight": False}
        ),
        overwrite=True,
    )
    assert (table_of(tmp_path, "outliers")["weight"] == 1).all()
    assert abs(ours["mean"]) < 0.3 < abs(checked(tmp_path)["mean"])
    assert ours["sd"] < 0.8 * checked(tmp_path)["sd"]


def test_survey_column_that_is_named_must_exist(run, tmp_path):
    job = workflow(tmp_path, observed(300, 0))
    job["data"][0]["survey"] = "crew"
    with pytest.raises(tilegeo.InputError, match=r"stations\.csv: no column 'crew'"):
        run(job)


def test_points_bring_their_own_sigmas_and_a_datum_fit_counts_its_parameters(run, tmp_path):
    checks = simulated.scattered(12, 4, side=1.0) + np.array([0.5, 0])
    checks = checks.assign(
        height=0.0, value=np.random.default_rng(0).normal(0, 1, 12), sigma=[np.nan, *[0.5] * 11]
    )
    job = workflow(tmp_path, observed(300, 0, slope=0.0), checks)
    job["points"][0] |= {"quantity": "height_anomaly", "sigma": 0.2}
    run(job)
    points = table_of(tmp_path, "points/checks")
    np.testing.assert_allclose(
        points["misfit_sigma"], np.hypot(points["predicted_sigma"], checks["sigma"].fillna(0.2))
    )
    east, north = np.radians(checks["longitude"]), np.radians(checks["latitude"])
    design = np.column_stack(
        [east**0, np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    squares = np.linalg.lstsq(design, points["observed"] - points["predicted"])[1][0]
    assert checked(tmp_path)["sd_after_datum_fit"] == pytest.approx(np.sqrt(squares / (12 - 4)))


def test_geoid_carries_the_doubt_of_the_density_and_the_models_errors_are_a_floor(
    run, tmp_path, data
):
    table, bounds, sections = real.new_mexico(dem=True)
    table.iloc[::3].to_csv(tmp_path / "stations.csv", index=False)
    job = sections | {
        "region": {"bounds": bounds, "spacing": 0.25},
        "data": [{"path": tmp_path / "stations.csv", "quantity": "gravity_anomaly"}],
        "output": {"path": tmp_path / "result.zarr", "quantities": ["height_anomaly", "geoid"]},
    }
    result = run(job)
    further = np.sqrt(result["geoid_sigma"] ** 2 - result["height_anomaly_sigma"] ** 2)
    assert (further >= 0.1 * 0.1119e-5 * result["surface_height"] ** 2 / 9.8).all()
    stated = tilegeo.ReferenceField(
        tilegeo.read_icgem(job["reference"]["model"])
    ).model.error_degree_variances()
    fitted = xr.open_zarr(tmp_path / "result.zarr", group="cells")["degree_variance"].sel(
        degree=slice(2, 360)
    )
    assert (fitted >= stated[fitted["degree"]]).all()


def test_thinned_parana_beats_bouguer_kriging_despite_its_blunders(run, tmp_path, data):
    table, bounds, sections = real.parana()
    figures = real.left_out(tmp_path, table.iloc[::6], bounds, sections, run=run)
    assert figures["tilegeo single"] < figures["bouguer single"]
    assert figures["tilegeo holes"] < figures["bouguer holes"]
    assert 0.7 < figures["ratio holes"] < 1.35
    assert figures["% beyond 3"] < 2


@pytest.mark.parametrize("case", [real.new_mexico, real.auvergne])
def test_real_stations_left_out_beat_bouguer_kriging_with_honest_errors(run, tmp_path, data, case):
    figures = pd.Series(real.left_out(tmp_path, *case(), run=run))
    assert figures["tilegeo single"] < figures["bouguer single"]
    assert figures["tilegeo holes"] < figures["bouguer holes"]
    assert figures[["ratio flat", "ratio hilly", "ratio rough"]].between(0.8, 1.25).all(), figures
    assert 0.7 < figures["ratio holes"] < 1.35
