"""Whole jobs on land gravity."""

import numpy as np
import xarray as xr

import tilegeo
from tests import small, textbook
from tilegeo.field.relief import Dem, Relief
from tilegeo.field.separation import Topography


def test_outlier_is_listed_by_line_and_removed_when_asked(run, tmp_path):
    table = small.gravity(900)
    row = table.query("10.4 < longitude < 11.6 and 40.4 < latitude < 41.6").index[0]
    one_cell = {"region": {"bounds": [10, 12, 40, 42], "spacing": 0.25}}
    clean = run(small.textbook_workflow(tmp_path / "clean", table.drop(row), **one_cell))
    table.loc[row, "value"] += 60
    result = run(small.textbook_workflow(tmp_path, table, screening={"remove": True}, **one_cell))
    outliers = xr.open_zarr(tmp_path / "result.zarr", group="outliers").to_dataframe()
    assert outliers["line"].tolist() == [row + 2]
    assert outliers["file"][0].endswith("gravity.csv")
    np.testing.assert_allclose(result["height_anomaly"], clean["height_anomaly"], atol=1e-5)


def test_observed_gravity_terrain_and_geoid_through_the_pipeline(run, tmp_path):
    axes = {"longitude": np.linspace(9, 13, 161), "latitude": np.linspace(39, 43, 161)}
    hills = 1200 + 500 * np.sin(9 * axes["longitude"]) * np.cos(7 * axes["latitude"][:, None])
    xr.Dataset({"z": (("latitude", "longitude"), hills)}, axes).to_netcdf(tmp_path / "dem.nc")
    dem, table = tilegeo.read_dem(tmp_path / "dem.nc"), small.gravity()
    terrain, (east, north) = (
        tilegeo.ResidualTerrain(dem, 180).beyond(180),
        table[["longitude", "latitude"]].to_numpy().T,
    )
    height = dem.at(east, north)
    normal = textbook.boule.GRS80.normal_gravity((None, north, height)) - (
        0.874 - 9.9e-5 * height + 3.56e-9 * height**2
    )
    table = table.assign(
        height=height, value=normal + terrain.evaluate("gravity_anomaly", east, north, height)
    )
    workflow = small.textbook_workflow(
        tmp_path, table, terrain={"dem": tmp_path / "dem.nc", "reduction": "rtm", "degree": 180}
    )
    workflow["data"][0] |= {"quantity": "gravity", "block": 0.2}
    workflow["output"]["quantities"] = ["height_anomaly", "gravity_anomaly", "geoid"]
    result = run(workflow)
    height = result["surface_height"].to_numpy()
    nodes = np.meshgrid(result["longitude"], result["latitude"])
    expected = terrain.evaluate("height_anomaly", *nodes, height)
    np.testing.assert_allclose(result["height_anomaly"], expected, atol=1e-5)
    separation = (result["gravity_anomaly"] - 0.1119 * height) * height / 980_000
    of_hills = Topography(Dem(Relief(dem, dem.height < 0)), 2670).separation(
        *(one.ravel() for one in nodes)
    )
    separation += of_hills.reshape(height.shape)
    np.testing.assert_allclose(result["geoid"] - result["height_anomaly"], separation, atol=1e-3)


def test_zero_level_is_stated_and_old_anomalies_are_corrected(run, tmp_path):
    model, table = small.model(tmp_path), small.gravity(60)
    place = table["longitude"], table["latitude"]
    true = tilegeo.ReferenceField(model, w0=62_636_853.4)
    lacking = 0.874 - 14 + 16.3 - 13.7 * np.sin(np.radians(table["latitude"])) ** 2
    table = table.assign(value=true.evaluate("gravity_anomaly", *place) - lacking)
    workflow = small.textbook_workflow(
        tmp_path, table, reference={"model": tmp_path / "model.gfc", "w0": "IHRS"}
    )
    workflow["data"][0]["corrections"] = ["atmosphere", "potsdam", "1930"]
    result = run(workflow, report=True)
    expected = true.evaluate(
        "height_anomaly", *np.meshgrid(result["longitude"], result["latitude"])
    )
    np.testing.assert_allclose(result["height_anomaly"], expected, atol=0.005)
    assert "zero level is that of the International" in next(tmp_path.rglob("*.html")).read_text()

    on_wgs84 = table.assign(value=tilegeo.ReferenceField(model, "WGS84").evaluate("geoid", *place))
    on_wgs84.drop(columns="quantity").to_csv(tmp_path / "heights.csv", index=False)
    workflow["points"] = [
        {"path": tmp_path / "heights.csv", "quantity": "geoid", "ellipsoid": "WGS84"}
    ]
    workflow["reference"]["w0"] = "ellipsoid"
    notes = run(workflow, report=True, overwrite=True).attrs["notes"]
    assert "heights: the heights change by -0.93 m" in notes
    assert "does nothing" not in notes
    assert "lies 0.76 m below" in next(tmp_path.rglob("*.html")).read_text()
    points = (
        xr.open_zarr(tmp_path / "result.zarr", group="points/heights")
        .to_dataframe()
        .dropna(subset="reference")
    )
    np.testing.assert_allclose(points["observed"], points["reference"], atol=0.001)
