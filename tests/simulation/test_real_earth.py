"""Surveys of a given model. Here that model is itself a random one."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from tilegeo.formats.icgem import write_icgem
from tilegeo.simulation.truth import Truth

BOUNDS = (8, 10.5, 39, 40.5)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, model = (
        tmp_path_factory.mktemp("earth"),
        Truth.draw(181, np.random.default_rng(0)).reference.model,
    )
    write_icgem(model, folder / "truth.gfc")
    write_icgem(model.truncated(100), folder / "satellite.gfc")
    axes = {"latitude": np.arange(36, 44, 0.05), "longitude": np.arange(5, 14, 0.05)}
    east, north = np.meshgrid(axes["longitude"], axes["latitude"])
    hill = 1000 * np.exp(-((east - 9) ** 2 + (north - 40) ** 2) / 0.03)
    for name, values in (("height", hill.round()), ("mdt", 0.1 * (north - 40) + 0.05 * (east - 9))):
        xr.Dataset({name: (tuple(axes), values)}, axes).to_netcdf(folder / f"{name}.nc")
    return {
        "truth": folder / "truth.gfc",
        "reference": folder / "satellite.gfc",
        "dem": folder / "height.nc",
        "topography": folder / "mdt.nc",
    }


def beyond(truth, folder, name, quantity):
    """A simulated file, less the true model."""
    table, field = (
        pd.read_csv(folder / f"{name}.csv"),
        tilegeo.ReferenceField(tilegeo.read_icgem(truth)),
    )
    model = field.evaluate(
        quantity, table["longitude"], table["latitude"], table.get("height", 0.0)
    )
    return table.assign(value=table["value"] - model)


def test_cruises_carry_the_biases_that_are_listed_as_true(inputs, tmp_path):
    tilegeo.simulate(
        tmp_path, bounds=BOUNDS, spacing="6m", observations=6000, **inputs | {"dem": ()}
    )
    ships = beyond(inputs["truth"], tmp_path, "ship_gravity", "gravity_anomaly").groupby("track")[
        "value"
    ]
    bias = pd.read_csv(tmp_path / "true_cruises.csv", index_col="cruise")["bias"]
    assert bias.std() > 2
    error_of_the_mean = 2 / np.sqrt(ships.size())
    assert ((ships.mean() - bias) / error_of_the_mean).abs().max() < 3.5


def test_surveys_see_the_model_the_terrain_and_the_sea(inputs, tmp_path):
    workflow = tilegeo.simulate(tmp_path, bounds=BOUNDS, spacing="6m", observations=6000, **inputs)
    beyond_model = partial(beyond, inputs["truth"], tmp_path)
    land, ships = (
        beyond_model(name, "gravity_anomaly") for name in ("land_gravity", "ship_gravity")
    )
    # A Bouguer plate gives 0.112.
    assert 0.06 < np.polyfit(land["height"], land["value"], 1)[0] < 0.12

    passes = beyond_model("repeat_altimetry", "height_anomaly")
    assert np.polyfit(passes["latitude"], passes["value"], 1)[0] == pytest.approx(0.1, abs=0.03)
    assert passes.groupby("track")["cycle"].nunique().max() > 1
    assert (
        len(land) + len(ships) + len(passes) + len(pd.read_csv(tmp_path / "geodetic_altimetry.csv"))
        == 6000
    )

    # At 40° N, 0.1 m per degree northward is 9.0e-7, and γ/f is 104,560 m/s.
    truth = xr.load_dataset(tmp_path / "truth.nc").sel(longitude=10, latitude=40, method="nearest")
    assert truth["current_east"] == pytest.approx(-0.0940, abs=2e-4)
    assert truth["current_north"] == pytest.approx(0.0614, abs=2e-4)
    assert "satellite.gfc" in workflow.read_text()
    tilegeo.plan(workflow)


def test_models_that_cannot_serve_are_refused_before_anything_is_written(inputs, tmp_path):
    with pytest.raises(tilegeo.InputError, match="needs two models"):
        tilegeo.simulate(tmp_path / "new", dem=inputs["dem"])
    with pytest.raises(tilegeo.InputError, match="Are they swapped"):
        tilegeo.simulate(tmp_path / "new", truth=inputs["reference"], reference=inputs["truth"])
    with pytest.raises(tilegeo.InputError, match="altimeter_factor must be 1 or more"):
        tilegeo.simulate(tmp_path / "new", bounds=BOUNDS, altimeter_factor=0, **inputs)
    with pytest.raises(tilegeo.InputError, match="no dynamic topography"):
        tilegeo.simulate(
            tmp_path / "new", bounds=BOUNDS, spacing="6m", **inputs | {"topography": inputs["dem"]}
        )
    assert not (tmp_path / "new").exists()
