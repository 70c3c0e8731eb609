"""Cells go to workers that can hold them, and are split where none can."""

import time
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import tilegeo
from tests import small
from tests.cluster.clusters import (
    assert_same,
    before_each_solve,
    loopback_cluster,
    when_cells_are_solved,
)
from tests.processes import started, worker_command
from tilegeo.cluster.memory import shared_out

SMALL_WORKER = "900MB"
"""It offers 0.28 GB to a task, and a dense cell of 6,000 observations needs more."""


def crowded(folder, name="result.zarr"):
    """Four cells of about 6,000 observations each."""
    workflow = small.textbook_workflow(folder, small.gravity(13_500), solver={"method": "dense"})
    workflow["data"][0]["margin"] = 0.5
    return workflow | {"output": {"path": str(folder / name)}}


@pytest.fixture(scope="module")
def unsplit(client, tmp_path_factory):
    return tilegeo.run(
        crowded(tmp_path_factory.mktemp("unsplit")), scheduler=client, report=False
    ).load()


def test_cell_too_large_for_any_worker_is_split_and_a_larger_cluster_resumes_it_alike(
    tmp_path, run, unsplit
):
    def stop():
        raise KeyboardInterrupt

    with loopback_cluster(1, memory_limit=SMALL_WORKER) as cluster:
        split = tilegeo.run(crowded(tmp_path), scheduler=cluster, report=False).load()
        with pytest.raises(KeyboardInterrupt):
            tilegeo.run(
                crowded(tmp_path, "resumed.zarr"),
                scheduler=cluster,
                progress=when_cells_are_solved(1, stop),
            )
    assert "split into pieces" in split.attrs["notes"]
    assert (xr.open_zarr(tmp_path / "result.zarr", group="cells")["pieces"] >= 4).all()
    difference = split["height_anomaly"] - unsplit["height_anomaly"]
    assert 0 < np.abs(difference / split["height_anomaly_sigma"]).max() < 2
    assert tilegeo.status(tmp_path / "resumed.zarr").done < 4
    assert_same(run(crowded(tmp_path, "resumed.zarr")), split)


def test_large_cells_wait_for_the_only_large_worker_while_it_is_away(tmp_path, unsplit):
    def start_large_worker():
        command = worker_command(
            cluster.scheduler_address, "--nthreads", 1, "--memory-limit", "4GB"
        )
        stack.enter_context(started(command, tmp_path))
        client.wait_for_workers(2)

    def go_away():
        client.retire_workers(list(client.nthreads().keys() - {little}))
        time.sleep(3)
        start_large_worker()

    with ExitStack() as stack:
        cluster = stack.enter_context(loopback_cluster(1, memory_limit=SMALL_WORKER))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        (little,) = client.nthreads()
        start_large_worker()
        result = tilegeo.run(
            crowded(tmp_path), scheduler=client, progress=when_cells_are_solved(1, go_away)
        )
    solvers = {
        worker for name, worker in cluster.witness.ran_on.items() if name.startswith("solve-")
    }
    assert len(solvers) == 2 and little not in solvers
    assert_same(result, unsplit)


def test_cell_that_kills_its_workers_is_named_and_the_others_are_solved(tmp_path):
    fatal = before_each_solve(tmp_path, "if cell == 'r2c1': os._exit(9)")
    with (
        loopback_cluster(1, preload=fatal) as cluster,
        pytest.raises(tilegeo.ClusterError, match=r"(?s)1 of 4 cells failed: r2c1.*workers died"),
    ):
        cluster.scheduler.allowed_failures = 0  # each death costs the start of a process
        tilegeo.run(small.workflow(tmp_path), scheduler=cluster)
    status = tilegeo.status(tmp_path / "result.zarr")
    assert (status.done, list(status.failures)) == (3, ["r2c1"])


@given(st.integers(1, 6), st.lists(st.integers(1, 1000), max_size=8))
def test_one_machines_memory_is_shared_so_that_each_cell_fits_some_worker(workers, needs):
    offers = shared_out(1000, workers, needs)
    assert len(offers) == workers
    assert max(offers) >= max(needs, default=1)
    assert min(offers) >= 1  # every worker can take the small tasks
    assert sum(offers) <= 1000 + workers
