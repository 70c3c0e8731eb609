"""Normal, orthometric and Helmert heights in mountains, where they differ by up to a metre."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tests.heights import mountains
from tilegeo import InputError, orthometric_heights
from tilegeo.field.surface import Surface
from tilegeo.heights.helmert import with_helmert_geoid

TOLERANCE = {"normal": 0.0005, "orthometric": 0.003, "helmert": 0.003}
"""Helmert's 0.0424 mGal/m holds a rounded gradient of normal gravity, which is worth 2 mm at 3,000
m.
"""


@pytest.fixture(scope="module")
def model():
    return mountains.model()


@pytest.mark.parametrize("kind", TOLERANCE)
@pytest.mark.parametrize("method", ["hybrid", "polynomial", "spectral", "integrated"])
def test_model_gives_each_kind_of_height(model, method, kind):
    table = mountains.stations(kind)
    found = orthometric_heights(
        table[:30], table[30:].drop(columns="H"), geoid=model, method=method, kind=kind
    )
    np.testing.assert_allclose(
        found.points["orthometric_height"], table["H"][30:], rtol=0, atol=TOLERANCE[kind]
    )
    assert found.statistics["rms"] < TOLERANCE[kind]


def test_heights_are_orthometric_unless_said_and_slips_are_still_named(model):
    table = mountains.stations("orthometric")
    found = orthometric_heights(table, geoid=model)
    assert found.statistics["rms"] < 0.003
    assert "taken as orthometric" in found.notes[0]
    with pytest.raises(InputError, match="both heights were in feet"):
        orthometric_heights(table.assign(h=table["h"] / 0.3048, H=table["H"] / 0.3048), geoid=model)


@pytest.mark.parametrize(
    ("kind", "meant"), [("helmert", "helmert"), ("normal", "normal"), (None, "normal")]
)
def test_network_gives_that_kind_at_stations_of_unknown_height(model, kind, meant):
    table = mountains.stations(meant, 16)
    true = mountains.exact(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    observations = pd.DataFrame(
        {
            "kind": ["ellipsoidal_height"] * 4 + ["potential_difference"] * 4,
            "from": [*table["name"][8:12], *["P0"] * 4],
            "to": table["name"][8:].to_numpy(),
            "value": [*true["h"][8:12], *(true["C"][0] - true["C"][12:])],
        }
    )
    points = table[8:].drop(columns=["h", "H"])
    found = orthometric_heights(
        table[:8], points, geoid=model, method="integrated", observations=observations, kind=kind
    )
    np.testing.assert_allclose(
        found.points["orthometric_height"], table["H"][8:], rtol=0, atol=TOLERANCE[meant]
    )


@pytest.mark.parametrize(("kind", "name"), [("normal", "height_anomaly"), ("orthometric", "geoid")])
def test_grid_from_a_model_lies_on_the_dem(model, kind, name):
    nodes = mountains.on_nodes()
    dem = Surface(
        "the DEM", *(nodes[one].to_numpy() for one in ("longitude", "latitude", "surface_height"))
    )
    found = orthometric_heights(mountains.stations(kind), geoid=model, kind=kind)
    grid = found.grid(dem=dem)[name]
    true = mountains.exact(*np.meshgrid(grid["longitude"], grid["latitude"]))
    np.testing.assert_allclose(grid, true["h"] - true[kind], rtol=0, atol=TOLERANCE[kind])
    with pytest.raises(InputError, match=r"needs the height of the ground.*--dem"):
        found.grid()
    with pytest.raises(InputError, match="Give one that covers them"):
        found.grid([0.5, 2], [0.5], dem=dem)


def test_grid_over_the_sea_does_not_lie_on_its_floor(model):
    floor = Surface("the DEM", np.array([-1.0, 2]), np.array([-1.0, 2]), np.full((2, 2), -4000.0))
    found = orthometric_heights(mountains.stations("normal"), geoid=model, kind="normal")
    sea = found.grid([0.1], [0.5], dem=floor)["height_anomaly"].item()
    assert mountains.disturbing(0.1, 0.5, sea) / 9.7802 == pytest.approx(sea, abs=0.001)


@pytest.mark.parametrize("level", [100.0, 3000.0])
def test_grid_of_a_plain_needs_no_dem(model, level):
    table = mountains.stations("orthometric", h=level + np.linspace(-20, 20, 40))
    grid = orthometric_heights(table, geoid=model).grid()["geoid"]
    plain = table["H"].median()
    true = mountains.exact(
        *np.meshgrid(grid["longitude"], grid["latitude"]), plain + grid.to_numpy()
    )
    np.testing.assert_allclose(true["orthometric"], plain, rtol=0, atol=0.003)


@pytest.mark.parametrize("method", ["hybrid", "integrated"])
def test_store_gives_helmert_heights_whatever_its_geoid(tmp_path, method):
    store, table = mountains.on_nodes(), mountains.stations("helmert")
    store["height_anomaly_sigma"] = xr.full_like(store["height_anomaly"], 0.001)
    store.assign(geoid=store["height_anomaly"]).to_netcdf(path := tmp_path / "result.nc")
    found = orthometric_heights(table[:30], table[30:], geoid=path, method=method, kind="helmert")
    # Interpolating between the nodes adds 3 mm.
    np.testing.assert_allclose(
        found.points["orthometric_height"], table["H"][30:], rtol=0, atol=0.006
    )


def test_exported_helmert_grid_serves_as_a_geoid_again(tmp_path):
    table = mountains.stations("helmert")
    found = orthometric_heights(table, geoid=mountains.on_nodes(), kind="helmert")
    true = mountains.exact(*np.meshgrid(found.grid()["longitude"], found.grid()["latitude"]))
    for name in ("hybrid.nc", "hybrid.gtx"):
        tilegeo.export(found.grid(), path := tmp_path / name)
        np.testing.assert_allclose(
            tilegeo.read_grid(path), true["h"] - true["helmert"], rtol=0, atol=0.004
        )
        assert orthometric_heights(table, geoid=path, kind="helmert").statistics["rms"] < 0.003
    assert xr.load_dataset(tmp_path / "hybrid.nc").attrs["height_kind"] == "helmert"


def test_error_of_gravity_enters_helmert_heights_with_the_height():
    store = mountains.on_nodes()
    store["height_anomaly_sigma"] = xr.full_like(store["height_anomaly"], 0.01)
    store["gravity_anomaly_sigma"] = xr.full_like(store["height_anomaly"], 10.0)
    sigma = with_helmert_geoid("the store", store)["geoid_sigma"]
    # 10 mGal are 1/97,800 of gravity.
    np.testing.assert_allclose(sigma, np.hypot(0.01, store["surface_height"] / 97_800), rtol=1e-3)


def test_what_a_store_lacks_or_does_not_need_is_named():
    store, table = mountains.on_nodes(), mountains.stations("helmert")
    with pytest.raises(
        InputError, match=r'Helmert heights need "gravity_anomaly".*output\.quantities'
    ):
        orthometric_heights(table, geoid=store.drop_vars("gravity_anomaly"), kind="helmert")
    with pytest.raises(InputError, match="A DEM serves only a global model"):
        orthometric_heights(table, geoid=store, kind="helmert").grid(dem="dem.nc")


def test_benchmarks_of_egm2008_in_the_alps_are_exact(data):
    table = pd.read_csv(data.parent / "cases/known_truth/benchmarks.csv")
    found = orthometric_heights(
        table[::2], table[1::2], geoid=data / "ggm/EGM2008_to2190.gfc.gz", kind="normal"
    )
    np.testing.assert_allclose(
        found.points["orthometric_height"], table["orthometric_height"][1::2], 0, 0.005
    )
    assert np.abs(found.benchmarks["residual"]).max() < 0.005
