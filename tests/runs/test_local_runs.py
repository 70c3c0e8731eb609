"""Jobs that run in the calling process, and the sharing of its cores."""

import time

import numpy as np
import psutil
import pytest
from distributed import Client, get_task_stream

import tilegeo
from tests import small
from tilegeo.cell.budget import NeedsMoreMemory
from tilegeo.cluster import graph
from tilegeo.cluster.cores import shared_cores
from tilegeo.collocation import solvers
from tilegeo.collocation.sparse import solution
from tilegeo.numerics.threads import allowed_threads, granted, in_parallel, reproducible
from tilegeo.simulation.warm_up import warm_up
from tilegeo.stages import regional, solve
from tilegeo.store.lock import Lock
from tilegeo.store.result import open_table


def test_few_cells_start_no_process_and_give_what_a_cluster_gives(tmp_path, run):
    on_cluster, before, seen = (
        run(small.workflow(tmp_path / "a")),
        set(psutil.Process().children()),
        set(),
    )
    here = tilegeo.run(
        small.workflow(tmp_path / "b"),
        report=False,
        progress=lambda *_: seen.update(psutil.Process().children()),
    )
    assert seen <= before
    np.testing.assert_allclose(here["height_anomaly"], on_cluster["height_anomaly"], atol=1e-9)


def test_current_client_serves_even_a_small_job(tmp_path, client):
    with Client(client.scheduler.address), get_task_stream(client) as stream:
        tilegeo.run(small.workflow(tmp_path), report=False)
    assert sum(task["key"].startswith("solve-") for task in stream.data) == 4


def test_a_cell_that_needs_more_memory_is_the_only_one_that_is_read_again(tmp_path, monkeypatch):
    expected = tilegeo.run(small.workflow(tmp_path / "a"), report=False)
    far_zone, read = solve.far_zone, []

    def short_of_memory(job, cell, *others):
        read.append(cell.name)
        if len(read) == 1:
            raise NeedsMoreMemory(cell.name)
        return far_zone(job, cell, *others)

    monkeypatch.setattr(solve, "far_zone", short_of_memory)
    found = tilegeo.run(small.workflow(tmp_path / "b"), report=False)
    assert read == ["r1c1", "r1c2", "r2c1", "r2c2", "r1c1"]
    for name in ("height_anomaly", "height_anomaly_sigma"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


def test_a_cell_that_the_dense_solver_took_over_is_solved_once(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(solvers, "_WORTH_ITERATING", 0.0)  # so `auto` tries the sparse one first
    monkeypatch.setattr(solution, "_MOST_ITERATIONS", 0)
    tilegeo.run(small.workflow(tmp_path), report=False)
    cells = open_table(str(tmp_path / "result.zarr"), "cells")
    assert cells["note"].str.contains("the dense one was used").all()
    assert "tried again" not in caplog.text


def test_result_does_not_depend_on_how_many_cells_a_task_joins(tmp_path, monkeypatch):
    monkeypatch.setattr(regional, "_SMALL_REGION", 0)  # which would be one window
    expected = tilegeo.run(small.workflow(tmp_path / "a"), report=False)
    monkeypatch.setattr(graph, "_CELLS_AT_ONCE", 3)
    found = tilegeo.run(small.workflow(tmp_path / "b"), report=False)
    for name in ("height_anomaly", "height_anomaly_sigma"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6)
    assert len(open_table(str(tmp_path / "b" / "result.zarr"), "cells")) == 4


def test_losing_the_store_ends_a_long_task(tmp_path, monkeypatch):
    began = []

    def long_task(*_):
        began.append(time.monotonic())
        while time.monotonic() < began[0] + 30:
            in_parallel(time.sleep, [0.01])
        pytest.fail("the task ran on")

    def check(_):
        if began:
            raise tilegeo.StoreError("another run has taken over")

    monkeypatch.setattr(solve, "_solve", long_task)
    monkeypatch.setattr(Lock, "check", check)
    with pytest.raises(tilegeo.StoreError, match=r"^another run has taken over"):
        tilegeo.run(small.workflow(tmp_path), report=False)
    assert len(began) == 1


def test_failed_cell_leaves_the_others_solved_and_a_hiccup_is_tried_again(tmp_path, monkeypatch):
    calls, real = [], solve._solve

    def faltering(*arguments):
        calls.append(None)
        if len(calls) == 1:
            raise ZeroDivisionError
        if len(calls) in (2, 3):
            raise OSError("the disk is away")
        return real(*arguments)

    monkeypatch.setattr(solve, "_solve", faltering)
    with pytest.raises(
        tilegeo.TilegeoError, match=r"(?s)1 of 4 cells failed: r1c1.*ZeroDivisionError"
    ):
        tilegeo.run(small.workflow(tmp_path), report=False)
    assert len(calls) == 6
    tilegeo.run(small.workflow(tmp_path), report=False)
    assert len(calls) == 7


def test_last_task_gets_the_cores_that_the_others_leave():
    with shared_cores(8) as cores, cores.occupied(0), granted(cores.share), reproducible():
        with cores.occupied(1), cores.occupied(2):
            assert allowed_threads() == 2
        assert allowed_threads() == 8


def test_the_images_warm_up_stays_with_the_sparse_solver():
    """Its errors are tiny beside its signal, so probes that lose digits in single precision would
    fail it.
    """
    solvers = warm_up()
    assert set(solvers) == {"sparse"}
