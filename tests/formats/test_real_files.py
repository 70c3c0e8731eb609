"""Every kind of real file opens with the counts and values that its source states."""

import numpy as np
import pytest

import tilegeo

LON_LAT, LAT_LON = ["longitude", "latitude", "value"], ["latitude", "longitude", "value"]
TRACKS = "med_altimetry/along_track"
TABLES = {
    "auvergne/anomaly.xyz": (60_000, {"columns": LAT_LON}, {"min": -87, "max": 160}),
    "auvergne/gnss.dat": (38, {"columns": LAT_LON}, {}),
    "new_mexico/nmfa": (2920, {}, {"mean": 9.18, "std": 30.40}),
    "new_mexico/nmdfv": (384, {}, {}),
    "new_mexico/nmzeta.dat": (20, {}, {}),
    "new_mexico/gravsoft_outputs/nmfa-egm96-tc0.dat": (2920, {}, {"std": 13.17}),
    "check_values/EGM96_gravity.gdf": (703, {}, {}),
    "check_values/EGM96_potential.gdf": (703, {}, {}),
    "check_values/GGM05C*.gdf": (10_201, {}, {"min": -22.644563, "max": -19.513418}),
    "check_values/nga_egm96_outintpt.txt": (6, {}, {"min": -43.575}),
    "goce_gradients/gzz_1degree.txt": (65_341, {"columns": LON_LAT}, {}),
    f"{TRACKS}/ADT*.dat": (11_371, {"columns": ["longitude", "latitude", "time", "value"]}, {}),
    f"{TRACKS}/dt_med_al_adt*.nc": (182, {}, {}),
    f"{TRACKS}/dt_med_al_phy*.nc": (329, {"quantity": "sea_level_anomaly"}, {}),
    f"{TRACKS}/dt_global*.nc4": (44_533, {}, {}),
    "south_atlantic/openadb_saral_SSH.tar.xz": (525_941, {}, {}),
    "south_atlantic/openadb_saral_DOT.tar.xz": (45_527, {}, {}),
    "south_atlantic/XGM2019*.dat": (9111, {}, {}),
    "south_atlantic/ship_03.txt": (7000, {"columns": LON_LAT}, {}),
    "ship_gravity/dme28.m77t": (3945, {}, {"count": 3943}),
    "norway_gnss_levelling/*.txt": (2329, {}, {}),
    "geoid_grids/isg/example.3.isg": (20, {}, {"min": 30.1234}),
    "global_10arcmin/earth-gravity-10arcmin.nc": (1081 * 2161, {}, {}),
}
GRIDS = {
    "new_mexico/nmdtm": ((420, 360), None),
    "new_mexico/nmdtm30": ((21, 18), None),
    "new_mexico/gravsoft_outputs/nmzeta_spfour.gri": ((30, 28), None),
    "check_values/GGM05C*.gdf": ((101, 101), None),
    "geoid_grids/egm96_15.gtx": ((721, 1440), None),
    "geoid_grids/es_ign*.tif": ((541, 841), None),
    "geoid_grids/fr_ign_RAC23.tif": ((83, 42), None),
    "geoid_grids/si_gurs*.tif": ((241, 321), None),
    "geoid_grids/isg/example.1.isg": ((4, 6), None),
    "geoid_grids/isg/example.2.isg": ((4, 6), None),
    "global_10arcmin/earth-geoid-10arcmin.nc": ((1081, 2161), None),
    "dem_mask/etopo5_mediterranean.nc": ((253, 625), None),
    "dem_mask/mask_1_60.nc": ((10_800, 21_600), None),
    "med_altimetry/gridded/*2005T2.nc": ((91, 128, 344), None),
    "med_altimetry/gridded/*msla*.nc": ((128, 344), None),
    "med_altimetry/gridded/nrt*.nc": ((720, 1440), "ugos"),
    "med_altimetry/gridded/dt_blacksea*.nc": ((56, 120), "adt"),
}


@pytest.mark.parametrize("pattern", TABLES)
def test_tables(data, pattern):
    (path,), (rows, options, figures) = data.glob(pattern), TABLES[pattern]
    table = tilegeo.read_table(path, **options)
    assert len(table) == rows
    assert table["value"].notna().mean() > 0.9
    assert {name: table["value"].agg(name) for name in figures} == pytest.approx(figures, rel=6e-3)


@pytest.mark.parametrize("pattern", GRIDS)
def test_grids(data, pattern):
    (path,), (shape, variable) = data.glob(pattern), GRIDS[pattern]
    grid = tilegeo.read_grid(path, variable)
    assert grid.shape == shape
    assert all((np.diff(grid[axis]) > 0).all() for axis in ("longitude", "latitude"))


def test_grids_hold_the_published_values(data):
    points = tilegeo.read_table(data / "check_values/nga_egm96_outintpt.txt")
    grid = tilegeo.read_grid(data / "geoid_grids/egm96_15.gtx")
    found = [
        grid.interp(longitude=(row.longitude + 180) % 360 - 180, latitude=row.latitude)
        for row in points.itertuples()
    ]
    np.testing.assert_allclose(found, points["value"], atol=0.06)
    older, newer = (
        tilegeo.read_grid(data / "geoid_grids" / name) for name in ("RAF18.gtx", "fr_ign_RAF20.tif")
    )
    assert np.nanmedian(np.abs(older.to_numpy() - newer.to_numpy())) < 0.02
    np.testing.assert_allclose(older["latitude"], newer["latitude"], atol=1e-6)
    first, second = (
        tilegeo.read_grid(data / f"geoid_grids/isg/example.{number}.isg") for number in (1, 2)
    )
    assert first.sel(longitude=120, latitude=41, method="nearest", tolerance=1e-5) == 30.1234
    np.testing.assert_allclose(first["longitude"], second["longitude"], atol=1e-5)
    (path,) = data.glob("med_altimetry/gridded/*20160515*.nc")
    topography = tilegeo.read_grid(path, "adt") - tilegeo.read_grid(path, "sla")
    assert (topography.count(), topography.mean(), topography.std()) == pytest.approx(
        (16_737, -0.079, 0.061), abs=1e-3
    )


def test_sentinel_3_gives_full_heights(data):
    table = tilegeo.read_table(data / TRACKS / "ref03_standard_measurement_S3.nc")
    sea = table.dropna().query("30 < latitude < 46 and longitude < 37")
    geoid = tilegeo.ReferenceField(
        tilegeo.read_icgem(data / "ggm/EGM2008_to360.gfc.gz"), "WGS84", zero_degree=False
    )
    assert len(sea) == 139 - 8  # the product's quality flag rejects eight
    assert (sea["value"] - geoid.evaluate("geoid", sea["longitude"], sea["latitude"])).std() < 0.4
    assert (table.attrs["ellipsoid"], table.attrs["tide_system"]) == ("WGS84", "mean_tide")


@pytest.mark.parametrize(
    ("name", "degree", "epoch"),
    [
        ("ITU_GGC16_headerless.txt", 280, None),
        ("GOCE_TIM_R6_nosigma_headerless.txt", 300, None),
        ("GOCE_250_unnamed_headerless.txt", 250, None),
        ("format_samples/egm96_to360.ascii.gz", 360, None),
        ("EIGEN-6S.gfc", 240, 2010.0),
        ("format_samples/EIGEN-5C_to8_dot.gfc", 8, 2010.0),
        ("format_samples/EIGEN-6S4v2_to3_icgem2.gfc", 3, 2010.0),
    ],
)
def test_models(data, name, degree, epoch):
    model = tilegeo.read_icgem(data / "ggm" / name, epoch=epoch)
    assert model.max_degree == degree
    assert model.cosine[3, 0] == pytest.approx(9.572e-7, rel=1e-3)
