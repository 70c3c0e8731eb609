"""Whole jobs on altimetry."""

from datetime import date

import numpy as np
import pytest
import xarray as xr

import tilegeo
from benchmarks import ocean
from tilegeo.field.surface import Surface


def test_closed_loop_with_biased_tracks(tmp_path):
    axes = {"latitude": np.arange(30, 46, 0.125), "longitude": np.arange(0, 12, 0.125)}
    grid = xr.DataArray(
        0.08 * np.outer(np.cos(1.3 * axes["latitude"]), np.sin(0.9 * axes["longitude"])) + 0.3, axes
    )
    found = ocean.closed_loop(
        tmp_path,
        (Surface("waves", *list(axes.values())[::-1], grid.to_numpy()), grid),
        (3, 7.5, 38, 41),
        6000,
    )
    assert found["mean_dynamic_topography: sd"] < 0.02
    assert min(found[f"{name}: correlation"] for name in ocean.CURRENTS) > 0.8
    # One draw of the datum's error dominates it.
    assert found["mean_dynamic_topography: error/sigma"] < 2


def test_prior_dates_land_and_the_equator(run, tmp_path):
    def mean(east, north):
        return 0.5 + 0.02 * north + 0.01 * east

    tracks = tilegeo.ground_tracks("ers", (-7, 2, -1, 8), (23_376, 23_411), seconds=3)
    wave = (
        0.05
        * np.sin(tracks["longitude"])
        * np.cos(tracks["latitude"])
        * np.cos((tracks["time"] - 23_390) / 8)
    )
    wave += np.random.default_rng(0).normal(0, 0.005, len(tracks))
    table = tracks.assign(value=mean(tracks["longitude"], tracks["latitude"]) + wave).drop(
        columns=["satellite", "track"]
    )
    table.to_csv(tmp_path / "tracks.csv", index=False)
    axes = {"lat": np.arange(-2.0, 10), "lon": np.arange(-8.0, 4)}
    xr.Dataset({"mdt": (list(axes), mean(axes["lon"], axes["lat"][:, None]))}, axes).to_netcdf(
        tmp_path / "prior.nc"
    )
    quantities = ["mean_dynamic_topography", "current_east", "sea_level_anomaly"]
    result = run(
        {
            "region": {"bounds": [-6, 1, 0, 7], "spacing": 0.25, "cell": 4},
            "data": [
                {
                    "path": tmp_path / "tracks.csv",
                    "quantity": "absolute_dynamic_topography",
                    "sigma": 0.005,
                }
            ],
            "ocean": {"prior": tmp_path / "prior.nc", "mean_sigma": 0.002},
            "output": {
                "path": tmp_path / "sea.zarr",
                "quantities": quantities,
                "dates": [date(2014, 1, 15)],
            },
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
    assert result["current_east"].sel(longitude=1, latitude=5.25) == pytest.approx(
        expected, rel=0.1
    )
    assert "of the equator" in result.attrs["notes"]
    assert "split into" in result.attrs["notes"]


def test_pipeline_maps_a_quadratic_sea_exactly_leaves_gaps_missing_and_warns(run, tmp_path):
    def sea(east, north, day):
        return 0.01 * (east + 40) ** 2 - 0.02 * (east + 40) * (north - 30) + 0.003 * (day - 23_376)

    table = tilegeo.ground_tracks("ers", (-45, -38, 25, 35), (23_340, 23_410), seconds=3)
    table.assign(value=sea(table["longitude"], table["latitude"], table["time"])).to_csv(
        tmp_path / "tracks.csv", index=False
    )
    workflow = {
        "region": {"bounds": [-42, -34, 28, 32], "spacing": 0.5, "cell": 2},
        "data": [{"path": tmp_path / "tracks.csv", "quantity": "sea_level_anomaly", "sigma": 0.03}],
        "solver": {"method": "loess", "span": 2.5, "days": 30},
        "output": {
            "path": tmp_path / "cube.zarr",
            "quantities": ["sea_level_anomaly"],
            "dates": [date(2014, 1, 1), date(2014, 1, 6)],
        },
    }
    result = run(workflow)
    cube = result["sea_level_anomaly"].sel(time="2014-01-06").load()
    assert (
        abs(cube - sea(cube["longitude"], cube["latitude"], 23_381))
        .sel(longitude=slice(-42, -39))
        .to_numpy()
        .max()
        < 1e-9
    )
    assert cube.sel(longitude=slice(-37.5, -34)).isnull().all()
    assert "finer resolution" not in result.attrs["notes"]
    workflow["solver"]["span"] = 0.5
    assert any("finer resolution" in note for note in tilegeo.plan(workflow).notes)
    bias = tilegeo.bias_map(table, 3, 30)
    assert bias.sel(longitude=-41.5, latitude=30, method="nearest") < bias.sel(
        longitude=-45, latitude=30, method="nearest"
    )
