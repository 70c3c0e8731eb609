"""A hybrid geoid from a store and benchmarks."""

import re

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import tilegeo
from tests.cli.test_commands import command
from tests.heights.test_heights import benchmarks_and_geoid
from tilegeo import InputError, orthometric_heights


@pytest.mark.parametrize("count", [120, 700])
def test_each_datum_gets_its_offset_and_points_get_heights_in_their_own(count):
    table, geoid = benchmarks_and_geoid(count + 60)
    table["height_datum"] = np.select(
        [table["longitude"] > 10.4, table.index % 9 == 0], ["east", "old"], "west"
    )
    table["H"] += table["height_datum"].map({"west": 0.0, "east": 0.32, "old": -0.2})
    found = orthometric_heights(table[:count], table[count:], geoid=geoid)
    for name, true in (("east", 0.32), ("old", -0.2)):
        assert (
            abs(found.statistics[f"offset_{name}"] - true)
            < 3 * found.statistics[f"offset_{name}_sigma"]
            < 0.06
        )
    error = found.points["orthometric_height"] - table["H"][count:]
    assert 0.6 < np.sqrt(np.mean((error / found.points["orthometric_height_sigma"]) ** 2)) < 1.4

    eastern = orthometric_heights(table[:count], geoid=geoid, datum="east").grid([10.2], [45.2])
    assert eastern.attrs["height_datum"] == "east"
    step = found.grid([10.2], [45.2])["geoid"] - eastern["geoid"]
    assert step.item() == pytest.approx(found.statistics["offset_east"], abs=0.002)


def test_datums_that_cannot_be_used_are_named():
    table, geoid = benchmarks_and_geoid(40)
    table["height_datum"] = np.where(table.index % 3, "a", "b")
    with pytest.raises(InputError, match="They have: a, b"):
        orthometric_heights(table, geoid=geoid, datum="c")
    with pytest.raises(InputError, match=r"line 0 \(P0\): no benchmark is in its height_datum"):
        orthometric_heights(table, table.assign(height_datum="c"), geoid=geoid)
    with pytest.raises(InputError, match=r"line 0 .* height_datum is missing"):
        orthometric_heights(table.assign(height_datum=table["height_datum"].shift()), geoid=geoid)
    assert (
        "all height datums for one"
        in orthometric_heights(table, geoid=geoid, method="spectral").notes[-1]
    )


def flat_store(**values):
    axes = {"latitude": np.linspace(0, 70, 71), "longitude": np.linspace(0, 10, 601)}
    grids = {name: (list(axes), np.full((71, 601), value)) for name, value in values.items()}
    return xr.Dataset(grids, axes, {"format_version": 1, "tide_system": "tide_free"})


def test_tide_systems_are_converted():
    """Tide-free GNSS with mean-tide levelling, after Ekman (1989) and the IERS conventions."""
    latitude = np.array([1, 2, 3, 4, 5, 69.0])
    square = np.sin(np.radians(latitude)) ** 2
    real_crust, mean_sea = 100 + 0.0603 - 0.1808 * square, 40 + 0.1287 - 0.3848 * square
    table = pd.DataFrame(
        {"longitude": 5.0, "latitude": latitude, "h": 100.0, "H": real_crust - mean_sea}
    )
    found = orthometric_heights(
        table[:5], table[5:], geoid=flat_store(geoid=40.0), levelling_tide="mean_tide"
    )
    assert found.points["orthometric_height"].item() == pytest.approx(table["H"][5], abs=0.001)
    with pytest.raises(InputError, match="names none"):
        orthometric_heights(table, geoid=flat_store(geoid=40.0).drop_attrs(), gnss_tide="zero_tide")


def test_kind_of_height_chooses_the_surface_and_the_grid_has_all_nodes():
    both = flat_store(geoid=40.0, height_anomaly=40.0)
    both["geoid"][:, 400:] -= 0.5  # under mountains, where no benchmark lies
    table = pd.DataFrame(
        {"longitude": 2.0, "latitude": np.linspace(1, 69, 6), "h": 100.0, "H": 60.0}
    )
    normal = orthometric_heights(table, geoid=both, kind="normal").grid()
    xr.testing.assert_allclose(normal["height_anomaly"], both["height_anomaly"])
    unsaid = orthometric_heights(table, geoid=both)
    xr.testing.assert_allclose(unsaid.grid()["geoid"], both["geoid"])
    assert "taken as orthometric" in unsaid.notes[0]
    with pytest.raises(InputError, match='Normal heights need "height_anomaly"'):
        orthometric_heights(table, geoid=both[["geoid"]], kind="normal")


def test_command_writes_a_grid_that_proj_applies(store, tmp_path):
    geoid, random = xr.open_zarr(store)["geoid"].load(), np.random.default_rng(0)
    table = pd.DataFrame(
        {"longitude": random.uniform(10, 12, 30), "latitude": random.uniform(40, 42, 30), "h": 90.0}
    )
    table["height_datum"] = np.where(table.index % 3, "1956", "1912")
    true = 90 - 0.4 - geoid.interp(table[["longitude", "latitude"]].to_xarray()).to_numpy()
    table.assign(H=true + 0.15 * (table["height_datum"] == "1912")).to_csv(
        tmp_path / "marks.csv", index=False
    )
    done = command(
        "heights", "marks.csv", "--geoid", str(store), "--grid", "hybrid.tif", cwd=tmp_path
    )
    assert "Heights in the datum 1912 are 15.0 ± " in done.stdout, done.stderr
    assert tilegeo.read_grid(tmp_path / "hybrid.tif").shape == geoid.shape
    shift = pyproj.Transformer.from_pipeline(
        f"+proj=vgridshift +grids={tmp_path / 'hybrid.tif'} +multiplier=-1"
    )
    np.testing.assert_allclose(
        shift.transform(table["longitude"], table["latitude"], table["h"])[2], true, atol=1e-3
    )


def test_label_of_normal_heights_chooses_the_height_anomaly():
    both = flat_store(geoid=39.5, height_anomaly=40.0)
    marks = {"longitude": 2.0, "latitude": np.linspace(1, 69, 6), "h": 100.0, "HN": 60.0}
    found = orthometric_heights(pd.DataFrame(marks), geoid=both)
    assert found.statistics["bias"] == pytest.approx(0, abs=1e-6)


def test_bias_and_tilt_of_a_datum_are_found_and_told():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"longitude": random.uniform(1, 5, 80), "latitude": random.uniform(1, 5, 80)}
    )
    # In each 100 km to the north, the datum's zero falls by 5 cm.
    zero = 0.3 - 0.05 * 1.106 * (table["latitude"] - table["latitude"].mean())
    table = table.assign(h=100 + random.normal(0, 0.02, 80), H=60 - zero)
    found = orthometric_heights(table, geoid=flat_store(geoid=40.0))
    for name, true in (("bias", 0.3), ("tilt_north", -0.05), ("tilt_east", 0)):
        assert abs(found.statistics[name] - true) < 3 * found.statistics[f"{name}_sigma"] < 0.03
    assert re.search(r"lies (29|30)\.\d ± 0\.\d cm above the geoid", found.summary[1])
    assert re.search(r"falls [45]\.\d ± 0\.\d cm to the north. That tilt is sig", found.summary[2])
