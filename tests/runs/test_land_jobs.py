"""Whole jobs on land gravity."""

import numpy as np
import xarray as xr

import tilegeo
from tests import small, textbook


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
