"""Grids are predicted and written in parts, which must not show in the result."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from tests import small, textbook
from tilegeo.workflow import blocks
from tilegeo.workflow.job import load_job


@given(
    st.sampled_from([1 / 1200, 1 / 60, 0.25, 2]),
    st.sampled_from([0, 1, 7, 400]),
    st.sampled_from([0, 20, 200]),
)
def test_each_value_is_in_one_block_and_one_chunk_of_bounded_size(spacing, days, members):
    days = min(days, round(1200 * spacing))
    dates = [date(2020, 1, 1) + timedelta(day) for day in range(days)]
    quantities = ["geoid", *["sea_level_anomaly"] * bool(days)]
    job = load_job(
        {
            "region": {"bounds": [0, 4, 30, 32], "spacing": spacing},
            "data": [{"path": "a.csv", "quantity": "sea_surface_height"}],
            "output": {
                "path": "a.zarr",
                "quantities": quantities,
                "dates": dates,
                "ensemble": members,
            },
        }
    )

    def values(part):
        return len(part.rows) * len(part.columns) * (len(part.dates) + (not part.dates.start))

    for cell in job.tiling.cells:
        sizes = [values(block) for block in blocks.blocks_of(job, cell)]
        rows, columns = job.tiling.nodes_of(cell)
        assert sum(sizes) == rows.size * columns.size * (1 + days)
        assert max(sizes) * (32 + members) < 1e7
    sizes = [values(chunk) for chunk in blocks.chunks_of(job)]
    assert sum(sizes) == job.tiling.latitude.size * job.tiling.longitude.size * (1 + days)
    assert max(sizes) * (2 + members) < 2e7


def sea_job(folder):
    random = np.random.default_rng(1)
    table = textbook.scatter(random, "sea_level_anomaly", 300, box=(3, 7, 38, 41))
    days = random.uniform(0, 6, len(table))
    table = table.drop(columns=["quantity", "height"]).assign(
        value=0.05 * np.sin(4 * table["longitude"] + days / 3) + random.normal(0, 0.01, days.size),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D").round("s"),
    )
    folder.mkdir()
    table.to_csv(folder / "sea.csv", index=False)
    return {
        "region": {"bounds": [4, 6, 38.5, 40.5], "spacing": 0.125, "cell": 1},
        "data": [{"path": folder / "sea.csv", "quantity": "sea_level_anomaly", "sigma": 0.01}],
        "output": {
            "path": folder / "result.zarr",
            "quantities": ["sea_level_anomaly", "current_anomaly_east"],
            "dates": {"first": "2020-01-01", "last": "2020-01-05"},
            "ensemble": 3,
        },
    }


def land_job(folder):
    job = small.workflow(folder, stations=small.QUICK)
    job["region"]["spacing"] = 0.1
    job["points"] = [{"path": folder / "gravity.csv", "quantity": "gravity_anomaly"}]
    job["output"] |= {"quantities": ["geoid", "deflection_east"], "ensemble": 5}
    return job


@pytest.mark.parametrize("job_in", [land_job, sea_job])
def test_small_blocks_and_chunks_give_the_same_store(tmp_path, monkeypatch, job_in):
    whole = tilegeo.run(job_in(tmp_path / "whole"), report=False)
    monkeypatch.setattr(blocks, "MOST_TARGETS", 200)
    monkeypatch.setattr(blocks, "WIDEST_CHUNK", 16)
    job = job_in(tmp_path / "parts")
    parts = tilegeo.run(job, report=False)
    assert len(blocks.chunks_of(load_job(job))) >= 4
    assert len(list((tmp_path / "parts/result.zarr/work/cells").glob("*/*.npz"))) >= 8
    for name, grid in whole.data_vars.items():
        np.testing.assert_allclose(parts[name], grid, atol=1e-4 * float(abs(grid).max()))
    if "points" in job:
        both = (
            xr.open_zarr(one.encoding["source"], group="points/gravity") for one in (whole, parts)
        )
        xr.testing.assert_allclose(*both, atol=1e-3)


def test_a_damaged_block_is_predicted_again(tmp_path, caplog):
    job = small.textbook_workflow(tmp_path)
    first = tilegeo.run(job, report=False).load()
    next((tmp_path / "result.zarr/work/cells").glob("*/0.npz")).write_bytes(b"PK")
    (tmp_path / "result.zarr/zarr.json").unlink()
    again = tilegeo.run(job, report=False, update=True)
    assert "3 of 4 cells were solved already" in caplog.text
    xr.testing.assert_equal(again, first)
