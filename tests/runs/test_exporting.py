"""Other programs read what `export` writes."""

import subprocess
from datetime import date

import numpy as np
import pandas as pd
import pyisg
import pyproj
import pytest
import rasterio
import xarray as xr

import tilegeo
from tests.cli.test_commands import command
from tests.processes import BIN
from tests.small import HOSTILE
from tilegeo import InputError, StoreError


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
    assert (found["header"]["lat_min"], found["header"]["lon_max"]) == (40, 12)


def test_cf_checker_passes_our_netcdf(store, tmp_path):
    assert command("export", store, tmp_path / "all.nc").returncode == 0
    checked = subprocess.run(
        [BIN / "compliance-checker", "--test=cf:1.11", tmp_path / "all.nc"],
        capture_output=True,
        text=True,
    )
    assert "All tests passed" in checked.stdout, checked.stdout
    with pytest.raises(StoreError, match="--overwrite"):
        tilegeo.export(store, tmp_path / "all.nc")


def test_users_text_stays_text_in_csv(store, tmp_path):
    tilegeo.export(store, tmp_path / "tracks.csv", table="parameters")
    assert set(pd.read_csv(tmp_path / "tracks.csv")["track"]) == {f"'{HOSTILE}", "b"}


def test_export_of_one_date(tmp_path):
    axes = {
        "time": pd.to_datetime(["2014-01-01", "2014-01-02"]),
        "latitude": [0.0, 1],
        "longitude": [5.0, 6],
    }
    cube = xr.Dataset(
        {"sea_level_anomaly": (list(axes), np.arange(8.0).reshape(2, 2, 2), {"units": "m"})}, axes
    )
    with pytest.raises(InputError, match="--date"):
        tilegeo.export(cube, tmp_path / "level.tif")
    tilegeo.export(cube, tmp_path / "level.tif", day=date(2014, 1, 2))
    assert tilegeo.read_grid(tmp_path / "level.tif").to_numpy().tolist() == [[4, 5], [6, 7]]


@pytest.mark.parametrize("name", ["geoid.tif", "geoid.gtx", "geoid.isg", "geoid.nc"])
@pytest.mark.parametrize("step", [0.25, 1 / 60, 1 / 7])
def test_gdal_finds_each_value_in_its_place(tmp_path, name, step):
    axes = {"latitude": -3.5 + step * np.arange(4), "longitude": -1.5 + step * np.arange(300)}
    values = np.random.default_rng(0).uniform(-80, 80, (4, 300))
    values[1, 2] = np.nan
    about = {"ellipsoid": "GRS80", "tide_system": "zero_tide"}
    tilegeo.export(
        xr.Dataset({"geoid": (list(axes), values, {"units": "m"})}, axes, about), tmp_path / name
    )
    with rasterio.open(tmp_path / name) as raster:
        np.testing.assert_allclose(
            raster.read(1, masked=True).filled(np.nan)[::-1], values, atol=6e-5
        )
        np.testing.assert_allclose(raster.xy(0, 0), (-1.5, axes["latitude"][-1]), atol=1e-7)
        np.testing.assert_allclose(raster.xy(3, 299), (axes["longitude"][-1], -3.5), atol=1e-7)
    if name != "geoid.gtx":  # which has no room for them
        assert about.items() <= tilegeo.read_table(tmp_path / name).attrs.items()


def test_no_output_replaces_an_input(store, tmp_path):
    (link := tmp_path / "link.csv").symlink_to(store.parent / "gravity.csv")
    for target in (
        store.parent / "gravity.csv",
        link,
        store / "zarr.json",
        store / "geoid" / "zarr.json",
    ):
        before = target.read_bytes()
        with pytest.raises(StoreError, match="not replaced"):
            tilegeo.export(store, target, format="csv", overwrite=True)
        with pytest.raises(StoreError, match="not replaced"):
            tilegeo.write_report(store, target, overwrite=True)
        assert target.read_bytes() == before
    (marks := tmp_path / "marks.csv").write_text(text := "lon,lat,h,H\n10,40,150,100\n")
    done = command("heights", marks, "--residuals", f"{tmp_path}/./marks.csv", "--overwrite")
    assert "is read by this command" in done.stderr
    assert marks.read_text() == text


SIGNED = {"name": "Test 27", "author": "Ämter & Co", "license": "CC-BY-4.0"}


def test_proj_goes_between_the_named_systems_with_a_signed_geotiff(store, tmp_path):
    named = {"crs": "EPSG:4258", "vertical_crs": "EPSG:5720"}
    tilegeo.export(store, path := tmp_path / "signed.tif", sigma=True, **SIGNED, **named)
    result = xr.open_zarr(store).load()
    with rasterio.open(path) as raster:
        tags = raster.tags()
        source = pyproj.CRS(raster.crs)
        np.testing.assert_allclose(raster.read(2)[::-1], result["geoid_sigma"], rtol=1e-6)
    assert source.to_epsg() == 4937  # ETRS89 with ellipsoidal heights
    assert set(SIGNED.values()) <= set(tags.values())
    datum = pyproj.CRS.from_epsg(tags["target_crs_epsg_code"]).to_json_dict()
    del datum["id"]  # else PROJ takes the register's own grid
    datum = pyproj.CRS(datum | {"geoid_model": {"name": f"PROJ {path}"}})
    target = pyproj.crs.CompoundCRS("levelled", [source.to_2d(), datum])
    height = pyproj.Transformer.from_crs(source, target, only_best=True).transform(41.1, 10.3, 100)
    geoid = result["geoid"].interp(latitude=41.1, longitude=10.3).item()
    assert height[2] == pytest.approx(100 - geoid, abs=1e-5)


def test_isg_and_ggxf_carry_the_signature(store, tmp_path):
    named = {"crs": "EPSG:4258", "vertical_crs": "Genova 1942"}
    tilegeo.export(store, tmp_path / "signed.isg", **SIGNED, **named)
    found = pyisg.loads((tmp_path / "signed.isg").read_text(encoding="utf-8"))
    header = found["header"]
    assert (header["model_name"], header["ref_frame"], header["height_datum"]) == (
        "Test 27",
        "ETRS89",
        "Genova 1942",
    )
    assert "CC-BY-4.0" in found["comment"]

    tilegeo.export(store, tmp_path / "signed.ggxf", sigma=True, **SIGNED, **named)
    tree = xr.open_datatree(tmp_path / "signed.ggxf", engine="netcdf4")
    assert pyproj.CRS(tree.attrs["targetCrsWkt"]).name == "Genova 1942"
    assert pyproj.CRS(tree.attrs["interpolationCrsWkt"]).axis_info[0].direction == "north"
    grid = tree["geoid/grid"]
    latitude, longitude = np.reshape(grid.attrs["affineCoeffs"], (2, 3)) @ [1, 2, 5]
    node = xr.open_zarr(store).sel(latitude=latitude, longitude=longitude).load()
    assert grid["geoidHeight"][2, 5] == pytest.approx(node["geoid"].item())
    assert grid["geoidHeightUncertainty"][2, 5] == pytest.approx(node["geoid_sigma"].item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:25832"}, "such as EPSG:4258"),
        ({"crs": "EPSG:4230"}, "has the ellipsoid International"),
        ({"vertical_crs": "EPSG:4258"}, "no vertical system"),
        ({"mask": {"type": "Point", "coordinates": [10, 40]}}, "holds no polygon"),
    ],
)
def test_system_or_mask_that_cannot_be_right_is_refused(store, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        tilegeo.export(store, tmp_path / "geoid.tif", **options)
    assert not list(tmp_path.iterdir())


def test_masked_grid_serves_every_place_in_the_polygon_and_none_far_from_it(store, tmp_path):
    corners = np.array([[10.1, 40.1], [11.4, 40.3], [10.3, 41.3]])
    pd.DataFrame(corners, columns=["lon", "lat"]).to_csv(tmp_path / "land.csv", index=False)
    tilegeo.export(store, tmp_path / "masked.tif", mask=tmp_path / "land.csv")
    grid = tilegeo.read_grid(tmp_path / "masked.tif")
    inside = np.random.default_rng(0).dirichlet([0.3] * 3, 300) @ corners
    places = pd.DataFrame(inside, columns=["longitude", "latitude"]).to_xarray()
    np.testing.assert_allclose(
        grid.interp(places), xr.open_zarr(store)["geoid"].interp(places), atol=1e-5
    )
    assert grid.sel(longitude=slice(11.2, 12), latitude=slice(41.2, 42)).isnull().all()
