from datetime import date

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from benchmarks import ocean
from tilegeo import Collocation, InputError, Observations, SeaSurface, Spectrum
from tilegeo.covariance.model import SpectralCovariance
from tilegeo.field.points import Points
from tilegeo.field.surface import Surface

SEA = SeaSurface(0.08, 60, 0.05, 100, 10)
COVARIANCE = SpectralCovariance(
    Spectrum(Spectrum.tscherning_rapp(max_degree=700).variances * (np.arange(701) > 300) / 4), SEA
)


def matrix(first, second):
    return COVARIANCE.between(first, second).block(slice(None), slice(None))


def test_current_covariances_equal_finite_differences():
    random, step = np.random.default_rng(0), 4e-3
    east, north = random.uniform(10, 12, 25), random.uniform(35, 37, 25)
    factor = 9.798 / (2 * 7.292115e-5 * np.sin(np.radians(north)) * 6_371_000 * np.radians(2 * step))

    def differences(name):
        """The current as a weighted pair of topographies."""
        for sign in (1, -1):
            shift = (0, sign * step) if name == "current_east" else (sign * step / np.cos(np.radians(north)), 0)
            yield (
                Points.of("mean_dynamic_topography", east + shift[0], north + shift[1]),
                sign * factor * (-1 if name == "current_east" else 1),
            )

    heights = Points.of("sea_surface_height", east[::-1], north, time=3.0)
    for first in ocean.CURRENTS:
        current = Points.of(first, east, north)
        exact = sum(left[:, None] * matrix(one, heights) for one, left in differences(first))
        np.testing.assert_allclose(matrix(current, heights), exact, atol=3e-3 * np.abs(exact).max())
        for second in ocean.CURRENTS:
            exact = sum(
                np.outer(left, right) * matrix(one, other)
                for one, left in differences(first)
                for other, right in differences(second)
            )
            np.testing.assert_allclose(
                matrix(current, Points.of(second, east, north)), exact, atol=5e-3 * COVARIANCE.variance(current).max()
            )


def test_space_time_covariance_is_positive_definite_with_the_stated_variances():
    random = np.random.default_rng(0)
    points = Points.of(
        "absolute_dynamic_topography", *random.uniform(40, 43, (2, 1200)), time=random.uniform(0, 30, 1200)
    )
    values = np.linalg.eigvalsh(found := matrix(points, points))
    assert values[0] > -1e-7 * values[-1]
    np.testing.assert_allclose(np.diag(found), 0.08**2 + 0.05**2, rtol=3e-3)


def test_sparse_equals_dense_for_the_sea():
    random, tracks = np.random.default_rng(0), tilegeo.ground_tracks("ers+topex", (10, 14, 33, 37), (0, 70), seconds=2)
    place = {name: tracks[name] for name in ("longitude", "latitude", "time")}
    heights = Observations.of(
        "sea_surface_height", **place, value=0, sigma=0.03, track=tracks["track"], parameters=["bias"], bias_sigma=0.05
    )
    data = Observations.concatenate(
        [
            heights,
            Observations.of(
                "gravity_anomaly", *random.uniform(0, 4, (2, 1200)) + np.array([[10], [33]]), value=0, sigma=2
            ),
        ]
    )
    data.value[:] = np.linalg.cholesky(
        matrix(data.points, data.points) + np.diag(data.sigma**2)
    ) @ random.standard_normal(len(data))
    dense, sparse = (Collocation(COVARIANCE.spectrum, solver=one, sea=SEA).fit(data) for one in ("dense", "sparse"))
    for quantity, time in (("mean_dynamic_topography", np.nan), ("current_east", np.nan), ("sea_level_anomaly", 30.0)):
        nodes = *np.meshgrid(np.linspace(11, 13, 15), np.linspace(34, 36, 15)), 0.0, time
        (exact, exact_sigma), (value, sigma) = dense.predict(quantity, *nodes), sparse.predict(quantity, *nodes)
        np.testing.assert_allclose(value, exact, atol=1e-3)
        assert np.quantile(np.abs(sigma / exact_sigma - 1), 0.95) < 0.05
    assert sparse.details["solver"] == "sparse"


def test_closed_loop_with_biased_tracks(tmp_path):
    axes = {"latitude": np.arange(30, 46, 0.125), "longitude": np.arange(0, 12, 0.125)}
    grid = xr.DataArray(0.08 * np.outer(np.cos(1.3 * axes["latitude"]), np.sin(0.9 * axes["longitude"])) + 0.3, axes)
    found = ocean.closed_loop(
        tmp_path, (Surface("waves", *list(axes.values())[::-1], grid.to_numpy()), grid), (3, 7.5, 38, 41), 6000
    )
    assert found["mean_dynamic_topography: sd"] < 0.02
    assert min(found[f"{name}: correlation"] for name in ocean.CURRENTS) > 0.8
    assert found["mean_dynamic_topography: error/sigma"] < 2  # one draw of the datum's error dominates it


def test_prior_dates_land_and_the_equator(run, tmp_path):
    def mean(east, north):
        return 0.5 + 0.02 * north + 0.01 * east

    tracks = tilegeo.ground_tracks("ers", (-7, 2, -1, 8), (23_376, 23_411), seconds=3)
    wave = 0.05 * np.sin(tracks["longitude"]) * np.cos(tracks["latitude"]) * np.cos((tracks["time"] - 23_390) / 8)
    wave += np.random.default_rng(0).normal(0, 0.005, len(tracks))
    table = tracks.assign(value=mean(tracks["longitude"], tracks["latitude"]) + wave).drop(
        columns=["satellite", "track"]
    )
    table.to_csv(tmp_path / "tracks.csv", index=False)
    axes = {"lat": np.arange(-2.0, 10), "lon": np.arange(-8.0, 4)}
    xr.Dataset({"mdt": (list(axes), mean(axes["lon"], axes["lat"][:, None]))}, axes).to_netcdf(tmp_path / "prior.nc")
    quantities = ["mean_dynamic_topography", "current_east", "sea_level_anomaly"]
    result = run(
        {
            "region": {"bounds": [-6, 1, 0, 7], "spacing": 0.25, "cell": 4},
            "data": [{"path": tmp_path / "tracks.csv", "quantity": "absolute_dynamic_topography", "sigma": 0.005}],
            "ocean": {"prior": tmp_path / "prior.nc", "mean_sigma": 0.002},
            "output": {"path": tmp_path / "sea.zarr", "quantities": quantities, "dates": [date(2014, 1, 15)]},
        }
    ).load()
    assert abs(result[quantities[0]] - mean(result["longitude"], result["latitude"])).max() < 0.015
    anomaly = result["sea_level_anomaly"].sel(time="2014-01-15", latitude=slice(0, 4))
    truth = 0.05 * np.sin(anomaly["longitude"]) * np.cos(anomaly["latitude"])
    assert xr.corr(anomaly, truth) > 0.85
    assert 0.5 < ((anomaly - truth) / result["sea_level_anomaly_sigma"]).std() < 1.5
    assert result[quantities[0]].sel(longitude=-2, latitude=7).isnull()
    assert result["current_east"].sel(latitude=slice(0, 4.9)).isnull().all()
    expected = -9.78 * 0.02 / 111_195 / (2 * 7.292e-5 * np.sin(np.radians(5.25)))
    assert result["current_east"].sel(longitude=1, latitude=5.25) == pytest.approx(expected, rel=0.1)
    assert "of the equator" in result.attrs["notes"]
    assert "split into" in result.attrs["notes"]


def test_passes_are_split_and_cycles_stacked():
    tracks, random = tilegeo.ground_tracks("topex", (0, 15, 30, 40), (0, 9 * 9.9156)), np.random.default_rng(0)
    for seconds in (None, tracks["time"] * 86_400):
        found = tilegeo.split_passes(tracks["longitude"], tracks["latitude"], seconds)
        long = tracks.groupby("track")["time"].transform("size") > 5
        assert (pd.Series(found)[long].groupby(tracks["track"]).nunique() == 1).mean() > 0.95
        assert tracks["track"][long].groupby(found[long]).nunique().max() == 1
    table = tracks.assign(
        cycle=tracks["track"] // 254,
        track=tracks["track"] % 254,
        value=np.sin(tracks["latitude"]) + random.normal(0, 0.06, len(tracks)),
    )
    profiles = tilegeo.stack_cycles(table).dropna()
    assert profiles["count"].median() == 9
    assert np.std((profiles["value"] - np.sin(profiles["latitude"])) / profiles["sigma"]) == pytest.approx(1, abs=0.1)


def test_second_order_variogram_ignores_bias_tilt_and_gaps():
    random, time = np.random.default_rng(0), np.arange(2000.0)
    values = np.linalg.cholesky(0.02 * np.exp(-np.abs(time[:, None] - time) / 5)) @ random.standard_normal(
        2000
    ) + random.normal(0, 0.03, 2000)
    kept = random.random(2000) > 0.2
    plain, tilted = (tilegeo.second_order_variogram(time[kept], (values + line)[kept]) for line in (0, 3 + 0.1 * time))
    np.testing.assert_allclose(tilted, plain, atol=1e-9)
    decay = np.exp(-plain["lag"] / 5)
    np.testing.assert_allclose(plain["variogram"][:10], (0.02 * (3 - 4 * decay + decay**2) + 0.0027)[:10], rtol=0.2)
    for estimator in ("cov1", "cov2", "var1", "var2"):
        fit = tilegeo.fit_track(time, np.where(kept, values + 3 + 0.1 * time, np.nan), estimator)
        assert (fit.signal_variance, fit.correlation_length, fit.tilt) == pytest.approx((0.02, 5, 0.1), rel=0.4)
    with pytest.raises(InputError, match="5 points cannot be fitted"):
        tilegeo.fit_track(time[:5], values[:5])


def test_level_3_packing_fill_values_and_times(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "track.nc", "w") as file:
        file.createDimension("time", 3)
        for name, values in {
            "time": [23_376.5] * 3,
            "longitude": [359.5] * 3,
            "latitude": [1, 2, 3],
            "cycle": [9] * 3,
            "track": [7] * 3,
        }.items():
            file.createVariable(name, "f8", "time")[:] = values
        file["time"].units = "days since 1950-01-01 00:00:00 UTC"
        variable = file.createVariable("sla_filtered", "i2", "time", fill_value=32767)
        variable.scale_factor = 0.001
        variable[:] = np.ma.masked_invalid([0.123, 0.0, -0.05]) + np.ma.masked_array([0, 0, 0], [0, 1, 0])
    table = tilegeo.read_table(path)
    np.testing.assert_allclose(table["value"], [0.123, np.nan, -0.05])
    assert (table["time"].iloc[0], table["track"].iloc[0]) == (pd.Timestamp("2014-01-01 12:00"), "7")
    with pytest.raises(InputError, match="holds no sea_surface_height, but: sea_level_anomaly"):
        tilegeo.read_table(path, quantity="sea_surface_height")
