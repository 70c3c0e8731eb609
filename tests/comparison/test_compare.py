"""A less B: zero where the two are the same in other words, and the truth where they are not."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests import small, toy_earth
from tests.cli.test_commands import command
from tilegeo import InputError

BOUNDS = (10, 14, 40, 44)


def grid_of(heights, step=0.02, name="geoid", **about):
    axes = {"latitude": np.arange(-2, 2.001, step), "longitude": np.arange(20, 24.001, step)}
    values = heights(*np.meshgrid(axes["longitude"], axes["latitude"]))
    return xr.Dataset({name: (list(axes), values, {"units": "m"})}, axes, about)


def flat(east, north):
    return 0 * east + 30


@pytest.mark.parametrize("ending", ["nc", "tif", "ggxf", "gtx", "isg", "gri", "csv"])
def test_store_less_its_own_export_is_zero(store, tmp_path, ending):
    tilegeo.export(store, path := tmp_path / f"geoid.{ending}")
    for found in (tilegeo.compare(store, path), tilegeo.compare(path, store)):
        assert found["geoid"].shape == (9, 9)
        # Text keeps a tenth of a millimetre.
        np.testing.assert_allclose(found["geoid"], 0, atol=6e-5)


def test_model_less_itself_in_another_tide_system_is_zero(tmp_path):
    small.model(tmp_path)
    text = (tmp_path / "model.gfc").read_text()
    # The permanent tide's deformation, by the IERS conventions (2010), section 6.2.2.
    other = text.replace("tide_free", "zero_tide").replace(
        "-0.000484165", f"{-4.84165e-4 - 4.1736e-9}"
    )
    (tmp_path / "zero.gfc").write_text(other)
    (tmp_path / "false.gfc").write_text(other.replace("zero_tide", "tide_free"))
    found = tilegeo.compare(tmp_path / "model.gfc", tmp_path / "zero.gfc")
    assert abs(found["height_anomaly"]).max() < 5e-4
    assert "tide system" in found.attrs["notes"]
    found = tilegeo.compare(tmp_path / "model.gfc", tmp_path / "false.gfc")
    assert found["height_anomaly"].max() == pytest.approx(0.06, abs=0.002)


def test_grids_are_brought_to_one_tide_system_and_zero_level():
    """After Ekman (1989), and for W0 = 62,636,853.4 against GRS80's 62,636,860.85 m²/s²."""
    about = {"ellipsoid": "GRS80", "zero_degree": 1}
    first = grid_of(flat, tide_system="zero_tide", **about)

    def in_other_words(east, north):
        return 30 + 0.099 - 0.296 * np.sin(np.radians(north)) ** 2 + 7.45 / 9.7803

    second = grid_of(in_other_words, tide_system="mean_tide", w0=62_636_853.4, **about)
    np.testing.assert_allclose(tilegeo.compare(first, second)["geoid"], 0, atol=1e-3)
    unsaid = tilegeo.compare(first, second.drop_attrs())
    assert unsaid["geoid"].attrs["mean"] == pytest.approx(-0.86, abs=0.002)
    assert "B names no tide system and no zero level" in unsaid.attrs["notes"]


def test_model_is_evaluated_on_the_grids_ground(tmp_path):
    def height(east, north):
        return 2000 + 1000 * np.sin(3 * east)

    def truth(east, north):
        return toy_earth.long_waves(east, north, height(east, north))[0]

    grids = grid_of(truth, 0.25, "height_anomaly").merge(grid_of(height, 0.25, "surface_height"))
    found = tilegeo.compare(grids, toy_earth.model(tmp_path, 8)["model"])
    np.testing.assert_allclose(found["height_anomaly"], 0, atol=1e-3)


def test_statistics_sigmas_and_wavelengths_of_known_waves():
    def waves(east, north):
        kilometres = 111.2 * (east - 20), 111.2 * (north + 2)
        short, long = np.cos(2 * np.pi * np.divide(kilometres, [[[35]], [[148]]]))
        return 30.4 + 0.03 * short + 0.1 * long

    first, second = grid_of(waves), grid_of(flat, 0.1)
    first["geoid_sigma"] = 0 * first["geoid"] + 0.03
    second["geoid_sigma"] = 0 * second["geoid"] + 0.04
    found = tilegeo.compare(first, second)
    about = found["geoid"].attrs
    sd = np.hypot(0.03, 0.1) / np.sqrt(2)
    assert (about["mean"], about["sd"]) == pytest.approx((0.4, sd), rel=0.01)
    assert about["sd_over_sigma"] == pytest.approx(sd / 0.05, rel=0.01)
    octaves = found["geoid_by_wavelength"].to_series() * np.sqrt(2)
    assert (octaves.pop(25), octaves.pop(100)) == pytest.approx((0.03, 0.1), rel=0.03)
    assert octaves.max() < 0.005


def test_benchmarks_say_which_is_better_or_that_they_tie(tmp_path):
    random = np.random.default_rng(0)
    marks = toy_earth.scattered((20, 24, -2, 2), 80, margin=0)
    marks.assign(h=130 + random.normal(0, 0.02, 80), H=100.0).to_csv(
        path := tmp_path / "marks.csv", index=False
    )

    def verdict(size):
        wavy = grid_of(lambda east, north: 31 + size * np.sin(5 * east))
        return tilegeo.compare(grid_of(flat), wavy, benchmarks=path).attrs["verdict"]

    assert verdict(0.1).count("A is better than B") == 2
    assert verdict(0.003).count("A ties with B") == 2


def test_sides_that_share_nothing_are_refused_with_the_cause():
    with pytest.raises(InputError, match="A has geoid, but B has height_anomaly"):
        tilegeo.compare(grid_of(flat), grid_of(flat, name="height_anomaly"))
    with pytest.raises(InputError, match="no place, or no date, in common"):
        tilegeo.compare(grid_of(flat), grid_of(flat).assign_coords(longitude=np.arange(201) / 50))


def test_longitudes_in_another_turn_and_descending_latitudes_are_the_same_grid():
    first = grid_of(lambda east, north: east + north**2, 0.5)
    first = first.assign_coords(longitude=first["longitude"] - 70)
    second = first.assign_coords(longitude=first["longitude"] + 360).isel(
        latitude=slice(None, None, -1)
    )
    np.testing.assert_allclose(tilegeo.compare(first, second)["geoid"], 0, atol=1e-9)


def test_command_writes_figures_a_page_and_the_difference(store, tmp_path):
    raised = xr.open_zarr(store)[["geoid"]].load()
    tilegeo.export(
        raised.assign(geoid=raised["geoid"].copy(data=raised["geoid"].data + 0.25)),
        tmp_path / "b.tif",
    )
    options = ["--json", "--page", "page.html", "--out", "less.csv"]
    done = command("compare", store, "b.tif", *options, cwd=tmp_path)
    assert json.loads(done.stdout)["statistics"][0]["mean"] == pytest.approx(-0.25), done.stderr
    np.testing.assert_allclose(pd.read_csv(tmp_path / "less.csv")["geoid"], -0.25, atol=1e-5)
    assert "result.zarr less b.tif" in (tmp_path / "page.html").read_text(encoding="utf-8")
    refused = command("compare", store, "b.tif", "--out", "b.tif", "--overwrite", cwd=tmp_path)
    assert "is read by this command" in refused.stderr
