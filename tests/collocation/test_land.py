"""Deflections, the fits, noise and screening."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from benchmarks import land, windows
from benchmarks.finite import true_values
from tests import small, textbook
from tilegeo import Collocation, Observations, Spectrum
from tilegeo.covariance import methods
from tilegeo.covariance.fitting import FitFailed
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points
from tilegeo.simulation.truth import Truth, random_model

ROUGH = Spectrum.tscherning_rapp(max_degree=1500).variances * (np.arange(1501) > 100)


def as_differences(table, step=2e-4):
    """Each row as a weighted pair of rows; a deflection becomes a central difference of the height anomaly."""
    north, east = (table["quantity"] == f"deflection_{name}" for name in ("north", "east"))
    scale = -206_264.806 / (2 * np.radians(step) * (textbook.R + table["height"]))
    for sign in (1, -1):
        moved = table.assign(
            quantity=table["quantity"].mask(north | east, "height_anomaly"),
            latitude=table["latitude"] + sign * step * north,
            longitude=table["longitude"] + sign * step * east / np.cos(np.radians(table["latitude"])),
        )
        yield moved, np.where(north | east, sign * scale, 0.5)


def test_deflection_covariances_equal_finite_differences():
    random, names = np.random.default_rng(0), ("deflection_north", "deflection_east", "gravity_anomaly", "potential")
    table = pd.concat(
        [textbook.scatter(random, name, 15, (0, 3000), (10, 10.7, 40, 40.7)) for name in names], ignore_index=True
    )
    table.iloc[15, 1:] = table.iloc[0, 1:]
    exact = sum(
        np.outer(left, right) * textbook.covariance(ROUGH, first, second)
        for first, left in as_differences(table)
        for second, right in as_differences(table)
    )
    points, covariance = (
        textbook.observations(table.assign(value=0, sigma=1)).points,
        SpectralCovariance(Spectrum(ROUGH)),
    )
    found, size = covariance.between(points, points).block(slice(None), slice(None)), np.sqrt(np.diag(exact))
    assert np.abs((found - exact) / np.outer(size, size)).max() < 2e-3  # the textbook's recursion rounds at this step
    np.testing.assert_allclose(covariance.variance(points), np.diag(found), rtol=1e-6)


def test_reference_deflections_are_the_slopes_of_its_geoid():
    field, step = Truth.draw(181, np.random.default_rng(0)).reference, 1e-3
    north = np.diff(field.evaluate("geoid", 10, [-step, step]))[0] / (np.radians(2 * step) * 6_335_439)
    east = np.diff(field.evaluate("geoid", [10 - step, 10 + step], 0))[0] / (np.radians(2 * step) * 6_378_137)
    assert field.evaluate("deflection_north", 10, 0) == pytest.approx(-206_265 * north, abs=1e-3)
    assert field.evaluate("deflection_east", 10, 0) == pytest.approx(-206_265 * east, abs=1e-3)


@pytest.mark.parametrize("solver", ["dense", "sparse", "finite"])
def test_deflections_in_and_out(solver):
    random = np.random.default_rng(0)
    model, step = random_model("truth", ROUGH, random), 1e-3
    longitude, latitude = random.uniform(10, 12, 1300), random.uniform(40, 42, 1300)

    def slope(east, north):
        ends = [
            true_values(model, "height_anomaly", (longitude + s * east, latitude + s * north)) for s in (step, -step)
        ]
        return -206_265 * (ends[0] - ends[1]) / (np.radians(2 * step) * textbook.R)

    truth = {"deflection_north": slope(0, 1), "deflection_east": slope(1 / np.cos(np.radians(latitude)), 0)}
    known = longitude[100:], latitude[100:]
    parts = [
        Observations.of(name, *known, value=one[100:] + random.normal(0, 0.3, 1200), sigma=0.3)
        for name, one in truth.items()
    ]
    fitted = Collocation(Spectrum(ROUGH), solver=solver).fit(Observations.concatenate(parts))
    truth["gravity_anomaly"] = true_values(model, "gravity_anomaly", (longitude, latitude))
    for name in ("gravity_anomaly", "deflection_east"):
        value, sigma = fitted.predict(name, longitude[:100], latitude[:100])
        assert np.std(value - truth[name][:100]) < 0.25 * truth[name].std()
    # The anomalies' errors are one common offset above all, so only the deflections' can be judged from one field.
    assert (0.3 if solver == "finite" else 0.6) < np.sqrt(np.mean(((value - truth[name][:100]) / sigma) ** 2)) < 1.4
    assert fitted.details["solver"] == solver


@pytest.fixture(scope="module")
def papers_test():
    """Degrees 1501 to 2190 at 24,328 points in 9° by 9°."""
    random, degree = np.random.default_rng(0), np.arange(2191)
    true = Spectrum.tscherning_rapp(max_degree=2190).variances * (degree > 1500) * 1.7
    model, place = random_model("truth", true, random), (random.uniform(5, 14, 24_328), random.uniform(40, 49, 24_328))
    parts = [
        Observations.of(name, *place, value=true_values(model, name, place), sigma=sigma)
        for name, sigma in (("gravity_anomaly", 0.1), ("geoid", 0.001))
    ]
    guess = Spectrum.tscherning_rapp(max_degree=2190).variances * np.where(degree > 1500, 1, 0.1 * (degree / 1500) ** 4)
    return Observations.concatenate(parts), true, Spectrum(guess)


@pytest.mark.parametrize("method", ["simplex", "regularised"])
def test_joint_fit_recovers_the_spectrum_and_the_cross_covariance_that_it_was_not_given(papers_test, method):
    data, true, guess = papers_test
    fitted = tilegeo.fit_spectrum(data, method=method, removed_degree=1500, prior=guess, cross_covariances=False)
    assert fitted.variances[1501:].sum() == pytest.approx(true.sum(), rel=0.1)
    if method == "simplex":  # the regularised fit keeps some of its prior there, by design
        assert fitted.variances[:1501].sum() < 0.05 * true.sum()
    cross = tilegeo.covariance_table(data, fitted).query("estimator == 'cross_covariance'")
    assert np.sqrt(np.mean((cross["modelled"] - cross["empirical"]) ** 2)) < 0.05 * cross["empirical"].max()


def test_tscherning_rapp_fit_finds_amplitude_and_depth():
    true = Spectrum.tscherning_rapp(150, s=(1 - 4000 / textbook.R) ** 2, max_degree=4000).variances * (
        np.arange(4001) > 360
    )
    random = np.random.default_rng(0)
    place = random.uniform(5, 12, 12_000), random.uniform(40, 46, 12_000)
    value = true_values(random_model("truth", true, random), "gravity_anomaly", place) + random.normal(0, 1, 12_000)
    data = Observations.of("gravity_anomaly", *place, value=value, sigma=1)
    fitted = tilegeo.fit_spectrum(data, method="tscherning-rapp", removed_degree=360)
    np.testing.assert_allclose(fitted.variances[[500, 1000, 2000]], true[[500, 1000, 2000]], rtol=0.2)


def test_failed_fit_falls_back_and_says_so(monkeypatch, caplog):
    def fail(*_):
        raise FitFailed("no solution")

    monkeypatch.setitem(methods.FITS, "simplex", fail)
    data = windows.gravity_only(1000)
    np.testing.assert_array_equal(
        tilegeo.fit_spectrum(data, method="simplex").variances, tilegeo.fit_spectrum(data).variances
    )
    assert "simplex fit failed (no solution)" in caplog.text


@pytest.mark.parametrize("sigma", [2.0, 6.0])
def test_noise_is_estimated(sigma):
    random = np.random.default_rng(0)
    data = windows.observed(
        windows.band_limited(4000), random, "gravity_anomaly", *windows.scattered(random, 20_000), 0, sigma
    )
    assert tilegeo.estimate_sigma(data) == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("given", ["along tracks", "as a matrix"])
def test_correlated_errors_equal_the_textbook(solver, given):
    table, targets = small.gravity(400).assign(track=np.arange(400) % 5), small.gravity(20, seed=1)
    vectors = Points.of("geoid", table["longitude"], table["latitude"]).vectors
    distance, track = np.linalg.norm(vectors[:, :, None] - vectors[:, None], axis=0) * 6371, table["track"].to_numpy()
    errors = 4 * np.eye(400) + 25 * np.exp(-distance / 80) * (track[:, None] == track)
    noise = (
        {"sigma": 2, "correlated_sigma": 5, "correlation_length": 80}
        if given == "along tracks"
        else {"error_covariance": errors}
    )
    data = Observations.of(
        "gravity_anomaly", table["longitude"], table["latitude"], value=table["value"], track=track, **noise
    )
    model = Collocation(Spectrum(small.VARIANCES), solver=solver).fit(data)
    gain = np.linalg.solve(
        textbook.covariance(small.VARIANCES, table, table) + errors,
        textbook.covariance(small.VARIANCES, table, targets),
    )
    np.testing.assert_allclose(
        model.predict("gravity_anomaly", targets["longitude"], targets["latitude"])[0], table["value"] @ gain, atol=0.01
    )


@pytest.mark.parametrize("solver", ["dense", "finite"])
def test_leave_one_out_equals_leaving_one_out(solver):
    data, options = windows.gravity_only(700), {"solver": solver, "support": 1.0 if solver == "finite" else None}
    found = Collocation(windows.SPECTRUM, **options).fit(data).leave_one_out(threshold=100)
    for row in (3, 650):
        point, others = data.points[row : row + 1], data[np.delete(np.arange(700), row)]
        value, sigma = (
            Collocation(windows.SPECTRUM, **options)
            .fit(others)
            .predict("gravity_anomaly", point.longitude, point.latitude, point.height)
        )
        assert found["residual"][row] == pytest.approx(data.value[row] - value[0], abs=1e-3)
        assert found["sigma"][row] == pytest.approx(np.hypot(sigma[0], data.sigma[row]), rel=1e-4)


def test_planted_errors_are_found_by_dense_and_sparse_alike():
    data, random = windows.coast(5000), np.random.default_rng(5)
    planted = random.permutation(len(data))[:50]
    data.value[planted] += (
        10 * Collocation(windows.SPECTRUM, solver="dense").fit(data).leave_one_out()["sigma"].to_numpy()[planted]
    )
    dense, sparse = (Collocation(windows.SPECTRUM, solver=one).fit(data).leave_one_out() for one in ("dense", "sparse"))
    for found in (dense, sparse):
        assert found["outlier"][planted].mean() >= 0.95
        assert found["outlier"].drop(planted).mean() < 0.005
    assert np.quantile(np.abs(sparse["sigma"] / dense["sigma"] - 1), 0.95) < 0.05


def test_outlier_is_listed_by_line_and_removed_when_asked(run, tmp_path):
    table = small.gravity(900)
    row = table.query("10.4 < longitude < 11.6 and 40.4 < latitude < 41.6").index[0]
    clean = run(small.workflow(tmp_path / "clean", table.drop(row)))
    table.loc[row, "value"] += 60
    result = run(small.workflow(tmp_path, table, screening={"remove": True}))
    outliers = xr.open_zarr(tmp_path / "result.zarr", group="outliers").to_dataframe()
    assert outliers["line"].tolist() == [row + 2]
    assert outliers["file"][0].endswith("gravity.csv")
    np.testing.assert_allclose(result["height_anomaly"], clean["height_anomaly"], atol=1e-5)


def test_observed_gravity_terrain_and_geoid_through_the_pipeline(run, tmp_path):
    axes = {"longitude": np.linspace(9, 13, 161), "latitude": np.linspace(39, 43, 161)}
    hills = 1200 + 500 * np.sin(9 * axes["longitude"]) * np.cos(7 * axes["latitude"][:, None])
    xr.Dataset({"z": (("latitude", "longitude"), hills)}, axes).to_netcdf(tmp_path / "dem.nc")
    dem, table = tilegeo.read_dem(tmp_path / "dem.nc"), small.gravity()
    terrain, (east, north) = tilegeo.ResidualTerrain(dem, 180), table[["longitude", "latitude"]].to_numpy().T
    height = dem.at(east, north)
    normal = textbook.boule.GRS80.normal_gravity((None, north, height)) - (
        0.874 - 9.9e-5 * height + 3.56e-9 * height**2
    )
    table = table.assign(height=height, value=normal + terrain.evaluate("gravity_anomaly", east, north, height))
    workflow = small.workflow(tmp_path, table, terrain={"dem": tmp_path / "dem.nc", "reduction": "rtm", "degree": 180})
    workflow["data"][0] |= {"quantity": "gravity", "block": 0.2}
    workflow["output"]["quantities"] = ["height_anomaly", "gravity_anomaly", "geoid"]
    result = run(workflow)
    height = result["surface_height"].to_numpy()
    expected = terrain.evaluate("height_anomaly", *np.meshgrid(result["longitude"], result["latitude"]), height)
    np.testing.assert_allclose(result["height_anomaly"], expected, atol=1e-5)
    separation = (result["gravity_anomaly"] - 0.1119 * height) * height / 980_000
    np.testing.assert_allclose(result["geoid"] - result["height_anomaly"], separation, atol=1e-3)


def test_new_mexico_reduction_and_covariance_against_gravsoft(data):
    ours, theirs, covariance = land.reduction().values()
    assert ours <= theirs
    assert covariance < 0.05
