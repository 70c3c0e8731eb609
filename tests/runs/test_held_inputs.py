"""Tables and grids in memory as the inputs of a workflow."""

import numpy as np
import pytest
import xarray as xr

import tilegeo
from tests import small, toy_earth
from tilegeo import InputError


def test_table_and_dem_in_memory_give_the_result_of_their_files(tmp_path, run):
    bounds = [10, 11, 40, 41]

    def hills(east, north):
        return 600 + 400 * np.sin(20 * east) * np.cos(17 * north)

    table = toy_earth.scattered(bounds, 300, margin=0.2)
    table["height"] = hills(table["longitude"], table["latitude"])
    table["value"] = toy_earth.long_waves(*table.to_numpy().T)[1] + 0.11 * (table["height"] - 600)
    data = toy_earth.entry(tmp_path, "stations", table, "gravity_anomaly", sigma=1)
    terrain = toy_earth.dem(tmp_path, bounds, hills)
    job = toy_earth.workflow(tmp_path, bounds, [data], ["height_anomaly"], terrain=terrain)
    filed = run(job)
    held = run(
        job
        | {
            "data": [data | {"path": table}],
            "terrain": {"dem": xr.load_dataarray(terrain["dem"])},
            "output": {"quantities": ["height_anomaly"]},
        }
    )
    np.testing.assert_allclose(held["height_anomaly"], filed["height_anomaly"], atol=1e-5)

    truth = toy_earth.long_waves(*toy_earth.nodes(held), held["surface_height"].to_numpy())[0]
    np.testing.assert_allclose(held["height_anomaly_reference"], truth, atol=1e-3)
    assert (
        np.corrcoef(
            held["height_anomaly_terrain"].data.ravel(), held["surface_height"].data.ravel()
        )[0, 1]
        > 0.9
    )
    held.to_netcdf(tmp_path / "held.nc")
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "held.nc")["height_anomaly"], held["height_anomaly"]
    )


def test_changed_table_is_a_changed_input_and_a_bad_row_is_named(tmp_path, run):
    job = small.workflow(tmp_path, stations=small.QUICK)
    table = small.gravity().drop(columns="quantity")

    def holding(rows):
        return job | {"data": [job["data"][0] | {"path": rows}]}

    first = run(holding(table))["height_anomaly"].load()
    assert (
        run(holding(table.copy())).attrs["history"]
        == xr.open_zarr(job["output"]["path"]).attrs["history"]
    )
    with pytest.raises(tilegeo.StoreError, match="DataFrame_1"):
        run(holding(table.assign(value=-table["value"])))
    xr.testing.assert_equal(xr.open_zarr(job["output"]["path"])["height_anomaly"], first)
    table.loc[7, "latitude"] = 95
    with pytest.raises(InputError, match=r"^DataFrame_1, record 8"):
        tilegeo.plan(holding(table))
    with pytest.raises(InputError, match="is in memory"):
        tilegeo.kubernetes_manifests(holding(table), "tilegeo:1")
