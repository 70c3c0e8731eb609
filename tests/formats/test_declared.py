"""All that a file declares is honoured."""

import http.server
import threading

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import tilegeo
from tests import small, toy_earth
from tests.formats.test_unknown_labels import as_read
from tilegeo import InputError
from tilegeo.formats import model_cache
from tilegeo.formats.dates import seconds_since_1970
from tilegeo.heights.marks import loaded, stations_with
from tilegeo.reduction.background import Background
from tilegeo.workflow.dates import DAYS
from tilegeo.workflow.job import load_job


def raster(path, crs, corner, step, height_at, nodata=None, size=60):
    """The heights are a function of longitude and latitude as GNSS has them."""
    offsets = step * (np.arange(size) + 0.5)
    place = rasterio.Affine(step, 0, corner[0], 0, -step, corner[1])
    east, north = np.meshgrid(corner[0] + offsets, corner[1] - offsets)
    degrees = pyproj.Transformer.from_crs(pyproj.CRS(crs).to_2d(), 4326, always_xy=True)
    with rasterio.open(path, "w", "GTiff", size, size, 1, crs, place, "float32", nodata) as file:
        file.write(height_at(*degrees.transform(east, north)), 1)
    return path


def slope(east, north):
    return 1000 + 900 * np.sin(np.radians(east) * 300) + 900 * np.sin(np.radians(north) * 300)


@pytest.mark.parametrize(
    ("crs", "corner", "step", "unit"),
    [
        ("EPSG:4230", (10, 45), 0.005, 1),  # ED50, some 130 m off
        ("EPSG:32660", (800e3, 200e3), 1000, 1),  # across 180°
        ("EPSG:26913+6360", (400e3, 4e6), 500, 1200 / 3937),
        ("EPSG:4326+5715", (10, 45), 0.005, -1),  # depths
    ],
)
def test_dem_comes_in_metres_at_its_true_place(tmp_path, crs, corner, step, unit):
    path = raster(tmp_path / "dem.tif", crs, corner, step, lambda *place: slope(*place) / unit)
    dem = tilegeo.read_dem(path)
    assert np.ptp(dem.longitude) < 1
    error = dem.height - slope(*np.meshgrid(dem.longitude, dem.latitude))
    assert np.isfinite(error).mean() > 0.9
    assert np.abs(error[3:-3, 3:-3]).max() < 1
    if unit == 1:
        np.testing.assert_allclose(tilegeo.read_grid(path), dem.height)


def background_of(folder, dem, bounds):
    data = [{"path": "unused", "quantity": "gravity_anomaly"}]
    workflow = toy_earth.workflow(folder, bounds, data, ["geoid"], terrain={"dem": dem})
    return Background.read(load_job(workflow))


@pytest.mark.parametrize("nodata", [None, -32768])
def test_voids_are_masked_before_a_dem_is_warped(tmp_path, nodata):
    def pitted(east, north):
        height = np.full(east.shape, 500.0)
        height[20:23, 30:33] = -32768
        return height

    path = raster(tmp_path / "dem.tif", "EPSG:32633", (300e3, 5.3e6), 500, pitted, nodata)
    found = background_of(tmp_path, path, (12.45, 12.65, 47.62, 47.78))
    np.testing.assert_allclose(found.dry_dem.height[3:-3, 3:-3], 500, atol=1e-3)
    assert "9 node(s) have no height" in " ".join(found.notes)


def test_ellipsoidal_dem_is_brought_to_sea_level(tmp_path):
    def above_ellipsoid(east, north):
        return 700 + toy_earth.long_waves(east, north)[0]

    path = raster(tmp_path / "dem.tif", "EPSG:4979", (20, 11), 0.02, above_ellipsoid)
    found = background_of(tmp_path, path, (20.2, 21, 10, 10.8))
    np.testing.assert_allclose(found.dry_dem.height, 700, atol=0.01)


def test_points_take_the_unit_and_the_axes_of_their_system(tmp_path):
    (path := tmp_path / "a.csv").write_text("lon,lat,height,faa\n-105,35,3937,5\n")
    assert tilegeo.read_table(path, crs="EPSG:4269+6360")["height"].item() == pytest.approx(1200)
    path.write_text("X,Y,faa\n5800000,3500000,5\n")
    with pytest.raises(InputError, match="X is the northing"):
        tilegeo.read_table(path, crs="EPSG:31467")
    table = tilegeo.read_table(path, {"northing": "X", "easting": "Y"}, crs="EPSG:31467")
    assert table[["longitude", "latitude"]].to_numpy()[0] == pytest.approx([9, 52.33], abs=0.01)


@pytest.mark.parametrize(
    ("about", "stored"),
    [
        ({}, -32767),
        ({"valid_range": np.int16([-3000, 3000])}, 3001),
        ({"valid_max": np.int16(3000)}, 3001),
        ({"valid_range": [-20.0, 40.0]}, 3001),
    ],
)
def test_netcdf_gaps_by_default_fill_and_valid_range(tmp_path, about, stored):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for axis in ("lat", "lon"):
            file.createDimension(axis, 2)
            file.createVariable(axis, float, axis)[:] = [10, 11]
        values = file.createVariable("faa", "i2", ("lat", "lon"))
        values[:] = [[3000, stored], [0, -3000]]
        values.setncatts(about | {"scale_factor": 0.01, "add_offset": 10.0})
    for found in (tilegeo.read_grid(path), tilegeo.read_table(path)["value"]):
        np.testing.assert_allclose(np.ravel(found), [40, np.nan, 10, -20])


def test_altimetry_in_centimetres_and_a_swath_without_times(tmp_path):
    time = ("time", [1.0, 2], {"units": "days since 2020-01-01"})
    rows = {name: ("time", [20.0, 20.1]) for name in ("lon", "lat", "cycle", "track")}
    xr.Dataset(rows | {"sla": ("time", [10.0, 20], {"units": "cm"})}, {"time": time}).to_netcdf(
        tmp_path / "a.nc"
    )
    assert tilegeo.read_table(tmp_path / "a.nc")["value"].tolist() == [0.1, 0.2]
    for axes in (("num_lines", "num_pixels"), ("along", "across")):
        east, north = np.meshgrid(18 + np.arange(9) / 50, 35 + np.arange(20) / 50)
        xr.Dataset({"lon": (axes, east), "lat": (axes, north), "ssha": (axes, 0 * east)}).to_netcdf(
            tmp_path / "b.nc"
        )
        assert as_read(tmp_path / "b.nc", "sea_level_anomaly")[0]["track"].nunique() == 1


def test_headers_of_icgem_and_mgd77(tmp_path):
    head = "height_over_ell 2500.0 m\nlongitude latitude gravity_anomaly_sa\nend_of_head\n"
    (path := tmp_path / "a.gdf").write_text(head + "20.0 10.0 5.5\n21.0 10.0 6.5\n")
    assert as_read(path)[0]["height"].tolist() == [2500, 2500]
    assert as_read(path, height=100)[0]["height"].tolist() == [100, 100]

    (path := tmp_path / "a.m77t").write_text("SURVEY_ID\tLAT\tLON\tFREEAIR\nA\t0.0\t-20.0\t5.0\n")
    (tmp_path / "a.h77t").write_text("SURVEY_ID\tG_FORMU_CO\tG_RFSYS_CO\nA\t2\t2\n")
    # On the equator, the formula of 1930 gives 978,049 mGal, and GRS80 978,032.677.
    for keys in ({}, {"corrections": ["potsdam"]}):
        rows, notes = as_read(path, **keys)
        assert rows["value"].item() == pytest.approx(5 + 16.323 - (0 if keys else 14), abs=0.001)
        assert "by its header" in notes


def test_aseg_gdf2_is_read_by_its_definitions(tmp_path):
    (tmp_path / "a.dfn").write_text(
        "DEFN ST=RECD,RT=COMM;RT:A4;COMMENTS:A76\n"
        "DEFN 1 ST=RECD,RT=;LINE:I4;SPARE:2F4.1\n"
        "DEFN 2 ST=RECD,RT=;LONGITUDE:F8.4;LATITUDE:F8.4\n"
        "DEFN 3 ST=RECD,RT=;FREE_AIR:F7.1:NULL=-888.8,UNIT=um/s^2;END DEFN\n"
    )
    (tmp_path / "a.dat").write_text(
        "COMM a remark\n100110.020.0134.1000-23.5000  125.0\n100110.020.0134.2000-23.6000 -888.8\n"
    )
    np.testing.assert_allclose(
        tilegeo.read_table(tmp_path / "a.dat"), [[134.1, -23.5, 12.5], [134.2, -23.6, np.nan]]
    )


@pytest.mark.parametrize(
    "text",
    [
        "% (lat/lon/height=WGS84/ellipsoidal)\n"
        "%  GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) "
        "sde(m) sdu(m)\n2026/01/02 03:04:05.0 44.5 -89.5 1200.0 1 12 0.01 0.01 0.3\n",
        "Name,Longitude,Latitude,Ellipsoidal height,Lateral RMS,Elevation RMS,CS name\n"
        "P,-89.5,44.5,3937,0.01,0.3,NAD83 + NAVD88 height (ftUS)\n",
        "lat,lon,ns,h,v_acc (cm)\n44.5,-89.5,12,1200,30\n",
    ],
)
def test_receivers_exports_come_with_their_own_errors(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    table = loaded(tmp_path / "a.txt", stations_with("ellipsoidal_height"), "points", [])
    wanted = ["longitude", "latitude", "ellipsoidal_height", "ellipsoidal_height_sigma"]
    np.testing.assert_allclose(table[wanted], [[-89.5, 44.5, 1200, 0.3]])


def test_marks_of_the_ngs(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        f"{'A MARK':30}44 6 900000N 89303600000W 268383   -3322  H 88\n"
    )
    table = loaded(path, stations_with("orthometric_height"), "benchmarks", [])
    assert table.iloc[0].tolist() == pytest.approx(["A MARK", -89.51, 44.1025, 268.383, -3.322])


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time", "02.03.2021", "04.03.2021"),
        ("time", "02/03/2021 00:00", "14/03/2021 00:00"),
        ("time", "3/2/2021", "3/14/2021"),
        ("date", "2 Mar 2021", "14-Mar-21"),
        ("date", "20210302", "20210314"),
        ("date,time", "2021/03/02,00:00:00", "2021/03/14,06:00:00"),
    ],
)
def test_usual_spellings_of_dates(tmp_path, header, first, second):
    (path := tmp_path / "a.csv").write_text(
        f"lon,lat,sla,{header}\n18.5,35.5,0.1,{first}\n18.6,35.6,0.1,{second}\n"
    )
    times = tilegeo.read_table(path)["time"]
    assert times.iloc[0] == pd.Timestamp("2021-03-02")
    assert times.iloc[1].month == 3


def test_ambiguous_dates_are_refused_where_they_count_and_an_early_epoch_is_right(tmp_path):
    (path := tmp_path / "a.csv").write_text("lon,lat,value,time\n18.5,35.5,0.1,02/03/2021\n")
    with pytest.raises(InputError, match=r"line 2: .* the day or the month first"):
        as_read(path, "sea_level_anomaly")
    assert len(as_read(path)[0]) == 1
    # NCEP's reanalysis starts on 1 January 1948, with this number.
    start = seconds_since_1970(np.array([17_067_072.0]), "hours since 1-1-1 00:00:0.0")
    assert pd.to_datetime(start, unit="s") == pd.Timestamp("1948-01-01")


def test_models_without_end_of_head_and_with_a_line_of_constants(tmp_path):
    whole = small.model(tmp_path)
    text = (tmp_path / "model.gfc").read_text()
    (tmp_path / "a.txt").write_text(text.replace("end_of_head", "key n m C S"))
    np.testing.assert_array_equal(tilegeo.read_icgem(tmp_path / "a.txt").cosine, whole.cosine)
    rows = text.partition("end_of_head\n")[2].replace("gfc ", "")
    for line in ("6378137.0 3.986004418e14 8", "398600.4418, 6378.137"):
        (tmp_path / "b.txt").write_text(f"{line}\n{rows}")
        bare = tilegeo.read_icgem(tmp_path / "b.txt")
        assert (bare.gm, bare.radius, bare.notes) == (
            pytest.approx(3.986004418e14, rel=1e-12),
            6378137,
            (),
        )


def test_any_damage_to_the_cache_of_models_is_harmless(tmp_path, monkeypatch):
    monkeypatch.setattr(model_cache, "WORTH_KEEPING", 0)
    monkeypatch.setenv("TILEGEO_CACHE", str(tmp_path / "cache"))
    path = toy_earth.model(tmp_path, 8)["model"]
    whole = tilegeo.read_icgem(path)
    [entry] = (tmp_path / "cache").iterdir()
    sound = entry.read_bytes()
    for at in np.random.default_rng(0).integers(len(sound), size=150):
        entry.write_bytes(sound[:at] + bytes([sound[at] ^ 0x55]) + sound[at + 1 :])
        np.testing.assert_equal(vars(tilegeo.read_icgem(path)), vars(whole))


def test_reply_in_chunks_is_read():
    class InChunks(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_HEAD(self):
            self.send_response(200)
            self.send_header("Transfer-Encoding", "chunked")
            self.send_header("Connection", "close")
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            for chunk in (b"lon,lat,faa\n", b"10,40,5\n", b""):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), InChunks) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        table = tilegeo.read_table(f"http://127.0.0.1:{server.server_port}/a.csv")
        server.shutdown()
    assert table.to_numpy().tolist() == [[10, 40, 5]]


@pytest.mark.parametrize("day", [25_992, 44_256, 59_274])
def test_days_since_1950_of_a_spreadsheet_and_of_mjd_are_told_apart(tmp_path, day):
    (path := tmp_path / "a.csv").write_text(f"lon,lat,sla,time\n18.5,35.5,0.1,{day}\n")
    days = as_read(path, "sea_level_anomaly")[0]["time"].item()
    assert seconds_since_1970(days, DAYS) == pd.Timestamp("2021-03-01").timestamp()
