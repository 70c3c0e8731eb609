"""Grids of other programs, and what they declare."""

import gzip
import struct
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import tilegeo
from tests.stages.test_dem import loaded
from tilegeo import InputError

AXES = {"lat": np.linspace(40, 41, 5), "lon": np.linspace(10, 12, 9)}


def slope(east, north):
    return 500 + 40 * (east - 10) + 300 * (north - 40)


HEIGHTS = slope(*np.meshgrid(AXES["lon"], AXES["lat"]))
PLACE = np.array([10.3, 11.6]), np.array([40.2, 40.9])


def raster(path, values=HEIGHTS, driver="GTiff", unit=None, **about):
    about = {
        "crs": "EPSG:4326",
        "transform": rasterio.Affine(0.25, 0, 9.875, 0, -0.25, 41.125),
    } | about
    with rasterio.open(path, "w", driver, *values.shape[::-1], 1, dtype="float32", **about) as file:
        file.write(values[::-1].astype("float32"), 1)
        if unit:
            file.units = [unit]
    return str(path)


def netcdf(path, values=HEIGHTS, name="z", about=None, **attributes):
    xr.Dataset({name: (list(AXES), values, attributes)}, AXES, about).to_netcdf(path)
    return str(path)


def old_gmt(path):
    ranges = {
        "x_range": ("side", [10, 12]),
        "y_range": ("side", [40, 41]),
        "dimension": ("side", [9, 5]),
    }
    xr.Dataset(ranges | {"z": ("xysize", HEIGHTS[::-1].ravel())}).to_netcdf(path)
    return str(path)


def ngs(path):
    path.write_bytes(
        struct.pack("<4d3i", 40, 10, 0.25, 0.25, 5, 9, 1) + HEIGHTS.astype("<f4").tobytes()
    )
    return str(path)


def packed(path):
    path.write_bytes(gzip.compress(Path(raster(path.with_suffix(""))).read_bytes()))
    return str(path)


WRITERS = {
    "esri.asc": lambda path: raster(path, driver="AAIGrid"),
    "surfer_text.grd": lambda path: raster(path, driver="GSAG"),
    "surfer_6.grd": lambda path: raster(path, driver="GSBG"),
    "surfer_7.grd": lambda path: raster(path, driver="GS7BG"),
    "mapper.ers": lambda path: raster(path, driver="ERS"),
    "gtx_by_another_name.bin": lambda path: str(
        Path(raster(path.with_suffix(".gtx"), driver="GTX")).rename(path)
    ),
    "ngs.bin": ngs,
    "old_gmt.grd": old_gmt,
    "packed.tif.gz": packed,
    "feet.tif": lambda path: raster(path, HEIGHTS / 0.3048, unit="ft"),
    "kilometres.nc": lambda path: netcdf(path, HEIGHTS / 1e3, units="km"),
    "depths.nc": lambda path: netcdf(path, -HEIGHTS, "Band1", positive="down"),
    "standard_name.nc": lambda path: netcdf(
        path, -HEIGHTS, "deptho", standard_name="sea_floor_depth_below_geoid"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_dem_whole_and_in_a_run(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(tilegeo.read_dem(path).at(*PLACE), slope(*PLACE), atol=1e-3)
    np.testing.assert_allclose(
        loaded(path, (10, 12, 40, 41))[0].height(*PLACE), slope(*PLACE), atol=1e-3
    )


def test_undeclared_voids_are_unknown_and_counted(tmp_path):
    holed = HEIGHTS.copy()
    holed[2, 3:5] = -9999
    for path in (raster(tmp_path / "dem.tif", holed), netcdf(tmp_path / "dem.nc", holed)):
        np.testing.assert_array_equal(np.isnan(tilegeo.read_dem(path).height), holed < 0)
        assert "2 node(s) have no height" in loaded(path, (10, 12, 40, 41))[1][0]


def test_projected_grids(tmp_path):
    east, north = np.arange(560e3, 780e3, 4e3), np.arange(4410e3, 4560e3, 4e3)
    place = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(
        *np.meshgrid(east, north)
    )
    corner = rasterio.Affine(4e3, 0, east[0] - 2e3, 0, -4e3, north[-1] + 2e3)
    named = raster(tmp_path / "named.tif", slope(*place), crs="EPSG:32632", transform=corner)
    bare = raster(tmp_path / "bare.grd", slope(*place), "GS7BG", crs=None, transform=corner)
    variables = {"z": (("y", "x"), slope(*place)), "mapping": ((), 0, pyproj.CRS(32632).to_cf())}
    xr.Dataset(
        variables,
        {"x": ("x", east / 1e3, {"units": "km"}), "y": ("y", north / 1e3, {"units": "km"})},
    ).to_netcdf(tmp_path / "cf.nc")
    with pytest.raises(InputError, match=r"projected.*`crs`"):
        tilegeo.read_dem(bare)
    for path, keys in ((named, {}), (bare, {"crs": "EPSG:32632"}), (str(tmp_path / "cf.nc"), {})):
        np.testing.assert_allclose(
            tilegeo.read_dem(path, **keys).at(*PLACE), slope(*PLACE), atol=1.5
        )
        np.testing.assert_allclose(
            loaded(path, (10, 12, 40, 41), **keys)[0].height(*PLACE), slope(*PLACE), atol=1.5
        )
        nodes = tilegeo.read_table(path, **keys)
        np.testing.assert_allclose(
            nodes["value"], slope(nodes["longitude"], nodes["latitude"]), atol=1e-3
        )


def test_gravity_is_no_dem(tmp_path):
    path = netcdf(tmp_path / "grid.nc", units="um s-2", long_name="free-air anomaly")
    np.testing.assert_allclose(tilegeo.read_grid(path), HEIGHTS / 10)
    assert 'quantity = "gravity_anomaly"' in tilegeo.starter_workflow([path])
    with pytest.raises(InputError, match="so it is no DEM"):
        tilegeo.read_dem(path)


@pytest.mark.parametrize(
    ("low", "high", "count"),
    [("9.9917", "25.0083", 901), ("10.0000", "25.0000", 901), ("9.9917", "10.0417", 3)],
)
def test_isg_with_a_rounded_step(tmp_path, low, high, count):
    header = (
        f"lat min = 40\nlat max = 41\nlon min = {low}\nlon max = {high}\ndelta lat = 1\n"
        "delta lon = 0.0167\n"
    )
    header += f"nrows = 2\nncols = {count}\ntide system : mean-tide\nISG format = 1.0\n"
    (path := tmp_path / "geoid.isg").write_text(
        f"begin_of_head\n{header}end_of_head\n" + "40.5 " * 2 * count
    )
    grid = tilegeo.read_grid(path)
    np.testing.assert_allclose(grid["longitude"], 10 + np.arange(count) / 60, atol=1e-4)
    assert grid.attrs["tide_system"] == "mean_tide"


def test_pass_in_groups(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "pass.nc", "w") as file:
        file.setncatts({"cycle_number": 12, "pass_number": 31, "ellipsoid_axis": 6378136.3})
        file.createGroup("data_20")
        (group := file.createGroup("data_01")).createDimension("time", 3)
        for name, values in {
            "time": [0, 1, 2],
            "longitude": 18,
            "latitude": [35, 35.1, 35.2],
            "c/ssha": 9,
            "ku/ssha": 0.1,
        }.items():
            group.createVariable(name, float, ["time"])[:] = values
        group.createVariable("mean_sea_surface_cnescls", float, ["time"])[:] = 30
        group.createVariable("surface_classification_flag", "i1", ["time"])[:] = [0, 0, 1]
        group["time"].units = "seconds since 2000-01-01"
    table = tilegeo.read_table(path)
    np.testing.assert_allclose(table["value"], [30.1, 30.1, np.nan])
    assert (table.attrs["quantity"], table.attrs["ellipsoid"], set(table["track"])) == (
        "sea_surface_height",
        "TOPEX",
        {"31"},
    )
