"""What a plan allows for, and what it refuses. `benchmarks.replay` sets it beside real runs."""

import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

import tilegeo
from benchmarks.replay import critical_path, replayed
from tests import small
from tilegeo.cell import costs


@pytest.fixture(autouse=True)
def _steady_machine(monkeypatch):
    monkeypatch.setattr(costs, "operations_per_second", lambda: 5e10)


def planned(folder, spacing=0.25, **output):
    job = small.workflow(folder)
    job["region"]["spacing"] = spacing
    job["output"] |= output
    if "dates" in output:
        job["data"][0] |= {"quantity": "sea_level_anomaly"}
        job["output"]["quantities"] = ["sea_level_anomaly"]
        table = small.gravity(box=(9.5, 12.5, 39.5, 42.5)).drop(columns=["quantity", "height"])
        table = table.assign(value=table["value"] / 300, sigma=0.02, time="2020-01-01")
        table.to_csv(job["data"][0]["path"], index=False)
    return tilegeo.plan(job)


def test_time_follows_the_nodes_and_memory_stops_growing(tmp_path):
    coarse, fine, finest = (planned(tmp_path, spacing) for spacing in (0.25, "5s", "1s"))
    assert finest.seconds > 10 * fine.seconds > 30 * coarse.seconds
    assert fine.memory > coarse.memory + 0.1e9
    assert finest.memory == pytest.approx(fine.memory, rel=0.01)


def test_dates_and_members_count(tmp_path):
    day = planned(tmp_path, "1m", dates=["2020-01-01"])
    decade = planned(tmp_path, "1m", dates={"first": "2020-01-01", "last": "2029-12-31"})
    assert decade.cells["predictions"].sum() == 3653 * day.cells["predictions"].sum()
    assert decade.seconds > 2 * day.seconds
    assert day.memory < decade.memory < 1.5e9
    plain, ensemble = planned(tmp_path, "30s"), planned(tmp_path, "30s", ensemble=200)
    assert ensemble.seconds > 1.5 * plain.seconds
    assert ensemble.memory > plain.memory + 0.1e9


def test_more_cells_are_worth_more_workers(tmp_path):
    few = tilegeo.plan(small.workflow(tmp_path))
    bounds = (0, 30, 30, 50)
    mostly_empty = tilegeo.plan(small.workflow(tmp_path, bounds=bounds))
    many = tilegeo.plan(small.workflow(tmp_path, small.gravity(3000, bounds), bounds=bounds))
    assert few.useful_workers == 1
    assert mostly_empty.useful_workers < many.useful_workers
    assert 5 < many.useful_workers < len(many.cells)
    assert f"Up to {many.useful_workers} worker(s)" in many.summary


@pytest.mark.parametrize("command", [tilegeo.plan, tilegeo.run])
def test_grids_that_cannot_fit_are_refused_before_a_row_is_read(tmp_path, monkeypatch, command):
    job = small.workflow(tmp_path)
    (tmp_path / "gravity.csv").write_text("no rows")
    job["region"]["spacing"] = "0.05s"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20e9))
    with pytest.raises(tilegeo.InputError, match=r"20 GB that are free.*coarser region\.spacing"):
        command(job)
    assert not (tmp_path / "result.zarr").exists()
    with pytest.raises(tilegeo.InputError, match=r"of memory\. Give an output\.path"):
        command(job | {"output": {}})


def test_replay_of_a_small_graph_takes_the_times_found_by_hand():
    tasks = pd.DataFrame(
        {
            "seconds": [2, 3, 3, 5, 1],
            "priority": [0, 1, 1, 2, 0],
            "inputs": [[], ["read"], ["read"], ["read"], ["a", "b", "c"]],
        },
        ["read", "a", "b", "c", "write"],
    )
    assert [replayed(tasks, workers) for workers in (1, 2, 3, 100)] == [14, 9, 8, 8]
    assert critical_path(tasks) == ["read", "c", "write"]
