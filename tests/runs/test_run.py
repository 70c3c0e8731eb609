import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from benchmarks import closed_loop
from tests import small, textbook
from tilegeo import InputError, SolverError, StoreError
from tilegeo.workflow.sections import Region
from tilegeo.workflow.tiling import Tiling


def test_closed_loop_is_near_the_best_solution_with_honest_errors_and_no_seams(tmp_path):
    table, *_ = closed_loop.measure(tmp_path, bounds=(5, 14, 37, 43), observations=5000)
    geoid = table.loc["height_anomaly"]
    assert geoid["over_untiled"] <= 1.3
    assert 0.8 <= geoid["error_over_sigma"] <= 1.25
    assert geoid["seam"] < 1.1


def test_cells_that_see_all_data_blend_to_the_textbook_solution(run, tmp_path):
    places = pd.DataFrame(
        {"longitude": [11.0, 50, 10.2], "latitude": [41.0, 41, 41.9], "height": [900.0, 0, 0]}
    )
    workflow = small.textbook_workflow(
        tmp_path, points=[{"path": tmp_path / "check.csv", "quantity": "height_anomaly"}]
    )
    places.assign(value=[1, 2, 3]).to_csv(tmp_path / "check.csv", index=False)
    workflow["data"][0]["margin"] = 3
    result = run(workflow)
    nodes = (
        result["height_anomaly"]
        .to_dataframe()
        .reset_index()[["longitude", "latitude"]]
        .assign(height=0.0)
    )
    targets = pd.concat([nodes, places]).assign(quantity="height_anomaly")
    value, sigma, *_ = textbook.collocate(
        small.VARIANCES, small.gravity(), np.zeros((250, 0)), targets
    )
    np.testing.assert_allclose(result["height_anomaly"].to_numpy().ravel(), value[:-3], atol=1e-4)
    np.testing.assert_allclose(
        result["height_anomaly_sigma"].to_numpy().ravel(), sigma[:-3], rtol=1e-3
    )
    points = xr.open_zarr(workflow["output"]["path"], group="points/check")
    np.testing.assert_allclose(points["predicted"], [value[-3], np.nan, value[-1]], atol=1e-4)
    assert points["observed"].to_numpy().tolist() == [1, 2, 3]
    assert "1 of 3 rows lie outside" in result.attrs["notes"]
    assert "long waves" not in result.attrs["notes"]
    assert result.attrs["format_version"] == 1
    assert len(json.loads(result.attrs["input_checksums"])) == 3


@pytest.mark.parametrize(
    ("west", "bounds"), [(-1, (-1, 1)), (-1, (359, 1)), (179, (179, -179)), (179, (179, 181))]
)
def test_regions_across_0_and_180_equal_the_same_data_elsewhere(run, tmp_path, west, bounds):
    moved = small.gravity(box=(west - 0.5, west + 2.5, 39.5, 42.5))
    moved["longitude"] = np.where(
        moved.index % 2, moved["longitude"] % 360, (moved["longitude"] + 180) % 360 - 180
    )
    result = run(small.textbook_workflow(tmp_path / "moved", moved, (*bounds, 40, 42)))
    np.testing.assert_allclose(
        result["height_anomaly"],
        run(small.textbook_workflow(tmp_path))["height_anomaly"],
        atol=1e-5,
    )
    assert (np.diff(result["longitude"]) > 0).all()


def test_cell_far_from_all_data_has_the_prior_error_and_a_flag(run, tmp_path):
    result = run(small.textbook_workflow(tmp_path, bounds=(10, 20, 40, 42)))
    far, near = result.sel(longitude=20, latitude=41), result.sel(longitude=11, latitude=41)
    place = pd.DataFrame({"quantity": ["geoid"], "longitude": 20, "latitude": 41, "height": 0})
    assert (far["no_data"], near["no_data"], far["height_anomaly"]) == (1, 0, 0)
    assert float(far["height_anomaly_sigma"]) == pytest.approx(
        textbook.covariance(small.VARIANCES, place, place)[0, 0] ** 0.5
    )


def test_repeated_rows_count_once_and_remeasured_ones_are_averaged(run, tmp_path):
    table = small.gravity()
    pairs = [table.assign(value=table["value"] + shift, sigma=2 * 2**0.5) for shift in (-1, 1, 1)]
    result = run(small.textbook_workflow(tmp_path / "twice", pd.concat(pairs)))
    np.testing.assert_allclose(
        result["height_anomaly"],
        run(small.textbook_workflow(tmp_path))["height_anomaly"],
        atol=1e-5,
    )
    assert "repeat another" in result.attrs["notes"]


def test_rows_with_missing_values_are_reported(run, tmp_path):
    table = small.gravity()
    table.loc[3, "value"] = np.nan
    assert (
        "1 row(s) with a missing value are not used: line 5"
        in run(small.workflow(tmp_path, table)).attrs["notes"]
    )


def test_failing_cell_is_named(run, tmp_path):
    with pytest.raises(SolverError, match=r"cell r\dc\d \(longitude.*sigma"):
        run(small.textbook_workflow(tmp_path, small.gravity(1500).assign(sigma=1e-9)))


def test_result_is_replaced_only_when_asked(run, tmp_path):
    first = run(small.workflow(tmp_path)).load()
    changed = small.workflow(tmp_path, small.gravity(seed=1))
    with pytest.raises(StoreError, match=r"gravity\.csv.*--overwrite"):
        run(changed)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "result.zarr"), first)
    assert not run(changed, overwrite=True)["height_anomaly"].equals(first["height_anomaly"])


def test_foreign_folder_is_never_replaced(run, tmp_path):
    with pytest.raises(StoreError, match="not a tilegeo store"):
        run(small.workflow(tmp_path, output={"path": tmp_path}), overwrite=True)
    assert (tmp_path / "gravity.csv").exists()


def test_finite_solver_runs_and_records_its_support(run, tmp_path):
    dense = run(small.textbook_workflow(tmp_path / "dense"))["height_anomaly"]
    finite = run(small.textbook_workflow(tmp_path, solver={"method": "finite"}))["height_anomaly"]
    assert 0 < (finite - dense).std() < 0.3 * dense.std()
    assert (xr.open_zarr(tmp_path / "result.zarr", group="cells")["support"] > 0).all()


def test_plan_counts_the_rows_of_each_window_and_writes_nothing(tmp_path):
    plan, table = tilegeo.plan(small.workflow(tmp_path)), small.gravity()
    # At the cell's northern edge, 42°, the margin of half a degree of arc spans 0.673° of
    # longitude.
    assert plan.cells.loc["r1c1", "observations"] == len(
        table.query("longitude <= 11.673 and latitude >= 40.5")
    )
    assert not (tmp_path / "result.zarr").exists()


def test_swapped_coordinates_are_suspected(tmp_path):
    table = small.gravity().rename(columns={"longitude": "latitude", "latitude": "longitude"})
    with pytest.raises(InputError, match="swapped"):
        tilegeo.plan(small.workflow(tmp_path, table))


@given(
    st.integers(-180, 179),
    st.integers(1, 20),
    st.integers(-90, 70),
    st.floats(0.5, 7),
    st.floats(0, 0.5),
)
def test_every_node_has_a_cell_and_weights_add_to_one_inside(west, width, south, side, overlap):
    tiling = Tiling(
        Region(bounds=(west, west + width, south, south + 20), spacing=0.5, cell=side),
        overlap * side,
    )
    total = np.zeros((tiling.latitude.size, tiling.longitude.size))
    for cell in tiling.cells:
        rows, columns = tiling.nodes_of(cell)
        total[np.ix_(rows, columns)] += tiling.weight(
            cell, tiling.longitude[columns], tiling.latitude[rows, None]
        )
    assert total.min() > 0
    assert total.max() < 1.001


def test_data_that_no_covariance_explains_are_pointed_out(run, tmp_path):
    result = run(
        small.workflow(
            tmp_path,
            small.gravity(600).assign(value=30.0),
            stations=small.QUICK | {"correlated_sigma": 0},
        )
    )
    assert "misfit their own data" in result.attrs["notes"]
    assert "must guess the long waves" in result.attrs["notes"]


@given(st.floats(-180, 180), st.floats(-90, 87), st.floats(0.2, 3))
def test_a_window_holds_all_points_within_its_margin_at_any_latitude(west, south, margin):
    tiling, random = (
        Tiling(Region(bounds=(west, west + 3, south, south + 3)), 0.1),
        np.random.default_rng(0),
    )
    start = np.radians(random.choice([south, south + 3], 300))
    azimuth, arc = random.uniform(0, 2 * np.pi, 300), np.radians(0.999 * margin)
    sine = np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(azimuth)
    turn = np.arctan2(
        np.sin(azimuth) * np.sin(arc) * np.cos(start), np.cos(arc) - np.sin(start) * sine
    )
    ((_, index),) = tiling.distribute(west + np.degrees(turn), np.degrees(np.arcsin(sine)), margin)
    assert index.size == 300
