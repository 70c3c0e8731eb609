"""DEMs as people have them: in tiles, of several resolutions, with voids, and with land below 0."""

import json
import tomllib
from dataclasses import replace

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr

import tilegeo
from tests import small
from tilegeo import InputError, ResidualTerrain
from tilegeo.checks.ground import off_the_dem
from tilegeo.field import relief
from tilegeo.field.separation import Topography
from tilegeo.formats import tiles
from tilegeo.reduction import dem as dems
from tilegeo.reduction.background import Background
from tilegeo.store.identity import changes, identity_of
from tilegeo.workflow.job import load_job


def hills(east, north):
    return (
        1200
        + 500 * np.sin(9 * east) * np.cos(7 * north)
        + 200 * np.sin(70 * east + 40 * north) * np.sin(90 * north)
    )


def write(path, box, per_degree, height_at=hills, driver="GTiff", dtype="float32"):
    """With nodes on the box's edges, as SRTM has them."""
    west, east, south, north = box
    longitude = np.linspace(west, east, round((east - west) * per_degree) + 1)
    latitude = np.linspace(north, south, round((north - south) * per_degree) + 1)
    height = np.nan_to_num(height_at(*np.meshgrid(longitude, latitude)), nan=-32768)
    step = 1 / per_degree
    about = {
        "crs": "EPSG:4326",
        "transform": rasterio.Affine(step, 0, west - step / 2, 0, -step, north + step / 2),
        "nodata": -32768,
    }
    with rasterio.open(
        path, "w", driver, longitude.size, latitude.size, 1, dtype=dtype, **about
    ) as file:
        file.write((height.round() if dtype == "int16" else height).astype(dtype), 1)
    return str(path)


def job_of(dem, bounds=(10, 11, 47, 48), **options):
    data = [{"path": "none.csv", "quantity": "gravity_anomaly"}]
    return load_job(
        {
            "region": {"bounds": bounds},
            "terrain": {"dem": dem, **options},
            "data": data,
            "output": {"path": "x"},
        }
    )


def loaded(*arguments, **options):
    files, notes = dems.DemFiles(job_of(*arguments, **options)), []
    return files.dem(files.overview(notes)), notes


@pytest.fixture
def in_windows(monkeypatch):
    """Makes small DEMs count as large."""

    def shrink():
        monkeypatch.setattr(dems, "MOST_NODES", 12_000)
        monkeypatch.setattr(dems, "_SQUARE", 150)
        for module in (dems, relief):
            monkeypatch.setattr(module, "BLOCK", 96)

    return shrink


def test_tiles_in_windows_give_what_one_grid_held_whole_gives(tmp_path, in_windows):
    whole, _ = loaded(write(tmp_path / "whole.tif", (10, 11.995, 47, 48.995), 200))
    for west, south in ((10, 47), (11, 47), (10, 48), (11, 48)):
        write(
            tmp_path / f"tile_{west}_{south}.tif",
            (west, min(west + 1, 11.995), south, min(south + 1, 48.995)),
            200,
        )
    in_windows()
    tiled, notes = loaded(str(tmp_path / "tile_*.tif"))
    assert (whole.halvings, tiled.halvings, notes) == (0, 2, [])
    east, north = np.random.default_rng(0).uniform(0.3, 1.7, (2, 300)) + np.array([[10], [47]])
    east[:50], north[50:100] = 11.0, 48.0
    height = whole.height(east, north)
    np.testing.assert_allclose(tiled.height(east, north), height, atol=1e-3)
    both = [ResidualTerrain(one, 360) for one in (whole, tiled)]
    for quantity, level, tolerance in (
        ("gravity_anomaly", height, 0.03),
        ("height_anomaly", height, 3e-4),
        ("potential_rr", 2e5, 1e-3),
    ):
        np.testing.assert_allclose(
            *(one.evaluate(quantity, east, north, level) for one in both), atol=tolerance
        )
    np.testing.assert_allclose(
        *(Topography(one, 2670).separation(east, north) for one in (whole, tiled)), atol=5e-4
    )


def test_a_model_of_high_degree_leaves_no_mark_of_the_overview_in_the_valleys(tmp_path, in_windows):
    def ranges(east, north):
        return (
            1500
            + 500 * np.sin(45 * north + 8 * east)
            + 300 * np.sin(200 * north) * np.sin(130 * east)
        )

    path = write(tmp_path / "alps.tif", (10, 11.995, 47, 48.995), 200, ranges)
    whole, _ = loaded(path)
    in_windows()
    large, _ = loaded(path)
    east, north = np.random.default_rng(0).uniform(0.5, 1.5, (2, 400)) + np.array([[10], [47]])
    # The model holds the ranges, which are seven nodes of the overview apart. Straight lines would
    # cost 8 mGal.
    both = [ResidualTerrain(one, 3600) for one in (whole, large)]
    height = whole.height(east, north)
    np.testing.assert_allclose(
        *(one.evaluate("gravity_anomaly", east, north, height) for one in both), atol=0.5
    )


def test_a_point_does_not_depend_on_the_window_that_it_shares(tmp_path, in_windows):
    def with_void(east, north):
        return np.where(np.hypot(east - 10.5, north - 47.5) < 0.04, np.nan, hills(east, north))

    paths = [write(tmp_path / "fine.tif", (10.2, 10.8, 47.2, 47.8), 300, with_void)]
    paths.append(
        write(tmp_path / "coarse.tif", (10, 10.55, 47, 48), 30, lambda *place: hills(*place) + 80)
    )
    in_windows()
    terrain = ResidualTerrain(loaded(paths)[0], 360)
    east, north = np.linspace(10.1, 10.7, 25), np.full(25, 47.5)
    singly = [terrain.evaluate("gravity_anomaly", one, 47.5, 2000) for one in east]
    np.testing.assert_allclose(
        terrain.evaluate("gravity_anomaly", east, north, 2000), singly, atol=1e-4
    )


def test_finer_dem_wins_on_land_without_a_step_and_its_zeros_give_way(tmp_path):
    def slope(east, north):
        return 2000 * (east - 10.4) + 0 * north

    fine = write(
        tmp_path / "fine.tif", (10.2, 10.8, 47.2, 47.8), 300, lambda *place: slope(*place).clip(0)
    )
    coarse = write(tmp_path / "coarse.tif", (10, 11, 47, 48), 30, lambda *place: slope(*place) - 60)
    dem, _ = loaded([fine, coarse], below_zero="sea")
    grid = dem.overview.solid
    east, north = np.meshgrid(grid.longitude, grid.latitude)
    error, inside = (
        grid.height - slope(east, north),
        (np.abs(north - 47.5) < 0.3001) & (east < 10.8001),
    )
    np.testing.assert_allclose(error[inside & (east > 10.401)], 0, atol=1e-3)
    np.testing.assert_allclose(error[east < 10.15], -60, atol=0.1)
    # At the edges, and at the shore.
    for part, most in ((error[:, grid.longitude > 10.45], 60 / 8), (error, 60 / 3)):
        assert max(np.abs(np.diff(part, axis=axis)).max() for axis in (0, 1)) < most
    assert dem.height(np.array([10.3]), np.array([47.5])) == 0


@pytest.mark.parametrize("is_large", [False, True])
def test_voids_are_filled_and_counted(tmp_path, in_windows, is_large):
    def gentle(east, north):
        return 1000 + 300 * np.sin(9 * east) * np.cos(7 * north)

    def with_voids(east, north):
        is_void = (np.abs(east - 10.5) < 0.0101) & (np.abs(north - 47.5) < 0.0101)
        return np.where(is_void | ((east > 10.701) & (north > 47.701)), np.nan, gentle(east, north))

    in_windows() if is_large else None
    dem, notes = loaded(write(tmp_path / "dem.tif", (10, 11, 47, 48), 300, with_voids))
    assert f"{7 * 7 + 90 * 90:,} node(s) have no height" in notes[0]
    east, north = np.linspace(10.48, 10.52, 13), np.full(13, 47.503)
    np.testing.assert_allclose(dem.height(east, north), gentle(east, north), atol=5)
    with pytest.raises(InputError, match="no height at 1 points"):
        dem.height(np.array([10.95]), np.array([47.95]))


def test_formats_are_read_alike(tmp_path, monkeypatch):
    box, place = (10, 11, 47, 48), (np.array([10.25, 10.9]), np.array([47.1, 47.75]))
    paths = [write(tmp_path / "N47E010.hgt", box, 1200, driver="SRTMHGT", dtype="int16")]
    paths += [
        write(tmp_path / "dem.asc", box, 100, driver="AAIGrid"),
        write(tmp_path / "dem.tif", box, 100),
    ]
    tilegeo.read_grid(paths[-1]).rename("z")[::-1].to_netcdf(tmp_path / "dem.nc")
    monkeypatch.setattr(tiles, "_LARGEST_WHOLE", 0)
    fsspec.filesystem("memory").put_file(paths[-1], "/dems/remote.tif")
    for path in (*paths, str(tmp_path / "dem.nc"), "memory://dems/remote.tif"):
        np.testing.assert_allclose(
            loaded(path)[0].height(*place), hills(*place), atol=0.51, err_msg=path
        )


def test_global_dem_is_joined_across_its_seam(tmp_path):
    def smooth(east, north):
        return 1000 + 500 * np.sin(np.radians(9 * east)) + 0 * north

    paths = [
        write(tmp_path / "a.tif", (1, 2, 47, 48), 20, smooth),
        write(tmp_path / "b.tif", (0, 359.5, 40, 55), 2, smooth),
    ]
    east = np.linspace(-2, 2, 33)
    np.testing.assert_allclose(
        loaded(paths, (-2, 2, 47, 48))[0].height(east, 0 * east + 47.5), smooth(east, 0), atol=0.3
    )


def test_bad_tiles_are_named(tmp_path):
    good = write(tmp_path / "a.tif", (10, 11, 47, 48), 50)
    wild = write(
        tmp_path / "b.tif",
        (11, 12, 47, 48),
        50,
        lambda east, north: np.where(east > 11.5, 30000, north),
    )
    with pytest.raises(InputError, match=r"b.tif: height 30000 at longitude 11.52"):
        loaded([good, wild])
    (tmp_path / "c.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"c.tif: cannot be read"):
        loaded([str(tmp_path / "c.tif"), good])
    with pytest.raises(InputError, match="no heights lie near the region"):
        loaded([good, good], (100, 101, 47, 48))


def test_coastline_tells_depressions_from_the_sea(tmp_path):
    path = write(
        tmp_path / "dem.tif",
        (10, 55, 28, 47),
        12,
        lambda east, north: np.where(north > 44, -3.0, -130.0 + 0 * east),
    )
    places = {
        "Dead Sea": (35.5, 31.5),
        "Qattara": (27.0, 29.6),
        "Po": (12.0, 44.9),
        "Ionian": (19, 37),
        "Black": (34, 43),
        "Caspian": (51, 39),
    }
    for choice, expected in (
        (None, [-130, -130, -3, 0, 0, 0]),
        ("sea", [0] * 6),
        ("land", [-130, -130, -3, -130, -130, -130]),
    ):
        dem, _ = loaded(path, (12, 52, 29, 45), below_zero=choice)
        np.testing.assert_allclose(dem.height(*np.array([*places.values()]).T), expected, atol=1e-6)


def test_real_depressions_and_the_sea_in_one_run(data):
    folder = data / "dem_mask"
    dem, _ = loaded(
        [
            str(folder / name)
            for name in ("globe_30s.nc", "etopo2_west_mediterranean.nc", "etopo5_mediterranean.nc")
        ],
        (10, 36, 30, 46),
    )
    # ETOPO5 has the Dead Sea some 15 km too far west, so only its western shore lies below 0 in
    # both DEMs.
    place = np.array([35.44, 27.0, 19.0, 15.0]), np.array([31.5, 29.6, 37.0, 37.75])
    dead_sea, qattara, ionian, etna = dem.height(*place)
    assert (dead_sea < -200, qattara < -40, ionian == 0, etna > 2800) == (True,) * 4
    assert dem.overview.solid.at(*place)[2] < -3000


def test_run_with_tiles_and_a_changed_tile_is_noticed(run, tmp_path):
    for west in (9, 11):
        write(tmp_path / f"tile_{west}.tif", (west, west + 2, 39, 43), 40)
    workflow = small.workflow(
        tmp_path, terrain={"dem": [tmp_path / "tile_*.tif"], "reduction": "rtm", "degree": 180}
    )
    result = run(workflow)
    np.testing.assert_allclose(
        result["surface_height"],
        hills(*xr.broadcast(result["longitude"], result["latitude"])).T,
        atol=0.01,
    )
    write(tmp_path / "tile_11.tif", (11, 13, 39, 43), 20)
    with pytest.raises(tilegeo.StoreError, match=r"tile_11.tif"):
        run(workflow)


def test_default_that_the_first_release_recorded_is_no_change(tmp_path):
    job = job_of(write(tmp_path / "dem.tif", (10, 11, 47, 48), 10))
    now = identity_of(job, job.dem_files[0])
    recorded = json.loads(now.workflow)
    recorded["terrain"]["below_zero"] = "sea"
    assert changes(replace(now, workflow=json.dumps(recorded)), now) == ["terrain.below_zero"]
    del recorded["stations"]
    assert changes(replace(now, workflow=json.dumps(recorded)), now) == []


def test_init_lists_tiles_before_a_coarser_dem_and_these_join_as_a_pattern_does(tmp_path):
    coarse = write(
        tmp_path / "coarse_dem.tif", (9, 13, 39, 43), 10, lambda *place: hills(*place) + 50
    )
    fine = [write(tmp_path / f"dem_{west}.tif", (west, west + 1, 40, 42), 60) for west in (10, 11)]
    small.gravity().drop(columns="quantity").to_csv(tmp_path / "faa.csv", index=False)
    text = tilegeo.starter_workflow([tmp_path / "faa.csv", coarse, *fine], tmp_path)
    assert tomllib.loads(text)["terrain"]["dem"] == ["dem_10.tif", "dem_11.tif", "coarse_dem.tif"]
    listed, matched = (
        loaded([*one, coarse], (10, 12, 40, 42))[0] for one in (fine, [str(tmp_path / "dem_*.tif")])
    )
    np.testing.assert_array_equal(listed.overview.solid.height, matched.overview.solid.height)


def test_the_spacing_is_that_of_the_dem_that_serves_each_place(tmp_path):
    paths = [
        write(tmp_path / "fine.tif", (10, 10.5, 47, 48), 200),
        write(tmp_path / "coarse.tif", (9, 12, 46, 49), 20),
    ]
    spacing = dems.DemFiles(job_of(paths)).spacing_on(
        np.array([10.2, 10.8]), np.array([47.5, 48.5])
    )
    np.testing.assert_allclose(1 / spacing, [[200, 20], [20, 20]])


def test_station_on_a_peak_that_the_overview_lacks_is_not_off_the_dem(tmp_path, monkeypatch):
    def needle(east, north):
        return 300 + 1500 * np.exp(-((east - 10.5) ** 2 + (north - 47.5) ** 2) / 0.004**2)

    monkeypatch.setattr(dems, "MOST_NODES", 12_000)
    job = job_of(write(tmp_path / "dem.tif", (9.5, 11.5, 46.5, 48.5), 360, needle))
    dem = Background.read(job).dem
    assert dem.overview.surface.height.max() < 700
    misfit = off_the_dem(np.array([10.5, 10.2]), np.full(2, 47.5), np.full(2, 1800.0), dem)
    np.testing.assert_allclose(misfit, [0, 1500], atol=1)
