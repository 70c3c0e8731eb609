"""Ensembles, means, currents, gradients and the fits' options through workflows, on fields that are
known.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tilegeo
from benchmarks import papers
from benchmarks.finite import true_values
from tests import small, textbook
from tilegeo.report.differences import relative_errors
from tilegeo.simulation.truth import random_model

ROUGH = tilegeo.Spectrum.tscherning_rapp(max_degree=1400).variances * (np.arange(1401) > 360) * 0.3


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def on_grid(model, quantity, result):
    return true_values(
        model, quantity, np.meshgrid(result["longitude"], result["latitude"])
    ).reshape(result[quantity].shape)


def surveyed(model, random, count, box, sigma=2.0, quantity="gravity_anomaly"):
    table = textbook.scatter(random, quantity, count, box=box, sigma=sigma)
    return table.assign(
        value=true_values(model, quantity, table[["longitude", "latitude"]].to_numpy().T)
        + random.normal(0, sigma, count)
    )


def rough_workflow(folder, table, bounds, **sections):
    workflow = small.textbook_workflow(folder, table, bounds, **sections)
    np.savetxt(folder / "spectrum.txt", np.column_stack([np.arange(ROUGH.size), ROUGH]))
    return workflow


def test_ensemble_gives_the_true_errors_of_differences_within_and_across_cells(run, tmp_path):
    random, model = np.random.default_rng(0), random_model("truth", ROUGH, np.random.default_rng(0))
    true, drawn = [], []
    for west in (0, 40, 80):  # far apart, so that the errors are unrelated
        table = surveyed(model, random, 5000, (west - 1, west + 10, 39, 45.5))
        region = {"bounds": [west, west + 9, 40, 44.5], "spacing": 0.09, "cell": 1.5}
        workflow = rough_workflow(tmp_path / str(west), table, (), region=region)
        workflow["output"] |= {"ensemble": 8, "seed": west}
        result = run(workflow).load()
        true.append(
            papers.difference_squares(
                result["height_anomaly"] - on_grid(model, "height_anomaly", result), 1.5
            )
        )
        drawn.append(papers.difference_squares(result["height_anomaly_ensemble"], 1.5))
    np.testing.assert_allclose(np.sqrt(sum(true) / sum(drawn)), 1, atol=0.2)
    assert rms(result["height_anomaly_ensemble"] / result["height_anomaly_sigma"]) == pytest.approx(
        1, abs=0.1
    )
    shown = (
        relative_errors(result["height_anomaly_ensemble"])
        .query("direction == 'north-south'")
        .iloc[0]
    )
    assert (shown["distance"], shown["error"]) == pytest.approx(
        (10, drawn[-1][10, "all"] ** 0.5), rel=0.05
    )


def test_ensemble_is_seeded_reaches_points_and_empty_cells_and_is_exported(run, tmp_path):
    nodes = pd.DataFrame({"longitude": [10.25, 11, 13.75], "latitude": [40.5, 41, 41.75]})
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    table = small.gravity(box=(9.5, 11.5, 39.5, 42.5)).assign(track=np.arange(250) % 3)
    workflow = small.textbook_workflow(
        tmp_path,
        table,
        (10, 14, 40, 42),
        points=[{"path": tmp_path / "nodes.csv", "quantity": "geoid"}],
    )
    workflow["data"][0] |= {"parameters": ["bias"], "bias_sigma": 3, "correlated_sigma": 2}
    workflow["output"] |= {"ensemble": 200, "quantities": ["geoid", "deflection_east"]}
    result = run(workflow, report=True).load()
    for name in ("geoid", "deflection_east"):
        np.testing.assert_allclose(
            (result[f"{name}_ensemble"].std("member") / result[f"{name}_sigma"]).mean("latitude"),
            1,
            atol=0.15,
        )
    at_points = xr.open_zarr(store := tmp_path / "result.zarr", group="points/nodes")[
        "geoid_ensemble"
    ]
    np.testing.assert_allclose(
        at_points, result["geoid_ensemble"].sel(nodes.to_xarray()), atol=1e-4
    )
    assert "error of a difference" in (store / "report.html").read_text()
    for name, options in (
        ("all.nc", {}),
        ("all.csv", {}),
        ("points.csv", {"table": "points/nodes"}),
    ):
        tilegeo.export(store, tmp_path / name, **options)
    assert xr.load_dataset(tmp_path / "all.nc").sizes["member"] == 200
    assert [len(pd.read_csv(tmp_path / name)) for name in ("all.csv", "points.csv")] == [
        result["geoid"].size,
        3,
    ]
    for seed, is_same in ((0, True), (1, False)):
        workflow["output"] |= {"ensemble": 2, "seed": seed}
        assert (
            np.allclose(
                run(workflow, overwrite=True)["geoid_ensemble"],
                result["geoid_ensemble"][:2],
                atol=1e-4,
            )
            == is_same
        )


@pytest.mark.parametrize("key", ["mean_over", "block"])
def test_means_give_errors_of_the_right_size(run, tmp_path, key):
    random, side = np.random.default_rng(1), 0.2
    model = random_model("truth", ROUGH, random)
    if key == "block":
        table = surveyed(model, random, 30_000, (9, 17, 9, 17), sigma=1.0)
    else:
        east, north = (one.ravel() for one in np.meshgrid(*[np.arange(9.1, 17, side)] * 2))
        across, along = (side * one.ravel() for one in np.meshgrid(*[(np.arange(8) - 3.5) / 8] * 2))
        means = (
            true_values(
                model, "gravity_anomaly", (np.add.outer(east, across), np.add.outer(north, along))
            )
            .reshape(-1, 64)
            .mean(axis=1)
        )
        table = pd.DataFrame(
            {
                "quantity": "",
                "longitude": east,
                "latitude": north,
                "value": random.normal(means, 0.3),
                "sigma": 0.3,
            }
        )
    workflow = rough_workflow(
        tmp_path, table, (), region={"bounds": [10, 16, 10, 16], "spacing": 0.075}
    )
    workflow["data"][0][key], workflow["output"]["quantities"] = side, ["gravity_anomaly"]
    result = run(workflow)
    error = result["gravity_anomaly"] - on_grid(model, "gravity_anomaly", result)
    assert 0.9 < rms(error / result["gravity_anomaly_sigma"]) < 1.1
    if key == "mean_over":
        del workflow["data"][0][key]
        as_points = run(workflow, overwrite=True)
        assert (
            rms(
                (as_points["gravity_anomaly"] - on_grid(model, "gravity_anomaly", result))
                / as_points["gravity_anomaly_sigma"]
            )
            > 1.2
        )


def test_a_models_means_leave_nothing_when_it_is_removed(run, tmp_path, data):
    path, side = data / "ggm/EGM96.gfc.gz", 1.0
    field, table = tilegeo.ReferenceField(tilegeo.read_icgem(path)), small.gravity(30)
    across, along = (side * one.ravel() for one in np.meshgrid(*[(np.arange(30) - 14.5) / 30] * 2))
    inside = (
        np.add.outer(table["longitude"].to_numpy(), across),
        np.add.outer(table["latitude"].to_numpy(), along),
    )
    workflow = small.textbook_workflow(
        tmp_path,
        table.assign(value=field.evaluate("gravity_anomaly", *inside).mean(axis=1)),
        reference={"model": path},
    )
    workflow["data"][0]["mean_over"] = side
    result = run(workflow)
    expected = field.evaluate(
        "height_anomaly", *np.meshgrid(result["longitude"], result["latitude"])
    )
    np.testing.assert_allclose(result["height_anomaly"], expected, atol=2e-3)


def test_currents_fill_in_the_topography_between_sparse_tracks(run, tmp_path):
    def topography(east, north):
        return 0.1 * np.sin(2.5 * east) * np.cos(3 * north)

    random, step = np.random.default_rng(2), 1e-4
    east, north = (one.ravel() for one in np.meshgrid([-41.0, -39, -37], np.arange(34, 38, 0.06)))
    tracks = {
        "longitude": east,
        "latitude": north,
        "value": random.normal(topography(east, north), 0.01),
        "track": east,
    }
    pd.DataFrame(tracks).to_csv(tmp_path / "tracks.csv", index=False)
    east, north = random.uniform([-41, 34], [-37, 38], (300, 2)).T
    speed = 100 * 9.8 / (2 * 7.292e-5 * np.sin(np.radians(north))) / (step * 111_195)
    drifters = {
        "longitude": east,
        "latitude": north,
        "u (cm/s)": random.normal(
            -speed * (topography(east, north + step) - topography(east, north)), 3
        ),
        "v (cm/s)": random.normal(
            speed
            * (topography(east + step, north) - topography(east, north))
            / np.cos(np.radians(north)),
            3,
        ),
    }
    pd.DataFrame(drifters).to_csv(tmp_path / "drifters.csv", index=False)
    workflow = {
        "region": {"bounds": [-40.5, -37.5, 34.5, 37.5], "spacing": 0.1},
        "data": [
            {"path": tmp_path / "tracks.csv", "quantity": "mean_dynamic_topography", "sigma": 0.01}
        ],
        "output": {"path": tmp_path / "sea.zarr", "quantities": ["mean_dynamic_topography"]},
    }
    currents = [
        {
            "name": name,
            "path": tmp_path / "drifters.csv",
            "quantity": f"current_{towards}",
            "variable": name,
        }
        for name, towards in (("u", "east"), ("v", "north"))
    ]
    errors = []
    for further in ([], currents):
        result = run(workflow | {"data": workflow["data"] + further}, overwrite=True).load()
        errors.append(
            result["mean_dynamic_topography"] - topography(result["longitude"], result["latitude"])
        )
    assert rms(errors[1]) < min(0.01, rms(errors[0]) / 3)
    assert rms(errors[1] / result["mean_dynamic_topography_sigma"]) < 1.3
    assert (
        "u: no sigma is given; the data show 0.03" in result.attrs["notes"]
        or "show 0.029" in result.attrs["notes"]
    )


def test_real_horizontal_gradients_predict_the_vertical_one(run, tmp_path, data):
    assert (
        papers.canobie(tmp_path, ("ee", "nn", "en"), run=run, window=np.s_[150:230, 110:190])[
            "correlation"
        ]
        > 0.9
    )


@pytest.mark.parametrize(
    ("fit", "parameter"), [("simplex", "signal_scale"), ("tscherning-rapp", "bjerhammar_depth")]
)
def test_other_fits_give_errors_of_the_right_size(run, tmp_path, fit, parameter):
    random = np.random.default_rng(3)
    model = random_model("truth", ROUGH, random)
    options = {"covariance": {"fit": fit, "calibrate": False}, "stations": small.QUICK}
    workflow = small.workflow(
        tmp_path,
        surveyed(model, random, 1500, (9, 14, 39, 44)),
        region={"bounds": [10, 13, 40, 43], "spacing": 0.1},
        **options,
    )
    workflow["output"]["quantities"] = ["gravity_anomaly"]
    result, cells = run(workflow), xr.open_zarr(tmp_path / "result.zarr", group="cells")
    assert np.isfinite(cells[parameter]).all()
    assert "fit failed" not in result.attrs["notes"] + cells["note"].to_numpy()[0]
    truth = on_grid(model, "gravity_anomaly", result)
    assert rms(result["gravity_anomaly"] - truth) < 0.4 * truth.std()
    assert 0.75 < rms((result["gravity_anomaly"] - truth) / result["gravity_anomaly_sigma"]) < 1.25


def test_guess_from_the_models_own_degrees_is_its_spectrum(run, tmp_path, data):
    path = data / "ggm/EGM2008_to360.gfc.gz"
    table = textbook.scatter(
        np.random.default_rng(4), "gravity_anomaly", 900, box=(4, 15, 39, 50), sigma=0.5
    )
    values = tilegeo.ReferenceField(tilegeo.read_icgem(path)).evaluate(
        "gravity_anomaly", table["longitude"], table["latitude"]
    )
    options = {
        "covariance": {"fit": "simplex", "guess": "model"},
        "stations": small.QUICK,
        "reference": {"model": path, "max_degree": 200},
    }
    workflow = small.workflow(
        tmp_path,
        table.assign(value=values),
        region={"bounds": [5, 14, 40, 49], "spacing": 0.5, "cell": 9},
        **options,
    )
    run(workflow)
    variances = xr.open_zarr(tmp_path / "result.zarr", group="cells")["degree_variance"].isel(
        cell=0
    )
    assert (
        variances.sel(degree=slice(201, 360)).min()
        > 0
        == variances.sel(degree=slice(361, None)).max()
    )
    workflow["reference"]["max_degree"] = 360
    with pytest.raises(tilegeo.InputError, match="no degrees left"):
        run(workflow, overwrite=True)


def test_smoothing_draws_neighbouring_spectra_together(run, tmp_path):
    random, ratios = np.random.default_rng(5), []
    table = surveyed(
        random_model("truth", ROUGH, random), random, 1600, (9.5, 16.5, 39.5, 43.5), sigma=0.5
    )
    table["value"] *= np.where(table["longitude"] < 13, 1, 4)
    for smoothing in (0, 1):
        options = {"covariance": {"smoothing": smoothing}, "stations": small.QUICK}
        run(
            small.workflow(
                tmp_path, table, region={"bounds": [10, 16, 40, 43], "spacing": 0.5}, **options
            ),
            overwrite=True,
        )
        west, east = (
            xr.open_zarr(tmp_path / "result.zarr", group="cells")["degree_variance"]
            .sel(degree=slice(400, 1200))
            .sum("degree")
        )
        ratios.append(float(east / west))
    assert ratios[0] > 2
    assert ratios[1] == pytest.approx(1, abs=0.01)


def test_stacking_leaves_a_tenth_of_the_rows_and_the_same_geoid(run, tmp_path):
    random = np.random.default_rng(6)
    model, (track, along, cycle) = (
        random_model("truth", ROUGH, random),
        np.mgrid[:12, :50, :10].reshape(3, -1),
    )
    along = along + random.uniform(0, 1, (12, 10))[track, cycle]
    east, north = -41.6 + 0.25 * track + 0.01 * along, 34.5 + 0.06 * along
    values = random.normal(true_values(model, "geoid", (east, north)), 0.05)
    table = pd.DataFrame(
        {
            "quantity": "",
            "longitude": east,
            "latitude": north,
            "value": values,
            "track": track,
            "cycle": cycle,
        }
    )
    workflow = rough_workflow(
        tmp_path,
        table.sort_values(["cycle", "track"]),
        (),
        region={"bounds": [-41, -39, 35, 37], "spacing": 0.1},
    )
    workflow["data"][0] |= {"quantity": "sea_surface_height", "sigma": 0.05, "stack": True}
    result = run(workflow)
    assert (
        550
        < xr.open_zarr(tmp_path / "result.zarr", group="cells")["observations"].to_numpy()[0]
        < 650
    )
    error = result["height_anomaly"] - on_grid(model, "height_anomaly", result)
    assert rms(error) < 0.03
    assert 0.7 < rms(error / result["height_anomaly_sigma"]) < 1.3


def test_a_stack_with_times_gives_the_sea_its_record_and_its_eddies(run, tmp_path):
    random = np.random.default_rng(0)
    cycle, track, along = np.mgrid[:6, :5, :30].reshape(3, -1)
    east, north = -41 + 0.4 * track + 0.01 * along, 35 + 0.06 * along
    eddies = 0.08 * np.sin(4 * east + 5 * north + random.uniform(0, 2 * np.pi, 6)[cycle])
    seconds = 86_400 * (35 * cycle + 3 * track) + along
    table = pd.DataFrame({"longitude": east, "latitude": north, "track": track, "cycle": cycle})
    table.assign(
        value=random.normal(eddies, 0.02),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(seconds, "s"),
    ).to_csv(tmp_path / "passes.csv", index=False)
    data = {"quantity": "absolute_dynamic_topography", "sigma": 0.02, "stack": True}
    result = run(
        {
            "region": {"bounds": [-41, -39, 35, 37], "spacing": 0.25},
            "data": [data | {"path": tmp_path / "passes.csv"}],
            "output": {"path": tmp_path / "sea.zarr", "quantities": ["mean_dynamic_topography"]},
        }
    )
    sea = tilegeo.read_model(result).sea
    assert sea.record_days == pytest.approx(6 * 35, abs=0.1)
    of_mean = sea.varying_sigma * sea.fading.mean_over(sea.record_days) ** 0.5
    assert of_mean == pytest.approx(eddies.std() / 6**0.5, rel=0.2)
    # No data can tell the eddies' mean over six cycles from the topography.
    assert result["mean_dynamic_topography_sigma"].min() > 0.6 * eddies.std() / 6**0.5
